"""Plausible parameters, each with a state: what forecasts and risks are averaged over."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_ss._errors import DataError
from bayes_ss.analysis.importance import one_by_one, plausible_values
from bayes_ss.data.observations import is_fractional
from bayes_ss.inference import fitting
from bayes_ss.inference.result import Fit
from bayes_ss.kernels.jit import Floats
from bayes_ss.kernels.kalman import condition_each
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation import error_variances
from bayes_ss.spec.quadrature import GridFilter

_FEWEST_EFFECTIVE = 200
_MOST_TIMES = 10_000


@dataclass(frozen=True)
class Ensemble:
    """Each draw has its parameters, and its log abundance at the last survey and at one before."""

    model: Model
    values: dict[str, Floats]
    present: Floats
    past: Floats
    flags: list[str]

    def thinned(self, size: int) -> "Ensemble":
        """Return a number of evenly spaced draws, repeated if there are fewer."""
        keep = np.arange(size) * self.present.size // size
        values = {name: draws[keep] for name, draws in self.values.items()}
        return Ensemble(self.model, values, self.present[keep], self.past[keep], self.flags)

    def walk(self, elapsed: Floats, paths: int, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield states as (draw, path) at each time after the last survey."""
        model = self.model
        times = np.r_[0, elapsed] if model._is_linear else np.arange(round(elapsed[-1]) + 1.0)
        slope, shift, noise = (x.T[1:, :, None] for x in steps_at(model, self.values, times))
        columns = {name: draws[:, None] for name, draws in self.values.items()}
        states = np.repeat(self.present[:, None], paths, axis=1)
        is_wanted = np.isin(times[1:], np.round(elapsed)) | model._is_linear
        for i in range(times.size - 1):
            with np.errstate(over="ignore", invalid="ignore"):
                growth = 0 if model._is_linear else model._growth(columns, np.exp(states), np)
                states = slope[i] * states + shift[i] + growth
            states += np.sqrt(noise[i]) * rng.standard_normal(states.shape)
            if is_wanted[i]:
                yield states


def check_projectable(fit: Fit) -> None:
    """Refuse what has no one process to run forward."""
    if not isinstance(fit, Fit):
        raise DataError("Give a fit, such as fit(data, 'egss').")
    if not fit.model._is_one_population:
        raise DataError(
            f"Only a built-in model of one population can be run forward, and not {fit.model.name}."
        )


def usual_step(fit: Fit) -> float:
    """Return the time from one row of a forecast to the next."""
    gaps = np.diff(fit.data.times)
    if fit.model._whole_steps:
        return 1.0
    if is_fractional(gaps).any() or gaps.min() < 0.5:
        return float(np.median(gaps))
    return float(np.gcd.reduce(np.round(gaps).astype(int)))


def times_ahead(fit: Fit, horizon: float) -> Floats:
    """Return usual steps after the last survey, and the horizon itself."""
    step = usual_step(fit)
    if fit.model._whole_steps and (is_fractional(np.array(horizon)) or horizon < 0.5):
        raise DataError(f"{fit.model.name} moves in whole steps, and {horizon:g} ahead is not one.")
    if horizon > _MOST_TIMES * step:
        raise DataError(f"That is over {_MOST_TIMES:,} steps after the last survey. Look less far.")
    return np.r_[step * np.arange(1, np.ceil(horizon / step - 1e-9)), horizon]


def ensemble_of(fit: Fit, rng: np.random.Generator, earlier: float | None = None) -> Ensemble:
    """Draw from a Bayesian fit's posterior, or else from the likelihood under weak priors."""
    model, last = fit.model, fit.data.times[-1]
    if fit.method == "map" and fit._priors is not None:
        fit = fitting.fit(fit.data, model, "bayes", priors=fit._priors, seed=rng)
    flags = [name for name in fit.flags if name in ("mostly_zeros", "grid_inaccurate")]
    if fit.method == "bayes":
        values, is_sound = fit._draws(), "not_converged" not in fit.flags
    else:
        values, effective = plausible_values(fit, 4000 if model._is_gaussian else 1000, rng)
        is_sound = effective >= _FEWEST_EFFECTIVE
    earlier = last if earlier is None else earlier
    nearest = fit.data.times[np.abs(fit.data.times - earlier).argmin()]
    series = fit._series.at(
        np.union1d(fit.data.times, [earlier] if abs(nearest - earlier) > 1e-9 else [])
    )
    if model._is_gaussian:
        times, steps = series.times, steps_at(model, values, series.times)
        normals = rng.standard_normal(steps.slope.shape)
        paths = condition_each(series.y, series.count, *steps, error_variances(values), normals)[1]
    elif fit.method == "bayes":
        drawn = fit.idata["posterior"]["X"]
        times, paths = drawn["time"].to_numpy(), drawn.to_numpy().reshape(-1, drawn.shape[2])
    else:
        grid = GridFilter(model, series)
        times = grid.series.times
        paths = np.array([grid.draw_path(each, rng) for each in one_by_one(values)])
    present, past = (_at(times, paths, time) for time in (last, earlier))
    return Ensemble(model, values, present, past, flags + ["not_converged"] * (not is_sound))


def _at(times: Floats, paths: Floats, time: float) -> Floats:
    place = float(np.interp(time, times, np.arange(times.size)))
    below, share = int(place), place % 1
    return paths[:, below] * (1 - share) + paths[:, min(below + 1, times.size - 1)] * share
