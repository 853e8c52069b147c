import math
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from support.drives import distances_to, occupied_points, scans_in
from support.loops import DATUM, LAP, RING, graph_mapped, ring_records, with_fixes

from estimation_nodes.formats.keyframe_graph import read_keyframe_graph, write_keyframe_graph
from estimation_nodes.formats.maps import read_map
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.readings import SECOND, GpsFix, Scan, Transforms

pytestmark = pytest.mark.live

PLACING = (10.0, 20.0, 0.0)


def connected(ros, parameters, **more_topics):
    node = ros.start("slam_node", {"method": "graph", "map_update_interval": 0.2} | parameters)
    poses = ros.listen("/pose", "geometry_msgs/msg/PoseWithCovarianceStamped")
    tf = ros.listen("/tf", "tf2_msgs/msg/TFMessage")
    ros.connect({"/scan": Scan, "/tf_static": Transforms, **more_topics})
    ros.connect({"/tf": Transforms}, subscribers=2)
    ros.wait_until(lambda: ros.node.count_publishers("/pose"), "the node's publishers")
    return node, poses, tf


def drive(ros, records, poses):
    """A few scans at a time, so that a busy machine skips none. Returns the last position."""
    for start in range(0, len(records), 12):
        part = records[start : start + 12]
        ros.play(part, rate=100.0, clock=False)
        for last in scans_in(part)[-1:]:
            ros.wait_until(lambda at=last.stamp: poses and stamp_of(poses[-1]) == at, "a pose")
    return poses[-1].pose.pose.position.x, poses[-1].pose.pose.position.y


def stamp_of(message):
    return message.header.stamp.sec * SECOND + message.header.stamp.nanosec


def optimiser_of(node):
    pid = node.popen.pid
    (child,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return int(child)


def test_georeferences_keeps_the_transform_while_the_optimiser_stalls_and_saves(ros, tmp_path):
    parameters = {"graph.gps_topic": "fix", "graph.datum": list(DATUM), "map_file": "yard.yaml"}
    node, poses, tf = connected(ros, parameters, **{"/fix": GpsFix})
    records = with_fixes(ring_records(LAP[:160]), LAP, PLACING, noise=0.1)
    drive(ros, records[:-60], poses)

    optimiser = optimiser_of(node)
    os.kill(optimiser, signal.SIGSTOP)
    try:
        ros.play(records[-60:-30], rate=100.0, clock=False)
        heard = len(tf)
        ros.wait_until(
            lambda: sum(each.transforms[0].header.frame_id == "map" for each in tf[heard:]) > 20,
            "map -> odom",
        )
        assert stamp_of(poses[-1]) < scans_in(records[:-30])[-1].stamp
    finally:
        os.kill(optimiser, signal.SIGCONT)
    ros.wait_until(lambda: stamp_of(poses[-1]) == scans_in(records[:-30])[-1].stamp, "the backlog")
    assert math.dist(drive(ros, records[-30:], poses), compose(PLACING, LAP[159])[:2]) < 0.3

    assert node.stop() == 0
    assert not Path(f"/proc/{optimiser}").exists()
    assert read_keyframe_graph(tmp_path / "yard_graph.npz").datum == DATUM
    walls = occupied_points(read_map(tmp_path / "yard.yaml")) - PLACING[:2]
    assert np.quantile(distances_to(RING, walls), 0.9) < 0.2


def test_publishes_a_loaded_map_and_finds_the_robot_in_it(ros, tmp_path):
    from estimation_nodes.nodes.ros_types import latched

    first = graph_mapped(ring_records(LAP[:120]))
    write_keyframe_graph(tmp_path / "old.npz", first.graph_mapper.graph())
    _, poses, _ = connected(ros, {"graph.load": "old.npz"})
    maps = ros.listen("/map", "nav_msgs/msg/OccupancyGrid", latched())
    ros.wait_until(lambda: maps, "the loaded map")
    assert list(maps[0].data) == first.grid_map().cells.ravel().tolist()
    records = ring_records(LAP[30:90], start=(-40.0, 3.0, 1.0))
    assert math.dist(drive(ros, records, poses), LAP[89][:2]) < 0.15
    assert ros.call("/slam_gmapping/save_map", "std_srvs/srv/Trigger").success
    assert len(read_keyframe_graph(tmp_path / "map_graph.npz")) > len(first.graph_mapper.graph())
