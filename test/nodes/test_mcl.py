import math
from itertools import takewhile

import numpy as np
import pytest
from support.flat import START, flat_map, lap, parameters, records

from estimation_nodes.formats.maps import read_map, write_map
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.outgoing import to_message
from estimation_nodes.formats.saved_pose import read_saved_pose
from estimation_nodes.geometry.se3 import planar_to_pose
from estimation_nodes.readings import SECOND, GridMap, Pose, Scan, Transforms

pytestmark = pytest.mark.live

POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"
SENSORS = {"/scan": Scan, "/tf_static": Transforms}
CONFIGURE, CLEAN_UP, ACTIVATE, DEACTIVATE, SHUT_DOWN_ACTIVE = 1, 2, 3, 4, 7


def change_state(ros, transition):
    from lifecycle_msgs.msg import Transition

    kind = "lifecycle_msgs/srv/ChangeState"
    return ros.call("/amcl/change_state", kind, transition=Transition(id=transition)).success


def distance(message, place):
    return math.dist((message.pose.pose.position.x, message.pose.pose.position.y), place[:2])


def stamp_of(message):
    return message.header.stamp.sec * SECOND + message.header.stamp.nanosec


def repeat_until(ros, made, condition):
    """Send the last scan until the node has done what is awaited: scans travel best effort."""

    def send_and_look():
        ros.play(made[-2:], clock=False)
        ros.spin(0.05)
        return condition()

    ros.wait_until(send_and_look)


def test_a_real_bag_with_the_map_on_its_topic(ros, data):
    from estimation_nodes.nodes.ros_types import best_effort, latched

    bag = open_recording(data / "olin_mac/macfirst_floor_take_2")
    made = list(bag.read(["/scan", "/tf", "/tf_static"]))
    ros.publish("/map", read_map(data / "olin_mac/mac_1st_floor_final.yaml", lambda _: None))
    node = ros.start("mcl_node", parameters((7.37, -8.38, 1.78), autostart=True, use_sim_time=True))
    poses, transforms = (
        ros.listen("/amcl_pose", POSE, latched(500)),
        ros.listen("/tf", "tf2_msgs/msg/TFMessage"),
    )
    clouds = ros.listen("/particle_cloud", "nav2_msgs/msg/ParticleCloud", best_effort(1))
    fits, lost = (
        ros.listen("/scan_fit", "std_msgs/msg/Float32"),
        ros.listen("/localization_lost", "std_msgs/msg/Bool"),
    )
    ros.connect(SENSORS | {"/map": GridMap, "/tf": Transforms})
    beginning = list(takewhile(lambda record: record[1] < made[0][1] + SECOND, made))
    ros.play(beginning)
    repeat_until(ros, [each for each in beginning if each[0] == "/scan"], lambda: poses and clouds)
    ros.play(made[len(beginning) :], rate=15.0)

    last_scan = [reading for topic, _, reading in made if topic == "/scan"][-2]

    def corrections():
        sent = (each for message in transforms for each in message.transforms)
        return [
            each
            for each in sent
            if each.header.frame_id == "map" and stamp_of(each) == last_scan.stamp + SECOND
        ]

    repeat_until(ros, [("/scan", 0, last_scan)], corrections)
    ros.call("/request_nomotion_update", "std_srvs/srv/Empty")
    repeat_until(ros, [("/scan", 0, last_scan)], lambda: stamp_of(poses[-1]) >= last_scan.stamp)
    assert distance(poses[-1], (9.04, -13.99)) < 0.15

    correction = corrections()[-1]
    at, turn = correction.transform.translation, correction.transform.rotation
    odometry = [
        each
        for _, _, reading in made
        if isinstance(reading, Transforms)
        for each in reading.transforms
        if each.frame == "odom"
    ][-1]
    body = complex(at.x, at.y) + complex(turn.w, turn.z) ** 2 * complex(*odometry.pose[:2])
    assert correction.child_frame_id == "odom" and abs(body - complex(9.04, -13.99)) < 0.15
    assert np.median([each.data for each in fits]) > 0.8 and not lost[-1].data
    assert sum(each.weight for each in clouds[-1].particles) == pytest.approx(1.0)
    assert node.stop() == 0 and "Traceback" not in node.log


def test_lifecycle_bond_services_and_the_saved_pose(ros, tmp_path):
    from estimation_nodes.nodes.ros_types import latched, new_message

    kept, path = tmp_path / "pose.yaml", lap(30)
    made = records(path)
    settings = parameters(
        yaml_filename=str(tmp_path / "map.yaml"),
        saved_pose_filepath=str(kept),
        initialize_at_saved_pose=True,
    )
    node = ros.start("mcl_node", settings)
    poses, beats = (
        ros.listen("/amcl_pose", POSE, latched(100)),
        ros.listen("/bond", "bond/msg/Status"),
    )
    assert not change_state(ros, CONFIGURE)
    assert "map.yaml" in node.log
    write_map(tmp_path / "map.yaml", flat_map())
    assert change_state(ros, CONFIGURE) and not beats
    assert change_state(ros, ACTIVATE)
    ros.wait_until(lambda: len(beats) > 1)
    assert (beats[-1].id, beats[-1].active) == ("amcl", True)

    ros.connect(SENSORS | {"/tf": Transforms})
    start = to_message(Pose(0, "map", planar_to_pose(path[0]), np.zeros(36)), new_message)
    ros.call("/set_initial_pose", "nav2_msgs/srv/SetInitialPose", pose=start)
    ros.play(made[:1], clock=False)
    repeat_until(ros, made[:3], lambda: poses)
    assert stamp_of(poses[0]) == START and distance(poses[0], path[0]) < 0.05

    ros.connect({"/initialpose": Pose})
    ros.publish("/initialpose", Pose(0, "map", planar_to_pose((50.0, 0.0, 0.0)), np.zeros(36)))
    repeat_until(ros, made[:3], lambda: any(distance(each, (50.0, 0.0)) < 1.0 for each in poses))
    ros.call("/reinitialize_global_localization", "std_srvs/srv/Empty")
    ros.play(made[3:], clock=False)
    repeat_until(
        ros,
        made,
        lambda: kept.exists() and math.dist(read_saved_pose(kept).pose[:2], path[-1][:2]) < 0.05,
    )

    assert change_state(ros, DEACTIVATE)
    ros.wait_until(lambda: not beats[-1].active)
    repeat_until(ros, made, lambda: "inactive" in str(ros.diagnostics().get("amcl: input /scan")))
    assert change_state(ros, CLEAN_UP) and change_state(ros, CONFIGURE)
    poses.clear()
    assert change_state(ros, ACTIVATE)
    repeat_until(ros, made, lambda: poses)
    assert distance(poses[-1], path[-1]) < 0.05
    assert change_state(ros, SHUT_DOWN_ACTIVE)
    assert node.stop() == 0 and "Traceback" not in node.log

    ros.start("mcl_node", settings | {"autostart": True})
    poses.clear()
    repeat_until(ros, made, lambda: poses)
    assert distance(poses[-1], path[-1]) < 0.05


def test_a_node_that_starts_itself_exits_on_a_missing_map(ros):
    node = ros.start("mcl_node", {"autostart": True, "yaml_filename": "gone.yaml"})
    assert node.wait() == 2
    assert "gone.yaml" in node.log and "Traceback" not in node.log
