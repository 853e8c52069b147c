import json
from dataclasses import replace

from support.browser import console_messages

from estimation_nodes.formats.bag_writer import write_bag
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.offline.report import write_report
from estimation_nodes.readings import Odometry
from estimation_nodes.sim import Simulator, scenario

ODD = '/<script>console.log("ran")</script>$\\frac{$ "a": #b, ü'


def test_odd_names_stay_text_in_every_file(run, tmp_path):
    records = Simulator(scenario("clean")).run(3)
    odd = [
        (ODD, stamp, replace(each, frame=ODD[1:]))
        for _, stamp, each in records
        if isinstance(each, Odometry)
    ]
    write_bag(tmp_path / "<b>bag", odd)
    status, text = run("fuse", tmp_path / "<b>bag", "--out", tmp_path / "out")
    assert status == 0, text
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;script&gt;" in page and "<script>" not in page and "<b>bag" not in page
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["inputs"][ODD][
        "used"
    ] == len(odd)
    parameters = ParameterFile.load(tmp_path / "out" / "params.yaml").for_node("/ekf")
    assert (parameters["odom0"], parameters["odom_frame"]) == (ODD, ODD[1:])


def test_the_browser_check_sees_errors_and_requests(tmp_path):
    write_report(tmp_path / "page.html", "empty", [])
    faults = '<script>missing()</script><img src="picture.png"></body>'
    (tmp_path / "page.html").write_text(
        (tmp_path / "page.html").read_text().replace("</body>", faults)
    )
    messages = "\n".join(console_messages([tmp_path / "page.html"]))
    assert "missing is not defined" in messages and "picture.png" in messages
