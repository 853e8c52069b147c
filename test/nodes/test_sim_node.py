import pytest

from estimation_nodes.formats.messages import converter_for
from estimation_nodes.readings import VelocityCommand
from estimation_nodes.sim import Simulator, scenario

pytestmark = pytest.mark.live

ODOMETRY, SCAN = "nav_msgs/msg/Odometry", "sensor_msgs/msg/LaserScan"


def test_the_node_sends_what_simulate_writes_and_ends_by_itself(ros):
    from estimation_nodes.nodes.ros_types import latched

    scans = ros.listen("/scan", SCAN)
    maps = ros.listen("/ground_truth/map", "nav_msgs/msg/OccupancyGrid", latched())
    settings = {"scenario": "indoor", "seed": 4, "duration": 3, "real_time_factor": 4}
    node = ros.start("sim_node", {**settings, "wait_for": ["probe"]})
    ros.wait_until(lambda: len(scans) == 30 and maps, "all scans and the map")
    assert node.wait() == 0

    simulator = Simulator(scenario("indoor", {"seed": 4}))
    expected = [reading for topic, _, reading in simulator.run(3.0) if topic == "/scan"]
    for message, scan in zip(scans, expected, strict=True):
        received = converter_for(SCAN)[1](message, 0)
        assert received.stamp == scan.stamp and (received.ranges == scan.ranges).all()
    assert list(maps[0].data) == simulator.true_map().cells.ravel().tolist()


def test_commands_pause_and_reset(ros):
    truth = ros.listen("/ground_truth/odometry", ODOMETRY)
    clock = ros.listen("/clock", "rosgraph_msgs/msg/Clock")
    ros.start("sim_node", {"robot.drive": "cmd_vel", "start_time": 0, "real_time_factor": 2})
    ros.connect({"/cmd_vel": VelocityCommand})

    def drives_back():
        ros.publish("/cmd_vel", VelocityCommand(0, (-0.5, 0, 0, 0, 0, 0)))
        return truth and truth[-1].pose.pose.position.x < -0.3

    ros.wait_until(drives_back, "the robot to reverse")
    assert ros.call("/sim/pause", "std_srvs/srv/SetBool", data=True).success
    ros.call("/sim/reset", "std_srvs/srv/Empty")
    ticks = len(clock)
    ros.spin(0.7)
    assert len(clock) == ticks
    ros.call("/sim/pause", "std_srvs/srv/SetBool", data=False)
    ros.wait_until(lambda: truth[-1].pose.pose.position.x == 0.0, "the reset")
    assert (clock[ticks].clock.sec, clock[ticks].clock.nanosec) == (0, 0)
