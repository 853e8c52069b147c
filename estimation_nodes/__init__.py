"""State estimation for mobile robots: sensor fusion, localisation, mapping and tracking."""

__version__ = "0.1.0"
