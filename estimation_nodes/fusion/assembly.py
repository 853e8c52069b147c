"""From settings to the kernels' records and the filter's start."""

import math
from dataclasses import dataclass

import numpy as np

from estimation_nodes.arrays import AnyArray, FloatArray
from estimation_nodes.fusion import layout
from estimation_nodes.fusion.adoption import UNKNOWN_VARIANCE
from estimation_nodes.fusion.input_settings import (
    GpsInput,
    ImuInput,
    InputSettings,
    OdometryInput,
    PoseInput,
    TwistInput,
)
from estimation_nodes.fusion.layout import NEVER, Record
from estimation_nodes.fusion.sensor_errors import LASTING_SHARE, PASSING_SHARE
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.geometry.se3 import euler_to_pose
from estimation_nodes.models.rigid_body import BODY_STATES

# Standard deviations before anything is learned.
_TURN_SCALE, _VEER, _MAGNETISM = 0.2, 0.02, 0.05  # relative, rad/m, rad
_LEAST_FACTOR = 0.01  # on a stated variance

# robot_localization's default.
PROCESS_NOISE = (
    *(0.05, 0.05, 0.06, 0.03, 0.03, 0.06),
    *(0.025, 0.025, 0.04, 0.01, 0.01, 0.02),
    *(0.01, 0.01, 0.015),
)
# For each kind of input: its number in kernels, what it can hold, and what it is good for.
_KINDS: dict[type, tuple[int, int, int]] = {
    OdometryInput: (layout.ODOMETRY, 0o07777, 0o04700),
    PoseInput: (layout.POSE_INPUT, 0o00077, 0o00077),
    TwistInput: (layout.TWIST_INPUT, 0o07700, 0o07700),
    ImuInput: (layout.IMU, 0o77070, 0o77070),
    GpsInput: (layout.GPS, 0o00007, 0o00007),
}


def mask_of(flags: tuple[bool, ...]) -> int:
    """Bit k is flag k."""
    return sum(flag << index for index, flag in enumerate(flags))


def usable_variables(each: InputSettings) -> int:
    """The mask of the variables that this kind of message holds."""
    return _KINDS[type(each)][1]


def selected_variables(settings: FusionSettings, each: InputSettings) -> int:
    """The mask of the variables that an input fuses, in its own frame."""
    _, usable, usual = _KINDS[type(each)]
    if each.config:
        return mask_of(each.config) & usable
    if isinstance(each, OdometryInput) and (each.differential or each.relative):
        usual = 0o47
    if isinstance(each, ImuInput) and settings.two_d_mode and settings.odometries + settings.twists:
        usual &= ~layout.ACCELERATING  # In a plane, a slope would pass for acceleration.
    return usual if settings.adaptive or isinstance(each, GpsInput) else 0


def fused_variables(settings: FusionSettings, each: InputSettings) -> int:
    """As `selected_variables`, with a differential input's pose counted as its twist."""
    mask = selected_variables(settings, each)
    return mask & ~63 | (mask & 63) << 6 if getattr(each, "differential", False) else mask


@dataclass(frozen=True)
class Assembly:
    """`model` (1,) and `sensors` (inputs,) never change. `variances` are the sensor states' first."""

    model: AnyArray
    sensors: AnyArray
    variances: tuple[float, ...]


