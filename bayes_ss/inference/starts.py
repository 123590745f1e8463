"""Starting values for the estimators that climb or sample."""

import math

import numpy as np

from bayes_ss.data.observations import Observations
from bayes_ss.inference.maximum import exact_likelihood
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.model import Model
from bayes_ss.spec.series import Series, scales_of


def interior_starts(model: Model, data: Observations, series: Series) -> list[dict[str, float]]:
    """Return a point near each peak of the ML and REML likelihoods."""
    return [
        moved_inside(model, data, series, kind, mode.values)
        for kind in ("ml", "reml")
        for mode in exact_likelihood(model, series, kind).modes()
    ]


def moved_inside(
    model: Model, data: Observations, series: Series, kind: str, values: dict[str, float]
) -> dict[str, float]:
    """Move a peak of one kind of likelihood off the edges, where a log or logit has no value."""
    scales = scales_of(data)
    per_time = scales.change / scales.gap
    limits = {
        "tau2": (0.01 * scales.change, math.inf),
        "omega2": (1e-3 * scales.change, math.inf),
        "sigma2": (1e-4 * per_time, math.inf),
        "beta2": (1e-4 * per_time, 10 * per_time),
        "theta": (0.1 / scales.span, 5 / scales.gap),
        "c": (-0.99, 0.99),
    }
    if not model._is_gaussian:
        lowest = {"crowding": 1e-3, **{n: limits[n][0] for n in ("tau2", "sigma2")}}
        return values | {n: max(values[n], low) for n, low in lowest.items() if n in values}
    inside = {n: float(np.clip(values[n], *limits[n])) for n in model.free if n in limits}
    refitted = exact_likelihood(model, series, kind).modes(inside)[
        0
    ]  # only the means are left to fit
    params = {name: refitted.values[name] for name in model.free} | series.constants
    return {name: float(value) for name, value in with_derived(model, params).items()}
