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
# order, far below rounding, and `surface.estimates` maps the results back to exact limits.
LIMIT = 1e-60

FREE = 0
# How the process variance is held.
RATE, PER_UNIT_TIME, STATIONARY_VARIANCE, TOTAL_VARIANCE = 1, 2, 3, 4
# How the level is held.
EQUILIBRIUM, DRIFT, LOG_KAPPA = 1, 2, 3
# The contrasts whose density is the likelihood.
NO_CONTRASTS, RESTRICTED, ORTHONORMAL, DIFFERENCES = 0, 1, 2, 3


class Schedule(NamedTuple):
    """When the population was sampled. A bootstrap shares this among its resamples."""

    replicates: Floats
    weight: Floats  # the error variance of each time's mean, over tau2
    steps: Floats  # reference steps since the time before
    slot: Integers  # equal gaps share a slot, so that their transition is computed once


class Problem(NamedTuple):
    """A likelihood and what is held in it. NaN means free."""

    step: float  # the reference step, in the data's units of time
    span: float  # in reference steps
    n: int
    within_df: int
    constant: float
    whole_steps: bool  # the slope may be negative
    stationary: bool
    known_start: bool
    contrasts: int
    integrate_start: bool
    integrate_level: bool
    unbounded: bool  # the likelihood is infinite at tau2 = 0
    rate: float  # -ln|slope| over the reference step
    negative: bool
    process_kind: int
    process: float
    tau2: float
    level_kind: int
    level: float
    start: float


class Axis(NamedTuple):
    """A share in [0, 1], on a logit scale that is softened so that both ends are reachable."""

    low: float
    high: float
    soft_low: float
    soft_high: float


class Box(NamedTuple):
    """The two axes, and the size of the data's variation."""

    memory: Axis
    share: Axis
    scale: float


@inner
def position(axis: Axis, coordinate: float) -> tuple[float, float]:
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
    scale, roughness, average = 0.0, 0.0, mean_of(y)
    for i in range(y.size):
        scale += (y[i] - average) ** 2 / y.size
        if i > 0:
            roughness += (y[i] - y[i - 1] - (y[-1] - y[0]) / (y.size - 1)) ** 2 / y.size
    scale += within / problem.n
    typical_gap = max(problem.span / max(y.size - 1, 1), 1.0)

    # A held value far from the data's own scale puts peaks close to the edges.
    fine = 1.0
    process = problem.process
    if problem.process_kind == RATE or problem.process_kind == PER_UNIT_TIME:
        process *= problem.step
    for held in (process, problem.tau2):
        if held > 0.0:
            fine = min(fine, held / scale, scale / held, roughness / scale)
    if problem.level_kind != FREE and problem.rate != 0.0:
        distance = problem.level - (0.0 if problem.level_kind == DRIFT else average)
        fine = min(fine, scale / (scale + distance * distance), roughness / scale)
    fine = max(fine, 1e-12)

    slow = fine * 0.3 / (problem.span + 1.0)
    memory = _axis(slow, slow) if problem.whole_steps else _axis(slow, 0.2 * fine)
    if not math.isnan(problem.rate):
        memory = Axis(0.0, 0.0, 0.0, 0.0)

    soft_low = 3.0 / (problem.n * (problem.span + 1.0))
    soft_high = 0.2 / typical_gap
    if problem.stationary and not problem.integrate_level:
        soft_low, soft_high = 0.3 / problem.n, 0.3 / (problem.span + 1.0)
    if problem.unbounded:
        soft_high = min(soft_high, 0.05 / (problem.n * typical_gap))
    if within > 0.0:
        soft_high = min(soft_high, 0.1 * within / (problem.within_df * scale))
    if not problem.known_start and not math.isnan(problem.start):
        soft_high = min(soft_high, max((problem.start - y[0]) ** 2 / scale, 1e-12))
    share = _axis(fine * soft_low, fine * soft_high)
    total_only = problem.process_kind == TOTAL_VARIANCE
    if problem.process_kind != FREE and not total_only and not math.isnan(problem.tau2):
        share = Axis(0.0, 0.0, 0.0, 0.0)
    if problem.process == 0.0 or problem.tau2 == 0.0:
        held_other = problem.process > 0.0 or problem.tau2 > 0.0
        if not held_other:
            share = Axis(0.0, 0.0, 0.0, 0.0)
    return Box(memory, share, scale)