def assemble(settings: FusionSettings) -> Assembly:
    """Lay out the state, and describe each input, in the order of `settings.inputs()`."""
    inputs = list(settings.inputs().values())
    masks = [fused_variables(settings, each) for each in inputs]
    sensors = np.zeros(len(inputs), layout.SENSOR)
    for sensor, each in zip(sensors, inputs, strict=True):
        _describe_input(settings, each, sensor)
    wheels = next((index for index, mask in enumerate(masks) if mask & 0o300), None)
    placed = any(mask & 3 == 3 for mask in masks)
    sizes = settings.model
    sigmas: list[float] = []

    def states(*new: float) -> int:
        sigmas.extend(new)
        return BODY_STATES + len(sigmas) - len(new)

    model = _describe_filter(settings, inputs, masks)
    model["aligns"] = placed and settings.uses(settings.estimate_heading_offset)
    if wheels is not None:
        sensors["wheels"][wheels] = model["has_wheels"] = 1
        if settings.uses(settings.estimate_wheel_scale):
            model["scale"], model["moving"] = (
                states(sizes.wheel_scale, _TURN_SCALE, _VEER),
                BODY_STATES + 1,
            )
    heading_is_known = placed or any(
        mask & 32 and not isinstance(each, ImuInput)
        for each, mask in zip(inputs, masks, strict=True)
    )
    for sensor, each, mask in zip(sensors, inputs, masks, strict=True):
        if isinstance(each, GpsInput) and settings.uses(settings.estimate_gps_error):
            lasting, passing = math.sqrt(LASTING_SHARE), math.sqrt(PASSING_SHARE)
            sensor["gps_error"] = states(*[lasting] * 3, *[passing] * 2, sizes.gps_delay)
        if not isinstance(each, ImuInput):
            continue
        if settings.uses(settings.estimate_imu_bias) and mask & layout.TURNING:
            sensor["gyro_bias"] = states(*[sizes.gyro_bias] * 3)
        if settings.uses(settings.estimate_imu_bias) and mask & layout.ACCELERATING:
            sensor["force_bias"] = states(*[sizes.accelerometer_bias] * 3)
        if settings.uses(settings.estimate_heading_offset) and mask & 32:
            sensor["wander"] = states(sizes.heading_wander)
            if heading_is_known:
                sensor["offset"] = states(sizes.heading_offset, *[_MAGNETISM] * 2)
            heading_is_known = True
    return Assembly(model, sensors, tuple(sigma**2 for sigma in sigmas))


def _describe_input(settings: FusionSettings, each: InputSettings, sensor: Record) -> None:
    sensor["kind"], sensor["selected"] = _KINDS[type(each)][0], selected_variables(settings, each)
    sensor["automatic"] = not each.config and settings.adaptive
    for name in ("differential", "relative", "ned", "yaw_offset", "noise_scale"):
        sensor[name] = getattr(each, name, 0)
    for name in ("gyro_bias", "force_bias", "wander", "offset", "gps_error"):
        sensor[name] = -1
    sensor["variances"] = each.variances or 0.0
    sensor["uses_child"] = settings.adaptive or getattr(each, "pose_use_child_frame", False)
    if isinstance(each, ImuInput):
        sensor["removes_gravity"] = settings.uses(each.remove_gravitational_acceleration)
    whole = getattr(each, "rejection_threshold", None)
    thresholds = [
        getattr(each, f"{part}_rejection_threshold", whole)
        for part in ("pose", "twist", "linear_acceleration")
    ]
    if sensor["differential"] and not sensor["selected"] & 0o7700:
        thresholds[1] = thresholds[0]
    sensor["thresholds"] = [
        math.inf if limit is None or limit > 1e100 else limit**2 for limit in thresholds
    ]
    sensor["gates"] = math.inf
    if each.gate_probability is not None:
        from scipy.special import chdtri

        sensor["gates"][1:] = chdtri(np.arange(1, 7), 1.0 - each.gate_probability)


def _describe_filter(
    settings: FusionSettings, inputs: list[InputSettings], masks: list[int]
) -> AnyArray:
    model, uses = np.zeros(1, layout.MODEL), settings.uses
    legacy, constrained = settings.legacy_differential_covariance, settings.nonholonomic
    values = {
        "unscented": settings.filter_type == "ukf",
        "planar": settings.two_d_mode,
        "adaptive": settings.adaptive,
        "own_noise": settings.adaptive and not settings.process_noise_covariance,
        "dynamic_noise": settings.dynamic_process_noise_covariance,
        "legacy_differential": not settings.adaptive if legacy is None else legacy,
        "robust": uses(settings.robust),
        "learns_noise": uses(settings.estimate_noise),
        "recovers": uses(settings.recover_from_lockout),
        "standstill": uses(settings.use_standstill),
        "nonholonomic": 2 * settings.adaptive if constrained is None else constrained,
        "scale": -1,
        "moving": BODY_STATES,
        "alpha": settings.alpha,
        "beta": settings.beta,
        "kappa": settings.kappa,
        "gravity": settings.gravitational_acceleration,
        "noise_scale": settings.process_noise_scale,
        "command_timeout": settings.control_timeout or 0.2,
    }
    for name in layout.MODEL.names or ():
        model[name] = values.get(name, getattr(settings.model, name, 0))
    noise = _matrix(settings.process_noise_covariance or PROCESS_NOISE)
    model["process_noise"] = settings.process_noise_scale * noise
    if settings.use_control:
        measured = 0
        for each, mask in zip(inputs, masks, strict=True):
            measured |= mask >> 12 if isinstance(each, ImuInput) else 0
        model["commanded"] = mask_of(settings.control_config) & ~measured
        limits = settings.acceleration_limits or (1.0,) * 6
        gains = settings.acceleration_gains or (1.0,) * 6
        slowing = settings.deceleration_limits or limits, settings.deceleration_gains or gains
        model["control"] = (limits, gains, *slowing)
    return model


