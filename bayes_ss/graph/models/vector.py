"""A linear model with a vector state, terms or known errors, as a PyMC model."""

from collections.abc import Callable, Collection, Mapping
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats, Integers
from bayes_ss.graph.models.inputs import Inputs, common_inputs
from bayes_ss.graph.models.observed import add_observed
from bayes_ss.graph.models.priors import add_parameters, check_priors
from bayes_ss.graph.ops.vector_kalman import VectorRecurrence, vector_loglik
from bayes_ss.kernels.vector.filtering import System
from bayes_ss.spec.model import Matrix, Vector, observer
from bayes_ss.spec.priors import Priors, Scales, Tensor, Values
from bayes_ss.spec.system import Design, lower_root


class Guide(NamedTuple):
    """Normal rows of log abundance, and their variances, that act roughly like the real ones."""

    y: Floats
    error: Callable[[Integers], Tensor]  # of some rows


def vector_model(
    design: Design, y: Floats, scales: Scales, form: str, priors: Priors, clones: int
) -> pm.Model:
    """Build the latent or the marginal form."""
    with new_model(design, clones if form == "latent" else 1) as built:
        values = parameters(design, scales, check_priors(design.model, priors))
        has_error = (design.known > 0) | design.row_errors.is_unknown
        is_exact = design.constants.get("tau2") == 0 and not has_error.all()
        if form == "latent" and not is_exact:
            add_latent(design, y, values, clones)
        else:  # without error nothing is latent, and the marginal is the density of the states
            add_marginal(design, y, values, clones)
    return built


def new_model(design: Design, clones: int = 1) -> pm.Model:
    """Return an empty model with the coordinates."""
    coords = {"time": design.times, "observation": np.arange(design.rows.size)}
    return pm.Model(coords=coords | ({"clone": np.arange(clones)} if clones > 1 else {}))


def parameters(
    design: Design, scales: Scales, priors: Mapping[str, Any], skip: Collection[str] = ()
) -> dict[str, Tensor]:
    """Add the free parameters to the current model. Return them with the fixed ones."""
    inputs = Inputs(common_inputs(scales, design.constants, 1), swappable=False)
    return add_parameters(design.model, inputs, priors, skip)


@singledispatch
def symbolic_system(design: Design, values: Values, y: Tensor, columns: int = 1) -> System:
    """Return one system. A mean may have the shape (column, 1)."""
    slope, shift, noise = _entries(design, values)
    size, rows = len(shift), np.zeros((columns, design.rows.size))
    slope, noise = (
        pt.stack([pt.stack(row) for row in x]).transpose(2, 0, 1) for x in (slope, noise)
    )
    return System(
        design.firsts,
        np.eye(size)[np.zeros(design.rows.size, int)],
        slope,
        pt.stack([x + np.zeros((columns, 1)) for x in shift]).transpose(2, 0, 1),
        noise,
        pt.as_tensor(rows + y - design.offset(values)).T,
        pt.as_tensor(design.error(values)),
    )


def add_latent(
    design: Design, y: Floats, values: Values, clones: int, guide: Guide | None = None
) -> None:
    """Add standard `shocks`, the log abundance `X` that they lead to, and the rows `y`.

    With a guide, each first shock is measured against where its time's own rows would put it. That
    leaves the posterior as it is, and spares NUTS a funnel whether the rows are sharp or vague.
    """
    (slope, shift, noise), count = _entries(design, values), np.diff(design.firsts)
    lead = ("clone",) * (clones > 1)
    states, root = range(len(shift)), lower_root(noise, pt)
    shocks = pm.Normal("shocks", shape=(len(shift), clones, design.times.size))
    if guide is None:
        path = _path(slope, shift, root, [shocks[i] for i in states])
    else:
        rows = np.minimum(design.firsts[:-1], y.size - 1)
        own, precision = root[0][0], count / guide.error(rows)
        kept = 1 / (1 + own**2 * precision)
        lean, seen = (
            kept * own * precision,
            guide.y[rows] - design.offset(values, design.rows[rows]),
        )
        first = lean * (seen - shift[0]) + pt.sqrt(kept) * shocks[0]
        guided = [[slope[i][j] - root[i][0] * lean * slope[0][j] for j in states] for i in states]
        path = _path(guided, shift, root, [first, *(shocks[i] for i in states[1:])])
        before = path[:, :, np.maximum(np.arange(count.size) - 1, 0)]  # the first slope is 0
        first -= lean * sum(slope[0][j] * before[j] for j in states)
        pm.Potential("guide", 0.5 * pt.sum(shocks[0] ** 2 - first**2 + pt.log(kept)))
    level = pm.Deterministic("X", path[0] if lead else path[0, 0], dims=(*lead, "time"))
    signal = (level if np.all(count == 1) else level[..., design.time_index]) + design.offset(
        values
    )
    add_rows(design, y, values, signal, clones)


