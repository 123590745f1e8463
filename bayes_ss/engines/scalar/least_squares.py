"""Generalised least squares for the means of a plain model, through the Kalman filter.

The mean of y is ``offset + X beta``, and its covariance V. The filter is linear, so feeding it a
column of X with no data gives that column whitened, ``V**-0.5 X``, and its effect on the states.
"""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.scalar.binding import ScalarBinding
from bayes_ss.kernels.scalar import kalman
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.model import Model, Steps
from bayes_ss.spec.observation.lognormal import error_variances
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import Series

# Without error the first count is x0 exactly. This share of the data's variance gives that limit.
_TRACE_OF_ERROR = 1e-12


def free_means(model: Model) -> list[str]:
    """Return the free parameters in which the mean is linear."""
    return [name for name in model.free if model.quantities[name].in_mean]


def best_means(binding: ScalarBinding, values: Values) -> dict[str, float]:
    """Return the free means that maximise the likelihood given the other parameters."""
    model, series = binding.model, binding.series
    means = free_means(model)
    at_zero = {**values, **dict.fromkeys(means, 0.0)}
    slope, shift, noise = steps_at(model, at_zero, series.times)
    errors = error_variances(at_zero)
    if not errors.any():
        errors[1] = _TRACE_OF_ERROR * binding.scales.change

    def whitened(y: Floats, shift: Floats) -> Floats:
        filtered = kalman.run_filter(y, series.count, slope, shift, noise, errors)
        return filtered.innovation * np.sqrt(filtered.precision)

    columns = [
        -whitened(0 * series.y, steps_at(model, at_zero | {name: 1.0}, series.times).shift - shift)
        for name in means
    ]
    design = np.reshape(columns, (len(means), slope.size)).T
    if not (np.isfinite(design).all() and np.isfinite(noise).all()):
        return {}
    best = np.linalg.pinv(design, 1e-14) @ whitened(series.y, shift)
    return dict(zip(means, best.tolist(), strict=True))


def variance_from_means(model: Model, series: Series, values: Values, law: int) -> Floats:
    """Return the variance that estimating the means adds to one of the laws of each state.

    With W the whitened design and A the response of the states to each mean, it is the diagonal of
    ``A inv(W' W) A'``.
    """
    errors = error_variances(values)
    steps = steps_at(model, values, series.times)
    whitened, responses = [], []
    for shift in _shifts_of_means(model, series, values, steps):
        filtered = kalman.run_filter(
            0 * series.y, series.count, steps.slope, shift, steps.noise, errors
        )
        smoothed = kalman.smooth(filtered, steps.slope)
        response = {
            kalman.FILTERED: filtered.mean,
            kalman.SMOOTHED: smoothed.mean,
            kalman.LEFT_OUT: smoothed.left_out_mean,
        }
        whitened.append(filtered.innovation * np.sqrt(filtered.precision))
        responses.append(response[law])
    if not whitened:
        return np.zeros_like(steps.shift)
    root = np.linalg.qr(np.transpose(whitened)).R
    return np.sum(np.linalg.solve(root.T, np.array(responses)) ** 2, axis=0)


def _shifts_of_means(model: Model, series: Series, values: Values, steps: Steps) -> list[Floats]:
    """Return what a unit of each uncertain mean adds to the shift of each step."""
    shifts = []
    for name in free_means(model):
        if name == "x0":
            if error_variances(values).any():  # otherwise it is the first count, exactly
                shifts.append(1.0 * (np.arange(series.times.size) == 0))
        elif np.isfinite(steps.noise[0]):
            # Either mu or a is the one that the transition reads, according to the edge.
            names = ("mu", "a") if model._has_stationary_law else (name,)
            at_one = steps_at(model, {**values, **dict.fromkeys(names, 1.0)}, series.times)
            at_zero = steps_at(model, {**values, **dict.fromkeys(names, 0.0)}, series.times)
            shift = at_one.shift - at_zero.shift
            if model.stationary and values["c"] == 1:
                shift[1:] = 0.0
            shifts.append(shift)
    return shifts
