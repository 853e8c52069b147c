"""`learn`: split the recordings, train on one share, and compare with and without the model on the rest."""

import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from estimation_nodes.errors import InputError
from estimation_nodes.formats.model_file import write_model
from estimation_nodes.formats.recording import Record, Recording
from estimation_nodes.formats.table import read_table
from estimation_nodes.formats.track_files import ID_NAMES
from estimation_nodes.models.learned import Corrector, LearnedModel
from estimation_nodes.offline.job import Job, Result
from estimation_nodes.offline.run import Request, choose_settings
from estimation_nodes.offline.sections import Table
from estimation_nodes.readings import Detections, GridMap, Odometry, Transforms, Twist

if TYPE_CHECKING:
    from estimation_nodes.learning.corrections import Effort

HELD_OUT_SHARE = 0.3
# A smaller gain than this share of the error is put down to chance.
_LEAST_GAIN = 0.01


@dataclass(frozen=True)
class Lesson:
    """A recording, the settings for it, and its truth as the job loads it, if there is one."""

    recording: Recording
    settings: Any
    truth: Any


@dataclass(frozen=True)
class Outcome:
    """The figures are of the held-out data. `decisive` names the one by which it is judged."""

    model: LearnedModel
    classical: dict[str, float]
    learned: dict[str, float]
    decisive: str
    fallback_share: float

    @property
    def gain(self) -> float:
        """The share of the decisive error that the model removed."""
        return 1.0 - (self.learned[self.decisive] + 1e-12) / (self.classical[self.decisive] + 1e-12)

    @property
    def helped(self) -> bool:
        """Whether the gain is worth having."""
        return self.gain >= _LEAST_GAIN

    def table(self) -> Table:
        """The figures side by side."""
        rows = [(name, value, self.learned.get(name)) for name, value in self.classical.items()]
        return Table("Held out", ("held-out figure", "classical", "learned"), rows)

    def verdict(self) -> str:
        """In a sentence or two."""
        change = f"{self.decisive} {'fell' if self.gain > 0 else 'rose'} by {abs(self.gain):.1%}"
        change = change if abs(self.gain) >= 5e-4 else f"{self.decisive} stayed the same"
        text = f"Learning helped: {change}."
        if not self.helped:
            text = (
                f"Learning did not help: {change}. Keep the classical model, or train on more data."
            )
        if self.fallback_share >= 0.01:
            text += f" The model was out of its range {self.fallback_share:.0%} of the time."
        return text


class Course(ABC):
    """What is learned for one job, and how it is judged. `say` gets remarks for the user."""

    purpose: ClassVar[str]
    job: ClassVar[Job[Any]]
    # The ways to use a part, by name: the strength of its correction, and whether with its noise.
    forms: ClassVar[Mapping[str, tuple[float, bool]]]

    def __init__(self, request: Request, say: Callable[[str], object]) -> None:
        self.request, self.say = request, say

    def prepare(self, recording: Recording, truth: str | None) -> Lesson:
        """Choose the settings, without any earlier model, and load the truth."""
        settings = replace(choose_settings(self.job, recording, self.request), learned_model="")
        return Lesson(recording, settings, truth and self.job.load_truth(truth, recording))

    def replay(
        self, lesson: Lesson, parts: dict[str, Corrector] | None = None, smooth: bool = False
    ) -> Result:
        """The job's result, with a model of these `parts` loaded from its file as a user's is."""
        options = replace(self.request.options, details=False, smooth=smooth)
        if parts is None:
            return self.job.run(lesson.recording, lesson.settings, options)
        with tempfile.TemporaryDirectory() as folder:
            write_model(file := Path(folder, "model.npz"), LearnedModel(self.purpose, parts))
            settings = replace(lesson.settings, learned_model=str(file))
            return self.job.run(lesson.recording, settings, options)

    @abstractmethod
    def topics(self, lesson: Lesson) -> list[str]:
        """Those whose readings are learned from, as the settings spell them."""

    @abstractmethod
    def train(self, lessons: Sequence[Lesson], effort: "Effort") -> dict[str, Corrector]:
        """The model's parts. Raises `InputError` if there is too little to learn from."""

    @abstractmethod
    def score(self, lesson: Lesson, result: Result) -> dict[str, float]:
        """Figures of a replay. The first is an error, and decides whether learning helped."""


def course_for(purpose: str | None, recording: Recording, truth: str | None) -> type[Course]:
    """The course of that name, or else the one that the recording and its truth suggest."""
    if purpose is None:
        has_wheels = recording.topics_of(Odometry, Twist)
        purpose = "fusion" if has_wheels and not _holds_tracks(recording, truth) else "tracking"
    if purpose == "fusion":
        from estimation_nodes.offline.learn_fusion import FusionCourse

        return FusionCourse
    from estimation_nodes.offline.learn_tracking import TrackingCourse

    return TrackingCourse