def _matrix(values: tuple[float, ...]) -> FloatArray:
    matrix = np.diag(values) if len(values) == BODY_STATES else np.reshape(values, (15, 15))
    return 0.5 * (matrix + matrix.T)


class Memory:
    """All that readings change, as views of one `block` of bytes."""

    def __init__(self, block: AnyArray, inputs: int, size: int) -> None:
        self.block = block
        ends = np.cumsum([layout.STATUS.itemsize, inputs * layout.TRACK.itemsize, 8 * size])
        status, tracks, x, P = np.split(block, ends)
        self.status, self.tracks = status.view(layout.STATUS), tracks.view(layout.TRACK)
        self.x, self.P = x.view(np.float64), P.view(np.float64).reshape(size, size)

    def copy(self) -> "Memory":
        """An independent filter in the same state."""
        return Memory(self.block.copy(), len(self.tracks), len(self.x))


def first_memory(settings: FusionSettings, assembly: Assembly) -> Memory:
    """The filter before its first reading."""
    inputs, size = len(assembly.sensors), BODY_STATES + len(assembly.variances)
    length = layout.STATUS.itemsize + inputs * layout.TRACK.itemsize + 8 * size * (size + 1)
    memory = Memory(np.zeros(length // 8).view(np.uint8), inputs, size)
    status, tracks, model = memory.status, memory.tracks, assembly.model[0]
    for name in layout.STATUS.names or ():
        if name.endswith(("_time", "_until")) or name == "informed":
            status[name] = NEVER
    status["gyro"], status["aligned"] = -1, not model["aligns"]
    tracks["time"] = tracks["accepted_time"] = tracks["learned_time"] = NEVER
    tracks["noise_factor"] = tracks["roughness"] = 1.0
    tracks["least_factor"] = _LEAST_FACTOR
    tracks["least_factor"][:, :6] = 1.0  # The errors of a pose last, which its innovations hide.
    tracks["repeated"] = math.nan
    for track, sensor in zip(tracks, assembly.sensors, strict=True):
        if sensor["gps_error"] >= 0:
            track["noise_factor"][:3], track["least_factor"][:3] = 0.5, _LEAST_FACTOR
        if sensor["wander"] >= 0:
            track["least_factor"][5] = _LEAST_FACTOR
        if not sensor["automatic"] and sensor["selected"] & layout.TILTING:
            status["tilt_time"] = 0.0

    start = settings.initial_state if len(settings.initial_state) == 15 else (0.0,) * 15
    memory.x[:BODY_STATES] = start
    if settings.two_d_mode:
        memory.x[[2, 3, 4, 8, 9, 10, 14]] = 0.0
    if memory.x[3:5].any():
        status["tilt_time"] = 0.0
    status["attitude"] = euler_to_pose(*memory.x[:6])[3:]
    memory.x[3:6] = 0.0
    variances = np.array([1e-9] * BODY_STATES + list(assembly.variances))
    if settings.adaptive:
        variances[6:BODY_STATES] = (1e3, 1e3, 1.0, *[1.0] * 6)
    if settings.receivers:
        variances[:3] = UNKNOWN_VARIANCE
    memory.P[:] = np.diag(variances)
    if settings.initial_estimate_covariance:
        memory.P[:BODY_STATES, :BODY_STATES] = _matrix(settings.initial_estimate_covariance)
    return memory