def add_rows(design: Design, y: Floats, values: Values, signal: Tensor, clones: int) -> None:
    """Add the rows `y`, given the log of what each would be per unit of effort, without error."""
    lead, copies = (("clone",), (clones,)) if clones > 1 else ((), ())
    law = observer(design.model)
    errors = design.of_counts(values) if law.counts else {"tau2": design.error(values)}
    given = {"observed": np.tile(y, (*copies, 1)), "dims": (*lead, "observation")}
    add_observed(law, errors, signal, design.data.effort[design.rows], **given)


def add_marginal(design: Design, y: Floats, values: Values, clones: int) -> None:
    """Add the observed log abundances `y`, as one multivariate normal."""
    system = symbolic_system(design, values, 0.0)
    states = range(system.loading.shape[1])

    def draw(slope: Tensor, shift: Tensor, noise: Tensor, *rest: Tensor) -> Tensor:
        slope, noise = ([[x[:, i, j] for j in states] for i in states] for x in (slope, noise))
        shocks = [pm.Normal.dist(size=(1, design.times.size)) for _ in states]
        path = _path(slope, [shift[:, i] for i in states], lower_root(noise, pt), shocks)
        return pm.Normal.dist(
            path[design.unit_index, 0, design.time_index] + rest[0], pt.sqrt(rest[1])
        )

    def logp(rows: Tensor, slope: Tensor, shift: Tensor, noise: Tensor, *rest: Tensor) -> Tensor:
        matrices = slope, shift[..., None], noise, (rows - rest[0])[:, None], rest[1]
        return vector_loglik(System(*system[:2], *matrices), np.float64(clones))

    pm.CustomDist(
        "y",
        system.transition,
        system.intercept[:, :, 0],
        system.process_covariance,
        -system.observed[:, 0],
        system.error_variance,
        dist=draw,
        logp=logp,
        signature="(t,m,m),(t,m),(t,m,m),(n),(n)->(n)",
        observed=y,
        dims="observation",
    )


def _entries(design: Design, values: Values) -> tuple[Tensor, Tensor, Tensor]:
    """Return the slope, the shift and the noise as lists, whose entries run over every time."""
    values, times = {**design.model._convert(values, pt), **values}, np.arange(design.times.size)
    mean, covariance = design.start(values, pt)
    slope, shift, noise = design.transition(values, pt, np.maximum(times - 1, 0))
    states = range(len(mean))

    def joined(first: Tensor, later: Tensor) -> Tensor:
        return pt.where(times == 0, *(pt.as_tensor(x + np.zeros(1)) for x in (first, later)))

    return (
        [[joined(0.0, slope[i][j]) for j in states] for i in states],
        [joined(mean[i], shift[i]) for i in states],
        [[joined(covariance[i][j], noise[i][j]) for j in states] for i in states],
    )


def _path(slope: Matrix, shift: Vector, root: Matrix, shocks: Vector) -> Tensor:
    """Return the states that some standard shocks lead to, as (state, copy, time)."""
    pushes = [
        own + sum(size * shock for size, shock in zip(row, shocks, strict=False))
        for own, row in zip(shift, root, strict=True)
    ]
    return VectorRecurrence()(pt.stack([x for row in slope for x in row]), pt.stack(pushes))
