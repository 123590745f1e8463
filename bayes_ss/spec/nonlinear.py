"""One population whose steps no linear state can describe.

    x(t + gap) = slope left(t) + shift + growth(exp left(t)) + N(0, noise)

left is the state once any animals have been removed. Only a `Process` has the nonlinear growth.
Any parameter may have a walk of its own, which is no entry of the state.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.known_errors import by_draw
from bayes_ss.spec.model import label
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.process import Process
from bayes_ss.spec.removals import GONE, after_removal
from bayes_ss.spec.system import Design, Simulated, lower_root
from bayes_ss.spec.transitions import Matrix, Vector

_MOST_TRIES = 100  # to simulate a population that outlasts its removals


class Position(NamedTuple):
    """All that the future depends on. Each array is (draw,)."""

    state: list[Floats]
    walks: dict[str, Floats]  # by their `walk_key`


def step_law(
    design: Design, values: Values, left: Vector, xp: ModuleType, which: slice = slice(None)
) -> tuple[Vector, Matrix]:
    """Return the mean and the covariance of the state after some steps."""
    slope, shift, noise = design.transition(values, xp, which)
    mean = [constant + dot(row, left) for constant, row in zip(shift, slope, strict=True)]
    if isinstance(design.model, Process):
        mean[0] += design.model.growth(design.at_steps(values, xp, which), xp.exp(left[0]), xp)
    return mean, noise


def advanced(
    design: Design, values: Values, now: Position, step: int, rng: np.random.Generator
) -> Position:
    """Draw the position after one step. The values have the derived ones."""
    left = [after_removal(now.state[0], design.removals[step]), *now.state[1:]]
    with np.errstate(all="ignore"):  # a path may explode
        law = step_law(design, {**values, **now.walks}, left, np, slice(step, step + 1))
        state = _drawn(*law, size=len(left[0]), rng=rng)
    state[0] = np.where(left[0] <= GONE, GONE, np.maximum(state[0], GONE))
    walks = {}
    for each in design.walks:
        variance = values[each.coefficients[0].name] * design.steps.gap[step]
        walks[each.walk_key] = rng.normal(now.walks[each.walk_key], np.sqrt(variance))
    return Position(state, walks)


def simulate_nonlinear(
    design: Design, draws: Values, size: int, rng: np.random.Generator
) -> Simulated:
    """Draw populations that outlast their removals, as the real one did, and count them."""
    values = with_derived(design.model, {n: np.broadcast_to(x, size) for n, x in draws.items()})
    states, walks = _paths(design, values, size, rng)
    for _ in range(_MOST_TRIES):
        if not (is_gone := (states <= GONE).any(axis=1)).any():
            break
        again = {name: column[is_gone] for name, column in values.items()}
        states[is_gone], their_walks = _paths(design, again, is_gone.sum(), rng)
        for key, walk in their_walks.items():
            walks[key][is_gone] = walk
    else:
        raise DataError(
            f"At these values {label(design.model)} dies out almost every time that it is "
            "simulated. Give it more growth, or smaller removals."
        )
    of_rows = by_draw(values) | {key: walk[:, design.time_index] for key, walk in walks.items()}
    signal = states[:, design.time_index] + design.offset(of_rows)
    return Simulated(states[..., None], design.draw_rows(of_rows, signal, rng))


def dot(row: Vector, entries: Vector) -> Tensor:
    """Multiply lists. A row of a triangular matrix may be the shorter."""
    return sum(first * second for first, second in zip(row, entries, strict=False))


def _paths(
    design: Design, values: Values, size: int, rng: np.random.Generator
) -> tuple[Floats, dict[str, Floats]]:
    """Return the log abundance and each walk, as (draw, time)."""
    walks = {each.walk_key: np.zeros(size) for each in design.walks}
    path = [Position(_drawn(*design.start(values, np), size=size, rng=rng), walks)]
    for step in range(design.times.size - 1):
        path.append(advanced(design, values, path[-1], step, rng))
    by_time = {key: np.transpose([each.walks[key] for each in path]) for key in walks}
    return np.transpose([each.state[0] for each in path]), by_time


def _drawn(mean: Vector, covariance: Matrix, size: int, rng: np.random.Generator) -> list[Floats]:
    normals = list(rng.standard_normal((len(mean), size)))
    return [x + dot(row, normals) for x, row in zip(mean, lower_root(covariance, np), strict=True)]
