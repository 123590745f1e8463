"""Parameters from standard normal scores, under weak priors, for importance sampling.

The priors are the defaults, but flat near 0 in each standard deviation and not in its square. That
brings the coverage of intervals nearer to their level when one variance is small.
"""

from collections.abc import Mapping

import numpy as np

from bayes_ss.engines.base import Engine
from bayes_ss.engines.paths import Draws
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.model import observer
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Prior, with_converted

_VARIANCES = ("sigma2", "beta2", "tau2", "omega2", "dispersion", "sigma2_trend", "sigma2_level")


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
            error = observer(model).log_variance(values, 1, engine.data.abundance.mean())
            centre, width = anchor(engine.scales, {**values, "tau2": error})
            score = (centre + width * score - prior.arguments["mu"]) / prior.arguments["sigma"]
            logs += np.log(width)
        logs -= np.where((prior.family == "Normal") | (np.abs(score) < 7), score**2 / 2, np.inf)
        if variable_name(name) in _VARIANCES:  # the same mean, with a half-normal root
            root = Prior("HalfNormal", {"sigma": prior.arguments["lam"] ** -0.5})
            values[name] = root.from_normal(score) ** 2
        else:
            values[prior.on or name] = prior.from_normal(score)
    values = with_converted(priors, values)
    return values, np.where(np.isfinite([logs, *values.values()]).all(axis=0), logs, -np.inf)
