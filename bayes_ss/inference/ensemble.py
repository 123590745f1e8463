"""Plausible parameters, each with a path: what every answer about abundance is averaged over."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import is_fractional
from bayes_ss.engines.backcast import total_before
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Draws, Paths, thinned, with_total
from bayes_ss.inference.fitting import refit
from bayes_ss.inference.importance import plausible_values
from bayes_ss.inference.result import Fit, engine_of, has_own_paths, kept, posterior_of, priors_of

if TYPE_CHECKING:
    import xarray as xr

_FEWEST_EFFECTIVE = 200  # draws, which give a 95% limit to about a fifth of a standard deviation
_EFFORTS = (1, 4)  # a poor sample is taken once more, this many times as large
_LARGEST_RHAT = 1.05  # of short chains, which only stand in for weights
_FEWEST_PATHS = 2000
_MOST_TIMES = 10_000  # ahead
_SAME_TIME = 1e-9
# The past is drawn from seeds of its own, so that repeated calls give the same numbers.
_SEED_OF_VALUES, _SEED_OF_PATHS = 1, 2


class Plausible(NamedTuple):
    """Draws of the parameters, with the posterior that they are from if NUTS made them."""

    draws: Draws
    posterior: "xr.Dataset | None"
    flags: list[str]


class Ensemble(NamedTuple):
    """Paths given the data, with the engine that can run them on."""

    engine: Engine
    paths: Paths
    flags: list[str]

    @property
    def history(self) -> "Ensemble":
        """The paths that tell the past."""
        return self

    @property
    def weights(self) -> None:
        """One model has none."""
        return None

    @property
    def allows_for(self) -> list[str]:
        """The flags of its fit that do not bear on it."""
        return []

    @property
    def in_whole_animals(self) -> bool:
        """One model has no demographic noise."""
        return False

    def resized(self, numbers: int) -> "Ensemble":
        """Repeat or thin the draws, so that the states of one time are about that many numbers."""
        size = max(numbers // self.paths.states.shape[-1], _FEWEST_PATHS)
        return self._replace(paths=self.paths.resized(size))

    def totals(self, times: Floats, rng: np.random.Generator, unit: int = -1) -> Floats:
        """Return the log of the total, or of one unit, as (draw, time), at rising times of any era.

        Times before the first survey are each drawn by themselves.
        """
        engine, paths = self.engine, self.paths.of_unit(unit)
        first, last = paths.times[[0, -1]]
        is_early = times < first - _SAME_TIME
        is_late = times > last + _SAME_TIME
        by_time = [
            total_before(engine.model, engine.walk, paths, first - time, rng)
            for time in times[is_early]
        ]
        by_time += list(paths.at(times[~is_early & ~is_late])[..., 0].T)
        if is_late.any():
            future = engine.walk_with_total(self.paths, times[is_late] - last, rng)
            by_time += [states[:, unit] for states in future]
        return np.transpose(by_time)

    def walk(self, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield the states as (draw, unit) at each time since the last survey."""
        return self.engine.walk(self.paths, elapsed, rng)

    def surveys(self, elapsed: Floats, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
        """Yield those states, each with a count of it, and with their total last."""
        for states in self.engine.walk_with_total(self.paths, elapsed, rng):
            yield states, counts_with_total(self.engine, self.paths, states, rng)

    def passage(self, thresholds: Floats, elapsed: Floats, rng: np.random.Generator) -> Floats:
        """Return the chance of having reached log thresholds, as (draw, time, unit and total)."""
        return self.engine.passage(self.paths, thresholds, elapsed, rng)


def counts_with_total(
    engine: Engine, paths: Paths, states: Floats, rng: np.random.Generator
) -> Floats:
    """Count each unit of some states, and their total, which has the error of the sum."""
    of_units = states[:, : paths.states.shape[-1]]
    with np.errstate(over="ignore", invalid="ignore"):
        counts = engine.observe(paths, of_units, rng)
        total = counts.sum(axis=1) * np.exp(states[:, -1] - with_total(of_units)[:, -1])
    return counts if of_units.shape == states.shape else np.c_[counts, total]


def plausible(fit: Fit) -> Plausible:
    """Draw from a Bayesian fit's posterior, or else from the likelihood under weak priors.

    A fit with priors of its own, or a likelihood too dear to weigh, is first sampled by NUTS.
    """

    def drawn() -> Plausible:
        engine, source = engine_of(fit), fit
        if fit.method != "bayes" and needs_nuts(fit):
            source = refit(fit, "bayes", seed=_SEED_OF_VALUES)
        posterior = posterior_of(source) if source.method == "bayes" else None
        if posterior is not None:
            draws, is_sound = engine.draws_of(posterior), "not_converged" not in source.flags
        else:
            draws, is_sound = _weighed(engine)
        flags = [name for name in fit.flags if name in ("mostly_zeros", "grid_inaccurate")]
        return Plausible(draws, posterior, flags + _flags_of(is_sound))

    return kept(fit, "plausible", drawn)


def needs_nuts(fit: Fit) -> bool:
    """Tell whether weighing the likelihood cannot give a fit's plausible parameters."""
    has_priors = fit.method == "map" and priors_of(fit) not in (None, "flat")
    engine = engine_of(fit)
    return (
        has_priors
        or has_own_paths(fit)
        or (engine.samples_states and not engine.likelihood.can_weigh)
    )


def ensemble_of(fit: Fit, times: ArrayLike = ()) -> Ensemble:
    """Draw a path for each plausible set of parameters, through the schedule and any times."""
    engine, (draws, posterior, flags) = engine_of(fit), plausible(fit)
    wanted = _with_schedule(engine, times)

    def drawn() -> Paths:
        rng = np.random.default_rng(_SEED_OF_PATHS)
        if posterior is None:
            paths = engine.marginal.paths(draws, wanted, rng)
        else:
            paths = engine.posterior_paths(posterior, wanted, rng)
        return engine.totalled(paths.until(fit.data.times[-1]), rng)

    paths = kept(fit, "paths", drawn) if wanted.size == _with_schedule(engine, ()).size else drawn()
    return Ensemble(engine, paths, flags)


def weighed_ensemble(engine: Engine, times: ArrayLike = ()) -> Ensemble:
    """Do the same under the weak priors for a model that has not been fitted."""
    draws, is_sound = _weighed(engine)
    rng = np.random.default_rng(_SEED_OF_PATHS)
    paths = engine.marginal.paths(draws, _with_schedule(engine, times), rng).until(
        engine.data.times[-1]
    )
    return Ensemble(engine, engine.totalled(paths, rng), _flags_of(is_sound))


def times_ahead(engine: Engine, horizon: float) -> Floats:
    """Return usual steps after the last survey, and the horizon itself."""
    if engine.layout.whole_steps and (is_fractional(np.array(horizon)) or horizon < 0.5):
        raise DataError(
            f"{engine.model.name} moves in whole steps, and {horizon:g} ahead is not one."
        )
    if horizon > _MOST_TIMES * engine.layout.step:
        raise DataError(f"That is over {_MOST_TIMES:,} steps after the last survey. Look less far.")
    return np.r_[
        engine.layout.step * np.arange(1, np.ceil(horizon / engine.layout.step - 1e-9)), horizon
    ]


def _weighed(engine: Engine) -> tuple[Draws, bool]:
    """Return draws under weak priors, and whether enough of them count."""
    rng = np.random.default_rng(_SEED_OF_VALUES)
    if (drawn := engine.marginal.own_draws(rng)) is not None:
        return drawn
    if engine.likelihood.dimensions > engine.costs.most_weighed:
        return _sampled(engine, rng)
    for effort in _EFFORTS:
        draws, effective = plausible_values(engine, rng, effort)
        if effective >= _FEWEST_EFFECTIVE:
            return draws, True
    return draws, False


def _sampled(engine: Engine, rng: np.random.Generator) -> tuple[Draws, bool]:
    """Run short chains on the marginal, where there are too many dimensions to weigh."""
    from bayes_ss.graph.nuts.target import Settings
    from bayes_ss.inference.convergence import measure

    target = engine.target("marginal", None)
    for effort in _EFFORTS:
        settings = Settings(draws=500 * effort, tune=300 * effort, chains=2, target_accept=0.8)
        run = target.run(settings, rng)
        diagnostics = measure(run)
        is_enough = diagnostics["ess_min"] >= _FEWEST_EFFECTIVE / 2
        if is_sound := is_enough and diagnostics["rhat_max"] < _LARGEST_RHAT:
            break
    return thinned(engine.draws_of(run.posterior), engine.costs.most_draws), is_sound


def _flags_of(is_sound: bool) -> list[str]:
    return [] if is_sound else ["not_converged"]


def _with_schedule(engine: Engine, times: ArrayLike) -> Floats:
    """Add to the schedule any of some times that lie among the surveys."""
    first, last = engine.data.times[[0, -1]]
    schedule = engine.layout.schedule[engine.layout.schedule <= last]
    new = [t for t in np.ravel(times) if first < t < last and abs(schedule - t).min() > _SAME_TIME]
    return np.union1d(schedule, new)