def learn(
    course: Course, sources: Sequence[tuple[Recording, str | None]], effort: "Effort"
) -> Outcome:
    """Train on recordings and their truths. The last is held out, or the end of an only one."""
    *lessons, held_out = (course.prepare(*source) for source in sources)
    if not lessons:
        start, held_out = _split(held_out, course.topics(held_out))
        lessons = [start]
    names = [lesson.recording.name for lesson in lessons]
    course.say(f"Training for {course.purpose} on {', '.join(names)}.")
    model = LearnedModel(course.purpose, _useful(course, lessons, course.train(lessons, effort)))

    course.say(f"Replaying {held_out.recording.name}, held out, with and without the model.")
    results = course.replay(held_out), course.replay(held_out, model.parts)
    classical, learned = (course.score(held_out, result) for result in results)
    outcome = Outcome(model, classical, learned, next(iter(classical)), _fallback_share(results[1]))
    model.training.update(
        topics=course.topics(held_out),
        recordings=[Path(name).name for name in names],
        held_out=Path(held_out.recording.name).name,
        seed=effort.seed,
        classical=classical,
        learned=learned,
        helped=outcome.helped,
    )
    return outcome


class _Excerpt(Recording):
    """The readings from `start` to before `stop`, and all maps and static transforms."""

    def __init__(self, whole: Recording, name: str, start: float, stop: float) -> None:
        super().__init__(f"{whole.name} ({name})", whole.topics.values())
        self._whole, self._start, self._stop = whole, start, stop

    def read(self, topics: Collection[str]) -> Iterator[Record]:
        for record in self._whole.read(topics):
            _, arrival, reading = record
            lasts = isinstance(reading, GridMap) or (
                isinstance(reading, Transforms) and reading.static
            )
            if lasts or self._start <= arrival < self._stop:
                yield record


def _useful(
    course: Course, lessons: Sequence[Lesson], parts: dict[str, Corrector]
) -> dict[str, Corrector]:
    """Of each part in turn, the form from which the real estimator gains most, if there is one.

    It already learns some errors as it runs, and a better reading is not always a better estimate.
    The judge is its mean error on the training data. A later form must gain more than chance.
    """

    def error(chosen: dict[str, Corrector] | None) -> float:
        scores = [course.score(lesson, course.replay(lesson, chosen)) for lesson in lessons]
        return sum(next(iter(score.values())) for score in scores) / len(scores)

    course.say("Replaying the training data, to see which parts the estimator gains from.")
    first = next(iter(parts))  # No model lacks it, though it may do nothing.
    chosen, least = {first: parts[first].restricted(0.0, False)}, error(None)
    uses: dict[str, str] = {}
    for name, part in parts.items():
        before = chosen
        for label, (strength, noise) in course.forms.items():
            if noise and not part.states_noise:
                continue
            trial = before | {name: part.restricted(strength, noise)}
            if (own := error(trial)) < (1.0 - _LEAST_GAIN) * least:
                chosen, least, uses[name] = trial, own, f"{name}: {label}"
    course.say(f"Of use on the training data: {'; '.join(uses.values()) or 'nothing'}.")
    return chosen


def _holds_tracks(recording: Recording, truth: str | None) -> bool:
    if truth is None or not Path(truth).is_file():
        return truth is not None and recording.find(truth) in recording.topics_of(Detections)
    try:
        return read_table(truth).has(*ID_NAMES)
    except InputError:
        return False


def _split(lesson: Lesson, topics: Sequence[str]) -> tuple[Lesson, Lesson]:
    whole = lesson.recording
    found = whole.find(topics[0])
    arrivals = sorted(arrival for _, arrival, _ in whole.read([found])) if found else []
    if not arrivals:
        raise InputError(f"{whole.name} has no readings on '{topics[0]}'")
    cut = arrivals[int((1.0 - HELD_OUT_SHARE) * len(arrivals))]
    start = _Excerpt(whole, f"first {1.0 - HELD_OUT_SHARE:.0%}", float("-inf"), cut)
    end = _Excerpt(whole, f"last {HELD_OUT_SHARE:.0%}", cut, float("inf"))
    return replace(lesson, recording=start), replace(lesson, recording=end)


def _fallback_share(result: Result) -> float:
    health = result.health
    every = [health.values, *(counts.values for counts in health.inputs.values())]
    applied, fallbacks = (
        sum(float(values.get(key, 0)) for values in every)
        for key in ("model_applied", "model_fallbacks")
    )
    return fallbacks / max(1.0, applied + fallbacks)
