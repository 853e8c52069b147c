"""What has been released stays. `python test/test_public_interface.py` writes the list anew."""

import dataclasses
import enum
import importlib
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from estimation_nodes.cli.main import COMMANDS, cli
from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.formats.trajectory_files import read_trajectory
from estimation_nodes.fusion import FusionSettings
from estimation_nodes.offline.result_folder import read_summary
from estimation_nodes.settings import Settings, declarations

ROOT = Path(__file__).parents[1]
RELEASED = ROOT / "test" / "fixtures" / "public_interface.txt"


def python_names():
    """Those in the `__all__` of the modules that docs/python-api.md lists, with their arguments."""
    page = (ROOT / "docs" / "python-api.md").read_text()
    for module_name in re.findall(r"^\| `(estimation_nodes[\w.]*)`", page, flags=re.M):
        module = importlib.import_module(module_name)
        for name in module.__all__:
            yield from members(f"{module_name}.{name}", getattr(module, name))


def members(name, value):
    if inspect.isclass(value) and Settings in value.__mro__[1:]:
        yield f"python {name}"
        yield from (f"python {name}.{each.name}" for each in dataclasses.fields(value))
        return
    yield f"python {name}{arguments(value)}"
    if inspect.isclass(value):
        own = (kind for kind in value.__mro__ if kind.__module__.startswith("estimation_nodes"))
        for member in {key for kind in own for key in vars(kind) if not key.startswith("_")}:
            yield f"python {name}.{member}{arguments(getattr(value, member))}"


def arguments(value):
    if isinstance(value, enum.EnumMeta):  # Its signature differs between versions of Python.
        return ""
    try:
        names = inspect.signature(getattr(value, "py_func", value)).parameters
    except (TypeError, ValueError):
        return ""
    return f"({', '.join(name for name in names if name != 'self')})"


def flags():
    for name in COMMANDS:
        for parameter in cli.get_command(None, name).params:
            for flag in parameter.opts + parameter.secondary_opts:
                yield f"command {name} {flag}"
                yield from (
                    f"command {name} {flag} {each}"
                    for each in getattr(parameter.type, "choices", ())
                )


def parameters():
    for title, kind in runpy.run_path(str(ROOT / "docs" / "generate_reference.py"))[
        "SETTINGS"
    ].items():
        for entry in declarations(kind):
            node = re.match(r"\w+", title)[0]
            yield from (f"parameter {node} {name}" for name in (entry.name, *entry.aliases))


def topics():
    """docs/topics.md is itself compared with the running nodes."""
    for part in (ROOT / "docs" / "topics.md").read_text().split("\n## ")[1:]:
        for name, kind, message_type in re.findall(
            r"^\| `(.+?)` \| (\w+) \| `(.+?)`", part, flags=re.M
        ):
            yield f"ros {part.split()[0]} {kind} {name} {message_type}"


def interface():
    return {*python_names(), *flags(), *parameters(), *topics()}


def test_nothing_released_is_gone_and_nothing_new_is_unlisted():
    released, present = set(RELEASED.read_text().splitlines()), interface()
    assert not released - present, (
        "a released name changed; only optional arguments may be appended"
    )
    assert not present - released, "run this file, if these are meant to be kept for good"


def test_the_first_format_of_results_still_opens():
    folder = ROOT / "test" / "fixtures" / "result_v1"
    assert read_summary(folder)["inputs"]["/odom"]["used"] == 10
    table, plain = read_trajectory(folder), read_trajectory(folder / "trajectory.tum")
    assert (table.poses == plain.poses).all() and len(table) >= 10 and table.covariances is not None

    assert FusionSettings.from_parameters(
        ParameterFile.load(folder / "params.yaml").for_node("/a")
    ).adaptive


def loaded_by(statement):
    program = f"import sys\n{statement}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", program], text=True).split())


def test_help_loads_no_heavy_library():
    loaded = loaded_by("from estimation_nodes.cli.main import main; main(['--help'])")
    assert "click" in loaded and not loaded & {"numpy", "numba", "rich", "yaml"}


@pytest.mark.live
def test_nodes_load_no_plotting_learning_or_bag_library(ros):
    names = "fusion, navsat, mcl, slam, landmarks, tracker"
    loaded = loaded_by(f"from estimation_nodes.nodes import {names}")
    assert "rclpy" in loaded and not loaded & {"matplotlib", "torch", "rosbags", "gtsam"}


if __name__ == "__main__":
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(interface())))
