"""Several series as a PyMC model.

    X[t] = slope X[t - 1] + shift[t] + N(0, length[t] noise)

X has an entry for each population, and the first shift is the mean of the start. Paths here are
(clone, time, population), even for one clone. The marginal form is that of `vector`.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.graph.models.priors import check_priors
from bayes_ss.graph.models.vector import (
    add_design_parameters,
    add_marginal,
    add_rows,
    new_model,
    symbolic_system,
)
from bayes_ss.graph.ops.recurrence import VectorRecurrence
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.joint.checks import exact_rows
from bayes_ss.spec.joint.design import JointDesign, JointProcess
from bayes_ss.spec.joint.matrices import vector_of
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Priors, Scales, Tensor, Values
from bayes_ss.spec.series import rough_log_abundance
from bayes_ss.spec.system import lower_root


def joint_model(
    design: JointDesign,
    y: Floats,
    scales: Scales,
    form: str,
    priors: Priors,
    clones: int,
    guided: bool,
) -> pm.Model:
    """Build the latent or the marginal form. A guided one is for sampling the posterior only."""
    is_latent = form == "latent" and not exact_rows(design).any()
    with new_model(design, clones if is_latent else 1) as built:
        built.add_coord("population", design.layout.populations)
        values = add_design_parameters(design, scales, check_priors(design.model, priors))
        if is_latent:
            _add_latent(design, y, values, CloneAxis(clones), guided)
        else:  # without error nothing is latent, and the marginal is the density of the states
            add_marginal(design, y, values, clones)
    return built


def joint_to_integrate(design: JointDesign, y: Floats) -> pm.Model:
    """Build the latent form for Laplace's method, with flat parameters.

    If it can be, it is centred: the states are the variables, and so their Hessian is banded.
    """
    with new_model(design) as built:
        built.add_coord("population", design.layout.populations)
        values = {name: pt.constant(np.float64(x)) for name, x in design.constants.items()}
        values |= {name: pm.Flat(name) for name in design.model.free}
        if _noise_has_density(design):
            _add_centred(design, y, values)
        else:
            _add_latent(design, y, values, CloneAxis(1), guided=False)
    return built


@symbolic_system.register
def _joint_system(design: JointDesign, values: Values, y: Tensor, columns: int = 1) -> System:
    slope, shift, noise = design.matrices(values, pt)
    # Pooled drifts are states too, after the populations.
    states = 2 * design.units if design.layout.is_pooled else design.units
    return System(
        first_row=design.first_row,
        loading=np.eye(states)[design.unit_index],
        transition=pt.as_tensor(slope),
        intercept=pt.as_tensor(shift + np.zeros((columns, 1, 1))).transpose(1, 2, 0),
        process_covariance=pt.as_tensor(noise),
        observed=pt.as_tensor(np.zeros((columns, design.rows.size)) + y - design.offset(values)).T,
        error_variance=pt.as_tensor(design.error(values)),
    )


def _add_latent(
    design: JointDesign, y: Floats, values: Values, axis: CloneAxis, guided: bool
) -> None:
    """Add standard `shocks`, the log abundances `X` that they lead to, and the rows `y`."""
    law = design.process(values, pt)
    times = design.times.size
    populations = design.units
    is_first = np.arange(times) == 0
    slope = law.slope * ~is_first[:, None, None]
    shift = _add_shift(design, values, law, axis)
    shocks = pm.Normal("shocks", shape=(axis.clones, times, populations))

    if guided and _noise_has_density(design):
        path = _add_guided_path(design, values, law, slope, shift, shocks)
    else:
        noise = np.sqrt(design.noise_multiples)[:, None] * (
            shocks @ _root(law.noise, populations).T
        )
        if design.layout.start == "stationary":
            noise = pt.where(is_first[:, None], shocks @ _root(law.spread, populations).T, noise)
        path = _run_recurrence(slope, shift + noise)
    _add_states_and_rows(design, y, values, axis, path)


def _add_centred(design: JointDesign, y: Floats, values: Values) -> None:
    """Add the states that are random as `free_states`, with their density as a potential."""
    law, axis = design.process(values, pt), CloneAxis(1)
    shift = _add_shift(design, values, law, axis)
    known = 1 if design.layout.start == "first" else 0
    rough = rough_log_abundance(design.data)[design.rows]
    counted = np.bincount(design.unit_index, minlength=design.units)
    levels = np.bincount(design.unit_index, rough, design.units) / np.maximum(counted, 1)
    start = np.tile(levels, (1, design.times.size - known, 1))
    path = pm.Flat("free_states", shape=start.shape, initval=start)
    if known:
        path = pt.concatenate([shift[:, :1], path], axis=1)
    variances = pt.as_tensor(vector_of(design.layout.noises, values))
    log_density = _path_density(design, values, law, variances, path, shift, clones=1)
    pm.Potential("process", log_density - 0.5 * start.size * np.log(2 * np.pi))
    _add_states_and_rows(design, y, values, axis, path)


def _noise_has_density(design: JointDesign) -> bool:
    """Tell whether its covariance is not singular."""
    has_noise = all(design.constants.get(name) != 0 for name in design.layout.noises)
    return has_noise and design.constants.get("rho") != 1


def _add_states_and_rows(
    design: JointDesign, y: Floats, values: Values, axis: CloneAxis, path: Tensor
) -> None:
    times, populations = design.times.size, design.units
    dims = (*axis.dims, "time")
    if populations > 1:
        dims = (*dims, "population")
    else:
        path = path[..., 0]
    states = pm.Deterministic("X", axis.drop_if_single(path), dims=dims)
    cells = states.reshape((*axis.shape, times * populations))
    signal = cells[..., design.time_index * populations + design.unit_index] + design.offset(values)
    add_rows(design, y, values, signal, axis)


def _add_shift(design: JointDesign, values: Values, law: JointProcess, axis: CloneAxis) -> Tensor:
    """Return the shift of each time. If drifts are pooled, add each population's own, `eta`."""
    populations = design.units
    push = law.push + np.zeros((axis.clones, 1, 1))
    if design.layout.is_pooled:
        shocks = pm.Normal("drift_shocks", shape=(axis.clones, populations))
        eta = pt.sqrt(values["sigma2_trend"]) * shocks
        pm.Deterministic("eta", axis.drop_if_single(eta), dims=(*axis.dims, "population"))
        _, gaps, _ = design.steps
        push = push + eta[:, None] * gaps[:, None]
    return pt.concatenate([law.first + np.zeros((axis.clones, 1, populations)), push], axis=1)


