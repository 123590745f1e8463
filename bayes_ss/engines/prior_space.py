"""Parameters from standard normal scores, under weak priors, for importance sampling.

The priors are the defaults, but with more weight on a slow return to equilibrium. Without it, a
stationary model takes a slow swing for error, and the realised trend's interval is too narrow.
"""

from collections.abc import Mapping

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.engines.base import Engine
from bayes_ss.engines.paths import Draws
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Prior, with_converted

# The end of its prior, low or high, at which each measure of regulation is slow.
_SLOW_END = {"theta": 1, "c": -1}


def from_scores(
    engine: Engine, priors: Mapping[str, Prior], scores: Floats, given: Mapping[str, float]
) -> tuple[Draws, Floats]:
    """Return the values of each row of scores, with those given, and its log prior density.

    Each score is standard normal under the prior, or is a mean in units of its anchor.
    """
    model, size = engine.model, len(scores)
    values = {name: np.full(size, value) for name, value in given.items()}
    columns, logs = dict(zip(priors, scores.T, strict=True)), np.zeros(size)
    for name in sorted(priors, key=model._is_anchored):
        prior, score, anchor = priors[name], columns[name], model.quantities[name].anchor
        if anchor is not None and model._is_anchored(name):
            error = observer(model)._log_variance(values, 1, engine.data.abundance.mean())
            centre, width = anchor(engine.scales, {**values, "tau2": error})
            score = (centre + width * score - prior.arguments["mu"]) / prior.arguments["sigma"]
            logs += np.log(width)
        logs -= np.where((prior.family == "Normal") | (np.abs(score) < 7), score**2 / 2, np.inf)
        if name in _SLOW_END and model._has_stationary_law:  # cube the share beyond that end
            logs_beyond = scipy.special.log_ndtr(_SLOW_END[name] * score)
            score = _SLOW_END[name] * scipy.special.ndtri_exp(3 * logs_beyond)
        values[prior.on or name] = prior.from_normal(score)
    values = with_converted(priors, values)
    return values, np.where(np.isfinite([logs, *values.values()]).all(axis=0), logs, -np.inf)
