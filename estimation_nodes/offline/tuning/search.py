"""The search by Optuna, and the check of its result on data that it did not see."""

import json
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from estimation_nodes.errors import InputError, MissingDependencyError
from estimation_nodes.offline.tuning.loss import Measures, loss, measure, of_the_end
from estimation_nodes.offline.tuning.space import Knob, turned
from estimation_nodes.offline.workers import Failure, Workers
from estimation_nodes.settings import Parameters, Settings

Values = dict[str, float]

# Trials are proposed in rounds of a fixed size, so that the result is the same on any workers.
ROUND = 8
# A smaller gain on the unseen data is taken for chance.
LEAST_GAIN = 0.005


@dataclass(frozen=True)
class Outcome:
    """`fitted` and `unseen` hold the measures before and after, on the two parts of the data."""

    best: Values
    parameters: Parameters
    losses: list[float]
    fitted: tuple[Measures, Measures]
    unseen: tuple[Measures, Measures]

    @property
    def is_better(self) -> bool:
        """Whether the best trial beats the user's settings on both parts."""
        return all(
            loss(after) < loss(before) - LEAST_GAIN for before, after in (self.fitted, self.unseen)
        )


class Journal:
    """The measures of every trial so far, one line each, so that a search can be taken up again."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._known: dict[str, Measures] = {}
        for line in path.read_text(errors="replace").splitlines() if path.exists() else ():
            try:
                key, measures = json.loads(line)
                self._known[key] = {name: (float(a), float(b)) for name, (a, b) in measures.items()}
            except (ValueError, TypeError, AttributeError):  # The line that was cut short.
                continue

    def __len__(self) -> int:
        return len(self._known)

    def measures(
        self, settings: Settings, trials: Sequence[Values], pool: Workers
    ) -> list[Measures]:
        """Each trial's, from the journal or from `pool`. A trial that fails has none."""
        keys = [json.dumps(values, sort_keys=True) for values in trials]
        new = {
            key: values for key, values in zip(keys, trials, strict=True) if key not in self._known
        }
        tasks = [(turned(settings, values), False) for values in new.values()]
        for index, result in pool.run(measure, tasks):
            key = list(new)[index]
            self._known[key] = {} if isinstance(result, Failure) else result
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a") as file:
                file.write("\n" + json.dumps([key, self._known[key]]))
        return [self._known[key] for key in keys]


def search(
    given: Settings,
    settings: Settings,
    knobs: Mapping[str, Knob],
    trials: int,
    seed: int,
    journal: Journal,
    pool: Workers,
    progress: Callable[[int, int], object],
) -> Outcome:
    """Turn the knobs of `settings` on the recordings' starts, and compare the best with `given`.

    Being seeded, a second search retraces the first.
    """
    before = _on_both_parts(given.to_parameters(), pool)
    if math.inf in map(loss, before):
        raise InputError(
            "the recordings are too short, or hold nothing that settings can be judged by"
        )
    study, ranges = _study(knobs, seed)
    tried: list[tuple[float, Values]] = []
    while len(tried) < trials:
        asked = [study.ask(ranges) for _ in range(min(ROUND, trials - len(tried)))]
        proposed = [{name: float(f"{each.params[name]:.4g}") for name in knobs} for each in asked]
        found = journal.measures(settings, proposed, pool)
        for trial, values, measures in zip(asked, proposed, found, strict=True):
            study.tell(trial, loss(measures))
            tried.append((loss(measures), values))
        progress(len(tried), trials)
    lowest, best = min(tried, key=lambda trial: trial[0])
    after = _on_both_parts(turned(settings, best), pool) if lowest < math.inf else before
    return Outcome(
        best,
        turned(settings, best),
        [each for each, _ in tried],
        (before[0], after[0]),
        (before[1], after[1]),
    )


def _on_both_parts(parameters: Parameters, pool: Workers) -> tuple[Measures, Measures]:
    results = dict(pool.run(measure, [(parameters, False), (parameters, True)]))
    for result in results.values():
        if isinstance(result, Failure):
            raise InputError(result.message)
    return results[0], of_the_end(results[1], results[0])


def _study(knobs: Mapping[str, Knob], seed: int) -> tuple[Any, dict[str, Any]]:
    try:
        import optuna
    except ImportError:
        raise MissingDependencyError(
            "tune needs Optuna: install this package with the extra [tune]"
        ) from None
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Optuna calls these options experimental.
        sampler = optuna.samplers.TPESampler(
            seed=seed, multivariate=True, constant_liar=True, n_startup_trials=2 * ROUND
        )
    study = optuna.create_study(sampler=sampler)
    study.enqueue_trial({name: knob.start for name, knob in knobs.items()})
    distribution = optuna.distributions.FloatDistribution
    return study, {
        name: distribution(knob.low, knob.high, log=True) for name, knob in knobs.items()
    }
