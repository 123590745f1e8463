"""The parameters of a PyMC model, under default, flat or the user's priors."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.transforms import Interval, Transform, log
from pymc.pytensorf import replace_rng_nodes
from pytensor.graph import Constant, graph_inputs
from pytensor.graph.basic import clone_get_equiv
from pytensor.tensor.random.op import RNGConsumerOp

from bayes_ss._errors import DataError, check_choice
from bayes_ss.graph.compat import UNCOMPILED, compiler_lock
from bayes_ss.graph.models.inputs import Inputs
from bayes_ss.graph.models.stored_priors import restore_prior
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import NEGATIVE, POSITIVE, REAL, Domain, Parameter
from bayes_ss.spec.priors import Priors, Tensor, Values
from bayes_ss.spec.sites.model import Spatial, for_each_stratum


def check_priors(model: Model, priors: Priors) -> dict[str, Any]:
    """Return the priors that replace defaults, by parameter: each a distribution or "flat"."""
    if priors is None:
        return {}
    if isinstance(priors, str):
        check_choice("set of priors", priors, ["flat"])
        return dict.fromkeys(model.free, "flat")
    if isinstance(model, Spatial):
        priors = for_each_stratum(model, priors)
    # The priors of a saved fit arrive as the mappings that `store_prior` made.
    restored = {
        name: restore_prior(name, prior) if isinstance(prior, Mapping) else prior
        for name, prior in priors.items()
    }
    for name, prior in restored.items():
        check_choice(f"free parameter of {model.name}", name, model.free)
        is_flat = isinstance(prior, str) and prior == "flat"
        if not is_flat and not _is_scalar_distribution(prior):
            raise DataError(
                f"The prior of {name} must be 'flat' or a scalar PyMC distribution made with "
                ".dist(), such as pm.Gamma.dist(2, 10)."
            )
    return restored


class Variable(NamedTuple):
    """A parameter's prior, which may be on another quantity that `convert` turns into it."""

    parameter: Parameter
    prior: Tensor  # a PyMC distribution that is in no model yet
    convert: Callable[[Values], Tensor] | None = None

    @property
    def is_cut_off(self) -> bool:
        """Whether the prior covers all real numbers, and the parameter's range does not."""
        if self.convert is not None or self.parameter.domain == REAL:
            return False
        return _default_transform(self.prior) is None

    @property
    def transform(self) -> Transform | None:
        """The map to all real numbers: PyMC's usual one, or that of the range if it cuts off."""
        if not self.is_cut_off:
            return _default_transform(self.prior)
        domain = self.parameter.domain
        if domain == POSITIVE:
            return log
        if domain == NEGATIVE:
            return Interval(None, 0.0)
        return Interval(domain.low, domain.high)


def variables_of(
    model: Model, inputs: Inputs, priors: Mapping[str, Any], skip: Collection[str] = ()
) -> dict[str, Variable]:
    """Return a variable for each free parameter, by the name of what its prior is on."""
    variables = {}
    for name in model.free:
        if name in skip:
            continue
        parameter = model.quantities[name]
        if name in priors:
            variables[name] = _with_users_prior(parameter, priors[name])
        else:
            assert parameter.prior is not None
            default = parameter.prior(inputs.scales())
            distribution = getattr(pm, default.family).dist(**default.arguments)
            variables[default.on or name] = Variable(parameter, distribution, default.convert)
    return variables


def add_parameters(
    model: Model, inputs: Inputs, priors: Mapping[str, Any], skip: Collection[str] = ()
) -> dict[str, Tensor]:
    """Add each free parameter but those to skip. Return them with the fixed ones."""
    variables = variables_of(model, inputs, priors, skip)
    values = inputs.fixed()
    for name, variable in variables.items():
        options = {}
        if variable.is_cut_off:  # PyMC would start at the prior's centre, which may be outside
            start = _start_inside(variable.parameter.domain, inputs)
            options = {"default_transform": variable.transform, "initval": start}
        values[name] = pm.modelcontext(None).register_rv(variable.prior, name, **options)
    return add_converted(variables, values)


