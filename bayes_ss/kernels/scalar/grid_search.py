"""The global search: a grid over the whole box, then a climb from each of its peaks."""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import as_count, compiled, inner
from bayes_ss.kernels.scalar.concentrated import (
    ESTIMATES,
    LANES,
    MEMORY,
    SHARE,
    VALUE,
    estimates,
    evaluate,
    new_work,
)
from bayes_ss.kernels.scalar.local_search import climb, in_spike
from bayes_ss.kernels.scalar.problem import (
    DRIFT,
    RATE,
    Axis,
    Box,
    Problem,
    Schedule,
    make_box,
    mean_of,
)

# A row of results: these, then the ESTIMATES.
LOGLIK, _X, _Z, CONVERGED, PLATEAU, FIRST_ESTIMATE = range(6)
WIDTH = FIRST_ESTIMATE + len(ESTIMATES)
_MOST_PEAKS = 64
_TIE = 1e-9


class Effort(NamedTuple):
    """How hard to search."""

    spacing: float  # of the grid
    tolerance: float  # a climb ends when it promises less than this
    all_modes: bool  # otherwise only the highest is wanted


@inner
def _nodes(axis: Axis, spacing: float) -> Floats:
    nodes = np.empty(1 + math.ceil((axis.high - axis.low) / spacing))
    for i in range(nodes.size - 1):
        nodes[i] = axis.low + i * ((axis.high - axis.low) / (nodes.size - 1))
    nodes[-1] = axis.high
    return nodes


@inner
def _move_node_to_crest(problem: Problem, axis: Axis, average: float, xs: Floats) -> None:
    """With `a` held, a ridge narrower than any grid runs where a / (1 - c) is the data's mean."""
    pull = problem.level / average if average != 0.0 else 0.0
    if not 0.0 < pull < (2.0 if problem.whole_steps else 1.0):
        return
    share = pull / 2.0
    if not problem.whole_steps:
        rate = -problem.step * math.log1p(-pull)
        share = rate / (1.0 + rate) if problem.process_kind == RATE else -math.expm1(-rate)
    crest = math.log((share + axis.soft_low) / (1.0 + axis.soft_high - share))
    nearest = 1
    for i in range(2, xs.size - 1):
        nearest = i if abs(xs[i] - crest) < abs(xs[nearest] - crest) else nearest
    xs[nearest] = crest


@inner
def _extreme(peaks: Floats, found: int, sign: float) -> int:
    """Return the row of the highest of the peaks found, or with a sign of -1 the lowest."""
    best = 0
    for row in range(1, found):
        best = row if sign * peaks[row, LOGLIK] > sign * peaks[best, LOGLIK] else best
    return best


@inner
def _grid(
    schedule: Schedule,
    problem: Problem,
    box: Box,
    y: Floats,
    within: float,
    work: Floats,
    xs: Floats,
    zs: Floats,
) -> Floats:
    values = np.empty(xs.size * zs.size)
    i = j = 0
    for first in range(0, values.size, LANES):
        used = min(LANES, values.size - first)
        for lane in range(used):
            work[MEMORY + lane], work[SHARE + lane] = xs[i], zs[j]
            i, j = (i + 1, 0) if j + 1 == zs.size else (i, j + 1)
        evaluate(schedule, problem, box, y, within, work, used)
        for lane in range(used):
            values[first + lane] = work[VALUE + lane]
    return values


@inner
def _range(values: Floats, first: int, stride: int, size: int) -> tuple[float, float]:
    """Return the lowest and the highest along a line of a flat array."""
    lowest, highest = math.inf, -math.inf
    for i in range(size):
        value = values[first + i * stride]
        lowest, highest = min(lowest, value), max(highest, value)
    return lowest, highest


@inner
def _erase_if_flat(values: Floats, original: Floats, first: int, stride: int, size: int) -> bool:
    """Tell whether an edge of the grid is level, and if so take it out of the search."""
    lowest, highest = _range(original, first, stride, size)
    is_flat = size > 1 and highest - lowest < _TIE * (1.0 + 1e-3 * abs(original[first]))
    for i in range(size * is_flat):
        values[first + i * stride] = -math.inf
    return is_flat


@inner
def _is_peak(values: Floats, width: int, i: int, j: int) -> bool:
    """Tell whether a node beats its neighbours, counting only those along an edge it lies on."""
    at, last_i, last_j = i * width + j, values.size // width - 1, width - 1
    value = values[at]
    along_x = (i == 0 or value > values[at - width]) and (
        i == last_i or value >= values[at + width]
    )
    along_z = (j == 0 or value > values[at - 1]) and (j == last_j or value >= values[at + 1])
    if last_i > 0 and last_j > 0:
        if along_x and (j == 0 or j == last_j):
            return True
        if along_z and (i == 0 or i == last_i):
            return True
    return along_x and along_z


@inner
def _same_hill(
    schedule: Schedule,
    problem: Problem,
    box: Box,
    y: Floats,
    within: float,
    work: Floats,
    lower: Floats,
    higher: Floats,
) -> bool:
    """Tell whether the straight way from one peak to a higher one never goes down."""
    for lane in range(LANES):
        along = ((lane + 1) / LANES) ** 2
        work[MEMORY + lane] = lower[_X] + along * (higher[_X] - lower[_X])
        work[SHARE + lane] = lower[_Z] + along * (higher[_Z] - lower[_Z])
    evaluate(schedule, problem, box, y, within, work, as_count(LANES))
    return _range(work, VALUE, 1, LANES)[0] > lower[LOGLIK] - 1e-7


