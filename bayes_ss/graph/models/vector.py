"""A linear model with a vector state, terms or known errors, as a PyMC model.

    state[t] = slope[t] state[t - 1] + shift[t] + N(0, noise[t])

The first slope is 0, so the first shift and noise give the law of the start. The first entry of the
state is the log abundance X, and a row measures that plus its own offset.
"""

from collections.abc import Callable, Collection, Mapping
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats, Integers
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.graph.models.inputs import constant_inputs
from bayes_ss.graph.models.observed import add_observed
from bayes_ss.graph.models.priors import add_parameters, check_priors
from bayes_ss.graph.ops.recurrence import VectorRecurrence
from bayes_ss.graph.ops.vector_kalman import vector_loglik
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.model import Matrix, Vector, observer
from bayes_ss.spec.priors import Priors, Scales, Tensor, Values
from bayes_ss.spec.system import Design, lower_root


class Guide(NamedTuple):
    """Normal rows of log abundance that act roughly like the real ones."""

    y: Floats  # (row,)
    error: Callable[[Integers], Tensor]  # gives the variances of some rows


class _Transitions(NamedTuple):
    """The matrices as lists of entries, each over time, which compile faster than whole arrays."""

    slope: Matrix
    shift: Vector
    noise: Matrix


def vector_model(
    design: Design, y: Floats, scales: Scales, form: str, priors: Priors, clones: int
) -> pm.Model:
    """Build the latent or the marginal form."""
    with new_model(design, clones if form == "latent" else 1) as built:
        values = add_design_parameters(design, scales, check_priors(design.model, priors))
        has_other_error = (design.known_variance > 0) | design.row_errors.is_unknown
        has_exact_rows = design.constants.get("tau2") == 0 and not has_other_error.all()
        if form == "latent" and not has_exact_rows:
            add_latent(design, y, values, clones)
        else:  # without error nothing is latent, and the marginal is the density of the states
            add_marginal(design, y, values, clones)
    return built


def new_model(design: Design, clones: int = 1) -> pm.Model:
    """Return an empty model with the coordinates."""
    coords = {"time": design.times, "observation": np.arange(design.rows.size)}
    return pm.Model(coords=coords | CloneAxis(clones).coords)


def add_design_parameters(
    design: Design, scales: Scales, priors: Mapping[str, Any], skip: Collection[str] = ()
) -> dict[str, Tensor]:
    """Add the free parameters to the current model. Return them with the fixed ones."""
    return add_parameters(design.model, constant_inputs(scales, design.constants), priors, skip)


@singledispatch
def symbolic_system(design: Design, values: Values, y: Tensor, columns: int = 1) -> System:
    """Return the system that the filter takes. A mean may have the shape (column, 1)."""
    slope, shift, noise = _transitions(design, values)
    rows = design.rows.size
    intercept = pt.stack([entry + np.zeros((columns, 1)) for entry in shift])
    return System(
        first_row=design.first_row,
        loading=design.loading(len(shift)),
        transition=_by_time(slope),
        intercept=intercept.transpose(2, 0, 1),
        process_covariance=_by_time(noise),
        observed=pt.as_tensor(np.zeros((columns, rows)) + y - design.offset(values, xp=pt)).T,
        error_variance=pt.as_tensor(design.error(values, pt)),
    )


def add_latent(
    design: Design, y: Floats, values: Values, clones: int, guide: Guide | None = None
) -> None:
    """Add standard `shocks`, the log abundance `X` that they lead to, and the rows `y`."""
    axis = CloneAxis(clones)
    transitions = _transitions(design, values)
    states = len(transitions.shift)
    root = lower_root(transitions.noise, pt)
    all_shocks = pm.Normal("shocks", shape=(states, clones, design.times.size))
    shocks = [all_shocks[i] for i in range(states)]
    if guide is None:
        path = _path(transitions.slope, transitions.shift, root, shocks)
    else:
        path = _add_guided_path(design, values, guide, transitions, root, shocks)

    level = pm.Deterministic("X", path[0] if axis.exists else path[0, 0], dims=(*axis.dims, "time"))
    if guide is not None and states > 1:  # from which a fit works out the plain shocks
        others = axis.drop_if_single(path[1:].transpose(1, 2, 0))
        pm.modelcontext(None).add_coord("other_state", np.arange(1, states))
        pm.Deterministic("other_states", others, dims=(*axis.dims, "time", "other_state"))
    has_one_row_each = np.all(np.diff(design.first_row) == 1)  # which spares the graph an index
    level_of_rows = level if has_one_row_each else level[..., design.time_index]
    if design.walking_states:
        level_of_rows += axis.drop_if_single(_of_other_states(design, path, states))
    add_rows(design, y, values, level_of_rows + design.offset(values, xp=pt), axis)


def add_rows(design: Design, y: Floats, values: Values, signal: Tensor, axis: CloneAxis) -> None:
    """Add the rows `y`, given the log of what each would be per unit of effort, without error."""
    law = observer(design.model)
    errors = design.of_counts(values, pt) if law.counts else {"tau2": design.error(values, pt)}
    add_observed(law, errors, y=y, signal=signal, effort=design.data.effort[design.rows], axis=axis)


