"""What can be said of a set-up before any reading has come."""

from itertools import combinations

from estimation_nodes.fusion import layout
from estimation_nodes.fusion.assembly import fused_variables, mask_of, usable_variables
from estimation_nodes.fusion.input_settings import VARIABLES, ImuInput
from estimation_nodes.fusion.settings import FusionSettings
from estimation_nodes.health import Health, Level


def names_of(mask: int) -> str:
    """The variables of a mask, in words."""
    return ", ".join(name for index, name in enumerate(VARIABLES) if mask >> index & 1)


def review_settings(settings: FusionSettings, health: Health) -> None:
    """Raise a notice for each thing that is allowed, but probably not meant."""
    inputs = settings.inputs()
    held = layout.OUT_OF_PLANE if settings.two_d_mode else 0
    masks = {name: fused_variables(settings, each) & ~held for name, each in inputs.items()}
    if len(settings.initial_state) not in (0, 15):
        count = len(settings.initial_state)
        health.report("initial_state", f"initial_state is ignored: it has {count} values, not 15.")
    for name, each in inputs.items():
        if not fused_variables(settings, each):
            cure = f"Set {name}_config, or set adaptive to have it chosen."
            health.report(f"idle:{name}", f"{name} ('{each.topic}') fuses nothing. {cure}")
        if absent := mask_of(each.config) & ~usable_variables(each):
            text = f"{name}_config selects {names_of(absent)}, which such a message does not hold."
            health.report(f"absent:{name}", text)
        if getattr(each, "differential", False) and getattr(each, "relative", False):
            health.report(f"both:{name}", f"{name} is differential, so relative has no effect.")
    for first, second in combinations(inputs, 2):
        shared = masks[first] & masks[second] & 63
        if settings.uses(settings.estimate_heading_offset) and isinstance(inputs[first], ImuInput):
            shared &= ~32
        if shared and not (first.startswith("gps") and second.startswith("gps")):
            health.report(
                f"absolute:{first}:{second}",
                f"{first} and {second} both give absolute {names_of(shared)}. If they drift apart "
                "the estimate swings between them: make the one that drifts differential.",
                Level.INFO if settings.adaptive else Level.WARNING,
            )
    if any(masks.values()) and (unseen := _unobserved(settings, masks) & ~held):
        cure = "Fuse them or their rates"
        cure += ", or set nonholonomic if the robot cannot move sideways" if unseen & 6 else ""
        cure += ", or set two_d_mode on level ground" if unseen & layout.OUT_OF_PLANE else ""
        health.report(
            "unobserved",
            f"No input measures {names_of(unseen)} or their rates, so their error grows without "
            f"bound; an acceleration alone is not enough. {cure}.",
        )


def _unobserved(settings: FusionSettings, masks: dict[str, int]) -> int:
    seen = 0
    for mask in masks.values():
        seen |= (mask | mask >> 6) & 63
    if settings.nonholonomic or (settings.nonholonomic is None and settings.adaptive and seen & 1):
        seen |= 6
    if settings.adaptive:
        seen |= 24  # From gravity, or else held level.
        seen |= 32 if any(mask & 3 == 3 for mask in masks.values()) else 0
    return 63 & ~seen
