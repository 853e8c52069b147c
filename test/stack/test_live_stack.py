"""Simulator and estimators as separate processes in real time, as sim.launch.py plans them."""

import numpy as np
import pytest
from support.stack import nanoseconds, plan, start

from estimation_nodes.formats.messages import to_reading
from estimation_nodes.formats.track_files import TrackTable
from estimation_nodes.offline.track_metrics import score_tracks
from estimation_nodes.sim import Simulator, scenario
from estimation_nodes.sim.simulator import TRUE_PEOPLE, TRUE_POSE
from estimation_nodes.sim.world import Floor

pytestmark = pytest.mark.live

SECONDS = 14
POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"


def position_error(messages, truth):
    stamps, places = zip(*((each.stamp, each.pose[:2]) for each in truth), strict=True)
    errors = [
        np.subtract(
            pose.pose[:2], places[min(np.searchsorted(stamps, pose.stamp), len(places) - 1)]
        )
        for pose in map(to_reading, messages)
    ]
    return np.sqrt(np.mean(np.sum(np.square(errors), axis=1)))


def track_score(clouds, people):
    """Over so short a drive, the odom frame stays within centimetres of the truth's."""
    tracks = []
    for cloud in clouds:
        layout = [(field.name, "u4" if field.name == "id" else "f4") for field in cloud.fields]
        points = np.frombuffer(cloud.data, layout)
        tracks += [(nanoseconds(cloud.header.stamp), p["id"], (p["x"], p["y"])) for p in points]
    truth = [
        (frame.stamp, *person)
        for frame in people
        for person in zip(frame.ids, frame.positions, frame.scores >= 3, strict=True)
    ]
    tables = (
        TrackTable.sorted(*map(np.array, zip(*rows, strict=True))) for rows in (tracks, truth)
    )
    return score_tracks(*tables).metrics


@pytest.mark.parametrize(("mode", "pose_topic"), [("slam", "pose"), ("localization", "amcl_pose")])
def test_the_stack_keeps_up_and_is_right(ros, mode, pose_topic):
    from estimation_nodes.nodes.ros_types import latched

    poses = ros.listen(pose_topic, POSE)
    fused = ros.listen("odometry/filtered", "nav_msgs/msg/Odometry")
    clouds = ros.listen("tracks", "sensor_msgs/msg/PointCloud2")
    maps = ros.listen("map", "nav_msgs/msg/OccupancyGrid", latched())
    ros.diagnostics()
    nodes = {
        name: start(ros, each) for name, each in plan("sim", mode=mode, duration=SECONDS).items()
    }
    ros.wait_until(lambda: not nodes["sim"].alive, "the end of the drive")

    simulator = Simulator(scenario())
    records = list(simulator.run(SECONDS, truth=True))
    truth, people = ([r for t, _, r in records if t == topic] for topic in (TRUE_POSE, TRUE_PEOPLE))
    # Like AMCL, the localiser sends a pose only after some motion.
    for outputs, share in ((poses, 0.7 if mode == "slam" else 0.2), (fused, 1.0), (clouds, 0.7)):
        assert len(outputs) > share * len(people)
        assert nanoseconds(outputs[-1].header.stamp) > simulator.stamp - 10**9
    assert position_error(poses, truth) < 0.1
    assert position_error(fused, truth) < 0.3
    assert track_score(clouds, people)["mota"] > 0.7
    assert [name for name in ros.diagnostics() if "two_owners" in name or "failure" in name] == []
    if mode == "slam":
        floor = Floor(to_reading(maps[-1]))
        walls = floor.centres(*np.nonzero(floor.grid.cells > 50))
        on_true_walls = [simulator.world.floor.clearance(*place) < 0.12 for place in walls]
        assert len(walls) > 800 and np.mean(on_true_walls) > 0.9
    assert [node.stop() for node in nodes.values()] == [0] * 4
