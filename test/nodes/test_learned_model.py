from pathlib import Path

import pytest
from support.learning_runs import wheels

from estimation_nodes.readings import Twist

pytestmark = pytest.mark.live
STORED = str(Path(__file__).parents[1] / "fixtures" / "model_v1.npz")


def test_the_fusion_node_corrects_its_wheels_without_loading_torch(ros):
    node = ros.start("ekf_node", {"adaptive": True, "twist0": "wheels", "learned_model": STORED})
    outputs = ros.listen("odometry/filtered", "nav_msgs/msg/Odometry")
    ros.connect({"wheels": Twist})

    def is_corrected():
        ros.publish("wheels", wheels(ros.node.get_clock().now().nanoseconds, 0.84))
        return len(outputs) > 10 and abs(outputs[-1].twist.twist.linear.x - 0.8) < 0.005

    ros.wait_until(is_corrected, "the corrected speed", step=0.05)
    assert "libtorch" not in Path(f"/proc/{node.popen.pid}/maps").read_text()
    assert node.stop() == 0


def test_the_tracker_node_refuses_a_model_for_fusion(ros):
    node = ros.start("tracker_node", {"learned_model": STORED})
    ros.wait_until(lambda: "learn --for tracking" in node.log, "the cure")
    assert "Traceback" not in node.log
