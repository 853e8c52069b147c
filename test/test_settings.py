from dataclasses import dataclass

import pytest

from estimation_nodes.errors import SettingsError
from estimation_nodes.settings import Settings, numbered, section, setting


@dataclass(frozen=True, kw_only=True)
class Sensor(Settings):
    topic: str = setting("", "Topic.")
    mask: tuple[bool, ...] = setting((), "Mask.", lengths=(0, 2))


@dataclass(frozen=True, kw_only=True)
class Start(Settings):
    x: float = setting(0.0, "Start.")


@dataclass(frozen=True, kw_only=True)
class Example(Settings):
    rate: float = setting(30.0, "Rate.", name="maxRate", aliases=("old_rate",), above=0.0)
    count: int = setting(3, "Count.", maximum=10)
    mode: str = setting("a", "Mode.", choices=("a", "b"))
    noise: tuple[float, ...] = setting((), "Noise.", minimum=0.0)
    timeout: float | None = setting(None, "Timeout.")
    debug: bool = setting(False, "Debug.", no_effect=True)
    start: Start = section(Start, "start.")
    sensors: tuple[Sensor, ...] = numbered(Sensor, "odom")


def test_parameters_make_the_round_trip():
    given = {"maxRate": 5, "noise": [0.05, 0, 0], "start.x": 2, "odom0": "a", "odom1": "b"}
    settings = Example.from_parameters(given | {"odom1_mask": [True, False], "use_sim_time": True})
    assert (settings.rate, settings.start.x, settings.noise) == (5.0, 2.0, (0.05, 0.0, 0.0))
    assert type(settings.rate) is type(settings.noise[1]) is float
    assert settings.sensors == (Sensor(topic="a"), Sensor(topic="b", mask=(True, False)))
    assert Example.from_parameters(settings.to_parameters()) == settings


def test_alias_and_settings_without_effect():
    settings = Example.from_parameters({"old_rate": 2.0, "debug": True})
    assert settings.rate == 2.0
    assert settings.without_effect() == ["debug"]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"maxrate": 1.0}, "unknown setting 'maxrate'; did you mean 'maxRate'"),
        ({"odom0": "a", "odom2": "b"}, "'odom2' is not read, because 'odom1' is not set"),
        ({"odom0": "a", "odom0_msk": []}, "did you mean 'odom0_mask'"),
        ({"odom0": "a", "odom0_mask": [True]}, "'odom0_mask' must have 0 or 2 values, not 1"),
        ({"maxRate": "fast"}, "'maxRate' must be a number, not 'fast'"),
        ({"maxRate": True}, "must be a number"),
        ({"maxRate": float("nan")}, "must be a number"),
        ({"maxRate": float("inf")}, "must be finite"),
        ({"maxRate": 0}, "must be above 0"),
        ({"count": 2.5}, "must be a whole number"),
        ({"count": 11}, "at most 10"),
        ({"mode": "c"}, "one of a, b"),
        ({"noise": 1.0}, "must be a list"),
        ({"noise": [1, -1]}, r"'noise\[1\]' must be at least 0"),
    ],
)
def test_a_wrong_setting_is_named(parameters, message):
    with pytest.raises(SettingsError, match=message):
        Example.from_parameters(parameters)


def test_direct_construction_is_checked_too():
    with pytest.raises(SettingsError, match="count"):
        Example(count=99)
