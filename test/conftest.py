import os
from pathlib import Path

import pytest

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings, which is not part of the project."""
    if not DATA.is_dir():
        pytest.skip("the public recordings are not in ../shared/data")
    return DATA


@pytest.fixture
def ros(tmp_path, monkeypatch):
    """A `support.ros.Probe`, for tests marked `live`."""
    # Humble always checks the type of a value put into a message. Later ones only if asked.
    monkeypatch.setenv("ROS_PYTHON_CHECK_FIELDS", "1")
    pytest.importorskip("rclpy", reason="live tests need ROS 2: run `make test`")
    pytest.importorskip(
        "tf2_msgs", reason="live tests need the generated messages: run `make test`"
    )
    from support.ros import Probe, confine_to_loopback

    confine_to_loopback()
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path / "ros_log"))
    probe = Probe(tmp_path)
    yield probe
    probe.close()


@pytest.fixture
def run(capsys):
    """Runs an `estimation-nodes` command line in this process: (status, all that it printed)."""
    from estimation_nodes.cli.main import main

    def run_command(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run_command


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI") and not item.get_closest_marker("launch"):
        report.outcome = "failed"
        report.longrepr = f"a test may not be skipped in CI: {report.longrepr}"
    return report
