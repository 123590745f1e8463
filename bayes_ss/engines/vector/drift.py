"""The calibrated interval of the drift, for a trend with terms or known errors."""

import math
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.kernels.vector.variance_search import search
from bayes_ss.spec.growth import ExponentialGrowth

if TYPE_CHECKING:
    from bayes_ss.engines.vector.gaussian import GaussianEngine

_RATIOS = 60


def drift_interval(engine: "GaussianEngine") -> DriftInterval | None:
    """Return the interval, where there is one.

    Its ratio is that of the process noise to all of the usual error, known or not.
    """
    is_trend = isinstance(engine.model, ExponentialGrowth) and "mu" in engine.means
    if not is_trend or not {*engine.shapes} <= {"sigma2", "tau2"}:
        return None
    regression = engine.regression("reml")
    best = engine.surface("reml").finite_modes()[0]
    draws = {n: np.atleast_1d(best.values[n]) for n in (*engine.shapes, *engine.constants)}
    has_noise_and_error = "sigma2" in engine.shapes and engine.design.error(best.values).any()
    if has_noise_and_error or len(engine.shapes) == 2:
        draws |= _along_ratios(engine, best.values, known=float(np.median(engine.design.known)))
    loglik, solved = regression.solve(engine, draws)
    # Each mean's row holds a root of its covariance, and then its estimate.
    drift = solved[:, list(regression.means.priors).index("mu")]
    return DriftInterval(
        loglik=loglik,
        trend=drift[:, -1],
        standard_error=np.sqrt(np.sum(drift[:, :-1] ** 2, axis=1)),
        maximum=best.loglik,
        degrees_of_freedom=engine.y.size - len(engine.means),
        method="t" if loglik.size == 1 else "calibrated",
    )


def _along_ratios(
    engine: "GaussianEngine", best: dict[str, float], known: float
) -> dict[str, Floats]:
    """Return the best variances at each of many ratios, with the estimate's own among them."""
    scales, steps = engine.scales, engine.data.times.size
    if "tau2" not in engine.shapes:
        axis = engine.axes["sigma2"]
        nodes = axis.value(np.linspace(0, axis.high - 5, 2 * _RATIOS))
        return {"sigma2": np.union1d(nodes, [best["sigma2"]])}
    ratios = np.r_[0, np.geomspace(0.01 / steps**2, 1e3, _RATIOS), 1e4, 1e6] / scales.gap
    if best["tau2"] + known > 0:
        ratios = np.union1d(ratios, [best["sigma2"] / (best["tau2"] + known)])
    regression, units = engine.regression("reml"), 1e-4 * scales.change / (1 + ratios * scales.gap)
    extra, nodes = np.empty(ratios.size), np.linspace(0, 11, 6)
    for i, (ratio, unit) in enumerate(zip(ratios, units, strict=True)):
        tau2 = np.array([unit, 0.0])
        ends = engine.constants | {"tau2": tau2, "sigma2": ratio * (tau2 + known)}
        batch = regression.means.system(engine.design, ends, engine.y)
        found = search(batch, regression.means.integrated, nodes, 20.0)
        extra[i] = unit * math.expm1(found[np.argmax(found[:, 0]), 2])
    return {"tau2": extra, "sigma2": ratios * (extra + known)}
