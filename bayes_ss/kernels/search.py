"""The global search: a grid over the whole box, then a climb from each of its peaks."""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss.kernels.climb import climb, in_spike
from bayes_ss.kernels.jit import Floats, as_count, compiled
from bayes_ss.kernels.problem import DRIFT, RATE, Axis, Box, Problem, Schedule, make_box
from bayes_ss.kernels.surface import (
    ESTIMATES,
    LANES,
    MEMORY,
    SHARE,
    VALUE,
    estimates,
    evaluate,
    new_work,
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


@compiled
def _nodes(axis: Axis, spacing: float) -> Floats:
    nodes = np.linspace(axis.low, axis.high, 1 + math.ceil((axis.high - axis.low) / spacing))
    nodes[-1] = axis.high
    return nodes


@compiled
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
    xs[1 + np.argmin(np.abs(xs[1:-1] - crest))] = crest


@compiled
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
    return values.reshape(xs.size, zs.size)


@compiled
def _is_flat(edge: Floats) -> bool:
    return edge.size > 1 and edge.max() - edge.min() < _TIE * (1.0 + 1e-3 * abs(edge[0]))


@compiled
def _is_peak(values: Floats, i: int, j: int) -> bool:
    """Tell whether a node beats its neighbours, counting only those along an edge it lies on."""
    value, last_i, last_j = values[i, j], values.shape[0] - 1, values.shape[1] - 1
    along_x = (i == 0 or value > values[i - 1, j]) and (i == last_i or value >= values[i + 1, j])
    along_z = (j == 0 or value > values[i, j - 1]) and (j == last_j or value >= values[i, j + 1])
    if last_i > 0 and last_j > 0:
        if along_x and (j == 0 or j == last_j):
            return True
        if along_z and (i == 0 or i == last_i):
            return True
    return along_x and along_z


@compiled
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
    return bool(work[VALUE : VALUE + LANES].min() > lower[LOGLIK] - 1e-7)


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
        _move_node_to_crest(problem, box.memory, y.mean(), xs)
    values = _grid(schedule, problem, box, y, within, work, xs, zs)
    for j in range(zs.size):
        if in_spike(problem, box, zs[j] - 1e-9):
            values[:, j] = math.inf
    peaks = np.zeros((_MOST_PEAKS, WIDTH))
    peaks[:, LOGLIK] = -math.inf
    found = 0

    # White noise fills whole edges: without process noise the memory is idle, and without memory
    # so is the share. It is one model, so it is one candidate, and it must not hide low hills.
    idle_memory = _is_flat(values[:, 0])
    idle_share = _is_flat(values[-1]) and not (problem.whole_steps and xs.size > 1)
    plateau = values[-1, 0] if idle_memory or idle_share else -math.inf
    if idle_memory:
        values[:, 0] = -math.inf
    if idle_share:
        values[-1] = -math.inf
    highest = plateau
    for node in values.flat:
        if highest < node < math.inf:
            highest = node
    # A climb gains a bounded amount over its node, in proportion to the number of points.
    worth_climbing = -math.inf if climb_all else highest - 1.0 - 0.03 * problem.n

    for i in range(xs.size):
        for j in range(zs.size):
            if worth_climbing < values[i, j] < math.inf and _is_peak(values, i, j):
                value, x, z, converged = climb(
                    schedule, problem, box, y, within, work, xs[i], zs[j], spacing, tolerance
                )
                if value == -math.inf or abs(value - plateau) <= _TIE:
                    continue
                row = found if found < _MOST_PEAKS - 1 else int(np.argmin(peaks[:found, LOGLIK]))
                # Of two equal peaks, which differ in the sign of c alone, prefer the positive.
                peaks[row, LOGLIK] = value - (_TIE if problem.whole_steps and x > 0.0 else 0.0)
                peaks[row, _X], peaks[row, _Z], peaks[row, CONVERGED] = x, z, converged
                found = max(found, row + 1)

    if plateau > -math.inf:
        rises = False
        if climb_all:
            if idle_memory and zs.size > 1:
                beside = _grid(schedule, problem, box, y, within, work, xs, zs[:1] + 1e-3)
                rises = beside.max() > plateau + _TIE
            if idle_share and xs.size > 1 and not rises:
                beside = _grid(schedule, problem, box, y, within, work, xs[-1:] - 1e-3, zs)
                rises = beside.max() > plateau + _TIE
        if not (rises and (problem.unbounded or peaks[:, LOGLIK].max() > plateau)):
            peaks[found, LOGLIK], peaks[found, CONVERGED], peaks[found, PLATEAU] = plateau, 1, 1
            peaks[found, _X] = 0.0 if problem.whole_steps else box.memory.high
            peaks[found, _Z] = box.share.low
            found += 1

    modes = np.empty((found, WIDTH))
    kept = 0
    for _ in range(found if effort.all_modes else min(found, 1)):
        peak = peaks[np.argmax(peaks[:found, LOGLIK])]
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
