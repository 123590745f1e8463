"""Newton's method in two coordinates, x and z, inside a rectangle and along its edges.

The trust region is a square, so each step maximises a quadratic exactly over a rectangle.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inlined, inner
from bayes_ss.kernels.optimise.line_search import clip_to_walls

_MOST_STEPS = 300  # a climb that needs more is creeping along a ridge
_DIFFERENCE = 1e-3  # trades rounding in the second derivatives against error in the first
_ON_EDGE = 1e-12  # a step that ends this near to an edge has missed it only by rounding
# The region grows after a step that gains the first share of its promise, and shrinks after one
# that does not gain the second. Its radius is then this many times the step.
_GOOD_GAIN, _POOR_GAIN = 0.5, 0.1
_GROWTH, _SHRINK = 2.0, 0.3

# The offsets from a centre at which derivatives are measured. Points with one x are adjacent, for
# objectives that can share work among those. The point of the expansion follows them.
_STENCIL = ((1, 0), (1, 1), (-1, 0), (-1, -1), (0, 1), (0, -1), (0, 0))
_RIGHT, _UP_RIGHT, _LEFT, _DOWN_LEFT, _UP, _DOWN, _CENTRE, _POINT = range(8)
STENCIL_SIZE = 8


class Rectangle(NamedTuple):
    """The bounds of x and of z. A coordinate whose bounds are equal is held."""

    left: float
    right: float
    bottom: float
    top: float


class Quadratic(NamedTuple):
    """The objective at a point, and its first and second derivatives."""

    value: float
    by_x: float
    by_z: float
    by_xx: float
    by_xz: float
    by_zz: float


class Peak(NamedTuple):
    """Where a climb ended."""

    value: float
    x: float
    z: float
    converged: bool


class _Step(NamedTuple):
    dx: float
    dz: float
    promised: float


@inlined
def maximise(
    expand: Callable[[Any, Rectangle, float, float], Quadratic],
    problem: Any,
    bounds: Rectangle,
    x: float,
    z: float,
    radius: float,
    largest_radius: float,
    abandon_above: float,
    tolerance: float,
) -> Peak:
    """Climb from (x, z) until a step promises no more than `tolerance`.

    ``expand(problem, bounds, x, z)`` gives the local quadratic. A climb whose z passes
    `abandon_above` ends with the value minus infinity.
    """
    quadratic = expand(problem, bounds, x, z)
    for _ in range(_MOST_STEPS):
        if z > abandon_above:
            return Peak(-math.inf, x, z, True)
        region = Rectangle(
            left=max(-radius, bounds.left - x),
            right=min(radius, bounds.right - x),
            bottom=max(-radius, bounds.bottom - z),
            top=min(radius, bounds.top - z),
        )
        step = _best_step(quadratic, region)
        if not step.promised > tolerance:
            return Peak(quadratic.value, x, z, True)

        next_x = clip_to_walls(x + step.dx, bounds.left, bounds.right, _ON_EDGE)
        next_z = clip_to_walls(z + step.dz, bounds.bottom, bounds.top, _ON_EDGE)
        reached = expand(problem, bounds, next_x, next_z)
        gain = reached.value - quadratic.value
        length = max(abs(step.dx), abs(step.dz))
        if gain > _GOOD_GAIN * step.promised:
            radius = min(max(radius, _GROWTH * length), largest_radius)
        elif not gain > _POOR_GAIN * step.promised:
            radius = _SHRINK * length
        if gain > 0.0:
            quadratic = reached
            x, z = next_x, next_z
    return Peak(quadratic.value, x, z, False)


@inner
def _best_step(quadratic: Quadratic, region: Rectangle) -> _Step:
    """Maximise a quadratic over a rectangle: at its peak if that is inside, or else on a side."""
    _, by_x, by_z, by_xx, by_xz, by_zz = quadratic
    left, right, bottom, top = region
    determinant = by_xx * by_zz - by_xz * by_xz
    if by_xx < 0.0 and determinant > 0.0:
        dx = (by_xz * by_z - by_zz * by_x) / determinant
        dz = (by_xz * by_x - by_xx * by_z) / determinant
        if left <= dx <= right and bottom <= dz <= top:
            return _Step(dx, dz, 0.5 * (by_x * dx + by_z * dz))
    best = _Step(0.0, 0.0, 0.0)
    for dx, dz in (
        (left, _best_on_line(by_z + by_xz * left, by_zz, bottom, top)),
        (right, _best_on_line(by_z + by_xz * right, by_zz, bottom, top)),
        (_best_on_line(by_x + by_xz * bottom, by_xx, left, right), bottom),
        (_best_on_line(by_x + by_xz * top, by_xx, left, right), top),
    ):
        gain = dx * (by_x + 0.5 * by_xx * dx + by_xz * dz) + dz * (by_z + 0.5 * by_zz * dz)
        if gain > best.promised:
            best = _Step(dx, dz, gain)
    return best


@inner
def _best_on_line(slope: float, second_derivative: float, low: float, high: float) -> float:
    """Maximise ``slope * s + second_derivative * s**2 / 2`` over s from low to high."""
    if second_derivative < 0.0:
        return min(max(-slope / second_derivative, low), high)
    return high if slope + 0.5 * second_derivative * (low + high) > 0.0 else low


@inner
def _centre(coordinate: float, low: float, high: float) -> tuple[float, float]:
    """Return the nearest centre whose stencil fits between two bounds, and the stencil's reach."""
    if low == high:
        return coordinate, 0.0
    return min(max(coordinate, low + _DIFFERENCE), high - _DIFFERENCE), _DIFFERENCE


@inner
def write_stencil(
    bounds: Rectangle, x: float, z: float, out: Floats, first_x: int, first_z: int
) -> None:
    """Write the STENCIL_SIZE points that `read_stencil` needs, at two offsets of a flat array."""
    centre_x, reach_x = _centre(x, bounds.left, bounds.right)
    centre_z, reach_z = _centre(z, bounds.bottom, bounds.top)
    for i in range(_POINT):
        out[first_x + i] = centre_x + _STENCIL[i][0] * reach_x
        out[first_z + i] = centre_z + _STENCIL[i][1] * reach_z
    out[first_x + _POINT] = x
    out[first_z + _POINT] = z


@inner
def read_stencil(bounds: Rectangle, x: float, z: float, values: Floats, first: int) -> Quadratic:
    """Take central differences of the values on a stencil, and carry the slopes on to (x, z).

    The values start at the offset `first`.
    """
    centre_x, reach_x = _centre(x, bounds.left, bounds.right)
    centre_z, reach_z = _centre(z, bounds.bottom, bounds.top)
    centre = values[first + _CENTRE]
    right = values[first + _RIGHT] - centre
    left = values[first + _LEFT] - centre
    up = values[first + _UP] - centre
    down = values[first + _DOWN] - centre
    diagonal = values[first + _UP_RIGHT] + values[first + _DOWN_LEFT] - 2.0 * centre
    by_xx = (right + left) / _DIFFERENCE**2
    by_zz = (up + down) / _DIFFERENCE**2
    by_xz = 0.5 * (diagonal / _DIFFERENCE**2 - by_xx - by_zz) if reach_x * reach_z > 0.0 else 0.0
    by_x = 0.5 * (right - left) / _DIFFERENCE + by_xx * (x - centre_x) + by_xz * (z - centre_z)
    by_z = 0.5 * (up - down) / _DIFFERENCE + by_xz * (x - centre_x) + by_zz * (z - centre_z)
    return Quadratic(values[first + _POINT], by_x, by_z, by_xx, by_xz, by_zz)
