"""The observed rows of a PyMC model, under any law of observation."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.observation.tweedie import draw_tweedie, log_series
from bayes_ss.spec.priors import Tensor, Values

Size = tuple[int, ...] | None  # of a draw that PyMC asks for. None is that of the arguments


def add_observed(
    law: Observation, values: Values, y: Floats, signal: Tensor, effort: Floats, axis: CloneAxis
) -> None:
    """Add the rows `y`, repeated for each clone, as PyMC's own distribution if there is one.

    `signal` is the log of what each row would be per unit of effort, without error. It is
    (row,) or (clone, row).
    """
    data = {"observed": np.tile(y, (*axis.shape, 1)), "dims": (*axis.dims, "observation")}
    distribution = law._distribution(values, signal, effort, pt)
    if distribution is None:
        _add_from_log_density(law, values, signal + np.log(effort), data)
        return
    family, arguments = distribution
    if family == "Tweedie":  # which PyMC lacks
        logp = _cloned_tweedie_logp if axis.exists else _tweedie_logp
        pm.CustomDist("y", *arguments.values(), logp=logp, random=_tweedie_draw, **data)
    else:
        getattr(pm, family)("y", **arguments, **data)


def _add_from_log_density(
    law: Observation, values: Values, log_mean: Tensor, data: dict[str, Any]
) -> None:
    """Make a distribution of a law's `log_density` and `draw`, as for one that a user wrote."""
    law_values = law._own(values)

    def by_name(parameters: tuple[Tensor, ...]) -> Values:
        return dict(zip(law_values, parameters, strict=True))

    def logp(y: Tensor, log_mean: Tensor, *parameters: Tensor) -> Tensor:
        return law.log_density(by_name(parameters), y, log_mean, pt)

    def draw(log_mean: Floats, *parameters: Floats, rng: np.random.Generator, size: Size) -> Floats:
        return np.asarray(law.draw(by_name(parameters), _of_size(log_mean, size), rng), float)

    pm.CustomDist("y", log_mean, *law_values.values(), logp=logp, random=draw, **data)


def _tweedie_logp(y: Tensor, mean: Tensor, phi: Tensor, power: Tensor) -> Tensor:
    """Return ``[y m^(1-p) / (1-p) - m^(2-p) / (2-p)] / phi``, plus a series that lacks the mean."""
    exponent = y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
    return exponent / phi + log_series(y, phi[..., None], power[..., None], pt, pt.gammaln)


def _cloned_tweedie_logp(y: Tensor, mean: Tensor, phi: Tensor, power: Tensor) -> Tensor:
    """Sum the series, which is nearly all the work, for only one of the identical clones."""
    return _tweedie_logp(y[:1], mean, phi, power)


def _tweedie_draw(
    mean: Floats, phi: Floats, power: Floats, *, rng: np.random.Generator, size: Size
) -> Floats:
    return draw_tweedie(_of_size(mean, size), phi, power, rng)


def _of_size(array: Floats, size: Size) -> Floats:
    return array if size is None else np.broadcast_to(array, size)