def add_marginal(design: Design, y: Floats, values: Values, clones: int) -> None:
    """Add the observed log abundances `y`, as one multivariate normal."""
    # With rows of 0, what the system has as observed is minus each row's offset.
    system = symbolic_system(design, values, 0.0)
    states = range(system.loading.shape[1])

    def entries(by_time: Tensor) -> Matrix:
        return [[by_time[:, i, j] for j in states] for i in states]

    def draw(
        slope: Tensor, shift: Tensor, noise: Tensor, offset: Tensor, error: Tensor, size: Tensor
    ) -> Tensor:
        path = _path(
            slope=entries(slope),
            shift=[shift[:, i] for i in states],
            root=lower_root(entries(noise), pt),
            shocks=[pm.Normal.dist(size=(1, design.times.size)) for _ in states],
        )
        signal = path[design.unit_index, 0, design.time_index] + offset
        if design.walking_states:
            signal += _of_other_states(design, path, len(states))[0]
        return pm.Normal.dist(signal, pt.sqrt(error))

    def logp(
        rows: Tensor, slope: Tensor, shift: Tensor, noise: Tensor, offset: Tensor, error: Tensor
    ) -> Tensor:
        of_rows = system._replace(
            transition=slope,
            intercept=shift[..., None],
            process_covariance=noise,
            observed=(rows - offset)[:, None],
            error_variance=error,
        )
        return vector_loglik(of_rows, np.float64(clones))

    pm.CustomDist(
        "y",
        system.transition,
        system.intercept[:, :, 0],
        system.process_covariance,
        -system.observed[:, 0],
        system.error_variance,
        dist=draw,
        logp=logp,
        signature="(t,m,m),(t,m),(t,m,m),(n),(n)->(n)",  # t times, m states and n rows
        observed=y,
        dims="observation",
    )


def _add_guided_path(
    design: Design,
    values: Values,
    guide: Guide,
    transitions: _Transitions,
    root: Matrix,
    shocks: Vector,
) -> Tensor:
    """Return the path when each first shock is measured against its time's own rows.

    The root is triangular, so only the first standard shock e moves X, by sd e. Given the
    prediction of X and rows of some precision, e is normal. The sampler's z stands for

        e = gain (observed - prediction) + sqrt(v) z
        v = 1 / (1 + sd^2 precision),    gain = v sd precision

    That spares NUTS a funnel whether the rows are sharp or vague.
    """
    slope, shift, _ = transitions
    states = range(len(shift))
    rows_per_time = np.diff(design.first_row)
    # Each time's first row speaks for all of them. A time without rows has no precision.
    first_rows = np.minimum(design.first_row[:-1], design.rows.size - 1)
    precision = rows_per_time / guide.error(first_rows)
    observed = guide.y[first_rows] - design.offset(values, design.rows[first_rows], pt)
    sd = root[0][0]
    variance = 1 / (1 + sd**2 * precision)
    gain = variance * sd * precision

    # The prediction depends on the state before, so that part of e goes into the slope.
    rest_of_shock = gain * (observed - shift[0]) + pt.sqrt(variance) * shocks[0]
    guided_slope = [[slope[i][j] - root[i][0] * gain * slope[0][j] for j in states] for i in states]
    path = _path(guided_slope, shift, root, [rest_of_shock, *shocks[1:]])
    before = path[:, :, np.maximum(np.arange(design.times.size) - 1, 0)]  # the first slope is 0
    true_shock = rest_of_shock - gain * sum(slope[0][j] * before[j] for j in states)

    # Trade the standard normal density of z for that of e, and add the log Jacobian.
    pm.Potential("guide", 0.5 * pt.sum(shocks[0] ** 2 - true_shock**2 + pt.log(variance)))
    return path


def _transitions(design: Design, values: Values) -> _Transitions:
    """Return the law of the start at the first time, and the transition at each later one."""
    values = {**design.model._convert(values, pt), **values}
    times = np.arange(design.times.size)
    mean, covariance = design.start(values, pt)
    slope, shift, noise = design.transition(values, pt, np.maximum(times - 1, 0))
    states = range(len(mean))

    def over_time(first: Tensor, later: Tensor) -> Tensor:
        vector = np.zeros(1)  # added to make a scalar a vector of doubles
        return pt.where(times == 0, pt.as_tensor(first + vector), pt.as_tensor(later + vector))

    return _Transitions(
        slope=[[over_time(0.0, slope[i][j]) for j in states] for i in states],
        shift=[over_time(mean[i], shift[i]) for i in states],
        noise=[[over_time(covariance[i][j], noise[i][j]) for j in states] for i in states],
    )


def _of_other_states(design: Design, path: Tensor, states: int) -> Tensor:
    """Return what the entries after the log abundance add to the rows, as (copy, row)."""
    return pt.sum(path[1:, :, design.time_index] * design.loading(states).T[1:, None], axis=0)


def _by_time(matrix: Matrix) -> Tensor:
    """Stack a matrix of entries as (time, state, state)."""
    return pt.stack([pt.stack(row) for row in matrix]).transpose(2, 0, 1)


def _path(slope: Matrix, shift: Vector, root: Matrix, shocks: Vector) -> Tensor:
    """Return the states that some standard shocks lead to, as (state, copy, time)."""
    pushes = []
    for mean, root_row in zip(shift, root, strict=True):
        # A row of the root ends at the diagonal.
        noise = sum(entry * shock for entry, shock in zip(root_row, shocks, strict=False))
        pushes.append(mean + noise)
    slope_entries = [entry for row in slope for entry in row]
    return VectorRecurrence()(pt.stack(slope_entries), pt.stack(pushes))
