"""A user's model of one clone, without that axis, so that it takes the draws of a fit."""

from contextlib import suppress

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor.random.op import RandomVariable

from bayes_ss.graph.compat import compiler_lock, interpreted
from bayes_ss.graph.laplace.functions import substituted
from bayes_ss.spec.priors import Tensor


def without_clone_axis(built: pm.Model) -> pm.Model:
    """Register the variables again in a new model. Return the old if PyMC cannot resize one."""
    dims_of = built.named_vars_to_dims
    if not any("clone" in dims for dims in dims_of.values()):
        return built
    with compiler_lock:
        point = built.initial_point(random_seed=0)
        values = interpreted(built, built.replace_rvs_by_values(built.free_RVs))(point)
    starts = dict(zip(built.free_RVs, values, strict=True))

    single = pm.Model(check_bounds=built.check_bounds, model=None)
    for name, length in built.dim_lengths.items():
        single.add_coord(name, built.coords[name], length=length)
    replaced: dict[Tensor, Tensor] = {}
    for name, old in built.named_vars.items():  # in the order in which they were made
        new = substituted(old, replaced)
        dims = list(dims_of.get(name, ()))
        axis = dims.index("clone") if "clone" in dims else None
        if old in built.data_vars:
            single.register_data_var(new, dims=dims or None)
            continue
        if old in built.observed_RVs:
            single.register_rv(new, name, observed=built.rvs_to_values[old], dims=dims or None)
        elif old in built.potentials:
            pm.Potential(name, new, model=single)
        elif old in built.deterministics:
            if axis is not None:
                new = new.take(0, axis=axis)
                del dims[axis]
            new = pm.Deterministic(name, new, model=single, dims=dims or None)
        else:
            start = None if built.rvs_to_initial_values[old] is None else starts[old]
            if axis is not None:
                if (new := _resized(new, starts[old].shape, axis)) is None:
                    return built
                start = None if start is None else start.squeeze(axis)
                del dims[axis]
            transform = built.rvs_to_transforms[old]
            single.register_rv(
                new, name, dims=dims or None, default_transform=transform, initval=start
            )
        has_lost_axis = new.ndim < old.ndim
        replaced[old] = pt.expand_dims(new, axis) if has_lost_axis else new
    return single


def _resized(variable: Tensor, shape: tuple[int, ...], axis: int) -> Tensor | None:
    """Take an axis of length 1 off a distribution, and off those of its arguments that have it."""
    op = variable.owner.op
    batch = shape[: variable.ndim - getattr(op, "ndim_supp", variable.ndim)]
    size = batch[:axis] + batch[axis + 1 :]
    if axis >= len(batch):
        return None
    if isinstance(op, RandomVariable):
        arguments = [x.take(0, axis=axis) for x in op.dist_params(variable.owner)]
        rng = op.rng_param(variable.owner)
        return op.make_node(rng, size, *arguments).outputs[variable.index]
    with suppress(NotImplementedError, ValueError):
        resized = change_dist_size(variable, size)
        return resized if resized.ndim < variable.ndim else None
    return None
