"""A user's PyMC prior as plain numbers, so that a saved fit needs no pickle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import ancestors
from pytensor.tensor.random.op import RandomVariable

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.graph.compat import UNCOMPILED, compiler_lock
from bayes_ss.spec.priors import Tensor

# A prior's log-density is saved at these points, which fall within each usual range. They are part
# of the saved format.
_PROBES = np.array([-3.0, -0.3, 0.01, 0.3, 0.9, 3.0])


def store_prior(prior: Tensor) -> dict[str, Any]:
    """Describe a distribution. One that is built from others gets no family, only a name."""
    op = prior.owner.op
    family = _family_of(prior)
    if family is None or _has_random_arguments(prior):
        return {"family": None, "name": str(op.name)}
    arguments = [float(argument.eval(mode=UNCOMPILED)) for argument in op.dist_params(prior.owner)]
    return {"family": family, "arguments": arguments, "logp": _logp_at_probes(prior).tolist()}


def restore_prior(name: str, stored: Mapping[str, Any]) -> Tensor:
    """Rebuild it, and check that this version of PyMC reads its arguments in the same way."""
    family = vars(pm.distributions.continuous).get(stored.get("family") or "")
    if family is not None and hasattr(family, "rv_op"):
        # The base class takes the arguments as they are stored. A family's own may convert them.
        prior = pm.Distribution.dist.__func__(family, list(np.array(stored["arguments"])))
        if np.allclose(_logp_at_probes(prior), stored["logp"], equal_nan=True):
            return prior
    raise DataError(
        f"This needs the prior of {name}, which a saved fit cannot rebuild. Fit again with it."
    )


def _family_of(prior: Tensor) -> str | None:
    """Return the name of its class among PyMC's continuous distributions, if it is one of them."""
    for name, family in vars(pm.distributions.continuous).items():
        if getattr(family, "rv_type", None) is type(prior.owner.op):
            return name
    return None


def _has_random_arguments(prior: Tensor) -> bool:
    return any(
        variable.owner and isinstance(variable.owner.op, RandomVariable)
        for variable in ancestors(prior.owner.inputs)
    )


def _logp_at_probes(prior: Tensor) -> Floats:
    with compiler_lock, np.errstate(all="ignore"):
        return pm.logp(prior, _PROBES).eval(mode=UNCOMPILED)