def add_converted(variables: Mapping[str, Variable], values: Values) -> dict[str, Tensor]:
    """Add the parameters whose prior is on another quantity. Return them with the other values."""
    values = dict(values)
    # Later parameters first: a growth rate follows from the density dependence after it.
    for variable in reversed(list(variables.values())):
        if variable.convert is not None:
            name = variable.parameter.name
            values[name] = pm.Deterministic(name, variable.convert(values))
    return values


class PriorDensity:
    """A user's prior as a function of numbers. It is so small that compiling would not pay.

    Attributes
    ----------
    support : Domain
        The part of the parameter's range that the prior allows.
    typical : float
        The point at which PyMC would start it.
    """

    def __init__(self, parameter: Parameter, prior: Tensor) -> None:
        variable = _with_users_prior(parameter, prior)
        value = pt.dscalar()
        logp = pm.logp(variable.prior, value)
        derivative = pt.grad(logp, value, disconnected_inputs="ignore")
        with compiler_lock:
            self._logp = pytensor.function(
                [value], [logp, derivative], mode=UNCOMPILED, on_unused_input="ignore"
            )
        # The ends of the support are where the transform sends the two infinities.
        ends = pt.as_tensor(np.array([-np.inf, np.inf]))
        if (transform := variable.transform) is not None:
            ends = transform.backward(ends, *variable.prior.owner.inputs)
        with compiler_lock, np.errstate(all="ignore"):
            ends = np.clip(np.sort(ends.eval(mode=UNCOMPILED)), *parameter.domain)
            self.typical = float(support_point(variable.prior).eval(mode=UNCOMPILED))
        self.support = Domain(*ends.tolist())

    def at(self, value: Tensor) -> Tensor:
        """Return the log-density, carrying through any derivatives of `complex_step`."""
        logp, derivative = self._logp(float(np.ravel(value)[0].real))
        if np.iscomplexobj(value):
            return logp + 1j * derivative * value.imag
        return logp


def prior_densities(model: Model, priors: Priors) -> dict[str, PriorDensity]:
    """Return the density of each prior that replaces a default."""
    return {
        name: PriorDensity(model.quantities[name], prior)
        for name, prior in check_priors(model, priors).items()
    }


def _is_scalar_distribution(prior: Any) -> bool:
    owner = getattr(prior, "owner", None)
    return isinstance(getattr(owner, "op", None), RNGConsumerOp) and prior.ndim == 0


def _default_transform(distribution: Tensor) -> Transform | None:
    """Return the transform that PyMC would use, which tells the distribution's support."""
    copy = distribution.owner.clone().outputs[distribution.index]  # registering gives it a name
    scratch = pm.Model(model=None)
    return scratch.rvs_to_transforms[scratch.register_rv(copy, "prior")]


def _start_inside(domain: Domain, inputs: Inputs) -> float:
    """Return a value within a range, of the size that the data suggest."""
    if domain == POSITIVE:  # a variance
        return inputs.numbers["data_change"]
    if domain == NEGATIVE:  # density dependence, per animal
        return -math.exp(-inputs.numbers["data_centre"])
    return 0.0


def _with_users_prior(parameter: Parameter, prior: Any) -> Variable:
    """Return the variable of a parameter under "flat", or under a user's distribution."""
    if isinstance(prior, str):
        return Variable(parameter, _flat_over(parameter.domain))
    # One distribution may serve several parameters and several models, so each gets a copy.
    roots = [root for root in graph_inputs([prior]) if not isinstance(root, Constant)]
    copy = clone_get_equiv(roots, [prior], copy_inputs=False, copy_orphans=False)[prior]
    return Variable(parameter, replace_rng_nodes([copy])[0])


def _flat_over(domain: Domain) -> Tensor:
    if domain == POSITIVE:
        return pm.HalfFlat.dist()
    if domain in (REAL, NEGATIVE):  # `Variable.transform` cuts off the positive half
        return pm.Flat.dist()
    return pm.Uniform.dist(domain.low, domain.high)
