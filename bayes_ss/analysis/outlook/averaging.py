"""The default outlook: an average over three models, calibrated on real series.

No one model forecasts real populations well. A drift that is only chance runs away with egss, and
ouss pulls back to a mean that has often moved. Nor is the future as noisy as the past was: quiet
series get noisier and wild ones calmer. The method and its back-test are in docs/forecasts.md.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_ss._arrays import Floats
from bayes_ss.analysis.diagnosis.checks import is_flagged
from bayes_ss.analysis.outlook.animals import with_demographic_noise
from bayes_ss.analysis.trend.defaults import regulated_like
from bayes_ss.data.times.durations import year_length
from bayes_ss.engines.choice import bind
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.passage import passage_at_steps
from bayes_ss.inference.ensemble import Ensemble, ensemble_of, weighed_ensemble
from bayes_ss.inference.result import Fit
from bayes_ss.spec.evaluation import steps_at, with_derived
from bayes_ss.spec.model import observer
from bayes_ss.spec.registry import as_model

_PROCESS_VARIANCES = ("sigma2", "beta2")
_ERROR_VARIANCES = ("tau2", "tau2_unknown", "dispersion")
_DRAWS_OF_RISK = 500


class Calibration(NamedTuple):
    """How the future differs from the fits to the past, as learned from the GPDD."""

    typical: float = 0.3  # the standard deviation of a year's process noise
    pull: float = 0.3  # the share of the way to it, on the log scale
    spread: float = 0.4  # the standard deviation of a further random factor, on the log scale
    regulated: float = 2.0  # the weight of ouss over that of the random walk


class Average(NamedTuple):
    """Ensembles of several models with their weights, as an `Outlook`."""

    parts: dict[str, Ensemble]
    weights: dict[str, float]

    @property
    def history(self) -> Ensemble:
        """The paths that tell the past, which are those that `trend` uses."""
        return self.parts["egss"]

    @property
    def engine(self) -> Engine:
        """One that knows the data and their steps."""
        return self.history.engine

    @property
    def allows_for(self) -> list[str]:
        """The flags of its fit that do not bear on it."""
        return []

    @property
    def flags(self) -> list[str]:
        """The flags of any of the models."""
        return list(dict.fromkeys(name for each in self.parts.values() for name in each.flags))

    @property
    def in_whole_animals(self) -> bool:
        """Whether its risks are of a number of animals, with demographic noise."""
        return all(observer(x.engine.model).scale == "count" for x in self.parts.values())

    def resized(self, numbers: int) -> "Average":
        """Share a number of draws among the models. Their draws count equally only after this."""
        parts = {
            name: each._replace(paths=each.paths.resized(self._share(name, numbers)))
            for name, each in self.parts.items()
        }
        return self._replace(parts=parts)

    def totals(self, times: Floats, rng: np.random.Generator, unit: int = -1) -> Floats:
        """Return the log abundance as (draw, time)."""
        return np.concatenate([each.totals(times, rng, unit) for each in self.parts.values()])

    def walk(self, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the states as (draw, unit) at each time since the last survey."""
        for states in zip(*(each.walk(elapsed, rng) for each in self.parts.values()), strict=True):
            yield np.concatenate(states)

    def surveys(self, elapsed: Floats, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
        """Yield the states and their counts at each time since the last survey."""
        for pairs in zip(*(x.surveys(elapsed, rng) for x in self.parts.values()), strict=True):
            states, counts = zip(*pairs, strict=True)
            yield np.concatenate(states), np.concatenate(counts)

    def passage(self, thresholds: Floats, elapsed: Floats, rng: np.random.Generator) -> Floats:
        """Return the chance of having been at a log threshold at one of the steps."""
        chances = []
        for name, (engine, paths, _) in self.parts.items():
            walk = with_demographic_noise(engine) if self.in_whole_animals else engine.walk
            draws = self._share(name, _DRAWS_OF_RISK)
            chances.append(
                passage_at_steps(
                    walk, paths, thresholds, elapsed, rng, draws, from_now=not self.in_whole_animals
                )
            )
        return np.concatenate(chances)

    def calibrated(self, calibration: Calibration) -> "Average":
        """Rescale the variances that the future is drawn with, and weigh ouss anew."""
        odds = self.weights | {"ouss": self.weights["ouss"] * calibration.regulated}
        return Average(
            {name: _rescaled(each, calibration) for name, each in self.parts.items()},
            {name: each / sum(odds.values()) for name, each in odds.items()},
        )

    def _share(self, name: str, total: int) -> int:
        return max(round(self.weights[name] * total), 1)


def average_of(egss: Fit, times: ArrayLike = ()) -> Average:
    """Set a random walk and ouss beside a fit of egss, which weighs more if its drift is clear."""
    model, trending = egss.model, ensemble_of(egss, times)
    rivals = {"random walk": as_model(model, fixed={"mu": 0.0}), "ouss": regulated_like(model)}
    parts = {name: weighed_ensemble(bind(x, egss.data), times) for name, x in rivals.items()}
    drift = trending.paths.values["mu"]
    evidence = 0.0 if is_flagged(egss, "changing_trend") else drift.mean() ** 2 / drift.var()
    odds = 0.2 * math.exp(min(evidence / 3, 5.0))
    weights = {"egss": odds / (odds + 2), **dict.fromkeys(parts, 1 / (odds + 2))}
    return Average({"egss": trending, **parts}, weights)


def _rescaled(ensemble: Ensemble, calibration: Calibration) -> Ensemble:
    engine, paths, _ = ensemble
    model, year = engine.model, year_length(engine.data) if engine.data.unit else engine.layout.step
    # A series that spans no year has no annual noise to compare, so its own step stands in.
    year = year if year < np.ptp(engine.data.times) else engine.layout.step
    noise = steps_at(model, paths.values, np.array([0.0, year])).noise[:, 1]
    pulled = (calibration.typical**2 / np.median(noise)) ** calibration.pull
    factor = np.exp(2 * calibration.spread * np.random.default_rng(0).standard_normal(len(paths)))
    values = {name: paths.values[name] for name in (*model.parameters, *engine.binding.constants)}
    for name in values.keys() & {*_PROCESS_VARIANCES, *_ERROR_VARIANCES}:
        values[name] = values[name] * factor * (pulled if name in _PROCESS_VARIANCES else 1)
    return ensemble._replace(paths=replace(paths, values=with_derived(model, values)))
