import pytest
from support.faults import GPS, IMU, ODOM, check, clean, faults, planted

from estimation_nodes.errors import SettingsError
from estimation_nodes.formats.parameters import write_parameters

EKF = "/ekf_filter_node"


def config(*indices):
    return [index in indices for index in range(15)]


SOUND = {
    "two_d_mode": True,
    "odom0": "odom",
    "odom0_config": config(6, 7, 11),
    "imu0": "imu/data",
    "imu0_config": config(5, 11),
}


@pytest.fixture
def checked(tmp_path):
    def run(sections, records=None, node=None):
        write_parameters(tmp_path / "nodes.yaml", sections)
        return check(records or clean()[:3000], tmp_path / "nodes.yaml", node)

    return run


def test_a_sound_file_has_only_a_note_on_the_drivers_transform(checked):
    (note,) = checked({EKF: SOUND}).findings
    assert (note.code, note.is_fault) == ("transform_conflict", False)
    assert not checked({EKF: SOUND | {"publish_tf": False}}).findings


@pytest.mark.parametrize(
    ("changes", "code", "words"),
    [
        ({"imu0": "imu"}, "missing_topic", "/imu/data"),
        ({"imu0": "scan"}, "wrong_type", "Scan"),
        ({"odom0_config": config(6, 11)}, "unobserved", "measures y"),
        ({"two_d_mode": False}, "unobserved", "z, roll, pitch"),
        ({"odom0_config": config(0, 1, 6, 7)}, "fused_twice", "x, y and also vx, vy"),
        ({"odom1": "/odom", "odom1_config": config(6)}, "fused_twice", "both fuse vx"),
        (
            {
                "odom1": "odometry/gps",
                "odom1_config": config(2),
                "gps0": GPS,
                "gps0_config": config(0, 1),
            },
            "fused_twice",
            "navsat",
        ),
        ({"odom0_config": config(5, 6, 7)}, "two_absolute_sources", "yaw"),
        ({"imu0_config": config(0, 5, 11)}, "idle_setting", "does not hold"),
        ({"frequncy": 30.0}, "bad_setting", "frequency"),
        ({"world_frame": "earth"}, "bad_setting", "earth"),
    ],
)
def test_a_mistake_in_the_file_is_named(checked, changes, code, words):
    (fault,) = checked({EKF: SOUND | changes}).faults
    assert fault.code == code
    assert words in fault.evidence + fault.cure


def test_a_relayed_topic_is_the_same_information(checked):
    records = clean()
    records += [
        ("/relay", arrival, reading) for topic, arrival, reading in records if topic == ODOM
    ]
    records.sort(key=lambda record: record[1])
    sections = {EKF: SOUND | {"odom1": "relay", "odom1_config": config(6)}}
    assert faults(checked(sections, records)) == {("fused_twice", EKF)}


def test_navsat_makes_its_topic_and_corrects_the_heading(checked):
    world = {"world_frame": "map", "odom1": "odometry/gps", "odom1_config": config(0, 1)}
    sections = {
        "/local": SOUND,
        "/global": SOUND | world,
        "/navsat_transform": {"yaw_offset": -0.35},
    }
    records = planted("heading offset")[0]
    assert not checked(sections, records).faults
    without_fixes = [each for each in records if each[0] != GPS]
    assert faults(checked(sections, without_fixes)) == {
        ("missing_topic", "/global"),
        ("missing_topic", "/navsat_transform"),
    }


def test_the_other_nodes_need_their_topics(checked):
    sections = {
        "/amcl": {"scan_topic": "base_scan", "map_topic": "map"},
        "/tracker": {"scan_topics": ["scan", "rear_scan"]},
        "/slam_node": {"resolution": 0.05},
        "/local_costmap/local_costmap": {"voxel_layer.scan.topic": "/scan2"},
        "/collision_monitor": {"cmd_vel_out_topic": "cmd_vel"},
    }
    checkup = checked(sections)
    assert faults(checkup) == {("missing_topic", "/amcl"), ("missing_topic", "/tracker")}
    assert [each.subject for each in checkup.findings[2:]] == ["/local_costmap/local_costmap"]
    assert not checked(sections, node="slam_node").findings
    with pytest.raises(SettingsError, match="no section for ekf"):
        checked(sections, node="ekf")


def test_a_fault_in_what_is_not_fused_is_none(checked):
    records = planted("acceleration in g")[0]
    assert not checked({EKF: SOUND}, records).faults
    wheels_only = {key: value for key, value in SOUND.items() if not key.startswith("imu")}
    assert not checked({EKF: wheels_only}, planted("upside-down IMU")[0]).faults


def test_a_needless_cure_is_a_fault(checked):
    assert faults(checked({EKF: SOUND | {"imu0_ned": True}}, clean())) == {("imu_ned", IMU)}
    assert faults(checked({EKF: SOUND | {"imu0_time_offset": 0.2}}, clean())) == {
        ("time_offset", IMU)
    }
