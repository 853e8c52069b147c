"""Objects from scans and clouds: ground and background are removed, and the rest is clustered."""
