"""Coordinates in which NUTS moves easily. Their Jacobians leave the posterior as it is.

In logs, the two variances lie along an L-shaped ridge, and each mean narrows like a funnel as the
variances shrink. Both are straightened here, unless a prior has limits of its own. Every
coordinate is near 0 for typical data, so a chain can start there.
"""

from collections.abc import Mapping

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import log

from bayes_ss.graph.models.inputs import Inputs
from bayes_ss.graph.models.priors import Variable, add_following, default_transform, variables_of
from bayes_ss.graph.nuts.tails import as_logit, is_bounded
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import POSITIVE
from bayes_ss.spec.priors import Scales, Tensor, Values


def add_coordinates(
    model: Model, inputs: Inputs, priors: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Add the free parameters as functions of one vector. Return them with the fixed ones."""
    variables, values, scales = variables_of(model, inputs, priors), inputs.fixed(), inputs.scales()
    # With separate scalar variables PyTensor 2 builds a graph of twice the size.
    position = pm.Flat("position", shape=len(variables))
    coordinates = {name: position[i] for i, name in enumerate(variables)}
    pair, means = _variance_pair(model, variables), _anchored_means(model, variables)

    def add(name: str, value: Tensor, log_jacobian: Tensor) -> None:
        values[name] = pm.Deterministic(name, value)
        pm.Potential(f"{name}_prior", pm.logp(variables[name].prior, value) + log_jacobian)

    for name, variable in variables.items():
        if name in pair[1:] or is_bounded(variable.parameter.domain):
            coordinates[name], log_jacobian = as_logit(coordinates[name], pt)
            pm.Potential(f"{name}_tails", log_jacobian)
    for name, variable in variables.items():
        if name not in (*pair, *means):
            add(name, *_transformed(variable, coordinates[name], scales))
    if pair:
        logs = _log_variances(model, scales, values, *(coordinates[name] for name in pair))
        for name, log_variance in zip(pair, logs, strict=True):
            add(name, pt.exp(log_variance), log_variance)
    for name in means:
        anchor = variables[name].parameter.anchor
        assert anchor is not None
        centre, width = anchor(scales, values)
        add(name, centre + width * coordinates[name], pt.log(width))
    return add_following(variables, values)


def _variance_pair(model: Model, variables: Mapping[str, Variable]) -> tuple[str, ...]:
    """Return the two variances, if both are free over all positive values."""
    pair = model._process_variance, "tau2"
    free = (name in variables and isinstance(variables[name].transform, type(log)) for name in pair)
    return pair if all(free) else ()


def _anchored_means(model: Model, variables: Mapping[str, Variable]) -> tuple[str, ...]:
    """Return the means that have an anchor and are free over all values."""
    return tuple(
        name
        for name, variable in variables.items()
        if name != "a"
        and variable.transform is None
        and model._is_anchored(variable.parameter.name)
    )


def _transformed(variable: Variable, coordinate: Tensor, scales: Scales) -> tuple[Tensor, Tensor]:
    """Return the value and the log Jacobian under PyMC's usual transform, centred on the prior."""
    transform, arguments = variable.transform, variable.prior.owner.inputs
    centre = support_point(variable.prior)
    if transform is None:
        return centre + coordinate, 0.0
    if default_transform(variable.prior) is None:  # its centre may be outside the range
        centre = scales.change if variable.parameter.domain == POSITIVE else pt.constant(0.0)
    coordinate += transform.forward(centre, *arguments)
    return transform.backward(coordinate, *arguments), transform.log_jac_det(coordinate, *arguments)


def _log_variances(
    model: Model, scales: Scales, values: Values, size: Tensor, split: Tensor
) -> tuple[Tensor, Tensor]:
    """Split the size of the change between surveys, which the data tell well, into its sources."""
    one = pt.constant(1.0, dtype="float64")
    unit = dict.fromkeys(model.parameters, one) | dict(values)
    _, step = model._start_and_transition(unit, one if model._whole_steps else scales.gap, pt)
    size += pt.log(scales.change / 2)
    return size - pt.softplus(-split) - pt.log(step.noise / (1 + step.slope)), size - pt.softplus(
        split
    )
