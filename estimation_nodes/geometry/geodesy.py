"""Latitude, longitude and altitude on WGS 84 to metres on a tangent plane, and back."""

import math
from typing import Any

import pyproj

from estimation_nodes.errors import ArgumentError


def is_geodetic(latitude: float, longitude: float, altitude: float) -> bool:
    """Whether degrees, degrees and metres name a place near the Earth."""
    return abs(latitude) <= 90.0 and abs(longitude) <= 360.0 and abs(altitude) < 1e7


class LocalTangentPlane:
    """East-north-up metres about a datum. It has no zones, so no edge where positions jump."""

    def __init__(self, latitude: float, longitude: float, altitude: float) -> None:
        if not is_geodetic(latitude, longitude, altitude):
            raise ArgumentError(f"datum {latitude}, {longitude}, {altitude} is no place on Earth")
        self.datum = (float(latitude), float(longitude), float(altitude))
        self._transformer = pyproj.Transformer.from_pipeline(
            "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
            f"+lat_0={self.datum[0]!r} +lon_0={math.remainder(self.datum[1], 360.0)!r} "
            f"+h_0={self.datum[2]!r}"
        )

    def to_local(self, latitude: Any, longitude: Any, altitude: Any) -> tuple[Any, Any, Any]:
        """(east, north, up) of one place, or of arrays of places."""
        return self._transformer.transform(longitude, latitude, altitude)

    def to_geodetic(self, east: Any, north: Any, up: Any) -> tuple[Any, Any, Any]:
        """(latitude, longitude, altitude) of one point, or of arrays of points."""
        longitude, latitude, altitude = self._transformer.transform(
            east, north, up, direction="INVERSE"
        )
        return latitude, longitude, altitude
