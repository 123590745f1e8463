"""A user's model of one clone, without that axis, so that it takes the draws of a fit."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from bayes_ss._arrays import Floats
from bayes_ss.graph.compat import compiler_lock, interpreted
from bayes_ss.graph.laplace.functions import substituted
from bayes_ss.spec.priors import Tensor


def without_clone_axis(built: pm.Model) -> pm.Model:
    """Register the variables again in a new model."""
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
                new = _resized(new, starts[old], axis, known=single.unobserved_RVs)
                start = None if start is None else start.squeeze(axis)
                del dims[axis]
            transform = built.rvs_to_transforms[old]
            single.register_rv(
                new, name, dims=dims or None, default_transform=transform, initval=start
            )
        has_lost_axis = new.ndim < old.ndim
        replaced[old] = pt.expand_dims(new, axis) if has_lost_axis else new
    return single


def _resized(variable: Tensor, start: Floats, axis: int, known: list[Tensor]) -> Tensor:
    """Take an axis of length 1 off a distribution, which depends on some of the `known`."""
    op = variable.owner.op
    if isinstance(op, RandomVariable) and axis < variable.ndim - op.ndim_supp:
        size = np.delete(start.shape[: variable.ndim - op.ndim_supp], axis).tolist()
        arguments = [x.take(0, axis=axis) for x in op.dist_params(variable.owner)]
        return op.make_node(op.rng_param(variable.owner), size, *arguments).outputs[variable.index]

    # Any other is wrapped whole, as a distribution of the model's variables that it depends on.
    parents = [each for each in ancestors([variable], blockers=known) if each in known]
    constants = {
        each: pt.constant(each.get_value())
        for each in ancestors([variable], blockers=known)
        if isinstance(each, TensorSharedVariable)
    }

    def given(arguments: tuple[Tensor, ...]) -> Tensor:
        stand_ins = dict(zip(parents, arguments, strict=False))  # PyMC may add the size
        return substituted(variable, stand_ins | constants)

    def axes(each: Tensor, prefix: str) -> str:
        return f"({','.join(f'{prefix}_{number}' for number in range(each.ndim))})"

    shapes = ",".join(axes(each, f"a{number}") for number, each in enumerate(parents))
    return pm.CustomDist.dist(
        *parents,
        dist=lambda *arguments: given(arguments).take(0, axis=axis),
        logp=lambda x, *arguments: pm.logp(given(arguments), pt.expand_dims(x, axis)).sum(),
        support_point=lambda *_: pt.as_tensor(start.squeeze(axis)),
        signature=f"{shapes}->{axes(variable.take(0, axis=axis), 'x')}",
    )
