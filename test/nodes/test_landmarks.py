"""`landmark_slam_node` as a process, over DDS."""

import numpy as np
import pytest
from support.landmark_world import drive

from estimation_nodes.formats.landmarks import read_landmarks
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.geometry.se3 import pose_to_planar
from estimation_nodes.readings import Detections, Odometry, Transforms

pytestmark = pytest.mark.live


def planar(at, turn):
    return pose_to_planar((at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w))


@pytest.mark.parametrize("method", ["ekf", "fastslam", "graph"])
def test_it_publishes_pose_transform_and_markers_and_saves_the_map(ros, tmp_path, method):
    from estimation_nodes.nodes.ros_types import latched

    world = drive(15.0, ids=False, in_3d=True, turn_scale=1.1)
    node = ros.start("landmark_slam_node", {"method": method, "map_update_interval": 0.2})
    poses = ros.listen("/pose", "geometry_msgs/msg/PoseWithCovarianceStamped")
    transforms = ros.listen("/tf", "tf2_msgs/msg/TFMessage")
    markers = ros.listen("/landmarks", "visualization_msgs/msg/MarkerArray", latched())
    ros.connect({"/odom": Odometry, "/detections": Detections, "/tf_static": Transforms})
    ros.play([("/" + topic.lstrip("/"), *rest) for topic, *rest in world.records], clock=False)

    def at_the_end(messages):
        return [
            each
            for each in messages
            if (each.header.stamp.sec, each.header.stamp.nanosec) >= (114, 9 * 10**8)
        ]

    ros.wait_until(lambda: at_the_end(poses), "the last pose")
    ros.wait_until(lambda: at_the_end(each.transforms[0] for each in transforms), "the transform")
    ros.wait_until(lambda: markers and at_the_end(markers[-1].markers), "the last markers")
    pose, link = poses[-1].pose.pose, transforms[-1].transforms[0]
    assert planar(pose.position, pose.orientation) == pytest.approx(world.poses[-1], abs=0.4)
    assert (link.header.frame_id, link.child_frame_id) == ("map", "odom")
    correction = planar(link.transform.translation, link.transform.rotation)
    wheels = pose_to_planar(world.records[-1][2].pose)
    assert compose(correction, wheels) == pytest.approx(world.poses[-1], abs=0.4)

    (tmp_path / "landmarks.csv").write_text("an earlier map")
    answer = ros.call("/landmark_slam/save_map", "std_srvs/srv/Trigger")
    assert (answer.success, answer.message) == (True, str(tmp_path / "landmarks_2.csv"))
    saved = read_landmarks(answer.message)
    assert len(saved) >= 10
    assert world.map_errors(saved).max() < 0.6
    ellipses = [each for each in markers[-1].markers if each.ns == "covariances"]
    drawn = np.array(
        [(each.pose.position.x, each.pose.position.y, each.scale.x) for each in ellipses]
    )
    assert drawn == pytest.approx(
        np.column_stack([saved.positions, saved.ellipses()[:, 0]]), abs=0.1
    )
    (tmp_path / "landmarks_2.csv").unlink()
    assert node.stop() == 0
    assert len(read_landmarks(answer.message)) == len(saved)
    assert "Traceback" not in node.log
