"""The global search: a grid over the whole box, then a climb from each of its peaks.

Two features need care. An unbounded likelihood has a spike along the edge tau2 = 0, which is no
estimate. And white noise is a plateau that fills whole edges: without process noise the memory is
idle, and without memory so is the share. It is one model, so it is one candidate, and it must not
hide low hills.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import as_count, compiled, inlined, inner
from bayes_ss.kernels.scalar import lanes
from bayes_ss.kernels.scalar.concentrated import ESTIMATES, Objective, evaluate, write_estimates
from bayes_ss.kernels.scalar.grid import (
    TIE,
    evaluate_grid,
    is_level,
    is_peak,
    move_node_to_ridge,
    nodes_along,
    range_along,
)
from bayes_ss.kernels.scalar.lanes import LANES, MEMORY, SHARE, new_work
from bayes_ss.kernels.scalar.local_search import climb
from bayes_ss.kernels.scalar.problem import (
    DRIFT,
    Problem,
    Schedule,
    make_box,
    mean_of,
    spike_threshold,
)

# A row of results: these, then the ESTIMATES.
LOGLIK, _X, _Z, CONVERGED, PLATEAU, FIRST_ESTIMATE = range(6)
WIDTH = FIRST_ESTIMATE + len(ESTIMATES)

_MOST_PEAKS = 64  # with the plateau. Any further peak takes the row of the lowest
# The spike's flank outranks finite peaks, and can hide a shallow one from a grid coarser than this.
_SPACING_BESIDE_SPIKE = 0.1
_ON_THRESHOLD = 1e-9  # a node that passes the spike's threshold only by rounding is kept
# A climb gains a bounded amount over its node, in proportion to the number of rows.
_MOST_GAIN = 1.0
_MOST_GAIN_A_ROW = 0.03
_BESIDE_EDGE = 1e-3  # how far inside the plateau's edge to look for a rise
_VALLEY = 1e-7  # a dip between two peaks that is shallower than this does not part them


class Effort(NamedTuple):
    """How hard to search."""

    spacing: float  # of the grid
    tolerance: float  # a climb ends when it promises less than this
    all_modes: bool  # otherwise only the highest is wanted


class _Plateau(NamedTuple):
    """Which edges of the grid are white noise."""

    loglik: float  # minus infinity if neither is
    without_noise: bool  # the edge of the lowest z
    without_memory: bool  # the edge of the highest x


@compiled
def search(
    schedule: Schedule, problem: Problem, y: Floats, within: float, effort: Effort, work: Floats
) -> Floats:
    """Return a row for each finite local maximum, the highest first."""
    spacing = min(effort.spacing, _SPACING_BESIDE_SPIKE) if problem.unbounded else effort.spacing
    climbs_all = effort.all_modes or problem.unbounded
    box = make_box(problem, y, within)
    objective = Objective(schedule, problem, box, y, within, work)

    xs = nodes_along(box.memory, spacing)
    zs = nodes_along(box.share, spacing)
    if problem.level_kind == DRIFT and xs.size > 2:
        move_node_to_ridge(problem, box.memory, mean_of(y), xs)
    values = evaluate_grid(objective, xs, zs)
    _mark_spike(values, zs, spike_threshold(problem, box))
    plateau = _take_out_plateau(values, xs.size, zs.size, problem.whole_steps)
    worth_climbing = -math.inf if climbs_all else _least_hopeful(values, plateau.loglik, problem.n)

    peaks = np.empty((_MOST_PEAKS, FIRST_ESTIMATE))
    count = 0
    for i in range(xs.size):
        for j in range(zs.size):
            is_hopeful = worth_climbing < values[i * zs.size + j] < math.inf
            if is_hopeful and is_peak(values, zs.size, i, j):
                loglik, x, z, converged = climb(objective, xs[i], zs[j], spacing, effort.tolerance)
                if loglik == -math.inf or abs(loglik - plateau.loglik) <= TIE:
                    continue
                # Of two equal peaks, which differ in the sign of c alone, prefer the positive.
                if problem.whole_steps and x > 0.0:
                    loglik -= TIE
                if count < _MOST_PEAKS - 1:
                    row = count
                    count += 1
                else:
                    row = _extreme_row(peaks, count, -1.0)
                _write_peak(peaks[row], loglik, x, z, converged, is_plateau=False)

    if plateau.loglik > -math.inf:
        is_beaten = count > 0 and peaks[_extreme_row(peaks, count, 1.0), LOGLIK] > plateau.loglik
        may_be_dropped = climbs_all and (problem.unbounded or is_beaten)
        if not (may_be_dropped and _rises_from_plateau(objective, plateau, xs, zs)):
            x = 0.0 if problem.whole_steps else box.memory.high  # the slope 0
            _write_peak(peaks[count], plateau.loglik, x, box.share.low, True, is_plateau=True)
            count += 1

    return _distinct_modes(objective, peaks, count, effort.all_modes)


@compiled
def search_each(
    schedule: Schedule, problem: Problem, ys: Floats, withins: Floats, effort: Effort
) -> Floats:
    """Return the highest finite maximum of each row of `ys`, or NaN where it has none."""
    work = new_work()
    best = np.full((len(ys), WIDTH), np.nan)
    for series in range(len(ys)):
        modes = search(schedule, problem, ys[series], withins[series], effort, work)
        if len(modes) > 0:
            for column in range(WIDTH):
                best[series, column] = modes[0, column]
    return best


@inner
def _mark_spike(values: Floats, zs: Floats, threshold: float) -> None:
    """Put infinity at the nodes in the spike, so that its flank has no peak."""
    for j in range(zs.size):
        if zs[j] - _ON_THRESHOLD > threshold:
            for node in range(j, values.size, zs.size):
                values[node] = math.inf


@inner
def _take_out_plateau(values: Floats, x_nodes: int, z_nodes: int, whole_steps: bool) -> _Plateau:
    """Find the level edges, and put minus infinity along them."""
    corner = values.size - z_nodes  # where the two edges meet
    has_negative_slopes = whole_steps and x_nodes > 1  # the last x is then the slope -1, not 0
    without_noise = is_level(values, 0, z_nodes, x_nodes)
    without_memory = not has_negative_slopes and is_level(values, corner, 1, z_nodes)
    loglik = values[corner] if without_noise or without_memory else -math.inf
    if without_noise:
        for i in range(x_nodes):
            values[i * z_nodes] = -math.inf
    if without_memory:
        for j in range(z_nodes):
            values[corner + j] = -math.inf
    return _Plateau(loglik, without_noise, without_memory)


@inner
def _least_hopeful(values: Floats, plateau: float, rows: int) -> float:
    """Return the value below which a node cannot lead to the highest peak."""
    highest = plateau
    for value in values:
        if highest < value < math.inf:
            highest = value
    return highest - _MOST_GAIN - _MOST_GAIN_A_ROW * rows


@inlined
def _rises_from_plateau(objective: Objective, plateau: _Plateau, xs: Floats, zs: Floats) -> bool:
    """Tell whether any point just inside the plateau is higher, so that it is no maximum."""
    highest = -math.inf
    inside = np.empty(1)
    if plateau.without_noise and zs.size > 1:
        inside[0] = zs[0] + _BESIDE_EDGE
        _, highest = range_along(evaluate_grid(objective, xs, inside), 0, 1, xs.size)
    if plateau.without_memory and xs.size > 1:
        inside[0] = xs[-1] - _BESIDE_EDGE
        _, beside = range_along(evaluate_grid(objective, inside, zs), 0, 1, zs.size)
        highest = max(highest, beside)
    return highest > plateau.loglik + TIE


@inner
def _write_peak(
    row: Floats, loglik: float, x: float, z: float, converged: bool, is_plateau: bool
) -> None:
    row[LOGLIK] = loglik
    row[_X] = x
    row[_Z] = z
    row[CONVERGED] = converged
    row[PLATEAU] = is_plateau


@inner
def _extreme_row(peaks: Floats, count: int, sign: float) -> int:
    """Return the highest of the first peaks, or with a sign of -1 the lowest."""
    best = 0
    for row in range(1, count):
        if sign * peaks[row, LOGLIK] > sign * peaks[best, LOGLIK]:
            best = row
    return best


@inlined
def _distinct_modes(objective: Objective, peaks: Floats, count: int, all_modes: bool) -> Floats:
    """Return the top of each hill with its estimates, the highest first. This uses up `peaks`."""
    work = objective.work
    modes = np.empty((count, WIDTH))
    kept = 0
    for _ in range(count if all_modes else min(count, 1)):
        peak = peaks[_extreme_row(peaks, count, 1.0)]
        is_repeat = False
        for higher in range(kept):
            is_repeat |= _on_same_hill(objective, peak, modes[higher])
        if not is_repeat:
            work[MEMORY] = peak[_X]
            work[SHARE] = peak[_Z]
            evaluate(objective, as_count(1))
            for column in range(FIRST_ESTIMATE):
                modes[kept, column] = peak[column]
            modes[kept, LOGLIK] = work[lanes.LOGLIK]
            write_estimates(objective.problem, objective.y[0], work, modes[kept, FIRST_ESTIMATE:])
            kept += 1
        peak[LOGLIK] = -math.inf
    return modes[:kept]


@inlined
def _on_same_hill(objective: Objective, lower: Floats, higher: Floats) -> bool:
    """Tell whether the straight way from one peak to a higher one never goes down."""
    work = objective.work
    for lane in range(LANES):
        along = ((lane + 1) / LANES) ** 2  # densest beside the lower peak, where a dip would be
        work[MEMORY + lane] = lower[_X] + along * (higher[_X] - lower[_X])
        work[SHARE + lane] = lower[_Z] + along * (higher[_Z] - lower[_Z])
    evaluate(objective, as_count(LANES))
    lowest, _ = range_along(work, lanes.LOGLIK, 1, LANES)
    return lowest > lower[LOGLIK] - _VALLEY
