"""The parameters of one population's marginal, in coordinates in which NUTS moves easily.

In logs, the two variances lie along an L-shaped ridge, and each mean narrows like a funnel as the
variances shrink. Both are straightened here, unless a prior has limits of its own. Every
coordinate is near 0 for typical data, so a chain can start there.

`graph.nuts.coordinates` has the equations, and `graph.nuts.traced_scalar` the recorded twin.
"""

from collections.abc import Mapping

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import log

from bayes_ss.graph.models.inputs import Inputs
from bayes_ss.graph.models.priors import Variable, add_converted, variables_of
from bayes_ss.graph.nuts.coordinates import Mapped, is_bounded, stretched_logit
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import POSITIVE
from bayes_ss.spec.priors import Scales, Tensor, Values


def add_coordinates(
    model: Model, inputs: Inputs, priors: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """Add the free parameters as functions of one vector. Return them with the fixed ones."""
    variables = variables_of(model, inputs, priors)
    values = inputs.fixed()
    scales = inputs.scales()
    # With separate scalar variables PyTensor 2 builds a graph of twice the size.
    position = pm.Flat("position", shape=len(variables))
    coordinates = {name: position[i] for i, name in enumerate(variables)}
    pair = _variance_pair(model, variables)
    anchored_means = _anchored_means(model, variables)

    def add(name: str, mapped: Mapped) -> None:
        values[name] = pm.Deterministic(name, mapped.value)
        log_prior = pm.logp(variables[name].prior, mapped.value)
        pm.Potential(f"{name}_prior", log_prior + mapped.log_jacobian)

    # 1. Draw in the tails of every logit. The pair keeps its split under the name of tau2.
    for name, variable in variables.items():
        if is_bounded(variable.parameter.domain) or (pair and name == "tau2"):
            coordinates[name], log_jacobian = stretched_logit(coordinates[name], pt)
            pm.Potential(f"{name}_tails", log_jacobian)

    # 2. The parameters that depend on no other, about the centres of their priors.
    for name, variable in variables.items():
        if name not in pair and name not in anchored_means:
            add(name, _constrained(variable, coordinates[name], scales))

    # 3. The two variances, which need the memory of the process.
    if pair:
        log_variances = _log_variances(
            model,
            scales,
            values,
            size=coordinates[model._process_variance],
            split=coordinates["tau2"],
        )
        for name, log_variance in log_variances.items():
            add(name, Mapped(value=pt.exp(log_variance), log_jacobian=log_variance))

    # 4. The means, whose anchors need the variances.
    for name in anchored_means:
        anchor = variables[name].parameter.anchor
        assert anchor is not None
        centre, width = anchor(scales, values)
        add(name, Mapped(value=centre + width * coordinates[name], log_jacobian=pt.log(width)))
    return add_converted(variables, values)


def _variance_pair(model: Model, variables: Mapping[str, Variable]) -> tuple[str, ...]:
    """Return the two variances if both are free over all positive values, and otherwise none."""
    pair = model._process_variance, "tau2"
    for name in pair:
        if name not in variables or not isinstance(variables[name].transform, type(log)):
            return ()
    return pair


def _anchored_means(model: Model, variables: Mapping[str, Variable]) -> list[str]:
    """Return the means that have an anchor and are free over all values."""
    return [
        name
        for name, variable in variables.items()
        if name != "a"  # its anchor is for the equilibrium, which only its default prior is on
        and variable.transform is None
        and model._is_anchored(variable.parameter.name)
    ]


def _constrained(variable: Variable, coordinate: Tensor, scales: Scales) -> Mapped:
    """Map a coordinate by the variable's transform, so that 0 gives the centre of its prior."""
    transform = variable.transform
    centre = support_point(variable.prior)
    if transform is None:
        return Mapped(value=centre + coordinate, log_jacobian=0.0)
    if variable.is_cut_off:  # its centre may be outside the range
        centre = scales.change if variable.parameter.domain == POSITIVE else pt.constant(0.0)
    arguments = variable.prior.owner.inputs
    unconstrained = coordinate + transform.forward(centre, *arguments)
    return Mapped(
        value=transform.backward(unconstrained, *arguments),
        log_jacobian=transform.log_jac_det(unconstrained, *arguments),
    )


def _log_variances(
    model: Model, scales: Scales, values: Values, size: Tensor, split: Tensor
) -> dict[str, Tensor]:
    """Split the size of the change between surveys, which the data tell well, into its sources."""
    one = pt.constant(1.0, dtype="float64")
    with_unit_variance = {**dict.fromkeys(model.parameters, one), **values}
    usual_gap = one if model._whole_steps else scales.gap
    _, step = model._start_and_transition(with_unit_variance, usual_gap, pt)
    log_total = size + pt.log(scales.change / 2)
    log_process = log_total - pt.softplus(-split) - pt.log(step.noise / (1 + step.slope))
    log_error = log_total - pt.softplus(split)
    return {model._process_variance: log_process, "tau2": log_error}