@compiled
def search(
    schedule: Schedule, problem: Problem, y: Floats, within: float, effort: Effort, work: Floats
) -> Floats:
    """Return a row for each finite local maximum, the highest first."""
    spacing, tolerance, climb_all = effort
    if problem.unbounded:  # the spike's flank outranks finite peaks, and can hide a shallow one
        spacing, climb_all = min(spacing, 0.1), True
    box = make_box(problem, y, within)
    xs, zs = _nodes(box.memory, spacing), _nodes(box.share, spacing)
    if problem.level_kind == DRIFT and xs.size > 2:
        _move_node_to_crest(problem, box.memory, mean_of(y), xs)
    values = _grid(schedule, problem, box, y, within, work, xs, zs)
    original, peaks = np.empty(values.size), np.empty((_MOST_PEAKS, WIDTH))
    for at in range(values.size):
        is_spike = in_spike(problem, box, zs[at % zs.size] - 1e-9)
        original[at] = values[at] = math.inf if is_spike else values[at]
    found = 0

    # White noise fills whole edges: without process noise the memory is idle, and without memory
    # so is the share. It is one model, so it is one candidate, and it must not hide low hills.
    corner, has_signs = values.size - zs.size, problem.whole_steps and xs.size > 1
    idle_memory = _erase_if_flat(values, original, 0, zs.size, xs.size)
    idle_share = not has_signs and _erase_if_flat(values, original, corner, 1, zs.size)
    plateau = original[corner] if idle_memory or idle_share else -math.inf
    highest = plateau
    for node in values:
        if highest < node < math.inf:
            highest = node
    # A climb gains a bounded amount over its node, in proportion to the number of points.
    worth_climbing = -math.inf if climb_all else highest - 1.0 - 0.03 * problem.n

    for i in range(xs.size):
        for j in range(zs.size):
            if worth_climbing < values[i * zs.size + j] < math.inf and _is_peak(
                values, zs.size, i, j
            ):
                value, x, z, converged = climb(
                    schedule, problem, box, y, within, work, xs[i], zs[j], spacing, tolerance
                )
                if value == -math.inf or abs(value - plateau) <= _TIE:
                    continue
                row = found if found < _MOST_PEAKS - 1 else _extreme(peaks, found, -1.0)
                # Of two equal peaks, which differ in the sign of c alone, prefer the positive.
                peaks[row, LOGLIK] = value - (_TIE if problem.whole_steps and x > 0.0 else 0.0)
                peaks[row, _X], peaks[row, _Z], peaks[row, CONVERGED] = x, z, converged
                peaks[row, PLATEAU], found = 0.0, max(found, row + 1)

    if plateau > -math.inf:
        rises, moved = False, np.empty(1)
        for edge in range(2 if climb_all else 0):
            if (idle_share and xs.size > 1) if edge else (idle_memory and zs.size > 1):
                moved[0] = xs[-1] - 1e-3 if edge else zs[0] + 1e-3
                along = (moved, zs) if edge else (xs, moved)
                beside = _grid(schedule, problem, box, y, within, work, along[0], along[1])
                rises |= _range(beside, 0, 1, beside.size)[1] > plateau + _TIE
        is_beaten = found > 0 and peaks[_extreme(peaks, found, 1.0), LOGLIK] > plateau
        if not (rises and (problem.unbounded or is_beaten)):
            peaks[found, LOGLIK], peaks[found, CONVERGED], peaks[found, PLATEAU] = plateau, 1, 1
            peaks[found, _X] = 0.0 if problem.whole_steps else box.memory.high
            peaks[found, _Z] = box.share.low
            found += 1

    modes = np.empty((found, WIDTH))
    kept = 0
    for _ in range(found if effort.all_modes else min(found, 1)):
        peak = peaks[_extreme(peaks, found, 1.0)]
        repeated = False
        for other in range(kept):
            repeated |= _same_hill(schedule, problem, box, y, within, work, peak, modes[other])
        if not repeated:
            work[MEMORY], work[SHARE] = peak[_X], peak[_Z]
            evaluate(schedule, problem, box, y, within, work, as_count(1))
            for column in range(FIRST_ESTIMATE):
                modes[kept, column] = peak[column]
            modes[kept, LOGLIK] = work[VALUE]
            estimates(problem, y[0], work, modes[kept, FIRST_ESTIMATE:])
            kept += 1
        peak[LOGLIK] = -math.inf
    return modes[:kept]


@compiled
def search_each(
    schedule: Schedule, problem: Problem, ys: Floats, withins: Floats, effort: Effort
) -> Floats:
    """Return the highest finite maximum of each row of `ys`, or NaN where it has none."""
    work = new_work()
    best = np.full((ys.shape[0], WIDTH), np.nan)
    for row in range(ys.shape[0]):
        modes = search(schedule, problem, ys[row], withins[row], effort, work)
        if modes.shape[0] > 0:
            for column in range(WIDTH):
                best[row, column] = modes[0, column]
    return best
