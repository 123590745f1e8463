"""Record the parameters of a model and their default priors on a tape.

A prior may be `on` another quantity than its parameter. That quantity is then the one that has the
coordinate, and the parameter follows from it.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayes_ss.graph.nuts.coordinates import Mapped
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Prior, Tensor, Values, with_converted
from bayes_ss.spec.tracing import Recorder, softplus

# Gives the centre and width of a mean's posterior, roughly, from the values recorded before it.
Anchor = Callable[[Values], tuple[Tensor, Tensor]]


class TracedParameters(NamedTuple):
    """The parameters as functions of their coordinates."""

    values: dict[str, Tensor]  # with the fixed ones, and whatever the priors are on
    log_prior: Tensor  # of the coordinates, so with the log Jacobian


def traced_parameters(
    recorder: Recorder,
    priors: Mapping[str, Prior],
    constants: Values,
    anchors: Mapping[str, Anchor],
) -> TracedParameters:
    """Add an input for each prior, in order, and map it by PyMC's usual transform or its anchor.

    The anchored means, whose priors are normal, are mapped last and in the order of `anchors`.
    """
    coordinates = {name: recorder.input() for name in priors}
    unanchored = [name for name in priors if name not in anchors]
    values = dict(constants)
    log_prior = 0.0
    for name in [*unanchored, *anchors]:
        prior = priors[name]
        if name in anchors:
            centre, width = anchors[name](values)
            mapped = anchored(centre, width, coordinates[name])
        else:
            mapped = constrained(prior, coordinates[name])
        values[prior.on or name] = mapped.value
        log_prior += prior.log_density(mapped.value) + mapped.log_jacobian
    return TracedParameters(with_converted(priors, values), log_prior)


def sampled_names(model: Model, priors: Mapping[str, Prior]) -> list[str]:
    """Return the free parameters, and then whatever else their priors are on."""
    others = [prior.on for prior in priors.values() if prior.on]
    return list(dict.fromkeys([*model.free, *others]))


def constrained(prior: Prior, coordinate: Tensor) -> Mapped:
    """Map a coordinate onto the support of a prior, by PyMC's usual transform."""
    if prior.family == "Normal":
        return Mapped(value=coordinate, log_jacobian=0.0)
    if prior.family == "Uniform":
        low, high = prior.arguments["lower"], prior.arguments["upper"]
        # For s = expit(u): ln s = u - softplus(u), and ln(1 - s) = -softplus(u).
        log_normaliser = softplus(coordinate)
        return Mapped(
            value=low + (high - low) * np.exp(coordinate - log_normaliser),
            log_jacobian=math.log(high - low) + coordinate - 2 * log_normaliser,
        )
    return Mapped(value=np.exp(coordinate), log_jacobian=coordinate)


def anchored(centre: Tensor, width: Tensor, coordinate: Tensor) -> Mapped:
    """Map a coordinate to a mean that is so many widths from its anchor."""
    return Mapped(value=centre + width * coordinate, log_jacobian=np.log(width))


def prior_centre(prior: Prior) -> float:
    """Return the coordinate, under `constrained`, of the point at which PyMC starts a prior."""
    arguments = prior.arguments
    if prior.family == "Exponential":
        return -math.log(arguments["lam"])
    if prior.family == "HalfNormal":
        return math.log(arguments["sigma"])
    if prior.family == "LogNormal":
        return arguments["mu"] + arguments["sigma"] ** 2 / 2
    if prior.family == "Normal":
        return arguments["mu"]
    return 0.0  # the middle of a bounded range
