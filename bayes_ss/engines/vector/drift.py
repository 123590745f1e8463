"""The calibrated interval of the drift, for a trend with terms or known errors.

Its ratio is that of the process noise to all of the usual error, known or not.
"""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.search.surface import Mode
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.engines.vector.regression import Regression
from bayes_ss.kernels.vector.variance_search import search
from bayes_ss.spec.growth import ExponentialGrowth
from bayes_ss.spec.registry import is_built_in

_RATIOS = 60  # on a logarithmic grid, from a noise that the whole series barely feels
# At each ratio, tau2 is searched from these nodes, in units of this share of the data's variance.
_NODES, _HIGHEST, _UNIT = np.linspace(0, 11, 6), 20.0, 1e-4


def has_calibrated_drift(binding: VectorBinding) -> bool:
    """Tell whether a model is a trend whose only other unknowns are means and two variances."""
    is_trend = isinstance(binding.model, ExponentialGrowth) and is_built_in(binding.model)
    return is_trend and "mu" in binding.means and set(binding.shapes) <= {"sigma2", "tau2"}


def drift_interval(binding: VectorBinding, reml: Regression, best: Mode) -> DriftInterval:
    """Return the interval, given the maximum of REML."""
    draws = {
        name: np.atleast_1d(best.values[name]) for name in (*binding.shapes, *binding.constants)
    }
    if len(binding.shapes) == 2:
        draws |= _along_ratios(binding, reml, best.values)
    elif "sigma2" in binding.shapes and binding.design.error(best.values).any():
        axis = binding.axes["sigma2"]  # the error is known, so the noise sets the ratio
        nodes = axis.value(np.linspace(0, axis.high - 5, 2 * _RATIOS))
        draws["sigma2"] = np.union1d(nodes, [best.values["sigma2"]])
    solved = reml.solve(binding, draws)
    drift = list(reml.means.priors).index("mu")
    return DriftInterval(
        loglik=solved.loglik,
        trend=solved.estimates[:, drift],
        standard_error=np.sqrt(np.sum(solved.covariance_root[:, drift] ** 2, axis=1)),
        maximum=best.loglik,
        degrees_of_freedom=binding.y.size - len(binding.means),
        method="t" if solved.loglik.size == 1 else "calibrated",
    )


def _along_ratios(
    binding: VectorBinding, reml: Regression, best: dict[str, float]
) -> dict[str, Floats]:
    """Return the best variances at each of many ratios, with the estimate's own among them."""
    scales, surveys = binding.scales, binding.data.times.size
    known = float(np.median(binding.design.known_variance))
    ratios = np.r_[0, np.geomspace(0.01 / surveys**2, 1e3, _RATIOS), 1e4, 1e6] / scales.gap
    if best["tau2"] + known > 0:
        ratios = np.union1d(ratios, [best["sigma2"] / (best["tau2"] + known)])
    tau2 = np.empty(ratios.size)
    for index, ratio in enumerate(ratios):
        # Along one ratio both variances are linear in tau2, so the kernel takes them as one.
        unit = _UNIT * scales.change / (1 + ratio * scales.gap)
        ends = np.array([unit, 0.0])
        draws = binding.constants | {"tau2": ends, "sigma2": ratio * (ends + known)}
        batch = reml.means.system(binding.design, draws, binding.y)
        ends = search(batch, reml.means.integrated, _NODES, _HIGHEST, tries_edges=False)
        logliks, _, coordinates = ends.T
        tau2[index] = unit * math.expm1(coordinates[np.argmax(logliks)])
    return {"tau2": tau2, "sigma2": ratios * (tau2 + known)}
