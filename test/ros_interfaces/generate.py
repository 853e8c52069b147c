"""Build the interfaces of interfaces.txt into the running virtual environment's ROS wheels."""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy

CMAKE = """cmake_minimum_required(VERSION 3.20)
project({package})
find_package(ament_cmake REQUIRED)
find_package(rosidl_default_generators REQUIRED)
{finds}
rosidl_generate_interfaces({package} {files} DEPENDENCIES {needs})
ament_export_dependencies(rosidl_default_runtime)
ament_package()
"""
MANIFEST = """<package format="3">
<name>{package}</name><version>0.0.0</version><description>For tests only</description>
<maintainer email="maintainers@estimation-nodes.invalid">The estimation_nodes project</maintainer>
<license>Apache-2.0</license><member_of_group>rosidl_interface_packages</member_of_group>
</package>
"""


def read_packages():
    packages = {}
    parts = re.split(
        r"^\[(\w+)/(\w+)/(\w+)\]\n",
        Path(__file__).with_name("interfaces.txt").read_text(),
        flags=re.M,
    )
    for package, kind, name, fields in zip(
        *(parts[start::4] for start in range(1, 5)), strict=True
    ):
        packages.setdefault(package, {})[f"{kind}/{name}.{kind}"] = fields
    return packages


def correct_include_folders(prefix):
    """The wheels' CMake exports name the Python and NumPy headers of the machine that built them."""

    def corrected(match):
        if Path(match[0]).exists():
            return match[0]
        return numpy.get_include() if "numpy" in match[0] else sysconfig.get_path("include")

    for path in prefix.glob("share/*/cmake/*Export.cmake"):
        text = path.read_text()
        mended = re.sub(
            r'(?<=[;"])/[^;"$]*(numpy/_?core/include|include/python3[^;"]*)', corrected, text
        )
        if mended != text:
            path.write_text(mended)


def build(package, files, prefix, folder):
    for name, fields in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(fields)
    needs = sorted(set(re.findall(r"^(\w+)/", "\n".join(files.values()), flags=re.M)))
    finds = "\n".join(f"find_package({need} REQUIRED)" for need in needs)
    text = CMAKE.format(package=package, finds=finds, files=" ".join(files), needs=" ".join(needs))
    (folder / "CMakeLists.txt").write_text(text)
    (folder / "package.xml").write_text(MANIFEST.format(package=package))
    environment = os.environ | dict.fromkeys(
        ("AMENT_PREFIX_PATH", "CMAKE_PREFIX_PATH"), str(prefix)
    )
    configure = [f"-DCMAKE_INSTALL_PREFIX={prefix}", f"-DPython3_EXECUTABLE={sys.executable}"]
    for arguments in (
        ["-B", "build", *configure],
        ["--build", "build", "-j2"],
        ["--install", "build"],
    ):
        done = subprocess.run(
            ["cmake", *arguments], cwd=folder, env=environment, capture_output=True, text=True
        )
        if done.returncode:
            sys.exit(
                f"{package}: cmake {arguments[0]} failed\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
            )


def main():
    prefix = Path(sys.prefix)
    if sys.prefix == sys.base_prefix:
        sys.exit("Run this in a virtual environment: it must never shadow a robot's real packages.")
    correct_include_folders(prefix)
    for package, files in read_packages().items():
        print(f"Generating {package}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            build(package, files, prefix, Path(folder))


if __name__ == "__main__":
    main()
