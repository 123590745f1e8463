"""Running the filter over many draws: in chunks that fit in memory, and to draw states."""

from collections.abc import Callable

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.paths import Draws, as_draws
from bayes_ss.kernels.vector.filtering import smooth_each
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.priors import Values
from bayes_ss.spec.system import correlated_noise

_MOST_NUMBERS = 2_000_000  # in one array of a batch


def in_chunks(
    function: Callable[[Draws], tuple[Floats, ...]], draws: Values, numbers_a_draw: int
) -> list[Floats]:
    """Apply a function to so many draws at a time that its arrays stay small. Join each result."""
    columns = np.broadcast_arrays(*as_draws(draws).values())
    at_once = max(_MOST_NUMBERS // numbers_a_draw, 1)
    parts = []
    for first in range(0, max(len(columns[0]), 1), at_once):
        chunk = [column[first : first + at_once] for column in columns]
        parts.append(function(dict(zip(draws, chunk, strict=True))))
    return [np.concatenate(results) for results in zip(*parts, strict=True)]


def perturbed_states(system: System, shocks: Floats, errors: Floats) -> Floats:
    """Draw states given the rows, from standard normals with a last axis of copies.

    Add noise from the model to the intercepts and to the rows. The smoothed mean of that system is
    a draw from the law of the states given the real rows.
    """
    intercept = system.intercept + correlated_noise(system.process_covariance, shocks)
    observed = system.observed + np.sqrt(system.error_variance)[..., None] * errors
    return smooth_each(system._replace(intercept=intercept, observed=observed)).mean


def draw_states(system: System, rng: np.random.Generator) -> Floats:
    """Draw one path for each system of a batch, as (draw, time, state)."""
    shocks = rng.standard_normal(system.intercept.shape)
    errors = rng.standard_normal(system.observed.shape)
    return perturbed_states(system, shocks, errors)[..., 0]
