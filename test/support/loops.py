"""A ring corridor with pillars, for the tests of graph SLAM."""

import math

import numpy as np
from support.drives import poses_of, records_of, scans_in, walls_along, wheels_of

from estimation_nodes.geometry.geodesy import LocalTangentPlane
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.readings import GpsFix, Transform, Transforms
from estimation_nodes.slam.estimator import LidarSlam
from estimation_nodes.slam.settings import SlamSettings

DATUM = (47.0, 8.0, 400.0)


def _box(left, bottom, right, top):
    return walls_along((left, bottom), (right, bottom), (right, top), (left, top), (left, bottom))


def _ring():
    random = np.random.default_rng(4)
    walls = [_box(-2.02, -1.53, 21.98, 13.52), _box(1.52, 1.48, 18.47, 10.53)]
    for x, y, _ in LAP[::9]:
        for left, bottom in np.add((x, y), random.uniform(-1.6, 1.3, (3, 2))):
            if min(math.dist((left + 0.15, bottom + 0.15), pose[:2]) for pose in LAP) > 0.8:
                walls.append(_box(left, bottom, left + 0.3, bottom + 0.3))
    return np.vstack(walls)


_CORNER = (8, 0.0, math.pi / 16)
_SIDES = [(100, 0.2, 0.0), _CORNER, (60, 0.2, 0.0), _CORNER]
LAP = poses_of(*_SIDES, *_SIDES)
LAP_AND_SIDE = poses_of(*_SIDES, *_SIDES, _SIDES[0])
RING = _ring()


def ring_records(poses=LAP_AND_SIDE, blind=slice(0), start=(0.0, 0.0, 0.0)):
    """The wheels veer, and count from `start`. During the scans `blind` nothing is seen."""
    wheels = wheels_of(poses, lambda step: (1.03 * step[0], 0.0, step[2] + 0.012 * step[0]))
    wheels = [compose(start, each) for each in wheels]
    records = records_of(poses, RING, wheels, beams=180, range_max=6.0)
    for scan in scans_in(records)[blind]:
        scan.ranges[:] = np.inf
    return records


def with_fixes(records, poses, placing, noise=0.3):
    """Adds `/fix` between the scans, from an antenna 1 m behind. `placing` is the truth in ENU."""
    random, plane, scans = np.random.default_rng(2), LocalTangentPlane(*DATUM), scans_in(records)
    mount = Transform(0, "base_link", "gps", (-1.0, 0.0, 0.5, 0.0, 0.0, 0.0, 1.0))
    extra = [("/tf_static", 0, Transforms(0, [mount], static=True))]
    for index in range(0, len(scans) - 1, 2):
        ends = [
            compose(compose(placing, each), (-1.0, 0.0, 0.0)) for each in poses[index : index + 2]
        ]
        east, north = np.mean(ends, axis=0)[:2] + random.normal(0.0, noise, 2)
        stamp = (scans[index].stamp + scans[index + 1].stamp) // 2
        place, covariance = plane.to_geodetic(east, north, 0.0), noise**2 * np.eye(3).ravel()
        extra.append(("/fix", stamp, GpsFix(stamp, "gps", *place, covariance)))
    return sorted(records + extra, key=lambda record: record[1])


def graph_slam(loaded=None, live=False, **graph):
    """`graph` are settings of the `graph.` section."""
    parameters = {f"graph.{name}": value for name, value in graph.items()}
    parameters |= {"method": "graph", "scan_topic": "/scan"}
    if loaded:
        parameters["graph.load"] = "graph.npz"
    return LidarSlam(SlamSettings.from_parameters(parameters), loaded=loaded, live=live)


def feed(slam, records):
    return [each for topic, _, reading in records for each in slam.add(topic, reading)]


def graph_mapped(records, loaded=None, **graph):
    slam = graph_slam(loaded, **graph)
    feed(slam, records)
    slam.finish()
    return slam
