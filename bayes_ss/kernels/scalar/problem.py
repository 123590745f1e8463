"""What the global search is asked to maximise, and the box that it searches.

Every Gaussian model is one process seen over a reference step: it closes the share `pull` of
its distance to equilibrium, has a process variance, and is observed with error. The means and,
where no variance is fixed, the total variance have closed forms. That leaves two axes: the
memory of the process, and the share of the variance that is process noise.
"""

import math
from typing import NamedTuple

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import inner

# Stands for 0 where a likelihood has a finite limit but its terms do not. The error is of this
# order, far below rounding, and `concentrated.write_estimates` maps results back to exact limits.
LIMIT = 1e-60

FREE = 0
# How the process variance is held.
RATE, PER_UNIT_TIME, STATIONARY_VARIANCE, TOTAL_VARIANCE = 1, 2, 3, 4
# How the level is held.
EQUILIBRIUM, DRIFT, LOG_KAPPA = 1, 2, 3
# The contrasts whose density is the likelihood.
NO_CONTRASTS, RESTRICTED, ORTHONORMAL, DIFFERENCES = 0, 1, 2, 3

# Near an edge, the likelihood changes over a share of about 1 / (n, the span or a gap). Each of
# these is a margin on such a scale. A smaller one resolves more, and makes the grid longer.
_LONG_MEMORY = 0.3  # over the span
_NO_MEMORY = 0.2
_LITTLE_NOISE = 3.0  # over n times the span, since the noise of a walk adds up
_LITTLE_ERROR = 0.2  # over the typical gap
_STATIONARY_EDGE = 0.3  # over n or the span, where the share is that of the stationary variance
_BESIDE_SPIKE = 0.05  # over n times the typical gap
_BELOW_REPLICATES = 0.1  # times the error's share that the replicates show
_FINEST = 1e-12  # bounds the length of an axis, whatever is held


class Schedule(NamedTuple):
    """When the population was sampled. A bootstrap shares this among its resamples."""

    replicates: Floats  # (time,)
    weight: Floats  # the error variance of each time's mean, over tau2
    steps: Floats  # reference steps since the time before
    slot: Integers  # equal gaps share a slot, so that their transition is computed once


class Problem(NamedTuple):
    """A likelihood and what is held in it. NaN means free."""

    step: float  # the reference step, in the data's units of time
    span: float  # in reference steps
    n: int  # the number of rows
    within_df: int  # the degrees of freedom among replicates
    constant: float  # added to the log-likelihood
    whole_steps: bool  # the slope may be negative
    stationary: bool  # the first state has the stationary law
    known_start: bool  # the first entry of y is x0 itself
    contrasts: int  # one of those listed above
    integrate_start: bool
    integrate_level: bool
    unbounded: bool  # the likelihood is infinite at tau2 = 0
    rate: float  # -ln|slope| over the reference step
    negative: bool  # the sign of a held slope
    process_kind: int  # what `process` measures
    process: float
    tau2: float
    level_kind: int  # what `level` measures
    level: float
    start: float  # x0


class Axis(NamedTuple):
    """A share in [0, 1], on a logit scale that is softened so that both ends are reachable.

    coordinate = ln((share + soft_low) / (1 - share + soft_high))
    """

    low: float  # the coordinate of the share 0
    high: float  # and of 1. They are equal if there is nothing to search
    soft_low: float
    soft_high: float


class Box(NamedTuple):
    """The two axes, and the size of the data's variation."""

    memory: Axis
    share: Axis
    scale: float


@inner
def share_at(axis: Axis, coordinate: float) -> tuple[float, float]:
    """Return the share at a coordinate and its complement, each exact at the ends."""
    if coordinate <= axis.low:
        return 0.0, 1.0
    if coordinate >= axis.high:
        return 1.0, 0.0
    odds = math.exp(coordinate)
    return (
        max(odds * (1.0 + axis.soft_high) - axis.soft_low, 0.0) / (1.0 + odds),
        max(1.0 + axis.soft_low - odds * axis.soft_high, 0.0) / (1.0 + odds),
    )


