"""A user's PyMC prior as plain numbers, so that a saved fit needs no pickle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import ancestors
from pytensor.tensor.random.op import RandomVariable

from bayes_ss._errors import DataError
from bayes_ss.graph.compat import compiler_lock

_PROBES = np.array([-3.0, -0.3, 0.01, 0.3, 0.9, 3.0])


def store_prior(prior: Any) -> dict[str, Any]:
    """Describe a distribution. One that is built from others gets no family, only a name."""
    op, families = prior.owner.op, vars(pm.distributions.continuous).items()
    family = next(
        (name for name, each in families if getattr(each, "rv_type", 0) is type(op)), None
    )
    parts = [
        x
        for x in ancestors(prior.owner.inputs)
        if x.owner and isinstance(x.owner.op, RandomVariable)
    ]
    if family is None or parts:
        return {"family": None, "name": str(op.name)}
    arguments = [float(each.eval(mode="FAST_COMPILE")) for each in op.dist_params(prior.owner)]
    return {"family": family, "arguments": arguments, "logp": _probed(prior).tolist()}


def restore_prior(name: str, stored: Mapping[str, Any]) -> Any:
    """Rebuild it, and check that this version of PyMC reads its arguments in the same way."""
    family = vars(pm.distributions.continuous).get(stored.get("family") or "")
    if family is not None and hasattr(family, "rv_op"):
        # The base class takes the arguments as they are stored. A family's own may convert them.
        prior = pm.Distribution.dist.__func__(family, list(np.array(stored["arguments"])))
        if np.allclose(_probed(prior), stored["logp"], equal_nan=True):
            return prior
    raise DataError(
        f"This needs the prior of {name}, which a saved fit cannot rebuild. Fit again with it."
    )


def _probed(prior: Any) -> Any:
    with compiler_lock, np.errstate(all="ignore"):
        return pm.logp(prior, _PROBES).eval(mode="FAST_COMPILE")
