"""The grid of the global search: its nodes, its values, and which nodes are peaks.

x is the coordinate of the memory, and z that of the share. Values are flat, with z running fastest.
"""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inner
from bayes_ss.kernels.scalar.concentrated import Objective, evaluate
from bayes_ss.kernels.scalar.lanes import LANES, LOGLIK, MEMORY, SHARE
from bayes_ss.kernels.scalar.problem import RATE, Axis, Problem

TIE = 1e-9  # log-likelihoods this close differ only by rounding
_TIE_GROWTH = 1e-3  # rounding grows with the size of a log-likelihood, and so does a level edge's


@inner
def nodes_along(axis: Axis, spacing: float) -> Floats:
    """Return even nodes from end to end, no further apart than a spacing."""
    intervals = math.ceil((axis.high - axis.low) / spacing)
    nodes = np.empty(intervals + 1)
    for i in range(intervals):
        nodes[i] = axis.low + i * ((axis.high - axis.low) / intervals)
    nodes[-1] = axis.high
    return nodes


@inner
def move_node_to_ridge(problem: Problem, axis: Axis, average: float, xs: Floats) -> None:
    """With `a` held, a ridge narrower than any grid runs where a / (1 - c) is the data's mean."""
    pull = problem.level / average if average != 0.0 else 0.0
    if not 0.0 < pull < (2.0 if problem.whole_steps else 1.0):
        return
    if problem.whole_steps:
        share = pull / 2.0
    else:
        rate = -problem.step * math.log1p(-pull)
        share = rate / (1.0 + rate) if problem.process_kind == RATE else -math.expm1(-rate)
    ridge = math.log((share + axis.soft_low) / (1.0 + axis.soft_high - share))
    nearest = 1
    for i in range(2, xs.size - 1):
        if abs(xs[i] - ridge) < abs(xs[nearest] - ridge):
            nearest = i
    xs[nearest] = ridge


@inner
def evaluate_grid(objective: Objective, xs: Floats, zs: Floats) -> Floats:
    """Return the log-likelihood at every pair of nodes."""
    work = objective.work
    values = np.empty(xs.size * zs.size)
    i = j = 0
    for first in range(0, values.size, LANES):
        lanes = min(LANES, values.size - first)
        for lane in range(lanes):
            work[MEMORY + lane] = xs[i]
            work[SHARE + lane] = zs[j]
            j += 1
            if j == zs.size:
                i += 1
                j = 0
        evaluate(objective, lanes)
        for lane in range(lanes):
            values[first + lane] = work[LOGLIK + lane]
    return values


@inner
def range_along(values: Floats, first: int, stride: int, size: int) -> tuple[float, float]:
    """Return the lowest and the highest along a line of a flat array."""
    lowest = math.inf
    highest = -math.inf
    for i in range(size):
        value = values[first + i * stride]
        lowest = min(lowest, value)
        highest = max(highest, value)
    return lowest, highest


@inner
def is_level(values: Floats, first: int, stride: int, size: int) -> bool:
    """Tell whether a line of several nodes has one value, but for rounding."""
    lowest, highest = range_along(values, first, stride, size)
    return size > 1 and highest - lowest < TIE * (1.0 + _TIE_GROWTH * abs(values[first]))


@inner
def is_peak(values: Floats, width: int, i: int, j: int) -> bool:
    """Tell whether a node beats its neighbours, counting only those along an edge it lies on.

    Of equal neighbours, the first wins.
    """
    last_i = values.size // width - 1
    last_j = width - 1
    node = i * width + j
    value = values[node]
    beats_left = i == 0 or value > values[node - width]
    beats_right = i == last_i or value >= values[node + width]
    beats_below = j == 0 or value > values[node - 1]
    beats_above = j == last_j or value >= values[node + 1]
    along_x = beats_left and beats_right
    along_z = beats_below and beats_above
    if last_i > 0 and last_j > 0:
        if along_x and (j == 0 or j == last_j):
            return True
        if along_z and (i == 0 or i == last_i):
            return True
    return along_x and along_z
