"""A launch file as data: its arguments, and the processes that their values call for."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from estimation_nodes.errors import SettingsError
from estimation_nodes.settings import Parameters

PACKAGE = "estimation_nodes"


@dataclass(frozen=True)
class Argument:
    """A launch argument. Without a default it must be given."""

    name: str
    default: str | None
    description: str
    choices: tuple[str, ...] = ()


@dataclass
class Process:
    """A node to start. The launch ends when an `essential` one does."""

    executable: str
    name: str
    parameters: Parameters = field(default_factory=dict)
    arguments: list[str] = field(default_factory=list)
    remappings: dict[str, str] = field(default_factory=dict)
    package: str = PACKAGE
    essential: bool = False


@dataclass
class Plan:
    """`notes` are for the user. `gazebo_arguments`, if any, start Gazebo."""

    processes: list[Process] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    gazebo_arguments: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Request:
    """The values of a launch file's arguments, and the package's installed `config` folder."""

    values: Mapping[str, str]
    config: Path

    def text(self, name: str) -> str:
        """The argument's value; empty if this launch file has no such argument."""
        return self.values.get(name, "").strip()

    def flag(self, name: str) -> bool:
        """A true or false argument."""
        text = self.text(name).lower()
        if text not in ("true", "false", "1", "0", ""):
            raise SettingsError(f"argument '{name}' must be true or false, not '{text}'")
        return text in ("true", "1")

    def numbers(self, name: str, count: int) -> list[float]:
        """`count` numbers, separated by spaces or commas."""
        try:
            numbers = [float(part) for part in re.findall(r"[^\s,\[\]]+", self.text(name))]
        except ValueError:
            numbers = []
        if len(numbers) != count or not all(map(math.isfinite, numbers)):
            wanted = "a number" if count == 1 else f"{count} numbers"
            raise SettingsError(f"argument '{name}' must be {wanted}, not '{self.text(name)}'")
        return numbers

    def path(self, name: str) -> str:
        """The absolute path of an existing file or folder."""
        path = Path(self.text(name)).expanduser()
        if not self.text(name) or not path.exists():
            raise SettingsError(f"argument '{name}': '{self.text(name)}' does not exist")
        return str(path.absolute())

    @property
    def namespace(self) -> str:
        """Such as `/robot1`; empty for none."""
        name = self.text("namespace").strip("/")
        return f"/{name}" if name else ""


@dataclass(frozen=True)
class Stack:
    """One launch file."""

    arguments: Sequence[Argument]
    build: Callable[[Request], Plan]

    def plan(self, values: Mapping[str, str], config: Path) -> Plan:
        """What to start for these values; arguments that they lack take their defaults."""
        complete = {each.name: values.get(each.name, each.default or "") for each in self.arguments}
        request = Request(complete, config)
        plan = self.build(request)
        if request.flag("rviz"):
            plan.processes.append(_rviz(request, plan))
        # A simulator or a player brings a clock of its own, so each namespace needs one too.
        has_clock = plan.gazebo_arguments or any(each.essential for each in plan.processes)
        for process in plan.processes:
            follows_clock = not process.essential if has_clock else request.flag("use_sim_time")
            process.parameters["use_sim_time"] = follows_clock
            if request.namespace and not request.flag("share_tf"):
                own = ("tf", "tf_static", "clock") if has_clock else ("tf", "tf_static")
                process.remappings |= {f"/{topic}": topic for topic in own}
        return plan


def _rviz(request: Request, plan: Plan) -> Process:
    given = request.text("rviz_config")
    layout = request.path("rviz_config") if given else str(request.config / "estimation.rviz")
    return Process("rviz2", "rviz2", arguments=["-d", layout], package="rviz2")