class _Evidence(NamedTuple):
    """What the rows say of each state, as if they were normal. Each is (time, population)."""

    precision: Tensor
    score: Tensor  # the precision times the log abundance that they suggest


def _evidence(design: JointDesign, values: Values) -> _Evidence:
    data = design.data
    law = observer(design.model)
    if law.counts:
        # Half of the least amount is added, so that a zero has a finite variance.
        amounts = data.abundance[design.rows] + 0.5 * data.abundance[data.abundance > 0].min()
        variance = pt.as_tensor(law.squared_cv(design.of_counts(values), amounts))
    else:
        variance = design.error(values)
    observed = rough_log_abundance(data)[design.rows] - design.offset(values)
    times = design.times.size
    cells = design.time_index * design.units + design.unit_index

    def cell_totals(of_rows: Tensor) -> Tensor:
        return pt.zeros(times * design.units)[cells].inc(of_rows).reshape((times, design.units))

    return _Evidence(
        precision=cell_totals(np.ones(design.rows.size) / variance),
        score=cell_totals(observed / variance),
    )


def _add_guided_path(
    design: JointDesign,
    values: Values,
    law: JointProcess,
    slope: Tensor,
    shift: Tensor,
    shocks: Tensor,
) -> Tensor:
    """Return the path when each state is measured from between its prediction and its own rows.

    Each population is updated alone, as if its noise, of the variance q, were independent:

        w = 1 / (1 + q precision)
        X[t] = w (slope X[t - 1] + shift[t] + q score) + sqrt(w q) shocks[t]

    That spares NUTS a funnel whether the rows are sharp or vague.
    """
    start = design.layout.start
    is_first = np.arange(design.times.size)[:, None] == 0
    variances = pt.as_tensor(vector_of(design.layout.noises, values))
    noise = variances * design.noise_multiples[:, None]
    if start == "stationary":
        diagonal = np.arange(design.units)
        noise = pt.where(is_first, pt.as_tensor(law.spread)[diagonal, diagonal], noise)
    evidence = _evidence(design, values)
    weight = 1 / (1 + noise * evidence.precision)
    # A start without noise has the deviation 0, at which the root would have no gradient.
    is_certain = is_first & (start == "first")
    sd = pt.sqrt(pt.where(is_certain, 1.0, noise * weight)) * ~is_certain
    pushes = weight * (shift + noise * evidence.score) + sd * shocks
    path = _run_recurrence(weight[..., None] * slope, pushes)

    # Trade the standard normal density of the shocks for that of the path, with the log Jacobian.
    random_times = slice(1 if start == "first" else 0, None)
    correction = pt.sum(0.5 * shocks[:, random_times] ** 2 + pt.log(sd[random_times]))
    clones = shocks.type.shape[0]
    log_density = _path_density(design, values, law, variances, path, shift, clones)
    pm.Potential("guide", log_density + correction)
    return path


