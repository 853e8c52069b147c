"""From the kernel's estimate to what a node publishes."""

from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.errors import TransformError
from estimation_nodes.fusion.layout import ESTIMATE
from estimation_nodes.fusion.prediction import RATE_LAG
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.geometry import so3
from estimation_nodes.geometry.se3 import matrix_to_pose
from estimation_nodes.geometry.tree import TransformTree
from estimation_nodes.health import Health
from estimation_nodes.readings import SECOND, Floats, Odometry, Transform, Twist


def _span(name: str) -> slice:
    assert ESTIMATE.fields is not None
    kind, offset = ESTIMATE.fields[name][:2]
    return slice(offset // 8, (offset + kind.itemsize) // 8)


# Slices of plain numbers are several times quicker to take than fields of a record.
_POSE, _ODOM_POSE, _TWIST, _ACCELERATION = map(
    _span, ("pose", "odom_pose", "twist", "acceleration")
)
_POSE_NOISE, _TWIST_NOISE = _span("pose_covariance"), _span("twist_covariance")


@dataclass(slots=True)
class Output:
    """One cycle's messages. `acceleration` holds linear and angular acceleration, if asked for."""

    odometry: Odometry
    transforms: list[Transform]
    acceleration: Twist | None


class Outlet:
    """Names frames, and splits the estimate into the transforms of REP 105."""

    def __init__(self, settings: FusionSettings, tree: TransformTree, health: Health) -> None:
        self._tree, self._health = tree, health
        self._world, self._odom, self._base = settings.world, settings.odom, settings.base
        self._child = settings.base_link_frame_output.lstrip("/") or settings.base
        self._offset = round(settings.transform_time_offset * SECOND)
        self._accelerates = settings.publish_acceleration
        both = settings.publish_odom_tf
        self.edges: list[tuple[str, str]] = []
        if settings.publish_tf and self._world != self._odom:
            self.edges.append((self._world, self._odom))
        if settings.publish_tf and (
            self._world == self._odom or (bool(settings.receivers) if both is None else both)
        ):
            self.edges.append((self._odom, self._child))

    def odometry(self, estimate: AnyArray, stamp: int) -> Odometry:
        """`estimate` is an `ESTIMATE` (1,)."""
        values = np.frombuffer(estimate.tobytes())
        pose, twist = tuple(values[_POSE].tolist()), tuple(values[_TWIST].tolist())
        pose_noise, twist_noise = values[_POSE_NOISE], values[_TWIST_NOISE]
        return Odometry(stamp, self._world, self._child, pose, pose_noise, twist, twist_noise)

    def output(self, estimate: AnyArray, stamp: int) -> Output:
        """The odometry, with transforms and acceleration."""
        odometry, acceleration = self.odometry(estimate, stamp), None
        poses: list[Floats | None] = [odometry.pose]
        if len(self.edges) == 2:
            smooth = tuple(np.frombuffer(estimate.tobytes())[_ODOM_POSE].tolist())
            poses = [_without(odometry.pose, smooth), smooth]
        elif self.edges and self._world != self._odom:
            given = self._foreign_odometry(stamp)
            poses = [given and _without(odometry.pose, given)]
        transforms = [
            Transform(stamp + self._offset, parent, child, pose)
            for (parent, child), pose in zip(self.edges, poses, strict=False)
            if pose
        ]
        if self._accelerates:
            values = tuple(np.frombuffer(estimate.tobytes())[_ACCELERATION].tolist())
            acceleration = Twist(stamp, self._child, values, _acceleration_noise(estimate))
        return Output(odometry, transforms, acceleration)

    def _foreign_odometry(self, stamp: int) -> Floats | None:
        try:
            matrix = self._tree.lookup(self._odom, self._base, stamp, tolerance=np.inf)
        except TransformError as error:
            self._health.report(
                "no_odom_transform",
                f"'{self._world}' -> '{self._odom}' cannot be broadcast: {error}. Another node "
                "must broadcast that transform, or set publish_odom_tf.",
            )
            return None
        self._health.clear("no_odom_transform")
        return matrix_to_pose(matrix)


def _without(whole: Floats, last: Floats) -> Floats:
    """The pose that, followed by `last`, gives `whole`."""
    # A few calls of the uncompiled kernels take less time than loading the compiled ones.
    turn = so3.product.py_func(whole[3:], (-last[3], -last[4], -last[5], last[6]))  # type: ignore[attr-defined]
    x, y, z = so3.rotate.py_func(turn, last[:3])  # type: ignore[attr-defined]
    return (whole[0] - x, whole[1] - y, whole[2] - z, *turn)


def _acceleration_noise(estimate: AnyArray) -> FloatArray:
    noise = np.zeros((6, 6))
    noise[:3, :3] = estimate["acceleration_covariance"].reshape(3, 3)
    noise[3:, 3:] = estimate["twist_covariance"].reshape(6, 6)[3:, 3:] / RATE_LAG**2
    return noise.ravel()
