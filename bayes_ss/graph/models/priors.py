"""The parameters of a PyMC model, under default, flat or the user's priors."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import Interval, log
from pymc.pytensorf import replace_rng_nodes
from pytensor.graph import Constant, graph_inputs
from pytensor.graph.basic import clone_get_equiv
from pytensor.tensor.random.op import RNGConsumerOp

from bayes_ss._errors import DataError, check_choice
from bayes_ss.graph.compat import compiler_lock
from bayes_ss.graph.models.inputs import Inputs
from bayes_ss.graph.models.stored_priors import restore_prior
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import NEGATIVE, POSITIVE, REAL, Domain, Parameter
from bayes_ss.spec.priors import Priors, Tensor, Values
from bayes_ss.spec.sites.model import Spatial, for_each_stratum


def check_priors(model: Model, priors: Priors) -> dict[str, Any]:
    """Return the priors that replace defaults, by parameter."""
    if priors is None or isinstance(priors, str):
        if priors is not None:
            check_choice("set of priors", priors, ["flat"])
        return dict.fromkeys(model.free if priors else (), "flat")
    priors = for_each_stratum(model, priors) if isinstance(model, Spatial) else priors
    priors = {n: restore_prior(n, x) if isinstance(x, Mapping) else x for n, x in priors.items()}
    for name, prior in priors.items():
        check_choice(f"free parameter of {model.name}", name, model.free)
        is_distribution = isinstance(
            getattr(getattr(prior, "owner", None), "op", None), RNGConsumerOp
        )
        if not (isinstance(prior, str) and prior == "flat") and not (
            is_distribution and prior.ndim == 0
        ):
            raise DataError(
                f"The prior of {name} must be 'flat' or a scalar PyMC distribution made with "
                ".dist(), such as pm.Gamma.dist(2, 10)."
            )
    return dict(priors)


class Variable(NamedTuple):
    """A parameter's prior, which may be on another quantity that `convert` turns into it."""

    parameter: Parameter
    prior: Any
    convert: Callable[[Values], Any] | None = None

    @property
    def transform(self) -> Any:
        """The map to all real numbers. It cuts off a prior that reaches outside the range."""
        transform, domain = default_transform(self.prior), self.parameter.domain
        if transform is not None or domain == REAL or self.convert is not None:
            return transform
        if domain == POSITIVE:
            return log
        return Interval(None, 0.0) if domain == NEGATIVE else Interval(*domain)


def default_transform(distribution: Any) -> Any:
    """Return the transform that PyMC would use, which tells the distribution's support."""
    copy = distribution.owner.clone().outputs[distribution.index]  # registering gives it a name
    scratch = pm.Model(model=None)
    return scratch.rvs_to_transforms[scratch.register_rv(copy, "prior")]


def variables_of(
    model: Model, inputs: Inputs, priors: Mapping[str, Any], skip: Collection[str] = ()
) -> dict[str, Variable]:
    """Return a variable for each free parameter, by the name of what its prior is on."""
    variables = {}
    for name in (name for name in model.free if name not in skip):
        parameter = model.quantities[name]
        if name in priors:
            variables[name] = Variable(parameter, _own_copy(parameter, priors[name]))
        else:
            assert parameter.prior is not None
            prior = parameter.prior(inputs.scales())
            distribution = getattr(pm, prior.family).dist(**prior.arguments)
            variables[prior.on or name] = Variable(parameter, distribution, prior.convert)
    return variables


def add_parameters(
    model: Model, inputs: Inputs, priors: Mapping[str, Any], skip: Collection[str] = ()
) -> dict[str, Any]:
    """Add each free parameter to the current PyMC model. Return them with the fixed ones."""
    variables, values = variables_of(model, inputs, priors, skip), inputs.fixed()
    for name, variable in variables.items():
        options = {}
        if variable.transform is not None and default_transform(variable.prior) is None:
            starts = {
                POSITIVE: inputs.numbers["data_change"],
                NEGATIVE: -math.exp(-inputs.numbers["data_centre"]),
            }
            inside = starts.get(variable.parameter.domain, 0.0)
            options = {"default_transform": variable.transform, "initval": inside}
        values[name] = pm.modelcontext(None).register_rv(variable.prior, name, **options)
    return add_following(variables, values)


def add_following(variables: Mapping[str, Variable], values: dict[str, Any]) -> dict[str, Any]:
    """Add the parameters whose prior was put on another quantity."""
    # Later parameters first: a growth rate follows from the density dependence after it.
    for parameter, _, convert in reversed(list(variables.values())):
        if convert is not None:
            values[parameter.name] = pm.Deterministic(parameter.name, convert(values))
    return values


class PriorDensity:
    """A user's prior as a function of numbers. It is so small that compiling would not pay."""

    def __init__(self, parameter: Parameter, prior: Tensor) -> None:
        variable, value = Variable(parameter, _own_copy(parameter, prior)), pt.dscalar()
        logp, transform = pm.logp(variable.prior, value), variable.transform
        slope = pt.grad(logp, value, disconnected_inputs="ignore")
        with compiler_lock:
            self._logp = pytensor.function(
                [value], [logp, slope], "FAST_COMPILE", on_unused_input="ignore"
            )
        ends = pt.as_tensor(np.array([-np.inf, np.inf]))
        if transform is not None:
            ends = transform.backward(ends, *variable.prior.owner.inputs)
        with compiler_lock, np.errstate(all="ignore"):
            ends = np.clip(np.sort(ends.eval(mode="FAST_COMPILE")), *parameter.domain)
            self.typical = float(support_point(variable.prior).eval(mode="FAST_COMPILE"))
        self.support = Domain(*ends.tolist())

    def at(self, value: Tensor) -> Tensor:
        """Return the log-density, carrying through any derivatives of `complex_step`."""
        logp, slope = self._logp(float(np.ravel(value)[0].real))
        return logp + 1j * slope * value.imag if np.iscomplexobj(value) else logp


def prior_densities(model: Model, priors: Priors) -> dict[str, PriorDensity]:
    """Return the density of each prior that replaces a default."""
    own = check_priors(model, priors)
    return {name: PriorDensity(model.quantities[name], prior) for name, prior in own.items()}


def _own_copy(parameter: Parameter, prior: Any) -> Any:
    """Copy a user's distribution, which may serve several parameters and several models."""
    if isinstance(prior, str):
        if parameter.domain in (REAL, POSITIVE, NEGATIVE):
            return pm.HalfFlat.dist() if parameter.domain == POSITIVE else pm.Flat.dist()
        return pm.Uniform.dist(*parameter.domain)
    roots = [root for root in graph_inputs([prior]) if not isinstance(root, Constant)]
    copy = clone_get_equiv(roots, [prior], copy_inputs=False, copy_orphans=False)[prior]
    return replace_rng_nodes([copy])[0]