def _path_density(
    design: JointDesign,
    values: Values,
    law: JointProcess,
    variances: Tensor,
    path: Tensor,
    shift: Tensor,
    clones: int,
) -> Tensor:
    """Return the exact log-density of every clone's path, without the terms in 2 pi."""
    layout = design.layout
    carried = path[:, :-1] @ law.slope.T if layout.slopes else path[:, :-1]
    # The noise of each step, scaled to a step of length 1.
    noise = (path[:, 1:] - carried - shift[:, 1:]) / np.sqrt(design.noise_multiples[1:, None])
    steps = clones * (design.times.size - 1)
    if layout.partials:
        log_density = _normal_density(noise, law.noise, steps)
    else:
        log_density = _exchangeable_density(noise, variances, values.get("rho", 0.0), steps)
    log_density -= 0.5 * design.units * clones * np.log(design.noise_multiples[1:]).sum()
    if layout.start != "first":
        log_density += _normal_density(path[:, :1] - shift[:, :1], law.spread, clones)
    return log_density


def _normal_density(vectors: Tensor, covariance: Tensor, count: int) -> Tensor:
    """Return the log-density of so many vectors along the last axis, without its constant."""
    root = pt.linalg.cholesky(covariance, on_error="nan")
    whitened = pt.linalg.solve_triangular(root, vectors.reshape((count, -1)).T, lower=True)
    return -0.5 * pt.sum(whitened**2) - count * pt.sum(pt.log(pt.diagonal(root)))


def _exchangeable_density(vectors: Tensor, variances: Tensor, rho: Tensor, count: int) -> Tensor:
    """Return the same under one correlation, whose closed form is far quicker to compile.

    For a standardised vector z of n entries, and their correlation matrix R,

        z' R^-1 z = [sum(z^2) - rho sum(z)^2 / (1 + (n - 1) rho)] / (1 - rho)
        det R = (1 - rho)^(n - 1) (1 + (n - 1) rho)
    """
    z = vectors / pt.sqrt(variances)
    others = variances.type.shape[0] - 1
    squares = pt.sum(z**2) - rho / (1 + others * rho) * pt.sum(z.sum(axis=-1) ** 2)
    log_determinant = pt.log(variances).sum() + others * pt.log1p(-rho) + pt.log1p(others * rho)
    return -0.5 * (squares / (1 - rho) + count * log_determinant)


def _root(matrix: Tensor, size: int) -> Tensor:
    """Return a Cholesky factor that may be singular."""
    entries = [[matrix[i, j] for j in range(size)] for i in range(size)]
    padded_rows = [[*row, *np.zeros(size - len(row))] for row in lower_root(entries, pt)]
    return pt.stack([pt.stack(row) for row in padded_rows])


def _run_recurrence(slope: Tensor, pushes: Tensor) -> Tensor:
    """Return the path, given the slope as (time, state, state) and what is added at each time."""
    slope = pt.as_tensor(slope)
    entries = slope.reshape((slope.shape[0], -1)).T
    return VectorRecurrence()(entries, pushes.transpose(2, 0, 1)).transpose(1, 2, 0)
