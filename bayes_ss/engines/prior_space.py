"""Parameters from standard normal scores, under weak priors, for importance sampling.

The priors are the defaults, but with more weight on a slow return to equilibrium. Without it, a
stationary model takes a slow swing for error, and the realised trend's interval is too narrow.
"""

from collections.abc import Mapping

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.paths import Draws
from bayes_ss.spec.priors import Prior, with_converted

# The end of its prior, low or high, at which each measure of regulation is slow.
_SLOW_END = {"theta": 1, "c": -1}
_SLOW_POWER = 3  # the prior's share beyond a value, toward that end, is raised to this
_FURTHEST_SCORE = 7  # beyond which a quantile of a prior that is not normal loses its digits


def from_scores(
    binding: Binding, priors: Mapping[str, Prior], scores: Floats, known: Mapping[str, float]
) -> tuple[Draws, Floats]:
    """Return the values of each row of scores, with those known, and its log prior density.

    Each score is standard normal under the prior, or is a mean in units of its anchor, which says
    where the data put it given the other parameters. So those with anchors come last.
    """
    model = binding.model
    values = {name: np.full(len(scores), value) for name, value in known.items()}
    score_of = dict(zip(priors, scores.T, strict=True))
    log_density = np.zeros(len(scores))
    for name in sorted(priors, key=model._is_anchored):
        prior, score = priors[name], score_of[name]
        anchor = model.quantities[name].anchor
        if anchor is not None and model._is_anchored(name):
            error = binding.law._log_variance(values, 1, binding.data.abundance.mean())
            centre, width = anchor(binding.scales, {**values, "tau2": error})
            score = (centre + width * score - prior.arguments["mu"]) / prior.arguments["sigma"]
            log_density += np.log(width)
        is_usable = (prior.family == "Normal") | (np.abs(score) < _FURTHEST_SCORE)
        log_density -= np.where(is_usable, score**2 / 2, np.inf)
        if name in _SLOW_END and model._has_stationary_law:
            log_share = scipy.special.log_ndtr(_SLOW_END[name] * score)
            score = _SLOW_END[name] * scipy.special.ndtri_exp(_SLOW_POWER * log_share)
        values[prior.on or name] = prior.from_normal(score)
    values = with_converted(priors, values)
    is_finite = np.isfinite([log_density, *values.values()]).all(axis=0)
    return values, np.where(is_finite, log_density, -np.inf)
