"""Draws of the parameters from their priors."""

import numpy as np

from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Draws
from bayes_ss.spec.priors import Priors, with_converted

_DRAWS = 2000


def draw_priors(engine: Engine, priors: Priors, seed: int) -> Draws:
    """Draw each free parameter whose prior is proper. Default priors need no PyMC."""
    defaults = engine.binding.priors
    if priors or engine.marginal is None or set(defaults) != set(engine.model.free):
        from bayes_ss.graph.models.scalar import prior_draws

        return prior_draws(engine.pymc_model(engine.forms[0], priors, 1), engine.variables(), seed)
    rng = np.random.default_rng(seed)
    drawn = {
        prior.on or name: prior.from_normal(rng.standard_normal(_DRAWS))
        for name, prior in defaults.items()
    }
    with np.errstate(over="ignore"):  # in the far tail of an exponent
        values = with_converted(defaults, engine.binding.constants | drawn)
    return {name: values[name] for name in engine.model.free}
