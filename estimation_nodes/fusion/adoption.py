"""Take variables from a reading as they are: at the start, and when the filter starts over."""

import math

import numpy as np

from estimation_nodes.arrays import FloatArray
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.correction import linear_model, settle, widen
from estimation_nodes.fusion.heading import restart_search, turn_heading
from estimation_nodes.fusion.layout import IMU, Record
from estimation_nodes.geometry import so3
from estimation_nodes.models.body_sensors import POSE, residual
from estimation_nodes.models.rigid_body import VELOCITY, YAW

UNKNOWN_VARIANCE = 1e6


@inner
def adopt(
    model: Record,
    sensors: Record,
    sensor: Record,
    status: Record,
    seen: Record,
    rows: int,
    x: FloatArray,
    P: FloatArray,
    widened: FloatArray,
) -> None:
    """Move the state onto these rows and forget what it knew of them, ahead of their update."""
    first = 6 * seen.kind
    if seen.kind == POSE and rows & 32:
        miss = np.empty(6)
        residual(seen, x, so3.quaternion_at(status.attitude, 0), miss)
        if sensor.offset >= 0 and status.known >> YAW & 1:
            x[sensor.offset] += miss[5]  # The heading is known, so this tells the compass's error.
            widen(P, widened, sensor.offset, P[YAW, YAW])
            rows &= 31
        elif sensor.kind != IMU:
            turn_heading(sensors, status, x, P, miss[5])
            status.aligned = 1
        elif not model.has_wheels:
            status.aligned = 1
    for _ in range(4 if rows else 0):  # Rotations, and positions with a lever arm, are not linear.
        innovation, H, _ = linear_model(model, status, seen, rows, x, P)
        row = 0
        for index in range(6):
            if rows >> index & 1:
                block = first + index // 3 * 3
                for state in range(block, block + 3):
                    x[state] += H[row, state] * innovation[row]
                    if abs(H[row, state]) > 0.3 and not status.held >> state & 1:
                        wide = UNKNOWN_VARIANCE if state < 3 else 1e3
                        widen(P, widened, state, max(0.0, wide - P[state, state]))
                row += 1
        settle(status, x, True)


@inner
def level_by_gravity(
    status: Record, seen: Record, x: FloatArray, P: FloatArray, widened: FloatArray
) -> None:
    """Take the first tilt from an accelerometer."""
    up = so3.rotate(so3.quaternion_at(seen.axes, 0), so3.vector_at(seen.value, 0))
    up = so3.rotate(so3.quaternion_at(status.attitude, 0), up)
    sideways = math.hypot(up[0], up[1])
    angle = math.atan2(sideways, up[2])
    x[3], x[4] = (angle * up[1] / sideways, -angle * up[0] / sideways) if sideways else (angle, 0.0)
    settle(status, x, False)
    for state in range(3, 5):
        widen(P, widened, state, 0.2**2)
    status.known |= 24


@inner
def note_jump(
    model: Record, status: Record, track: Record, P: FloatArray, widened: FloatArray
) -> None:
    """The position starts over. Remember the way back, in case the new readings prove false."""
    miss, way_back = so3.vector_at(track.refused_residual, 0), so3.vector_at(track.abandoned, 0)
    returning = so3.norm(so3.plus(miss, -1.0, way_back)) < 0.4 * so3.norm(way_back)
    for index in range(3):
        track.abandoned[index] = 0.0 if returning else -miss[index]
    track.anchored_time, track.roughness = status.time, 1.0
    if model.scale >= 0:
        widen(P, widened, model.scale, model.wheel_scale**2)
    for state in range(VELOCITY, VELOCITY + (0 if model.has_wheels else 2)):
        widen(P, widened, state, 10.0)
    if model.aligns and model.has_wheels:
        restart_search(status)
