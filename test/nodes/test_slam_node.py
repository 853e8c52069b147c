import math
import signal
from dataclasses import replace

import numpy as np
import pytest
from support.drives import TOUR, mapped, occupied_points, records_of, scans_in

from estimation_nodes.formats.maps import read_map
from estimation_nodes.formats.opening import open_recording
from estimation_nodes.geometry.se2 import compose
from estimation_nodes.geometry.se3 import pose_to_planar
from estimation_nodes.readings import SECOND, Scan, Transforms

pytestmark = pytest.mark.live

POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"


def stamp_of(message):
    return message.header.stamp.sec * SECOND + message.header.stamp.nanosec


def planar(at, turn):
    return at.x, at.y, 2 * math.atan2(turn.z, turn.w)


def corrections(messages):
    return [
        each for message in messages for each in message.transforms if each.header.frame_id == "map"
    ]


def real_records(data, seconds):
    """The start of a bag, without the map -> odom of the localiser that ran while it was made."""
    (path,) = (data / "birmingham_pioneer").glob("*trace0*")
    records = []
    for topic, arrival, reading in open_recording(path).read(["/base_scan", "/tf"]):
        if records and arrival - records[0][1] > seconds * SECOND:
            break
        if topic == "/base_scan":
            records.append(("/scan", arrival, reading))
        elif kept := [each for each in reading.transforms if each.frame != "map"]:
            records.append((topic, arrival, replace(reading, transforms=kept)))
    return records


def test_maps_a_real_bag_as_the_replay_does(ros, data, tmp_path):
    from estimation_nodes.nodes.ros_types import latched

    records = real_records(data, 30)
    replayed = mapped(records)
    expected = replayed.mapper.path()
    (tmp_path / "map.yaml").write_text("an earlier map")
    parameters = {"method": "fastslam", "particles": 8, "map_update_interval": 0.5}
    node = ros.start("slam_node", parameters | {"use_sim_time": True})
    poses, tf = ros.listen("/pose", POSE), ros.listen("/tf", "tf2_msgs/msg/TFMessage")
    ros.connect({"/scan": Scan})
    ros.connect({"/tf": Transforms}, subscribers=2)
    assert not ros.call("/slam_gmapping/save_map", "std_srvs/srv/Trigger").success
    ros.play(records, rate=8.0)
    ros.wait_until(lambda: poses and stamp_of(poses[-1]) > expected.stamps[-5], "the last pose")

    last = poses[-1]
    pose = planar(last.pose.pose.position, last.pose.pose.orientation)
    assert last.header.frame_id == "map"
    assert pose[:2] == pytest.approx(
        expected.poses[expected.stamps == stamp_of(last)][0, :2], abs=0.1
    )
    later = records[-1][1] + SECOND
    ros.set_clock(later)
    ros.wait_until(lambda: any(stamp_of(each) > later for each in corrections(tf)), "map -> odom")
    link = corrections(tf)[-1]
    wheels = [
        each
        for _, _, reading in records[-20:]
        if isinstance(reading, Transforms)
        for each in reading.transforms
        if each.frame == "odom"
    ]
    through_tf = compose(
        planar(link.transform.translation, link.transform.rotation), pose_to_planar(wheels[-1].pose)
    )
    assert link.child_frame_id == "odom"
    assert through_tf[:2] == pytest.approx(expected.poses[-1, :2], abs=0.15)

    # These subscribe late, so they hear only what is latched.
    maps = ros.listen("/map", "nav_msgs/msg/OccupancyGrid", latched())
    paths = ros.listen("/path", "nav_msgs/msg/Path", latched())
    others = [
        ros.listen("/map_metadata", "nav_msgs/msg/MapMetaData", latched()),
        ros.listen("/slam_gmapping/entropy", "std_msgs/msg/Float64", latched()),
    ]
    ros.wait_until(lambda: maps and paths and all(others), "the latched topics")
    walls = len(occupied_points(replayed.grid_map()))
    assert list(maps[-1].data).count(100) == pytest.approx(walls, rel=0.25)
    assert len(paths[-1].poses) > 100
    assert 0 < others[1][-1].data <= math.log(8) + 1e-9
    assert ros.call("/dynamic_map", "nav_msgs/srv/GetMap").map.info.width >= maps[0].info.width

    saved = ros.call("/slam_gmapping/save_map", "std_srvs/srv/Trigger")
    assert (saved.success, saved.message) == (True, str(tmp_path / "map_2.yaml"))
    (tmp_path / "map_2.pgm").unlink()
    assert node.stop() == 0
    assert len(occupied_points(read_map(tmp_path / "map_2.yaml"))) == pytest.approx(walls, rel=0.25)
    assert (tmp_path / "map.yaml").read_text() == "an earlier map"


def test_overload_skips_and_counts_scans_while_the_transform_goes_on(ros):
    heavy = {"method": "fastslam", "particles": 200, "linearUpdate": 0.0, "threads": 1}
    ros.start("slam_node", heavy | {"transform_publish_period": 0.01, "save_on_shutdown": False})
    poses, tf = ros.listen("/pose", POSE), ros.listen("/tf", "tf2_msgs/msg/TFMessage")
    ros.diagnostics()
    ros.connect({"/scan": Scan, "/tf_static": Transforms})
    ros.connect({"/tf": Transforms}, subscribers=2)
    records = records_of(TOUR[:60], beams=2000)
    ros.play(records, rate=1000.0, clock=False)
    ros.wait_for_diagnostic("too slow", "skipped")
    newest = scans_in(records)[-1].stamp
    ros.wait_until(lambda: poses and stamp_of(poses[-1]) == newest, "the newest scan's pose")

    def all_counted():
        counts = ros.diagnostics()["slam_gmapping: input scan"][2]
        dropped = sum(int(count) for key, count in counts.items() if key.startswith("dropped."))
        return (
            int(counts["used"]) + dropped == int(counts["received"])
            and "dropped.overload" in counts
        )

    ros.wait_until(all_counted, "every scan to be counted")
    # Each scan gives a new value. One that is sent again was sent while a scan was under way.
    values = [each.transform.translation.x for each in corrections(tf)]
    repeats = np.unique([x for x in values if x not in (0.0, values[-1])], return_counts=True)[1]
    assert repeats.max() > 1


def test_a_dead_scanner_is_reported_and_neither_a_reset_nor_a_hangup_costs_a_map(ros, tmp_path):
    node = ros.start("slam_node", {"particles": 2})
    poses, records = ros.listen("/pose", POSE), records_of(TOUR[:8])
    ros.connect({"/scan": Scan, "/tf_static": Transforms, "/tf": Transforms})

    def drive():
        poses.clear()
        ros.play(records, rate=5.0, clock=False)
        newest = scans_in(records)[-1].stamp
        ros.wait_until(lambda: poses and stamp_of(poses[-1]) == newest, "the newest scan's pose")

    drive()
    ros.wait_for_diagnostic("'/scan' fell silent")
    assert ros.call("/slam_gmapping/save_map", "std_srvs/srv/Trigger").success
    ros.call("/slam_gmapping/reset", "std_srvs/srv/Empty")
    assert not ros.call("/slam_gmapping/save_map", "std_srvs/srv/Trigger").success
    drive()
    node.popen.send_signal(signal.SIGHUP)
    assert node.wait() == 0
    assert sorted(path.name for path in tmp_path.glob("*.pgm")) == ["map.pgm", "map_2.pgm"]
