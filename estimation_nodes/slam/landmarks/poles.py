"""Poles and trunks in a laser scan: narrow things that stand clear of what is beside them."""

import math

import numpy as np

from estimation_nodes.readings import Scan, Sightings
from estimation_nodes.slam.landmarks.settings import PoleSettings

# A gap of so few beams without a return may be a dark patch, so what lies beyond is a neighbour.
_DROPOUT = 3


def find_poles(scan: Scan, settings: PoleSettings) -> Sightings:
    """The centres of the poles in a sound scan, but for those at its edge or partly hidden."""
    ranges, count, increment = (
        np.asarray(scan.ranges, float),
        len(scan.ranges),
        scan.angle_increment,
    )
    beams = np.flatnonzero((ranges > 0.0) & (ranges >= scan.range_min) & (ranges < scan.range_max))
    ranges = ranges[beams]
    turn = round(2.0 * math.pi / abs(increment))
    if count >= turn:  # All round: repeat the scan on both sides, so that the seam cuts nothing.
        ranges, beams = ranges[beams < turn], beams[beams < turn]
        ranges, beams = np.tile(ranges, 3), np.concatenate([beams - turn, beams, beams + turn])
    if not len(beams):
        return Sightings(scan.stamp, scan.frame, np.empty(0), np.empty(0))

    rises = np.diff(ranges)
    apart = np.diff(beams) > _DROPOUT + 1
    cuts = np.flatnonzero(apart | (np.abs(rises) > settings.clearance))
    first, last = np.append(0, cuts + 1), np.append(cuts, len(beams) - 1)
    clear_before = np.append(beams[0] > 0, apart[cuts] | (rises[cuts] < 0.0))
    clear_after = np.append(apart[cuts] | (rises[cuts] > 0.0), beams[-1] < count - 1)
    middle = 0.5 * (beams[first] + beams[last])
    mean = np.add.reduceat(ranges, first) / (last - first + 1)
    depth = np.maximum.reduceat(ranges, first) - np.minimum.reduceat(ranges, first)
    half_angle = 0.5 * (beams[last] - beams[first] + 1) * abs(increment)
    # On average, the face of a cylinder lies a quarter of pi radii in front of its axis.
    sine = np.sin(np.minimum(half_angle, 1.0))
    centre = mean / (1.0 - 0.25 * math.pi * sine)
    radius = centre * sine
    is_pole = (
        clear_before
        & clear_after
        & (last - first + 1 >= settings.min_beams)
        & (2.0 * radius <= settings.max_diameter)
        & (depth <= radius + 0.1)
        & (middle >= 0)
        & (middle < min(turn, count))
    )
    return Sightings(
        scan.stamp, scan.frame, centre[is_pole], scan.angle_min + increment * middle[is_pole]
    )
