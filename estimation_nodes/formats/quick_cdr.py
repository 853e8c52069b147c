"""Imu and Odometry straight from little-endian CDR, several times quicker than through messages.

They come by the million, and their layouts are fixed. Bytes that are not exactly as expected give
None, and are left to the general decoder.
"""

import struct
from collections.abc import Callable

import numpy as np

from estimation_nodes.readings import SECOND, Imu, Odometry, Reading

_HEADER = struct.Struct("<HxxiII").unpack_from
_LENGTH = struct.Struct("<I").unpack_from
_IMU = struct.Struct("<4d72x3d72x3d").unpack_from
_ODOMETRY = struct.Struct("<7d288x6d").unpack_from
_LITTLE_ENDIAN = 0x0100


def _imu(data: bytes) -> Imu | None:
    form, seconds, nanoseconds, length = _HEADER(data)
    start = 4 + (19 + length & -8)  # Doubles are aligned, counting from the fifth byte.
    if form != _LITTLE_ENDIAN or not length or not 0 <= len(data) - start - 296 < 4:
        return None
    values, every = _IMU(data, start), np.frombuffer(data, "<f8", 37, start)
    return Imu(
        seconds * SECOND + nanoseconds,
        str(data[16 : 15 + length], "utf-8").lstrip("/"),
        values[:4],
        every[4:13],
        values[4:7],
        every[16:25],
        values[7:],
        every[28:],
    )


def _odometry(data: bytes) -> Odometry | None:
    form, seconds, nanoseconds, length = _HEADER(data)
    if form != _LITTLE_ENDIAN or not 0 < length < len(data) - 24:
        return None
    child = 4 + (19 + length & -4)
    (child_length,) = _LENGTH(data, child - 4)
    start = 4 + (child + child_length + 3 & -8)
    if not child_length or not 0 <= len(data) - start - 680 < 4:
        return None
    values, every = _ODOMETRY(data, start), np.frombuffer(data, "<f8", 85, start)
    return Odometry(
        seconds * SECOND + nanoseconds,
        str(data[16 : 15 + length], "utf-8").lstrip("/"),
        str(data[child : child + child_length - 1], "utf-8").lstrip("/"),
        values[:7],
        every[7:43],
        values[7:],
        every[49:],
    )


QUICK_DECODERS: dict[str, Callable[[bytes], Reading | None]] = {
    "sensor_msgs/msg/Imu": _imu,
    "nav_msgs/msg/Odometry": _odometry,
}
