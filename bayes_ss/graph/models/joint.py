"""Several series as a PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats
from bayes_ss.graph.models.priors import check_priors
from bayes_ss.graph.models.vector import (
    add_marginal,
    add_rows,
    new_model,
    parameters,
    symbolic_system,
)
from bayes_ss.graph.ops.vector_kalman import VectorRecurrence
from bayes_ss.kernels.vector.filtering import System
from bayes_ss.spec.joint.checks import exact_rows
from bayes_ss.spec.joint.design import JointDesign, Process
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
    """Build the latent or the marginal form."""
    is_latent = form == "latent" and not exact_rows(design).any()
    with new_model(design, clones if is_latent else 1) as built:
        built.add_coord("population", design.layout.populations)
        values = parameters(design, scales, check_priors(design.model, priors))
        if is_latent:
            _add_latent(design, y, values, clones, guided)
        else:  # without error nothing is latent, and the marginal is the density of the states
            add_marginal(design, y, values, clones)
    return built


@symbolic_system.register
def _joint_system(design: JointDesign, values: Values, y: Tensor, columns: int = 1) -> System:
    slope, shift, noise = design.matrices(values, pt)
    size = design.units * (1 + design.layout.is_pooled)
    return System(
        design.firsts,
        np.eye(size)[design.unit_index],
        pt.as_tensor(slope),
        pt.as_tensor(shift + np.zeros((columns, 1, 1))).transpose(1, 2, 0),
        pt.as_tensor(noise),
        pt.as_tensor(np.zeros((columns, design.rows.size)) + y - design.offset(values)).T,
        pt.as_tensor(design.error(values)),
    )


def _add_latent(design: JointDesign, y: Floats, values: Values, clones: int, guided: bool) -> None:
    """Add the log abundances `X`, and the rows `y`."""
    law, size, times = design.process(values, pt), design.units, design.times.size
    lead, is_first = ("clone",) * (clones > 1), np.arange(times) == 0
    push = law.push + np.zeros((clones, 1, 1))
    if design.layout.is_pooled:
        eta = pt.sqrt(values["sigma2_trend"]) * pm.Normal("drift_shocks", shape=(clones, size))
        pm.Deterministic("eta", eta if lead else eta[0], dims=(*lead, "population"))
        push = push + eta[:, None] * design.steps[1][:, None]
    shift = pt.concatenate([law.first + np.zeros((clones, 1, size)), push], axis=1)
    slope = law.slope * ~is_first[:, None, None]
    shocks = pm.Normal("shocks", shape=(clones, times, size))
    is_random = all(design.constants.get(name) != 0 for name in design.layout.noises)
    if guided and is_random and design.constants.get("rho") != 1:
        path = _guided_path(design, values, law, slope, shift, shocks)
    else:
        moves = np.sqrt(design.lengths)[:, None] * (shocks @ _root(law.noise, size).T)
        if design.layout.start == "stationary":
            moves = pt.where(is_first[:, None], shocks @ _root(law.spread, size).T, moves)
        path = _run(slope, shift + moves)
    shown, dims = (path, ("time", "population")) if size > 1 else (path[..., 0], ("time",))
    states = pm.Deterministic("X", shown if lead else shown[0], dims=(*lead, *dims))
    cells = states.reshape((*[clones] * len(lead), times * size))
    signal = cells[..., design.time_index * size + design.unit_index] + design.offset(values)
    add_rows(design, y, values, signal, clones)


def _guided_path(
    design: JointDesign, values: Values, law: Process, slope: Tensor, shift: Tensor, shocks: Tensor
) -> Tensor:
    """Measure each state from between its prediction and its own rows, and correct the density.

    That leaves the posterior as it is, and spares NUTS a funnel whether rows are sharp or vague.
    """
    (clones, times, size), data = shocks.type.shape, design.data
    variances = pt.as_tensor(vector_of(design.layout.noises, values))
    if observer(design.model).counts:
        of_rows = design.of_counts(values)
        least = 0.5 * data.abundance[data.abundance > 0].min()
        amounts = data.abundance[design.rows] + least
        variance = pt.as_tensor(observer(design.model).squared_cv(of_rows, amounts))
    else:
        variance = design.error(values)
    seen = rough_log_abundance(data)[design.rows] - design.offset(values)
    precision, weighed = (
        pt.zeros(times * size)[design.time_index * size + design.unit_index]
        .inc(x / variance)
        .reshape((times, size))
        for x in (np.ones(design.rows.size), seen)
    )
    is_first, diagonal = np.arange(times)[:, None] == 0, np.arange(size)
    own = variances * design.lengths[:, None]
    if design.layout.start == "stationary":
        own = pt.where(is_first, pt.as_tensor(law.spread)[diagonal, diagonal], own)
    is_certain = is_first & (design.layout.start == "first")
    kept = 1 / (1 + own * precision)
    sd = pt.sqrt(pt.where(is_certain, 1.0, own * kept)) * ~is_certain
    path = _run(kept[..., None] * slope, kept * (shift + own * weighed) + sd * shocks)
    before = path[:, :-1] @ law.slope.T if design.layout.slopes else path[:, :-1]
    moves = (path[:, 1:] - before - shift[:, 1:]) / np.sqrt(design.lengths[1:, None])
    if design.layout.partials:
        density = _normal(moves, law.noise, clones * (times - 1))
    else:
        density = _exchangeable(moves, variances, values.get("rho", 0.0), clones * (times - 1))
    density -= 0.5 * size * clones * np.log(design.lengths[1:]).sum()
    random = slice(int(design.layout.start == "first"), None)
    if design.layout.start != "first":
        density += _normal(path[:, :1] - shift[:, :1], law.spread, clones)
    pm.Potential("guide", density + pt.sum(0.5 * shocks[:, random] ** 2 + pt.log(sd[random])))
    return path


def _normal(moves: Tensor, covariance: Tensor, count: int) -> Tensor:
    """Return the log-density of so many vectors along the last axis, without its constant."""
    root = pt.linalg.cholesky(covariance, on_error="nan")
    white = pt.linalg.solve_triangular(root, moves.reshape((count, -1)).T, lower=True)
    return -0.5 * pt.sum(white**2) - count * pt.sum(pt.log(pt.diagonal(root)))


def _exchangeable(moves: Tensor, variances: Tensor, rho: Tensor, count: int) -> Tensor:
    """Return the same under one correlation. Its closed form is far quicker to compile."""
    scores, others = moves / pt.sqrt(variances), variances.type.shape[0] - 1
    squares = pt.sum(scores**2) - rho / (1 + others * rho) * pt.sum(scores.sum(axis=-1) ** 2)
    volume = pt.log(variances).sum() + others * pt.log1p(-rho) + pt.log1p(others * rho)
    return -0.5 * (squares / (1 - rho) + count * volume)


def _root(matrix: Tensor, size: int) -> Tensor:
    """Return a Cholesky factor that may be singular."""
    rows = lower_root([[matrix[i, j] for j in range(size)] for i in range(size)], pt)
    return pt.stack([pt.stack([*row, *np.zeros(size - len(row))]) for row in rows])


def _run(slope: Tensor, pushes: Tensor) -> Tensor:
    """Run a recurrence, given (time, state, state) and (copy, time, state)."""
    slope = pt.as_tensor(slope)
    entries = slope.reshape((slope.shape[0], -1)).T
    return VectorRecurrence()(entries, pushes.transpose(2, 0, 1)).transpose(1, 2, 0)
