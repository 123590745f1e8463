"""Newton's method in a trust region, inside the box and along its edges."""

import math

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import as_count, inner
from bayes_ss.kernels.scalar.concentrated import MEMORY, SHARE, VALUE, evaluate
from bayes_ss.kernels.scalar.problem import Axis, Box, Problem, Schedule

_DIFFERENCE = 1e-3
_MOST_STEPS = 300

# The two first derivatives, then the second derivatives xx, xz and zz.
_Quadratic = tuple[float, float, float, float, float]


@inner
def _inside(axis: Axis, coordinate: float) -> tuple[float, float]:
    """Return the nearest centre whose stencil fits on the axis, and the stencil's reach."""
    if axis.low == axis.high:
        return coordinate, 0.0
    return min(max(coordinate, axis.low + _DIFFERENCE), axis.high - _DIFFERENCE), _DIFFERENCE


@inner
def _expand(
    schedule: Schedule,
    problem: Problem,
    box: Box,
    y: Floats,
    within: float,
    work: Floats,
    x: float,
    z: float,
) -> tuple[float, _Quadratic]:
    """Return the value and the derivatives at a point, from one pass over eight lanes."""
    centre_x, reach_x = _inside(box.memory, x)
    centre_z, reach_z = _inside(box.share, z)
    # In this order, neighbouring lanes share a memory and so a transition.
    stencil = ((1, 0), (1, 1), (-1, 0), (-1, -1), (0, 1), (0, -1), (0, 0))
    for lane in range(7):
        work[MEMORY + lane] = centre_x + stencil[lane][0] * reach_x
        work[SHARE + lane] = centre_z + stencil[lane][1] * reach_z
    work[MEMORY + 7], work[SHARE + 7] = x, z
    evaluate(schedule, problem, box, y, within, work, as_count(8))
    centre = work[VALUE + 6]
    right, left = work[VALUE] - centre, work[VALUE + 2] - centre
    up, down = work[VALUE + 4] - centre, work[VALUE + 5] - centre
    diagonal = work[VALUE + 1] + work[VALUE + 3] - 2.0 * centre
    xx, zz = (right + left) / _DIFFERENCE**2, (up + down) / _DIFFERENCE**2
    xz = 0.5 * (diagonal / _DIFFERENCE**2 - xx - zz) if reach_x * reach_z > 0.0 else 0.0
    by_x = 0.5 * (right - left) / _DIFFERENCE + xx * (x - centre_x) + xz * (z - centre_z)
    by_z = 0.5 * (up - down) / _DIFFERENCE + xz * (x - centre_x) + zz * (z - centre_z)
    return work[VALUE + 7], (by_x, by_z, xx, xz, zz)


@inner
def _best_on_line(slope: float, curvature: float, low: float, high: float) -> float:
    if curvature < 0.0:
        return min(max(-slope / curvature, low), high)
    return high if slope + 0.5 * curvature * (low + high) > 0.0 else low


@inner
def _best_step(
    quadratic: _Quadratic, left: float, right: float, down: float, up: float
) -> tuple[float, float, float]:
    """Maximise a quadratic exactly over a rectangle. Return the step and its gain."""
    by_x, by_z, xx, xz, zz = quadratic
    determinant = xx * zz - xz * xz
    if xx < 0.0 and determinant > 0.0:
        dx, dz = (xz * by_z - zz * by_x) / determinant, (xz * by_x - xx * by_z) / determinant
        if left <= dx <= right and down <= dz <= up:
            return dx, dz, 0.5 * (by_x * dx + by_z * dz)
    best = (0.0, 0.0, 0.0)
    for dx, dz in (
        (left, _best_on_line(by_z + xz * left, zz, down, up)),
        (right, _best_on_line(by_z + xz * right, zz, down, up)),
        (_best_on_line(by_x + xz * down, xx, left, right), down),
        (_best_on_line(by_x + xz * up, xx, left, right), up),
    ):
        gain = dx * (by_x + 0.5 * xx * dx + xz * dz) + dz * (by_z + 0.5 * zz * dz)
        if gain > best[2]:
            best = (dx, dz, gain)
    return best


@inner
def _move(axis: Axis, coordinate: float, step: float) -> float:
    """Take a step, landing exactly on an edge that it reaches."""
    if coordinate + step <= axis.low + 1e-12:
        return axis.low
    return axis.high if coordinate + step >= axis.high - 1e-12 else coordinate + step


@inner
def in_spike(problem: Problem, box: Box, z: float) -> bool:
    """Tell whether a point is so near an infinite edge that no finite peak lies beyond it."""
    return problem.unbounded and z > box.share.high - math.log(2.0)


@inner
def climb(
    schedule: Schedule,
    problem: Problem,
    box: Box,
    y: Floats,
    within: float,
    work: Floats,
    x: float,
    z: float,
    spacing: float,
    tolerance: float,
) -> tuple[float, float, float, bool]:
    """Climb to the nearest peak. Return its value and place, and whether the climb ended."""
    value, quadratic = _expand(schedule, problem, box, y, within, work, x, z)
    radius = 0.5 * spacing
    # A long step could cross the valley between a finite peak and the spike.
    largest_radius = 0.5 * spacing if problem.unbounded else 2.0
    for _ in range(_MOST_STEPS):
        if in_spike(problem, box, z):
            return -math.inf, x, z, True
        dx, dz, promised = _best_step(
            quadratic,
            max(-radius, box.memory.low - x),
            min(radius, box.memory.high - x),
            max(-radius, box.share.low - z),
            min(radius, box.share.high - z),
        )
        if not promised > tolerance:
            return value, x, z, True
        next_x, next_z = _move(box.memory, x, dx), _move(box.share, z, dz)
        reached, next_quadratic = _expand(schedule, problem, box, y, within, work, next_x, next_z)
        length = max(abs(dx), abs(dz))
        if reached - value > 0.5 * promised:
            radius = min(max(radius, 2.0 * length), largest_radius)
        elif not reached - value > 0.1 * promised:
            radius = 0.3 * length
        if reached > value:
            value, quadratic, x, z = reached, next_quadratic, next_x, next_z
    return value, x, z, False
