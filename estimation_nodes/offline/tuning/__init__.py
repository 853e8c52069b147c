"""Searching an estimator's settings on recordings, with or without truth."""
