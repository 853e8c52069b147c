"""The package as `colcon build` installs it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_SOURCES = ("estimation_nodes", "launch", "config", "resource")


def build_workspace(folder):
    """Build a copy of the package in `folder`. Returns its prefix, and the sourced environment."""
    package = folder / "src" / "estimation_nodes"
    for name in _SOURCES:
        shutil.copytree(ROOT / name, package / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("package.xml", "setup.py", "setup.cfg"):
        shutil.copy2(ROOT / name, package)
    colcon = shutil.which("colcon", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    built = subprocess.run([colcon, "build"], cwd=folder, capture_output=True, text=True)
    assert built.returncode == 0, built.stdout + built.stderr

    sourced = subprocess.check_output(["bash", "-c", ". install/setup.bash && env -0"], cwd=folder)
    environment = dict(line.split("=", 1) for line in sourced.decode().split("\0") if line)
    prefix = folder / "install" / "estimation_nodes"
    # The same sources give the same kernels, so the checkout's spare the nodes a long compile.
    (installed,) = prefix.glob("lib/python*/site-packages")
    for kernel in ROOT.glob("estimation_nodes/**/__pycache__/*.nb[ic]"):
        target = installed / kernel.relative_to(ROOT)
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(kernel, target)
    return prefix, environment
