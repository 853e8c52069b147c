import pytest

from estimation_nodes.errors import InputError, LimitError, SettingsError
from estimation_nodes.formats.parameters import ParameterFile, parse_assignment, write_parameters
from estimation_nodes.formats.yaml_text import parse_yaml
from estimation_nodes.fusion.navsat_settings import NavsatSettings

RICH_FILE = """
/**:
  ros__parameters: {everyone: 1, overridden: 1}
/robot1/**:
  ros__parameters: {in_robot: true}
/*/other:
  ros__parameters: {not_ours: 1}
robot1:
  amcl:
    ros__parameters:
      overridden: 2
      small: 1e-9
      numbers: [1., .5, -2E3, .inf]
      bases: [0x10, 010, -7]
      flags: [yes, No, on, OFF, y, N]
      quoted: ["1e-9", 'true']
      odd: 1_000
      clock: 12:30
      initial_pose: {x: 1.0, y: 2.0}
      initial_pose.yaw: 3.0
amcl:
  ros__parameters: {not_in_namespace: 1}
---
/robot1/amcl:
  ros__parameters: {in_second_document: 1}
"""


@pytest.fixture
def load(tmp_path):
    def load_text(text):
        (tmp_path / "params.yaml").write_text(text)
        return ParameterFile.load(tmp_path / "params.yaml")

    return load_text


def parameters_by_ros(ros, path, name, namespace):
    from rclpy.node import Node

    node = Node(
        name,
        namespace=namespace,
        context=ros.context,
        cli_args=["--ros-args", "--params-file", str(path)],
        automatically_declare_parameters_from_overrides=True,
    )
    values = {name: each.value for name, each in node.get_parameters_by_prefix("").items()}
    node.destroy_node()
    return NavsatSettings.without_foreign(values)


@pytest.mark.live
def test_a_file_means_what_it_means_to_ros(ros, load):
    file = load(RICH_FILE)
    ours = file.for_node("/robot1/amcl")
    assert repr(sorted(ours.items())) == repr(
        sorted(parameters_by_ros(ros, file.path, "amcl", "robot1").items())
    )
    assert ours["small"] == 1e-9


@pytest.mark.live
def test_ros_reads_what_we_write(ros, tmp_path):
    values = {
        "a": 1e-9,
        "b": [1e20, 0.0],
        "c": "on",
        "d": 'x: "y" #\\ü',
        "e": "",
        "f.g": [True],
        "h": "1e3",
    }
    write_parameters(tmp_path / "p.yaml", {"/**": values}, {"a": "one\ntwo: 2"}, "A heading")
    assert ParameterFile.load(tmp_path / "p.yaml").for_node("/any") == values
    assert parameters_by_ros(ros, tmp_path / "p.yaml", "any", "") == values


@pytest.mark.parametrize(
    "text",
    [
        "yaw_offset: 2",
        "navsat: {yaw_offset: 2}",
        "/**: {ros__parameters: {yaw_offset: 2}}",
        "/r1/renamed: {ros__parameters: {yaw_offset: 2}}",
        "/**: {ros__parameters: {speed: 1}}\nplanner: {ros__parameters: {frequency: 1, a: 1, b: 1}}\n"
        "navsat: {ros__parameters: {yaw_offset: 2}}",
    ],
)
def test_our_section_is_found(load, text):
    assert load(text).select(NavsatSettings, ["navsat"]) == {"yaw_offset": 2}


def test_a_choice_of_sections_is_left_to_the_user(load):
    file = load("a: {ros__parameters: {delay: 1}}\nb: {ros__parameters: {delay: 2}}")
    with pytest.raises(SettingsError, match="/a, /b: choose one with --node"):
        file.select(NavsatSettings, ["navsat"])
    assert file.select(NavsatSettings, ["navsat"], "b") == {"delay": 2}
    with pytest.raises(SettingsError, match="no section for c"):
        file.select(NavsatSettings, ["navsat"], "c")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: [1, 2\nb: 3", "line 2: not valid YAML"),
        ("- 1", "holds no parameters"),
        ("n:\n  ros__parameters:\n    a: 1\n  b: 2", "'b' stands outside 'ros__parameters'"),
        ("a: *nowhere", "has no anchor"),
    ],
)
def test_a_faulty_file_is_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_aliases_work_within_limits():
    assert parse_yaml("a: &x {k: 1}\nb: {<<: *x, m: 2}", "text")["b"] == {"k": 1, "m": 2}
    doubling = "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
    with pytest.raises(LimitError, match="aliases included"):
        parse_yaml(doubling, "text")
    with pytest.raises(LimitError, match="nest"):
        parse_yaml("[" * 60 + "]" * 60, "text")


def test_assignments():
    assert parse_assignment("noise=[1e-3, 0]") == ("noise", [0.001, 0])
    assert parse_assignment("odom0:=/odom") == ("odom0", "/odom")
    with pytest.raises(SettingsError, match="KEY=VALUE"):
        parse_assignment("noise")


def test_later_documents_are_read_too(load):
    file = load("n:\n  ros__parameters: {a: 1}\n---\nn:\n  ros__parameters: {b: 2}\n---\n")
    assert file.for_node("/n") == {"a": 1, "b": 2}
