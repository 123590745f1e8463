"""The default outlook of several populations: each, and their total, by its own history.

A sum of random walks is soon ruled by whichever grows fastest, so a few tiny colonies that boomed
would forecast a boom for a species that has been failing throughout.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.analysis.outlook.averaging import Average, Calibration, average_of
from bayes_ss.data.observations import Observations
from bayes_ss.engines.choice import bind
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Paths, evenly
from bayes_ss.inference.ensemble import Ensemble, counts_with_total
from bayes_ss.inference.maximum import fit_maximum
from bayes_ss.spec.registry import as_model

# Plausible paths are each taken as exact counts. A smoothed one would have too little noise.
_HISTORIES_OF_UNIT, _HISTORIES_OF_TOTAL = 3, 8


class Apart(NamedTuple):
    """An average of models for each unit and then the total, as an `Outlook`."""

    history: Ensemble
    futures: list[Average]

    @classmethod
    def of(cls, history: Ensemble) -> "Apart":
        """Fit the average to plausible paths of each."""
        paths = history.paths
        units = range(len(history.engine.layout.units))
        futures = [_along(history, paths.states[..., i], _HISTORIES_OF_UNIT) for i in units]
        total = _along(history, paths.whole.states[..., 0], _HISTORIES_OF_TOTAL)
        return cls(history, [*futures, total])

    @property
    def engine(self) -> Engine:
        """That of all the series."""
        return self.history.engine

    @property
    def flags(self) -> list[str]:
        """The flags of the history."""
        return self.history.flags

    @property
    def weights(self) -> dict[str, float]:
        """The weight of each model for the total."""
        return self.futures[-1].weights

    @property
    def allows_for(self) -> list[str]:
        """The total's own history has the years that its units share in it."""
        return ["shared_years"]

    @property
    def in_whole_animals(self) -> bool:
        """Its parts are fitted to paths, which are not whole."""
        return False

    def resized(self, numbers: int) -> "Apart":
        """Give each a number of draws."""
        return self._replace(futures=[each.resized(numbers) for each in self.futures])

    def totals(self, times: Floats, rng: np.random.Generator, unit: int = -1) -> Floats:
        """Return the log of the total, or of one unit, as (draw, time)."""
        return self.futures[unit].totals(times, rng)

    def surveys(self, elapsed: Floats, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
        """Yield the states, and counts of them by the series' own observation model."""
        paths = None
        for each in zip(*(future.walk(elapsed, rng) for future in self.futures), strict=True):
            states = _side_by_side(list(each))
            paths = self.history.paths.resized(len(states)) if paths is None else paths
            yield states, counts_with_total(self.engine, paths, states, rng)

    def passage(self, thresholds: Floats, elapsed: Floats, rng: np.random.Generator) -> Floats:
        """Return the chance of having been at log thresholds, as (draw, time, unit and total)."""
        pairs = zip(self.futures, thresholds[:, None], strict=True)
        return _side_by_side([each.passage(own, elapsed, rng) for each, own in pairs])


def _along(history: Ensemble, states: Floats, count: int) -> Average:
    """Pool the averages that some of a unit's paths give, and start them from all its paths."""
    paths, surveys = history.paths, history.engine.data
    is_scheduled = np.isin(paths.times, history.engine.layout.schedule)
    averages = []
    for path in states[evenly(len(states), count)]:
        data = Observations(
            paths.times[is_scheduled], np.exp(path[is_scheduled]), unit=surveys.unit
        )
        averages.append(average_of(fit_maximum(bind(as_model("egpn"), data), "reml")))
    weights = {name: np.mean([x.weights[name] for x in averages]) for name in averages[0].weights}
    parts = {}
    for name, total in weights.items():
        own = [x.parts[name].paths for x in averages]
        sizes = [max(round(len(states) * x.weights[name] / (count * total)), 1) for x in averages]
        drawn = [each.resized(size).values for each, size in zip(own, sizes, strict=True)]
        values = {key: np.concatenate([each[key] for each in drawn]) for key in drawn[0]}
        started = Paths({}, paths.times, states[..., None]).resized(sum(sizes))
        parts[name] = averages[0].parts[name]._replace(paths=replace(started, values=values))
    return Average(parts, {name: float(x) for name, x in weights.items()}).calibrated(Calibration())


def _side_by_side(columns: list[Floats]) -> Floats:
    """Join draws whose numbers differ by rounding, along the last axis."""
    size = min(map(len, columns))
    return np.concatenate([x[evenly(len(x), size)] for x in columns], axis=-1)
