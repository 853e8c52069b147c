"""The records that the Python side and the kernels share.

All that a reading can change is in x, P, one `STATUS` and a `TRACK` for each input. Copying those
is a checkpoint, and going back to one also takes back counts and learned noise.
Times in kernels are seconds since the filter started, and `NEVER` is long before that.
"""

import struct
from typing import Any

import numpy as np

Record = Any

NEVER = -1e9
ODOMETRY, POSE_INPUT, TWIST_INPUT, IMU, GPS = range(5)
# In place of an input's index: a velocity command, and a request to predict.
COMMAND, PREDICTION = 62, 63

# The 15 variables in threes. A reading is weighed, gated and reported by these groups.
GROUPS = ("position", "orientation", "velocity", "turn_rate", "acceleration")
PLACE, ANGLES, SPEED, RATE, FORCE_GROUP = range(5)

# What became of a reading. Of several groups' outcomes, the first in this list counts.
OUTCOMES = (
    "used",
    "numerical_failure",
    "outlier",
    "frozen",
    "not_finite",
    "first_of_differential",
    "nothing_selected",
)
USED, BROKE_DOWN, OUTLIER, FROZEN, NOT_FINITE, PRIMED, EMPTY = range(7)

# Masks over the 15 variables.
OUT_OF_PLANE = sum(1 << index for index in (2, 3, 4, 8, 9, 10, 14))
TILTING = sum(1 << index for index in (3, 4, 9, 10))
TRAVELLING, TURNING, ACCELERATING = 7 << 6, 7 << 9, 7 << 12
HELD_VARIANCE = 1e-9

# One reading. `values` are position, quaternion, linear and angular part; an IMU's linear part is
# its acceleration. `covariance` is that of pose and twist, or an IMU's three matrices.
# `mount` is the sensor's pose on the body, and `frame` the pose of its reference in the world.
ROW = np.dtype(
    [
        ("stamp", "i8"),
        ("sensor", "i8"),
        ("values", "f8", 13),
        ("mount", "f8", 7),
        ("frame", "f8", 7),
        ("covariance", "f8", 72),
    ]
)
pack_head = struct.Struct("=2q13d").pack
pack_pose = struct.Struct("=7d").pack


def _fields(kind: str, names: str) -> list[tuple[str, str]]:
    return [(name, kind) for name in names.split()]


# What the settings say about one input. A state's index is -1 where there is no such state.
SENSOR = np.dtype(
    [
        *_fields("i8", "kind selected"),
        *_fields("i8", "automatic differential relative ned removes_gravity uses_child wheels"),
        *_fields("i8", "gyro_bias force_bias wander offset gps_error"),
        *_fields("f8", "yaw_offset noise_scale"),
        ("variances", "f8", 15),
        ("thresholds", "f8", 3),  # squared, on pose, twist and acceleration; else infinite
        ("gates", "f8", 7),  # squared, by the number of rows; else infinite
    ]
)

# What the settings say about the filter.
MODEL = np.dtype(
    [
        *_fields("i8", "unscented planar adaptive own_noise dynamic_noise legacy_differential"),
        *_fields("i8", "robust learns_noise recovers standstill nonholonomic aligns has_wheels"),
        *_fields("i8", "scale moving commanded"),
        *_fields("f8", "alpha beta kappa gravity noise_scale command_timeout"),
        *_fields("f8", "speed_change turn_rate_change wheel_slip side_slip wheel_scale"),
        *_fields(
            "f8",
            "heading_offset heading_wander heading_wander_distance gps_error_time standstill_speed",
        ),
        ("process_noise", "f8", (15, 15)),
        ("control", "f8", (4, 6)),  # limits and gains while speeding up, then while slowing
    ]
)

STATUS = np.dtype(
    [
        *_fields("i8", "started stamp steps resumed held known"),
        *_fields("f8", "time last_step travelled"),
        ("attitude", "f8", 4),
        ("slow_rate", "f8", 3),  # the turn rate, lagging: the difference gives its change
        # The smooth pose: its position, and the heading of its frame in the world.
        ("odom", "f8", 3),
        ("odom_turn", "f8"),
        ("informed", "f8", 5),  # when each group was last fused
        ("interval", "f8", 5),  # and how long before that
        *_fields("f8", "wheel_time gyro_time tilt_time sideways_time constraint_time"),
        *_fields("i8", "gyro"),
        *_fields("f8", "stopped_since still_until unturned_until disturbed_time"),
        ("command", "f8", 6),
        ("command_time", "f8"),
        # The search for the heading, see `heading.py`.
        *_fields("i8", "aligned alignments"),
        *_fields("f8", "first_turn fix_travelled"),
        ("fit", "f8", 9),
        ("fit_origin", "f8", 4),
        ("fit_travelled", "f8"),
    ]
)

TRACK = np.dtype(
    [
        ("outcomes", "i8", len(OUTCOMES)),
        *_fields("f8", "time interval longest_gap"),
        *_fields(
            "i8", "gaps has_reference unstated unfinite weightless sideways idle_twists recoveries"
        ),
        ("reference", "f8", 7),  # the first pose if relative, else the previous one
        ("reference_time", "f8"),
        ("previous", "f8", 7),  # the pose in the last reading of the wheels
        ("reference_noise", "f8", 6),
        ("noise_factor", "f8", 15),
        ("least_factor", "f8", 15),
        ("innovation", "f8", 15),  # the last one
        ("lean", "f8", 15),  # recent correlation of one with the next
        ("mean_residual", "f8", 6),  # recent, in stated standard deviations
        # By group:
        *((name, "f8", 5) for name in ("tested", "refused", "rows", "nis", "log_likelihood")),
        *((name, "f8", 5) for name in ("recent_nis", "learned_time", "lessons")),
        *((name, "f8", 5) for name in ("accepted_time", "refused_since")),
        ("refusals", "f8", 5),
        ("refused_residual", "f8", 15),
        # Of positions:
        *_fields("f8", "gate_metres accepted_travelled frozen_travelled frozen_since frozen_for"),
        ("repeated", "f8", 3),
        ("abandoned", "f8", 3),  # the way back to where the filter was before it last jumped
        *_fields("f8", "sigma roughness anchored_time refused_travelled"),
        ("whitened", "f8", 2),
        ("agreement", "f8", 2),  # sums of this input's turn rate times the gyro's, and of its size
    ]
)

# The estimate after one reading, and what became of the reading.
ESTIMATE = np.dtype(
    [
        *_fields("i8", "stamp step sensor outcome started placed"),
        ("nis", "f8", 5),  # by group and per row; NaN if not tested
        ("pose", "f8", 7),
        ("odom_pose", "f8", 7),
        ("twist", "f8", 6),
        ("acceleration", "f8", 6),
        ("pose_covariance", "f8", 36),
        ("twist_covariance", "f8", 36),
        ("acceleration_covariance", "f8", 9),
    ]
)

# The smoother's tape has for each prediction an array (3, n + 2, n): P, F and Q, each followed by
# two rows. Those of P are x and the attitude before the step, those of F the same after it.
TAPE_P, TAPE_F, TAPE_Q = range(3)
