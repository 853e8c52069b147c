"""The plain records that estimators take and return.

A `stamp` is integer nanoseconds. Units are SI, except latitude and longitude in degrees. Frame
names have no leading slash. Quaternions are (x, y, z, w). Covariances are flat and row-major, as in
ROS messages, and may be read-only. Values are as the sensor gave them: estimators check them.
"""

from dataclasses import dataclass
from typing import TypeAlias

from estimation_nodes.arrays import AnyArray, FloatArray, IntArray

__all__ = [
    "Detections",
    "GpsFix",
    "GridMap",
    "Imu",
    "Odometry",
    "PointCloud",
    "Pose",
    "Reading",
    "Scan",
    "Sightings",
    "Transform",
    "Transforms",
    "Twist",
    "VelocityCommand",
]

SECOND = 1_000_000_000

Floats: TypeAlias = tuple[float, ...]


@dataclass(slots=True)
class Pose:
    """`pose` is (x, y, z, qx, qy, qz, qw) in `frame`; `covariance` (36,) is over x y z r p y."""

    stamp: int
    frame: str
    pose: Floats
    covariance: FloatArray


@dataclass(slots=True)
class Twist:
    """`twist` is (vx, vy, vz, wx, wy, wz) in `frame`; `covariance` is (36,)."""

    stamp: int
    frame: str
    twist: Floats
    covariance: FloatArray


@dataclass(slots=True)
class Odometry:
    """The pose of `child_frame` in `frame`, and its twist in `child_frame`. See `Pose`, `Twist`."""

    stamp: int
    frame: str
    child_frame: str
    pose: Floats
    pose_covariance: FloatArray
    twist: Floats
    twist_covariance: FloatArray


@dataclass(slots=True)
class Imu:
    """An inertial sample in `frame`. Covariances are (9,); a first entry of -1 means absent."""

    stamp: int
    frame: str
    orientation: Floats
    orientation_covariance: FloatArray
    angular_velocity: Floats
    angular_velocity_covariance: FloatArray
    acceleration: Floats
    acceleration_covariance: FloatArray


@dataclass(slots=True)
class GpsFix:
    """A WGS 84 position of the antenna `frame`. `covariance` (9,) is east-north-up, in m².

    `status` and `covariance_type` are those of NavSatFix: a negative status means no fix, and a
    type of 0 an unknown covariance.
    """

    stamp: int
    frame: str
    latitude: float
    longitude: float
    altitude: float
    covariance: FloatArray
    status: int = 0
    covariance_type: int = 2


@dataclass(slots=True)
class VelocityCommand:
    """A commanded (vx, vy, vz, wx, wy, wz) of the body. Unstamped ones get their arrival time."""

    stamp: int
    twist: Floats


@dataclass(slots=True)
class Scan:
    """`ranges` (n,), float32, in `frame`; beam k points at `angle_min + k * angle_increment`."""

    stamp: int
    frame: str
    angle_min: float
    angle_increment: float
    range_min: float
    range_max: float
    ranges: AnyArray
    time_increment: float = 0.0


@dataclass(slots=True)
class PointCloud:
    """`points` (n, 3) in `frame`."""

    stamp: int
    frame: str
    points: FloatArray


@dataclass(slots=True)
class Detections:
    """Objects seen at one time: `positions` (n, 2) or (n, 3) in `frame`. There may be none.

    Optional: `scores` (n,), `covariances` (n, d, d), and `ids` (n,) with -1 for unknown.
    """

    stamp: int
    frame: str
    positions: FloatArray
    scores: FloatArray | None = None
    covariances: FloatArray | None = None
    ids: IntArray | None = None


@dataclass(slots=True)
class Sightings:
    """Objects seen from `frame` as `ranges` (n,) and `bearings` (n,), anticlockwise from its x axis.

    Optional: `ids` (n,) with -1 for unknown, and `scores` (n,).
    """

    stamp: int
    frame: str
    ranges: FloatArray
    bearings: FloatArray
    ids: IntArray | None = None
    scores: FloatArray | None = None


@dataclass(slots=True)
class Transform:
    """`pose` (x, y, z, qx, qy, qz, qw) of `child_frame` in `frame`."""

    stamp: int
    frame: str
    child_frame: str
    pose: Floats


@dataclass(slots=True)
class Transforms:
    """One message of `/tf`, or with `static` of `/tf_static`."""

    stamp: int
    transforms: list[Transform]
    static: bool = False


@dataclass(slots=True)
class GridMap:
    """An occupancy grid. `cells` (rows, columns), int8, is 0 free to 100 occupied and -1 unknown.

    Row 0 is the lowest y. `origin` is (x, y, yaw) of the corner of cell (0, 0) in `frame`.
    """

    stamp: int
    frame: str
    resolution: float
    origin: tuple[float, float, float]
    cells: AnyArray


Reading: TypeAlias = (
    Pose
    | Twist
    | Odometry
    | Imu
    | GpsFix
    | VelocityCommand
    | Scan
    | PointCloud
    | Detections
    | Sightings
    | Transforms
    | GridMap
)
