"""Generalised least squares for the means of a linear model, through the Kalman filter.

The mean of y is ``offset + X beta``. The filter is linear, so feeding it a column of X with no data
gives that column whitened, ``V**-0.5 X``, and its effect on the states.
"""

import numpy as np

from bayes_ss.engines.scalar import ScalarEngine
from bayes_ss.kernels import kalman
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import Evaluation, steps_at
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation import error_variances
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import Series


def free_means(model: Model) -> list[str]:
    """Return the free parameters in which the mean is linear."""
    return [name for name in model.free if model.quantities[name].in_mean]


def contrast_loglik(engine: ScalarEngine, values: Values, kind: str) -> Evaluation:
    """Return a likelihood at the best means, with those and a root of their covariance.

    REML integrates the means out. The design of a transition of the user's may move with any
    parameter, so the contrasts are orthonormal. Differences integrate out a constant.
    """
    model, series, means = engine.model, engine.series, free_means(engine.model)
    values = {name: values[name] for name in (*model.free, *engine.constants) if name not in means}
    values |= dict.fromkeys(means, 0.0)
    slope, shift, noise = steps_at(model, values, series.times)
    errors = error_variances(values)
    columns = [steps_at(model, values | {n: 1.0}, series.times).shift - shift for n in means]
    has_level = kind == "differences" and not model._known_start
    columns += [1 - slope] * has_level

    def whitened(y: Floats, shift: Floats) -> tuple[float, Floats]:
        found = kalman.run_filter(y, series.count, slope, shift, noise, errors)
        return found.loglik, found.innovation * np.sqrt(found.precision)

    # Without error the first count is x0 exactly, which is a limit that the contrasts have.
    errors[1] += 1e-12 * engine.scales.change * (not errors.any())
    white = -np.reshape([whitened(0 * series.y, x)[1] for x in columns], (-1, slope.size)).T
    if not (np.isfinite(white).all() and np.isfinite(noise).all()):
        return Evaluation(-np.inf)
    root = np.linalg.pinv(white, 1e-12)
    best = root @ whitened(series.y, shift)[1]
    loglik = whitened(series.y, shift + best @ np.reshape(columns, (-1, slope.size)))[0]
    if kind == "reml" or has_level:
        integrated = white[:, -1:] if has_level else white
        loglik += 0.5 * integrated.shape[1] * kalman.LOG_2PI - _log_volume(integrated)
    if kind == "reml" and means:
        design = kalman.accumulate(np.tile(slope, (len(means), 1)), np.array(columns))
        loglik += _log_volume(design.T[series.time_index])
    estimates = dict(zip(means, best[: len(means)].tolist(), strict=True))
    return Evaluation(loglik, means=estimates, root=root[: len(means)])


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
