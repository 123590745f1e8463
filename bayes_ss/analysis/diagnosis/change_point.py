"""Whether the trend or the equilibrium changed, and when."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._advice import Remedy, option
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_count, check_level
from bayes_ss.analysis.diagnosis.constancy import ConstancyTest, constancy_test
from bayes_ss.analysis.trend.defaults import check_term_names, needed_observation
from bayes_ss.analysis.uncertainty.bootstrapping import RESAMPLES
from bayes_ss.data.observations import Observations, up_to
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.data.series_set import SeriesSet, ways_to_one_series
from bayes_ss.data.times.labels import Time, period_within
from bayes_ss.engines.choice import bind
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.likelihood import ChangeProfile, Likelihood
from bayes_ss.engines.paths import Draws
from bayes_ss.inference.display import Readable
from bayes_ss.inference.ensemble import plausible
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.spec.model import label
from bayes_ss.spec.registry import ModelSource, as_model
from bayes_ss.spec.simulation import Seed, repeatable
from bayes_ss.spec.variation import Vary

_AT_ONCE = 500


class TimeOfChange(NamedTuple):
    """The best time, and its interval."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True, repr=False, eq=False)
class ChangeTest(Readable):
    """The test of no change against one at an unknown time.

    Attributes
    ----------
    statistic : float
        Twice the gain in REML log-likelihood from the best change. For counts it is that of
        their logarithms with a half added, and its p-value is from simulated counts.
    p_value : float
    null_statistics : numpy.ndarray
        The statistic of each series that was simulated without a change.
    time : TimeOfChange
        The `estimate` of when it happened, with a `lower` and an `upper` limit.
    null, alternative : Fit
        The fits without and with the change.
    level : float
    seed : int
    """

    statistic: float
    p_value: float
    null_statistics: Floats
    null: Fit
    level: float
    seed: int

    @cached_property
    def alternative(self) -> Fit:
        """The fit with a change at the best time."""
        return fit(self.null.data, self.null.model, change_point="auto")

    @cached_property
    def time(self) -> TimeOfChange:
        """The times whose likelihood is as near the best as that of a true time usually is."""
        engine, rng = engine_of(self.alternative), np.random.default_rng([self.seed, 1])
        own = _change_profile(engine, engine.binding.y[None])
        draws = _chosen(plausible(self.alternative).draws, self.null_statistics.size, rng)
        true = np.argmin(abs(draws["change_time"][:, None] - own.times), axis=1)
        heights = _simulated(engine, draws | {"change_time": own.times[true]}, rng).changed
        drops = heights.max(axis=1) - heights[np.arange(true.size), true]
        cut = np.quantile(drops, self.level, method="higher")
        inside = np.flatnonzero(own.changed[0] >= own.changed.max() - cut)
        # The limits lie somewhere before the first time that is left out on each side.
        ends = own.times[np.clip([inside[0] - 1, inside[-1] + 1], 0, own.times.size - 1)]
        best = self.alternative.params["change_time"]
        return TimeOfChange(best, min(float(ends[0]), best), max(float(ends[1]), best))


def change_test(
    data: Source,
    model: ModelSource = "egss",
    resamples: int = RESAMPLES,
    seed: Seed = None,
    *,
    vary: Vary = None,
    observation: str | None = None,
    start: Time | None = None,
    end: Time | None = None,
    level: float = 0.95,
    **terms: Any,
) -> ChangeTest | ConstancyTest:
    """Test for one change in the trend, or in the equilibrium of a model that has one.

    The time is searched for, and the p-value allows for that: the same search is made on series
    simulated without a change, each from its own plausible parameters.

    With `vary`, it tests instead that those parameters are constant.

    Parameters
    ----------
    data : Observations, pandas.DataFrame or path
    model : str or Model
        Without `vary`, a linear model with no change point.
    resamples : int
    seed : int or numpy.random.Generator, optional
    vary : mapping, optional
        As for `Model`. ``{"mu": ["auto", "auto"]}`` asks for two changes at unknown times. A model
        that is not linear is refitted to each series, so it takes 200 by default, and minutes.
    observation : str, optional
        The default is the model's, or where there are zeros "negbin" or "tweedie".
    start, end : float, str or date, optional
        The period whose counts are tested. The default is the whole series.
    level : float
        The level of the interval of the time.
    **terms
        `growth`, `detection` and `season`, as for `Model`.

    Returns
    -------
    ChangeTest, or with `vary` a ConstancyTest

    Examples
    --------
    >>> ss.change_test("example:redstart", "egss", 200, seed=1).p_value > 0.05
    True
    """
    check_count("resamples", resamples)
    check_level(level)
    check_term_names([name for name in terms if name != "removed"])
    model, seed = as_model(model, observation=observation, vary=vary, **terms), repeatable(seed)
    if model.terms.change_point is not None and not model.terms.vary:
        raise DataError(
            "The test finds the change itself, so it takes no change point.",
            Remedy("", {"change_point": None}),
        )
    if not isinstance(data, Observations):
        data = read(data, covariates=model.columns or None)
    if start is not None or end is not None:
        data = _during(data, *period_within(data, start, end))
    if observation is None and model.observation == "lognormal" and not data.abundance.all():
        model = as_model(model, observation=needed_observation(data))
    if model.terms.vary:
        return constancy_test(data, model, resamples, seed, level)
    engine, rng = bind(as_model(model, change_point="auto"), data), np.random.default_rng(seed)
    engine.prepare(engine.methods[0])
    statistic = float(_statistics(_change_profile(engine, engine.binding.y[None]))[0])
    null = fit(engine.data, model)
    draws = _chosen(plausible(null).draws, resamples, rng)
    unchanged = {
        "change": np.zeros(resamples),
        "change_time": np.full(resamples, engine.data.times[0]),
    }
    simulated = _statistics(_simulated(engine, draws | unchanged, rng))
    p_value = (1 + int(np.sum(simulated >= statistic))) / (1 + resamples)
    return ChangeTest(statistic, p_value, simulated, null, level, seed)


def _during(data: Observations, start: float, end: float) -> Observations:
    part = up_to(data, end, start)
    part.notes, part.warnings = data.notes, data.warnings
    return part


def _chosen(draws: Draws, size: int, rng: np.random.Generator) -> Draws:
    rows = rng.integers(len(next(iter(draws.values()))), size=size)
    return {name: x[rows] for name, x in draws.items()}


def _simulated(engine: Engine, draws: Draws, rng: np.random.Generator) -> ChangeProfile:
    """Profile a series from each draw."""
    parts = []
    for first in range(0, draws["change"].size, _AT_ONCE):
        some = {name: x[first : first + _AT_ONCE] for name, x in draws.items()}
        ys = engine.likelihood.simulate(some, engine.data.times, some["change"].size, rng)[1]
        parts.append(_change_profile(engine, ys))
    times, *heights = zip(*parts, strict=True)
    return ChangeProfile(times[0], *map(np.concatenate, heights))


def _statistics(profile: ChangeProfile) -> Floats:
    return 2 * (profile.changed.max(axis=1) - profile.unchanged)


def _change_profile(engine: Engine, ys: Floats) -> ChangeProfile:
    """Maximise without and with a change, for each row of `ys` in place of the data."""
    if isinstance(engine.marginal, Likelihood) and (search := engine.marginal.change_search):
        return search(ys)
    if isinstance(engine.data, SeriesSet):
        raise DataError("The test for a change takes one series.", *ways_to_one_series(engine.data))
    raise DataError(
        f"The test for a change needs a linear model of one series, not {label(engine.model)}. "
        f"To test any one population, give {option('vary')} the time auto."
    )
