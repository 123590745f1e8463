"""The true abundance through time."""

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from bayes_ss._errors import DataError, check_choice, check_level
from bayes_ss.analysis.grid_states import grid_states
from bayes_ss.analysis.site_states import site_states
from bayes_ss.data.observations import Observations, time_means, to_numbers, with_labels
from bayes_ss.inference.result import Fit
from bayes_ss.kernels import kalman
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation import error_variances
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.series import Series, gaps_between, survey_schedule

_KINDS = {
    "smoothed": kalman.SMOOTHED,
    "filtered": kalman.FILTERED,
    "leave_one_out": kalman.LEFT_OUT,
}
_MOST_DRAWS = 2000


def states(
    fit: Fit, kind: str = "smoothed", *, level: float = 0.95, times: ArrayLike | None = None
) -> pd.DataFrame:
    """Estimate the true abundance, with an interval.

    A Bayesian fit averages over its posterior. Other fits take the variances as known and add
    the uncertainty of the mean parameters; `bootstrap` also counts that of the variances.
    With counts or nonlinear growth, ML takes every parameter as known.

    Parameters
    ----------
    fit : Fit
    kind : {"smoothed", "filtered", "leave_one_out"}
        Use all counts, those up to each time, or those at all other times. The parameters are
        estimated from all counts in each case.
    level : float
    times : array_like, optional
        The default is every survey, every empty row, and every survey missing from a regular
        schedule.

    Returns
    -------
    pandas.DataFrame
        `time`; `observed`, the geometric mean of the counts there, per unit of effort (or, with
        zeros or sites, their mean); `estimate`, `lower` and `upper`, as abundance; `log_mean` and
        `log_sd`, of X(t). Dates and seasons add their `label`, and a spatial fit the `site`.
    """
    check_choice("kind of state", kind, _KINDS)
    check_level(level)
    if fit.model._is_spatial:
        if kind != "smoothed" or times is not None:
            raise DataError("A spatial fit has only smoothed states, at the times of its surveys.")
        return site_states(fit, level)
    if not fit.model._is_built_in or (fit.method == "bayes" and not fit.model._is_gaussian):
        return _from_paths(fit, kind, level, times)
    wanted = survey_schedule(fit.model, fit.data) if times is None else _checked_times(fit, times)
    series = fit._series.at(np.union1d(fit.data.times, wanted))
    law, probabilities = _KINDS[kind], np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    if not fit.model._is_gaussian:
        gaps_between(fit.model, series.times)  # refuses fractional steps
        values = {**series.constants, **fit.params}
        *limits, mean, sd = grid_states(fit.model, series, values, kind, wanted, probabilities)
        return state_table(fit.data, wanted, *limits).assign(log_mean=mean, log_sd=sd)
    if fit.method == "bayes":
        thinned = {name: x[:: -(-x.size // _MOST_DRAWS)] for name, x in fit._draws().items()}
        mean, variance = state_laws(fit.model, series, thinned)[law]
    else:
        mean, variance = state_laws(fit.model, series, fit._values)[law]
        variance = variance + _variance_from_means(fit, series, law)
    rows = np.searchsorted(series.times, wanted)
    mean, variance = mean[:, rows], variance[:, rows]
    quantiles = [mixture_quantile(mean, variance, p) for p in probabilities]
    return state_table(fit.data, wanted, *quantiles).assign(
        log_mean=mean.mean(axis=0), log_sd=np.sqrt(variance.mean(axis=0) + mean.var(axis=0))
    )


def state_table(
    data: Observations, times: Floats, estimate: Floats, lower: Floats, upper: Floats
) -> pd.DataFrame:
    """Set log-scale estimates beside the counts, as abundance."""
    if data.abundance.min() > 0:
        means = time_means(data, data.log_abundance)
    else:
        with np.errstate(divide="ignore"):
            means = np.log(time_means(data, data.abundance) / time_means(data, data.effort))
    observed = pd.Series(means, data.times).reindex(times).to_numpy()
    logs = {"observed": observed, "estimate": estimate, "lower": lower, "upper": upper}
    with np.errstate(over="ignore"):
        table = pd.DataFrame({"time": times} | {name: np.exp(x) for name, x in logs.items()})
    return with_labels(table, data)


def state_laws(model: Model, series: Series, values: Values) -> Floats:
    """Return `kalman.condition_each`'s laws for one set of values or for arrays of them."""
    slope, shift, noise = (np.atleast_2d(array) for array in steps_at(model, values, series.times))
    errors = error_variances(values) + np.zeros((len(slope), 2))
    no_draws = np.empty((0, 0))
    return kalman.condition_each(series.y, series.count, slope, shift, noise, errors, no_draws)[0]


def _from_paths(fit: Fit, kind: str, level: float, times: ArrayLike | None) -> pd.DataFrame:
    """Summarise the drawn paths of a model that has no filter."""
    paths = fit.idata["posterior"]["X"]
    if kind != "smoothed" or times is not None:
        raise DataError("This fit has only smoothed states, at the times of its own X.")
    if paths.dims[2:] != ("time",):
        raise DataError(f"X in {fit.model.name} needs one dimension whose coordinates are times.")
    draws = paths.to_numpy().reshape(-1, paths.shape[2])
    quantiles = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    table = state_table(fit.data, paths["time"].to_numpy().astype(float), *quantiles)
    return table.assign(log_mean=draws.mean(axis=0), log_sd=draws.std(axis=0))


def _checked_times(fit: Fit, times: ArrayLike) -> Floats:
    wanted = np.unique(to_numbers(np.atleast_1d(times), "time"))
    if wanted.size == 0 or not np.all(wanted >= fit.data.times[0]):
        raise DataError(f"Give times from the first survey, {fit.data.times[0]:.10g}, onward.")
    return wanted


def _variance_from_means(fit: Fit, series: Series, law: int) -> Floats:
    """Return the variance that estimating the mean parameters adds to each state."""
    values, errors = fit._values, error_variances(fit._values)
    slope, shift, noise = steps_at(fit.model, values, series.times)
    directions = []
    for name in fit.model.free:
        if name == "x0":
            if errors.any():  # otherwise it is the first count, exactly
                directions.append(np.arange(slope.size) == 0)
        elif fit.model._quantities[name].in_mean and np.isfinite(noise[0]):
            # Either mu or a is the one that the transition reads, according to the edge.
            high, low = (values | {"mu": unit, "a": unit} for unit in (1.0, 0.0))
            direction = steps_at(fit.model, high, series.times).shift
            direction -= steps_at(fit.model, low, series.times).shift
            if fit.model.stationary and values["c"] == 1:
                direction[1:] = 0.0
            directions.append(direction)
    if not directions:
        return np.zeros_like(shift)
    innovations, responses = [], []
    for direction in directions:  # the filter is linear, so feed it each direction and no data
        filtered = kalman.run_filter(
            0 * series.y, series.count, slope, 1.0 * direction, noise, errors
        )
        smoothed = kalman.smooth(filtered, slope)
        means = filtered.predicted_mean, filtered.mean, smoothed.mean, smoothed.left_out_mean
        innovations.append(filtered.innovation * np.sqrt(filtered.precision))
        responses.append(means[law])
    root = np.linalg.qr(np.transpose(innovations)).R
    return np.sum(np.linalg.solve(root.T, np.array(responses)) ** 2, axis=0)


def mixture_quantile(mean: Floats, variance: Floats, probability: float) -> Floats:
    """Return a quantile of the equal mixture of the normals in each column."""
    sd = np.sqrt(variance)
    each = mean + sd * scipy.special.ndtri(probability) if probability != 0.5 else mean
    low, high = each.min(axis=0), each.max(axis=0)
    for _ in range(30 if len(mean) > 1 else 0):
        middle = (low + high) / 2
        with np.errstate(divide="ignore", invalid="ignore"):  # a state may be known exactly
            below = scipy.special.ndtr((middle - mean) / sd).mean(axis=0) < probability
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
