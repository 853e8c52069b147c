"""A job is one estimator as the offline commands see it: `fuse`, `tune` and `batch` alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic

from estimation_nodes.formats.parameters import ParameterFile
from estimation_nodes.formats.recording import Record, Recording
from estimation_nodes.formats.trajectory import Trajectory
from estimation_nodes.health import Health
from estimation_nodes.offline.sections import Section
from estimation_nodes.readings import Transform
from estimation_nodes.settings import Parameters, SettingsType


@dataclass(frozen=True)
class RunOptions:
    """What a replay needs beside the estimator's settings.

    `static_transforms` override recorded ones. `progress` is called now and then with the number of
    readings done and the total. `details` is false where no report follows, so that a job need not
    keep what only plots use. `config` is the parameter file, for jobs that read further sections.
    """

    static_transforms: Sequence[Transform] = ()
    smooth: bool = False
    details: bool = True
    progress: Callable[[int, int], object] | None = None
    config: Path | None = None


@dataclass
class Result:
    """What a replay produced.

    `files` maps a file name to a function that writes it at the given path. `sections` lead the
    report, so they should show the path; errors against truth, figures and counts follow.
    `records` returns further output for `--write-bag`, beside the trajectory.
    """

    health: Health
    trajectory: Trajectory | None = None
    metrics: dict[str, Any] = field(default_factory=dict)
    files: dict[str, Callable[[Path], object]] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    records: Callable[[], list[Record]] = list


class Job(ABC, Generic[SettingsType]):
    """`node_names` are the keys under which a parameter file may hold this job's settings."""

    name: str
    node_names: tuple[str, ...]
    settings_type: type[SettingsType]
    seed_parameter: str | None = None
    # Whether the estimate shares the truth's frame, so that the error is taken without alignment.
    shares_truth_frame: bool = True

    @abstractmethod
    def choose_parameters(self, recording: Recording, options: RunOptions) -> Parameters:
        """Set-up from the recording's topics and frames, for a run without a parameter file."""

    @abstractmethod
    def run(self, recording: Recording, settings: SettingsType, options: RunOptions) -> Result:
        """Replay `recording`. Raises `InputError` if it holds nothing that can be used."""

    def read_parameters(self, file: ParameterFile, node: str | None) -> Parameters:
        """This job's part of a parameter file: the section of `node`, or the only one that fits."""
        return file.select(self.settings_type, self.node_names, node)

    def load_truth(self, source: str, recording: Recording) -> Any:
        """Read what `--truth` names: by default a trajectory, from a file or a topic."""
        from estimation_nodes.offline.truth import load_trajectory

        return load_trajectory(source, recording)

    def score(self, result: Result, truth: Any) -> tuple[dict[str, Any], list[Section]]:
        """Metrics of `result` against `truth`, and their plots. `error` is the one to minimise."""
        from estimation_nodes.offline.truth import score_trajectory

        return score_trajectory(result.trajectory, truth, align=not self.shares_truth_frame)
