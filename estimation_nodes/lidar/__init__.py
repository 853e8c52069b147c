"""What the lidar estimators share: scan intake, grids and scan matching."""
