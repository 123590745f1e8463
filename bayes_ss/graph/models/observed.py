"""The observed rows of a PyMC model, under any law of observation."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.observation.tweedie import draw_tweedie, log_series
from bayes_ss.spec.priors import Tensor, Values


def add_observed(
    law: Observation, values: Values, signal: Tensor, effort: Floats, **given: Any
) -> None:
    """Add `y` under a law, as PyMC's own distribution if there is one."""
    named = law._distribution(values, signal, effort, pt)
    if named is None:
        _add_own_law(law, values, signal + np.log(effort), **given)
    elif named[0] == "Tweedie":
        logp = _cloned_tweedie_logp if "clone" in given["dims"] else _tweedie_logp
        pm.CustomDist("y", *named[1].values(), logp=logp, random=_tweedie_draw, **given)
    else:
        getattr(pm, named[0])("y", **named[1], **given)


def _add_own_law(law: Observation, values: Values, log_mean: Tensor, **given: Any) -> None:
    own = law._own(values)

    def logp(y: Tensor, log_mean: Tensor, *parameters: Tensor) -> Tensor:
        return law.log_density(dict(zip(own, parameters, strict=True)), y, log_mean, pt)

    def random(log_mean: Floats, *parameters: Floats, rng: Any, size: Any) -> Floats:
        means = log_mean if size is None else np.broadcast_to(log_mean, size)
        return np.asarray(law.draw(dict(zip(own, parameters, strict=True)), means, rng), float)

    pm.CustomDist("y", log_mean, *own.values(), logp=logp, random=random, **given)


def _tweedie_logp(y: Tensor, mean: Tensor, phi: Tensor, power: Tensor) -> Tensor:
    main = y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
    return main / phi + log_series(y, phi[..., None], power[..., None], pt, pt.gammaln)


def _cloned_tweedie_logp(y: Tensor, mean: Tensor, phi: Tensor, power: Tensor) -> Tensor:
    """Sum the series, which is nearly all the work, for only one of the identical clones."""
    return _tweedie_logp(y[:1], mean, phi, power)


def _tweedie_draw(
    mean: Floats, phi: Floats, power: Floats, rng: Any = None, size: Any = None
) -> Floats:
    return draw_tweedie(mean if size is None else np.broadcast_to(mean, size), phi, power, rng)
