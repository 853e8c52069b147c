"""Find the heading from motion, from any start and with any compass or none.

A Kalman filter can only refine a heading that is nearly right. Until it is known to be, positions
correct the position alone, and the smooth pose's track is fitted to them by a rotation.
"""

import math

from estimation_nodes.arrays import FloatArray
from estimation_nodes.fusion.compiling import inner
from estimation_nodes.fusion.correction import settle, widen
from estimation_nodes.fusion.layout import Record
from estimation_nodes.geometry import so3
from estimation_nodes.geometry.se2 import wrap_angle
from estimation_nodes.models.rigid_body import ACCELERATION, VELOCITY, YAW

_GOOD_ENOUGH = 0.2**2  # rad²
_MEMORY = 50.0  # m of travel


@inner
def turn_heading(
    sensors: Record, status: Record, x: FloatArray, P: FloatArray, turn: float
) -> None:
    """Turn the body about the vertical, while the smooth pose and the compasses' readings stay."""
    x[YAW] += turn
    settle(status, x, True)
    cos, sin = math.cos(turn), math.sin(turn)
    for other in range(len(P)):  # The tilt's errors are about the world's axes, and turn along.
        P[3, other], P[4, other] = (
            cos * P[3, other] - sin * P[4, other],
            sin * P[3, other] + cos * P[4, other],
        )
    for other in range(len(P)):
        P[other, 3], P[other, 4] = (
            cos * P[other, 3] - sin * P[other, 4],
            sin * P[other, 3] + cos * P[other, 4],
        )
    for index in range(len(sensors)):
        if sensors[index].offset >= 0:
            x[sensors[index].offset] -= turn
    if not status.alignments:
        status.first_turn = turn


@inner
def restart_search(status: Record) -> None:
    """Doubt the heading again."""
    status.aligned = 0
    for index in range(len(status.fit)):
        status.fit[index] = 0.0


@inner
def search_heading(
    model: Record,
    sensors: Record,
    status: Record,
    seen: Record,
    variance: float,
    x: FloatArray,
    P: FloatArray,
    widened: FloatArray,
) -> None:
    """Take a position of this stated `variance`, and align if the heading is now clear."""
    if model.has_wheels:
        turn, doubt = _fit_track(status, seen, variance)
    else:
        turn, doubt = _along_course(model, status, x, P)
    if not doubt < _GOOD_ENOUGH:
        return
    if not (status.known >> YAW & 1 and turn * turn < 4.0 * doubt):
        turn_heading(sensors, status, x, P, turn)
        widen(P, widened, YAW, 2.0 * doubt)
        for index in range(len(sensors)):
            if sensors[index].offset >= 0:  # Heading and offset are in doubt, but not their sum.
                offset = sensors[index].offset
                P[offset, offset] += 2.0 * doubt
                P[offset, YAW] = P[YAW, offset] = P[offset, YAW] - 2.0 * doubt
                break
        if not model.has_wheels:
            x[VELOCITY], x[VELOCITY + 1] = math.hypot(x[VELOCITY], x[VELOCITY + 1]), 0.0
            for state in range(VELOCITY, VELOCITY + 2):
                widen(P, widened, state, 1.0 + P[state, state])
                widen(P, widened, state - VELOCITY + ACCELERATION, 1.0)
                widen(P, widened, state - 3, 0.0 if status.held >> 3 & 1 else 0.05**2)
    status.aligned, status.known = 1, status.known | 1 << YAW
    status.alignments += 1


@inner
def _fit_track(status: Record, seen: Record, variance: float) -> tuple[float, float]:
    """The turn that lays the smooth track on the positions (Procrustes), and its variance."""
    fit, origin, step = status.fit, status.fit_origin, status.travelled - status.fit_travelled
    if step < 0.05 and fit[0] > 0.0:
        return 0.0, math.inf
    body = so3.product(
        so3.exp((0.0, 0.0, -status.odom_turn)), so3.quaternion_at(status.attitude, 0)
    )
    own = so3.plus(
        so3.vector_at(status.odom, 0), 1.0, so3.rotate(body, so3.vector_at(seen.lever, 0))
    )
    given = so3.rotate(so3.quaternion_at(seen.axes, 0), so3.vector_at(seen.value, 0))
    if fit[0] == 0.0:
        origin[0], origin[1], origin[2], origin[3] = own[0], own[1], given[0], given[1]
    ax, ay, bx, by = (
        own[0] - origin[0],
        own[1] - origin[1],
        given[0] - origin[2],
        given[1] - origin[3],
    )
    terms = (
        1.0,
        ax,
        ay,
        bx,
        by,
        ax * bx + ay * by,
        ax * by - ay * bx,
        ax**2 + ay**2,
        bx**2 + by**2,
    )
    kept, status.fit_travelled = math.exp(-step / _MEMORY), status.travelled
    for index in range(9):
        fit[index] = kept * fit[index] + terms[index]
    count = fit[0]
    ax, ay, bx, by = fit[1] / count, fit[2] / count, fit[3] / count, fit[4] / count
    along, across = fit[5] / count - ax * bx - ay * by, fit[6] / count - ax * by + ay * bx
    own_spread, given_spread = fit[7] / count - ax**2 - ay**2, fit[8] / count - bx**2 - by**2
    shared = math.hypot(along, across)
    if count < 3.0 or not 0.5 * own_spread < shared < 2.0 * own_spread:
        return 0.0, math.inf
    misfit = max(0.0, own_spread + given_spread - 2.0 * shared)
    # Errors of fixes last, so neither many of them nor a close fit proves much.
    doubt = (misfit / min(count, 20.0) + 0.05 * variance) / own_spread
    return wrap_angle(math.atan2(across, along) - status.odom_turn), doubt


@inner
def _along_course(
    model: Record, status: Record, x: FloatArray, P: FloatArray
) -> tuple[float, float]:
    """Without wheels: the turn that makes the body move forwards, and its variance."""
    forward, left = x[VELOCITY], x[VELOCITY + 1]
    square = forward * forward + left * left
    if square < 0.25 or not model.nonholonomic:
        return 0.0, math.inf
    return math.atan2(left, forward), 0.01 + 0.5 * P[VELOCITY + 1, VELOCITY + 1] / square
