"""Whether parameters that were let vary are in fact constant."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss._progress import progress
from bayes_ss.analysis.uncertainty.bootstrapping import RESAMPLES
from bayes_ss.data.observations import Observations
from bayes_ss.engines.choice import bind
from bayes_ss.engines.engine import Engine
from bayes_ss.inference.display import Readable
from bayes_ss.inference.ensemble import plausible
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.spec.model import Model
from bayes_ss.spec.registry import held_constant
from bayes_ss.spec.variation import is_coefficient, is_time_of_change

_AT_ONCE = 500  # series that share a grid
_REFITTED = 200  # the default number of series, where each must be fitted by itself


@dataclass(frozen=True, repr=False, eq=False)
class ConstancyTest(Readable):
    """The test that some parameters are constant, against their varying in a given way.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood from letting them vary. For a linear model that is REML,
        on a grid, and for counts it is that of their logarithms with a half added.
    p_value : float
    null_statistics : numpy.ndarray
        The statistic of each series that was simulated with constant parameters. It is NaN where
        that could not be fitted, which counts as evidence for constancy.
    null, alternative : Fit
        The fits without and with the variation.
    model : Model
        That of the alternative.
    level : float
    seed : int
    """

    statistic: float
    p_value: float
    null_statistics: Floats
    null: Fit
    model: Model
    level: float
    seed: int

    @cached_property
    def alternative(self) -> Fit:
        """The fit in which they vary."""
        return fit(self.null.data, self.model)


def constancy_test(
    data: Observations, model: Model, resamples: int, seed: int, level: float
) -> ConstancyTest:
    """Simulate series with constant parameters, each from its own plausible values."""
    engine, rng = bind(model, data), np.random.default_rng(seed)
    engine.prepare(engine.methods[0])
    added = [name for name in engine.model.parameters if is_coefficient(name)]
    if fixed := [name for name in added if name in model.fixed]:
        raise DataError(f"The test estimates {fixed[0]} itself. Do not fix it.")
    null = fit(engine.data, held_constant(model))
    statistics_of, at_once = engine.likelihood.constancy_search, _AT_ONCE
    if statistics_of is None:
        statistics_of, at_once = _by_refitting(engine, engine_of(null)), 1
        resamples = _REFITTED if resamples == RESAMPLES else resamples
    statistic = float(statistics_of(engine.binding.y[None])[0])
    if np.isnan(statistic):
        raise EstimationError("The likelihood has no finite peak, so there is nothing to test.")

    draws = plausible(null).draws
    rows = rng.integers(len(next(iter(draws.values()))), size=resamples)
    draws = {name: column[rows] for name, column in draws.items()}
    for name in added:
        draws[name] = np.full(resamples, data.times[0] if is_time_of_change(name) else 0.0)
    ys = engine.likelihood.simulate(draws, data.times, resamples, rng).rows
    parts = []
    with progress("Testing simulated series", resamples) as advance:
        for first in range(0, resamples, at_once):
            parts.append(statistics_of(ys[first : first + at_once]))
            advance(parts[-1].size)
    simulated = np.concatenate(parts)
    p_value = (1 + int(np.sum(~(simulated < statistic)))) / (1 + resamples)
    return ConstancyTest(statistic, p_value, simulated, null, model, level, seed)


def _by_refitting(varying: Engine, constant: Engine) -> Callable[[Floats], Floats]:
    """Return the likelihood ratio of each row of some series."""

    def statistics(ys: Floats) -> Floats:
        higher, lower = (x.likelihood.surface("ml").refit(ys).loglik for x in (varying, constant))
        gain = higher - lower
        return np.where(np.isfinite(gain), 2 * np.maximum(gain, 0), np.nan)

    return statistics
