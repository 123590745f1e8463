"""The process of `spec.nonlinear`, in PyMC. The states themselves are the variables.

Where R animals are removed, the variable is the log of those that are left, u, and the state is
X = ln(exp(u) + R). So no value of it has more animals removed than there were.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.graph.models.vector import add_rows
from bayes_ss.spec.nonlinear import dot, step_law
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.series import rough_log_abundance
from bayes_ss.spec.system import Design, lower_root
from bayes_ss.spec.transitions import Matrix, Vector

_LEAST_SHARE_LEFT = 0.1  # of a count, at the point where a search or a chain starts


def add_nonlinear(
    design: Design, y: Floats, values: Values, clones: int, is_start_random: bool, for_nuts: bool
) -> None:
    """Add any walks, the states `X` and `other_states`, and the rows `y`."""
    axis = CloneAxis(clones)
    values = {**design.model._convert(values, pt), **values}
    walks = {
        each.walk_key: _add_walk(
            design, each.walk_key, values[each.coefficients[0].name], axis, for_nuts
        )
        for each in design.walks
    }
    mean, covariance = design.start(values, pt)
    first = 0 if is_start_random else 1
    removed = np.r_[design.removals, 0.0]

    guess = np.zeros((len(mean), clones, design.times.size))
    guess[0] = _log_left_near_counts(design, removed)
    free = guess[..., first:] + pm.Flat("free_states", shape=guess[..., first:].shape)
    state = [free[i] for i in range(len(mean))]
    state[0] = _plus(state[0], removed[first:])
    log_jacobian = pt.sum(free[0] - state[0]) if (removed > 0).any() else 0.0
    left = _plus(free[0], -removed[first:])
    if not is_start_random:
        ones = np.ones((clones, 1))
        state = [pt.concatenate([x * ones, later], 1) for x, later in zip(mean, state, strict=True)]
        left_at_start = pt.log(pt.exp(mean[0]) - removed[0]) if removed[0] else mean[0]
        left = pt.concatenate([left_at_start * ones, left], axis=1)

    before = [entry[:, :-1] for entry in (left, *state[1:])]
    at_steps = values | {key: walk[:, :-1] for key, walk in walks.items()}
    log_density = _log_density([x[:, 1:] for x in state], *step_law(design, at_steps, before, pt))
    if is_start_random:
        log_density += _log_density([entry[:, :1] for entry in state], mean, covariance)
    pm.Potential("process", log_density + log_jacobian)

    level = pm.Deterministic("X", axis.drop_if_single(state[0]), dims=(*axis.dims, "time"))
    if len(state) > 1:
        pm.modelcontext(None).add_coord("other_state", np.arange(1, len(state)))
        others = axis.drop_if_single(pt.stack(state[1:], axis=-1))
        pm.Deterministic("other_states", others, dims=(*axis.dims, "time", "other_state"))
    at_rows = values | {k: axis.drop_if_single(x[:, design.time_index]) for k, x in walks.items()}
    signal = level[..., design.time_index] + design.offset(at_rows, xp=pt)
    add_rows(design, y, at_rows, signal, axis)


def _add_walk(
    design: Design, key: str, variance: Tensor, axis: CloneAxis, for_nuts: bool
) -> Tensor:
    """Return it as (clone, time). NUTS needs shocks, and Laplace's method a banded Hessian."""
    sd = pt.sqrt(variance * design.steps.gap)
    shape, start = (axis.clones, design.steps.gap.size), np.zeros((axis.clones, 1))
    if for_nuts:
        later = pt.cumsum(sd * pm.Normal(f"free_{key}", shape=shape), axis=1)
        walk = pt.concatenate([start, later], axis=1)
    else:
        walk = pt.concatenate([start, pm.Flat(f"free_{key}", shape=shape)], axis=1)
        pm.Potential(f"steps_of_{key}", pm.logp(pm.Normal.dist(walk[:, :-1], sd), walk[:, 1:]))
    pm.Deterministic(key, axis.drop_if_single(walk), dims=(*axis.dims, "time"))
    return walk


def _plus(log_abundance: Tensor, animals: Floats) -> Tensor:
    """Add those of some numbers of animals that are positive."""
    if not (animals > 0).any():
        return log_abundance
    return pt.log(pt.exp(log_abundance) + np.maximum(animals, 0))


def _log_left_near_counts(design: Design, removed: Floats) -> Floats:
    counted = np.interp(design.times, design.data.time, rough_log_abundance(design.data))
    share_left = 1 - np.maximum(removed, 0) * np.exp(-counted)
    return counted + np.log(np.maximum(share_left, _LEAST_SHARE_LEFT))


def _log_density(state: Vector, mean: Vector, covariance: Matrix) -> Tensor:
    """Return the normal log-density of all clones and times, one entry given those before."""
    shocks: list[Tensor] = []
    total = 0.0
    for entry, centre, row in zip(state, mean, lower_root(covariance, pt), strict=True):
        shocks.append((entry - centre - dot(row, shocks)) / row[-1])
        total -= pt.sum(0.5 * shocks[-1] ** 2 + pt.log(np.sqrt(2 * np.pi) * row[-1]))
    return total
