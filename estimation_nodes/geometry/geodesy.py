"""Latitude, longitude and altitude on WGS 84 to metres, on a tangent plane or in UTM, and back."""

import math
import re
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


class UtmZone:
    """Easting, northing and altitude in one zone. It goes on past the zone's edges and the equator."""

    def __init__(self, number: int, is_north: bool) -> None:
        self.number, self.is_north = number, is_north
        self._projection = pyproj.Proj(proj="utm", zone=number, south=not is_north, ellps="WGS84")

    @classmethod
    def at(cls, latitude: float, longitude: float) -> "UtmZone":
        """The standard zone of a place, with the exceptions of Norway and Svalbard."""
        longitude = (longitude + 180.0) % 360.0 - 180.0
        number = int((longitude + 180.0) // 6.0) % 60 + 1
        if 56.0 <= latitude < 64.0 and 3.0 <= longitude < 6.0:
            number = 32
        elif latitude >= 72.0 and 0.0 <= longitude < 42.0:
            number = 31 + 2 * int((longitude + 3.0) // 12.0)
        return cls(number, latitude >= 0.0)

    @classmethod
    def named(cls, name: str) -> "UtmZone":
        """From a number and a band of latitude, such as `31U`."""
        match = re.fullmatch(r"([0-9]{1,2})([C-HJ-NP-X])", name.strip().upper())
        if not match or not 1 <= int(match[1]) <= 60:
            raise ArgumentError(f"'{name}' is no UTM zone, such as 31U")
        return cls(int(match[1]), match[2] >= "N")

    def to_local(self, latitude: Any, longitude: Any, altitude: Any) -> tuple[Any, Any, Any]:
        """(easting, northing, altitude)."""
        easting, northing = self._projection(longitude, latitude)
        return easting, northing, altitude

    def to_geodetic(self, east: Any, north: Any, up: Any) -> tuple[Any, Any, Any]:
        """(latitude, longitude, altitude)."""
        longitude, latitude = self._projection(east, north, inverse=True)
        return latitude, longitude, up

    def convergence(self, latitude: float, longitude: float) -> float:
        """The angle in radians, anticlockwise, from the grid's north to true north."""
        return math.radians(self._projection.get_factors(longitude, latitude).meridian_convergence)
