"""The trend with no process noise, which an interval must allow for if the data cannot rule it out.

No draw of a variance lies on that edge, so the draws alone would call a constant population rising
or falling too often, and would never give it a risk of 0 or 1.
"""

from bayes_ss._errors import DataError
from bayes_ss.analysis.uncertainty.profiles import Profiler, cutoff, has_profile
from bayes_ss.engines.choice import bind
from bayes_ss.engines.search.surface import LIKELIHOODS
from bayes_ss.inference.ensemble import Ensemble, weighed_ensemble
from bayes_ss.inference.result import Fit, engine_of, kept
from bayes_ss.spec.registry import as_model


def steady_ensemble(fit: Fit, level: float) -> Ensemble | None:
    """Return the paths of a fit's trend without process noise, if that is plausible."""
    return kept(fit, f"steady at {level}", lambda: _steady_ensemble(fit, level))


def _steady_ensemble(fit: Fit, level: float) -> Ensemble | None:
    has_noisy_drift = engine_of(fit).binding.has_drift and "sigma2" in fit.model.free
    if fit.method not in LIKELIHOODS or not has_noisy_drift:
        return None
    try:
        steady = bind(as_model(fit.model, fixed={"sigma2": 0.0}), fit.data)
    except DataError:  # it has no error either
        return None
    is_plausible = fit.params["sigma2"] == 0
    if not is_plausible and has_profile(fit):
        profiler = Profiler(fit)
        is_plausible = profiler.highest - profiler.at({"sigma2": 0.0}).loglik < cutoff(level)
    return weighed_ensemble(steady) if is_plausible else None
