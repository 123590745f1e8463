"""The local optimisers, on objectives whose peaks are known."""

import math
from typing import NamedTuple

import numpy as np
import pytest

from bayes_ss.kernels.optimise import bfgs, trust_region
from bayes_ss.kernels.optimise.differences import central_curvature, forward_derivatives
from bayes_ss.kernels.optimise.newton import (
    make_positive_definite,
    newton_step,
    update_curvature,
    update_inverse_curvature,
)

CURVATURE = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])
PEAK = np.array([1.0, -2.0, 0.5])


class Maximum(NamedTuple):
    """Where a climb ended."""

    position: np.ndarray
    value: float
    converged: bool


def maximise_function(function, start, tolerance=1e-8, inverse_curvature=None):
    """Run the kernel's BFGS, uncompiled, on a function that gives its value and gradient."""
    position = np.array(start, dtype=float)
    guess = np.eye(position.size) if inverse_curvature is None else inverse_curvature

    def objective(problem, point):
        value, gradient = function(point.copy())
        if math.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient
        return -math.inf, gradient

    ending = as_python(bfgs.maximise)(
        objective=objective,
        guess_inverse=lambda *_: np.array(guess, dtype=float),
        is_known=lambda *_: False,
        problem=None,
        position=position,
        moving=np.arange(position.size),
        tolerance=tolerance,
    )
    return Maximum(position, ending.value, ending.status == bfgs.CONVERGED)


def as_python(function):
    """Return a `compiled` or `inlined` function as it is written, to call with Python objects."""
    return getattr(function, "py_func", function)  # there is none if Numba is switched off


def quadratic(position):
    gradient = CURVATURE @ (PEAK - position)
    return -0.5 * gradient @ (PEAK - position), gradient


def quadratic_value(problem, position):
    return quadratic(position)[0]


def rosenbrock(position):
    x, y = position
    gradient = [2 * (1 - x) + 400 * x * (y - x * x), -200 * (y - x * x)]
    return -((1 - x) ** 2) - 100 * (y - x * x) ** 2, np.array(gradient)


def test_bfgs_climbs_a_python_function_and_leaves_its_start_alone():
    start = np.array([-1.2, 1.0])
    maximum = maximise_function(rosenbrock, start, tolerance=1e-12)
    assert maximum.converged
    assert maximum.position == pytest.approx([1, 1], abs=1e-5)
    assert maximum.value == rosenbrock(maximum.position)[0]
    assert list(start) == [-1.2, 1.0]


def test_bfgs_needs_one_step_with_the_true_curvature():
    visited = []

    def recorded(position):
        visited.append(position)
        return quadratic(position)

    maximum = maximise_function(recorded, PEAK + 0.1, inverse_curvature=np.linalg.inv(CURVATURE))
    assert maximum.position == pytest.approx(PEAK)
    assert len(visited) == 2


@pytest.mark.parametrize(
    "outside", [(-math.inf, np.zeros(1)), (math.nan, np.zeros(1)), (0.0, np.full(1, math.nan))]
)
def test_bfgs_turns_back_where_the_function_is_not_finite(outside):
    def gamma(position):
        x = position[0]
        return (math.log(x) - 100 * x, 1 / position - 100) if x > 0 else outside

    maximum = maximise_function(gamma, np.array([0.2]))
    assert maximum.converged
    assert maximum.position == pytest.approx([0.01], rel=1e-3)
    assert not maximise_function(gamma, np.array([-1.0])).converged


def test_bfgs_does_not_claim_a_peak_on_an_endless_slope():
    assert not maximise_function(lambda x: (x[0], np.ones(1)), np.zeros(1)).converged


def test_newton_step_solves_in_the_free_coordinates():
    is_free = np.array([True, False, True])
    step = np.empty(3)
    assert newton_step(CURVATURE, PEAK, is_free, 0.0, step)
    expected = np.linalg.solve(CURVATURE[np.ix_(is_free, is_free)], PEAK[is_free])
    assert step == pytest.approx([expected[0], 0, expected[1]])


def test_an_indefinite_curvature_is_refused_or_mended():
    indefinite = CURVATURE - 3 * np.eye(3)
    is_free = np.full(3, True)
    step = np.empty(3)
    assert not newton_step(indefinite, PEAK, is_free, 0.0, step)
    assert newton_step(indefinite, PEAK, is_free, 1e-7, step)
    assert step @ PEAK > 0
    make_positive_definite(indefinite)
    assert np.linalg.eigvalsh(indefinite).min() > 0


def test_the_two_bfgs_updates_are_inverses_and_fit_the_move():
    move = np.array([0.3, -0.1, 0.2])
    fall = CURVATURE @ move
    curvature = np.eye(3)
    inverse = np.eye(3)
    update_curvature(curvature, move, fall.copy())
    update_inverse_curvature(inverse, move, fall, rise=1.0)
    assert curvature @ move == pytest.approx(fall)
    assert curvature @ inverse == pytest.approx(np.eye(3))


def test_differences_recover_a_quadratic():
    position = np.zeros(3)
    box = np.array([np.zeros(3), np.ones(3)])
    central = as_python(central_curvature)(quadratic_value, None, position, np.arange(3), box)
    assert central == pytest.approx(CURVATURE)

    value, expected = quadratic(position)
    gradient = np.empty(3)
    forward = np.empty((3, 3))
    as_python(forward_derivatives)(quadratic_value, None, position, value, 1e-2, gradient, forward)
    assert gradient == pytest.approx(expected)
    assert forward == pytest.approx(CURVATURE)


@pytest.mark.parametrize(("right", "expected"), [(2.0, 1.0), (0.5, 0.5)])
def test_the_trust_region_finds_a_peak_inside_or_on_an_edge(right, expected):
    def expand(problem, bounds, x, z):
        size = trust_region.STENCIL_SIZE
        points = np.empty(2 * size)
        trust_region.write_stencil(bounds, x, z, points, 0, size)
        values = rosenbrock(points.reshape(2, size))[0]
        return trust_region.read_stencil(bounds, x, z, values, 0)

    peak = as_python(trust_region.maximise)(
        expand,
        problem=None,
        bounds=trust_region.Rectangle(left=-2.0, right=right, bottom=-2.0, top=2.0),
        x=-1.2,
        z=1.0,
        radius=0.1,
        largest_radius=1.0,
        abandon_above=math.inf,
        tolerance=1e-12,
    )
    assert peak.converged
    assert (peak.x, peak.z) == pytest.approx((expected, expected**2), abs=2e-3)


def test_a_gradient_that_is_undefined_is_no_peak():
    assert not maximise_function(lambda x: (0.0, np.full(1, np.nan)), np.zeros(1)).converged
