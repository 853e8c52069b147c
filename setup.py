import re
from pathlib import Path

from setuptools import find_packages, setup

NAME = "estimation_nodes"
SHARE = f"share/{NAME}"
NODES = [
    "ekf_node",
    "ukf_node",
    "navsat_transform_node",
    "mcl_node",
    "slam_node",
    "landmark_slam_node",
    "tracker_node",
    "sim_node",
]


def shared_files(*folders: str) -> list[tuple[str, list[str]]]:
    files = [path for folder in folders for path in sorted(Path(folder).rglob("*.*"))]
    return [
        (f"{SHARE}/{path.parent}", [str(path)])
        for path in files
        if path.is_file() and "__pycache__" not in path.parts
    ]


setup(
    name=NAME,
    version=re.findall(r'__version__ = "(.+)"', Path(NAME, "__init__.py").read_text())[0],
    description="Sensor fusion, localisation, mapping and tracking for ROS 2 robots",
    maintainer="The estimation_nodes project",
    maintainer_email="maintainers@estimation-nodes.invalid",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed"], f"{NAME}.offline": ["templates/*"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (SHARE, ["package.xml"]),
        *shared_files("launch", "config"),
    ],
    install_requires=[
        "click>=8.0",
        "gtsam>=4.2",
        "jinja2>=3.0",
        "lz4>=4.0",
        "matplotlib>=3.6",
        "numba>=0.60",
        "numpy>=1.26",
        "pillow>=9.0",
        "pyproj>=3.4",
        "pyyaml>=5.4",
        "rich>=13",
        "rosbags>=0.11",
        "scipy>=1.11",
        "transforms3d>=0.4.1",
    ],
    extras_require={
        "learn": ["torch>=2.2", "pysindy>=2.0"],
        "tune": ["optuna>=4.0"],
        "cluster": ["distributed>=2024.1"],
    },
    entry_points={
        "console_scripts": [
            f"estimation-nodes = {NAME}.cli.main:main",
            *(f"{node} = {NAME}.nodes.main:{node}" for node in NODES),
        ]
    },
    zip_safe=False,
)
