from itertools import islice

import numpy as np
import pytest
from support.tracking import frames_of

from estimation_nodes.formats.opening import open_recording
from estimation_nodes.formats.outgoing import set_header, set_pose
from estimation_nodes.readings import Scan

pytestmark = pytest.mark.live
DETECTIONS = "vision_msgs/msg/Detection3DArray"


def points_of(cloud):
    layout = [(field.name, "u4" if field.name == "id" else "f4") for field in cloud.fields]
    return np.frombuffer(cloud.data, layout)


def feed(ros, clouds, send, frames):
    """Stays a few frames ahead of the node, so that no load can overflow its queue."""
    for index, frame in enumerate(frames):
        send(frame)
        ros.wait_until(lambda sent=index: len(clouds) >= sent - 30, "tracks")
        ros.spin(0.005)
    ros.wait_until(lambda: len(clouds) == len(frames), "the last tracks")


def test_real_scans_become_tracks(ros, data):
    node = ros.start("tracker_node")
    clouds = ros.listen("/tracks", "sensor_msgs/msg/PointCloud2")
    markers = ros.listen("/tracks/markers", "visualization_msgs/msg/MarkerArray")
    detections = ros.listen("/tracks/detections", DETECTIONS)
    bag = open_recording(data / "leg_tracker" / "demo_stationary_simple_environment.bag")
    scans = [scan for _, _, scan in islice(bag.read(["/scan"]), 250)]
    ros.connect({"/scan": Scan})
    feed(ros, clouds, lambda scan: ros.publish("/scan", scan), scans)

    points = np.concatenate([points_of(cloud) for cloud in clouds])
    longest = points[points["id"] == np.bincount(points["id"]).argmax()]
    assert clouds[-1].header.frame_id == "laser"
    assert len(longest) > 40 and len(set(points["id"])) < 10
    assert 0.3 < np.hypot(longest["vx"], longest["vy"]).max() < 2.5
    assert longest["existence"].min() >= 0.5 and longest["var_x"].min() > 0.0
    name = str(longest["id"][0])
    ros.wait_until(lambda: name in {each.id for array in detections for each in array.detections})
    ros.wait_until(lambda: name in {each.text for array in markers for each in array.markers})
    ros.wait_for_diagnostic("tracks are in the frame 'laser'")
    assert node.stop() == 0


def test_detection_arrays_become_tracks_and_a_reset_ends_them(ros):
    from estimation_nodes.nodes.ros_types import new_message

    def send(frame):
        message = new_message(DETECTIONS)
        set_header(message, frame.stamp, frame.frame)
        for x, y in frame.positions:
            message.detections.append(new_message("vision_msgs/msg/Detection3D"))
            set_pose(message.detections[-1].bbox.center, (x, y, 0.9, 0, 0, 0, 1))
        ros.publisher("/objects", DETECTIONS).publish(message)

    ros.start(
        "tracker_node", {"detection_topics": ["objects"], "fixed_frame": "map", "method": "gnn"}
    )
    clouds = ros.listen("/tracks", "sensor_msgs/msg/PointCloud2")
    ros.connect({"/objects": DETECTIONS})
    frames = list(frames_of(lambda time: [(time, 2.0)], 3.0, noise=0.02))
    for expected_id in (1, 2):
        clouds.clear()
        feed(ros, clouds, send, frames)
        (track,) = points_of(clouds[-1])
        found = [track[name] for name in ("id", "x", "y", "z", "vx")]
        assert found == pytest.approx([expected_id, 2.9, 2.0, 0.9, 1.0], abs=0.1)
        ros.call("/tracker/reset", "std_srvs/srv/Empty")
