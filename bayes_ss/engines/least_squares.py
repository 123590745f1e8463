"""Generalised least squares for the means of a linear model, through the Kalman filter.

The mean of y is ``offset + X beta``. The filter is linear, so feeding it a column of X with no data
gives that column whitened, ``V**-0.5 X``, and its effect on the states.
"""

from itertools import compress

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.scalar import ScalarEngine
from bayes_ss.kernels.scalar import kalman
from bayes_ss.spec.evaluation import Evaluation, steps_at
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation.lognormal import error_variances
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import Series

_SMALL = 1e-4


def free_means(model: Model) -> list[str]:
    """Return the free parameters in which the mean is linear."""
    return [name for name in model.free if model.quantities[name].in_mean]


def contrast_loglik(engine: ScalarEngine, values: Values, kind: str) -> Evaluation:
    """Return a likelihood at the best of the means that are not given, with those.

    REML integrates the means out. The design of a transition of the user's may move with any
    parameter, so the contrasts are orthonormal. Differences integrate out a constant.
    """
    model, series, means = engine.model, engine.series, free_means(engine.model)
    is_free = [name not in values for name in means]
    values = {name: values.get(name, 0.0) for name in (*model.free, *engine.constants)}
    slope, shift, noise = steps_at(model, values, series.times)
    moved = (values | {name: values[name] + 1} for name in means)
    columns = [steps_at(model, each, series.times).shift - shift for each in moved]
    has_level = kind == "differences" and not model._known_start
    # The constant is small, so that a mean which can stand for it takes all of the level.
    design = np.reshape(columns + [_SMALL * (1 - slope)] * has_level, (-1, slope.size))
    errors, is_free = error_variances(values), is_free + [True] * has_level
    # Without error the first count is x0 exactly, which is a limit that the contrasts have.
    errors[1] += 1e-12 * engine.scales.change * (not errors.any())

    def whitened(y: Floats, shift: Floats) -> tuple[float, Floats]:
        found = kalman.run_filter(y, series.count, slope, shift, noise, errors)
        return found.loglik, found.innovation * np.sqrt(found.precision)

    white = -np.reshape([whitened(0 * series.y, x)[1] for x in design], design.shape).T
    if not (np.isfinite(white).all() and np.isfinite(noise).all()):
        return Evaluation(-np.inf)
    root = np.linalg.pinv(white[:, is_free], 1e-14)
    best = root @ whitened(series.y, shift)[1]
    loglik = whitened(series.y, shift + best @ design[is_free])[0]
    if kind == "reml" or has_level:
        integrated = white[:, -1:] / _SMALL if has_level else white
        loglik += 0.5 * integrated.shape[-1] * kalman.LOG_2PI - _log_volume(integrated)
    if kind == "reml" and means:
        paths = kalman.accumulate(np.tile(slope, (len(means), 1)), design)
        loglik += _log_volume(paths.T[series.time_index])
    estimates = dict(zip(compress(means, is_free), best.tolist(), strict=False))
    return Evaluation(loglik, means=estimates, root=root[: len(estimates)])


def variance_from_means(model: Model, series: Series, values: Values, law: int) -> Floats:
    """Return the variance that estimating the means adds to one of the laws of each state."""
    errors, (slope, shift, noise) = error_variances(values), steps_at(model, values, series.times)
    directions = []
    for name in free_means(model):
        if name == "x0":
            if errors.any():  # otherwise it is the first count, exactly
                directions.append(np.arange(slope.size) == 0)
        elif np.isfinite(noise[0]):
            # Either mu or a is the one that the transition reads, according to the edge.
            names = ("mu", "a") if model._has_stationary_law else (name,)
            high, low = ({**values, **dict.fromkeys(names, unit)} for unit in (1.0, 0.0))
            direction = steps_at(model, high, series.times).shift
            direction -= steps_at(model, low, series.times).shift
            if model.stationary and values["c"] == 1:
                direction[1:] = 0.0
            directions.append(direction)
    if not directions:
        return np.zeros_like(shift)
    innovations, responses = [], []
    for direction in directions:
        filtered = kalman.run_filter(
            0 * series.y, series.count, slope, 1.0 * direction, noise, errors
        )
        smoothed = kalman.smooth(filtered, slope)
        means = filtered.predicted_mean, filtered.mean, smoothed.mean, smoothed.left_out_mean
        innovations.append(filtered.innovation * np.sqrt(filtered.precision))
        responses.append(means[law])
    root = np.linalg.qr(np.transpose(innovations)).R
    return np.sum(np.linalg.solve(root.T, np.array(responses)) ** 2, axis=0)


def _log_volume(columns: Floats) -> float:
    """Return half the log-determinant of the cross-products."""
    return float(np.log(np.abs(np.linalg.qr(columns).R.diagonal())).sum())
