"""Tell from the wheels when the robot stands still. `prediction.held_variables` acts on it."""

from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.layout import NEVER, ODOMETRY, Record
from estimation_nodes.fusion.observations import UNMEASURED
from estimation_nodes.geometry import so3

_SETTLING_TIME = 0.25  # s
IDLE_TWISTS = 3  # So many zero twists beside a moving pose show a driver that never fills it in.


@inner
def uses_pose_changes(sensor: Record, track: Record) -> bool:
    """Whether this input's velocity comes from its poses."""
    return sensor.differential or track.idle_twists >= IDLE_TWISTS


@inner
def watch_wheels(
    model: Record, sensor: Record, status: Record, track: Record, row: Record, time: float
) -> None:
    """Call it before the prediction to `time`, so that a start is not missed."""
    speed = so3.norm(so3.vector_at(row.values, 7))
    rate = so3.norm(so3.vector_at(row.values, 10))
    tells_rate = row.covariance[71] < UNMEASURED
    if sensor.kind == ODOMETRY:
        shift = so3.plus(so3.vector_at(row.values, 0), -1.0, so3.vector_at(track.previous, 0))
        before = so3.inverse(so3.quaternion_at(track.previous, 3))
        turn = so3.log(so3.product(before, so3.quaternion_at(row.values, 3)))
        dt = max(1e-3, time - track.time) if track.time > NEVER else 1e9
        moved, turned = so3.norm(shift) / dt, so3.norm(turn) / dt
        for index in range(7):
            track.previous[index] = row.values[index]
        if sensor.automatic and speed + rate > 1e-3:
            track.idle_twists = -1
        elif sensor.automatic and track.idle_twists >= 0 and moved + turned > 0.01:
            track.idle_twists += 1
        if uses_pose_changes(sensor, track):
            speed, rate, tells_rate = moved, turned, True
    if not (model.standstill and sensor.wheels):
        return
    if not speed < model.standstill_speed or (tells_rate and not rate < model.standstill_speed):
        status.stopped_since, status.still_until, status.unturned_until = time, NEVER, NEVER
    elif time - status.stopped_since >= _SETTLING_TIME and status.stopped_since < track.time:
        status.still_until = time + max(0.5, 2.5 * track.interval)
        if tells_rate and time - status.disturbed_time >= _SETTLING_TIME:
            status.unturned_until = status.still_until