@inner
def _axis(soft_low: float, soft_high: float) -> Axis:
    low = math.log(soft_low / (1.0 + soft_high))
    high = math.log((1.0 + soft_low) / soft_high)
    return Axis(low, high, soft_low, soft_high)


@inner
def mean_of(y: Floats) -> float:
    """Return the mean. This, like the search's other loops, compiles faster than NumPy's."""
    total = 0.0
    for value in y:
        total += value
    return total / y.size


@inner
def make_box(problem: Problem, y: Floats, within: float) -> Box:
    """Stretch the axes far enough toward each edge to resolve any peak beside it."""
    average = mean_of(y)
    scale = 0.0  # the variance of the rows
    roughness = 0.0  # that of the changes
    for t in range(y.size):
        scale += (y[t] - average) ** 2 / y.size
        if t > 0:
            roughness += (y[t] - y[t - 1] - (y[-1] - y[0]) / (y.size - 1)) ** 2 / y.size
    scale += within / problem.n
    fineness = _fineness(problem, average, scale, roughness)
    no_axis = Axis(0.0, 0.0, 0.0, 0.0)

    long_memory = fineness * _LONG_MEMORY / (problem.span + 1.0)
    if not math.isnan(problem.rate):
        memory = no_axis
    elif problem.whole_steps:  # the far end is the slope -1, whose memory is long too
        memory = _axis(long_memory, long_memory)
    else:
        memory = _axis(long_memory, _NO_MEMORY * fineness)

    typical_gap = max(problem.span / max(y.size - 1, 1), 1.0)
    if problem.stationary and not problem.integrate_level:
        soft_low = _STATIONARY_EDGE / problem.n
        soft_high = _STATIONARY_EDGE / (problem.span + 1.0)
    else:
        soft_low = _LITTLE_NOISE / (problem.n * (problem.span + 1.0))
        soft_high = _LITTLE_ERROR / typical_gap
    if problem.unbounded:
        soft_high = min(soft_high, _BESIDE_SPIKE / (problem.n * typical_gap))
    if within > 0.0:
        soft_high = min(soft_high, _BELOW_REPLICATES * within / (problem.within_df * scale))
    if not problem.known_start and not math.isnan(problem.start):
        soft_high = min(soft_high, max((problem.start - y[0]) ** 2 / scale, _FINEST))
    share = no_axis if _share_is_held(problem) else _axis(fineness * soft_low, fineness * soft_high)
    return Box(memory, share, scale)


@inner
def _fineness(problem: Problem, average: float, scale: float, roughness: float) -> float:
    """Return a factor on every margin. A held value far from the data puts peaks near the edges."""
    fineness = 1.0
    process = problem.process
    if problem.process_kind == RATE or problem.process_kind == PER_UNIT_TIME:
        process *= problem.step
    for variance in (process, problem.tau2):
        if variance > 0.0:
            fineness = min(fineness, variance / scale, scale / variance, roughness / scale)
    if problem.level_kind != FREE and problem.rate != 0.0:
        distance = problem.level if problem.level_kind == DRIFT else problem.level - average
        fineness = min(fineness, scale / (scale + distance * distance), roughness / scale)
    return max(fineness, _FINEST)


@inner
def _share_is_held(problem: Problem) -> bool:
    """Tell whether both variances are held, or one is held at 0 and the other is the free scale."""
    holds_process = problem.process_kind != FREE and problem.process_kind != TOTAL_VARIANCE
    if holds_process and not math.isnan(problem.tau2):
        return True
    return (problem.process == 0.0 or problem.tau2 == 0.0) and scale_is_free(problem)


@inner
def scale_is_free(problem: Problem) -> bool:
    """Tell whether a factor on both variances has a closed form, since neither is held above 0."""
    return not (problem.process > 0.0 or problem.tau2 > 0.0)


@inner
def spike_threshold(problem: Problem, box: Box) -> float:
    """Return the share's coordinate beyond which there is only the flank of an infinite edge."""
    return box.share.high - math.log(2.0) if problem.unbounded else math.inf
