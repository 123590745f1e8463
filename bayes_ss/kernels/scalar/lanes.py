"""The work array in which the search evaluates many points at once.

Each point is a lane, and ``work[ROW + lane]`` is one of its numbers. The rows sit at constant
offsets of one flat array, which is what lets LLVM turn a loop over lanes into SIMD instructions.
"""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inner

LANES = 64  # enough to fill the SIMD registers many times, and few enough to stay in the cache
SLOTS = 16  # the distinct gaps whose transitions are kept at one time

_ROWS = 27
(
    # What goes in: the two coordinates.
    MEMORY,
    SHARE,
    # What comes out first: the log-likelihood.
    LOGLIK,
    # The process over one reference step, with its variances in units of SCALE.
    PULL,  # 1 - slope
    PUSH,  # 1 + slope
    RATE,  # -ln|slope|
    STATIONARY_RATIO,  # the stationary variance for each unit of PROCESS
    PROCESS,
    ERROR,
    # The filter: the state's variance, and what it leaves unexplained of each column.
    VARIANCE,
    DATA_RESIDUAL,
    START_RESIDUAL,
    LEVEL_RESIDUAL,
    # The cross-products of the columns' innovations, weighted by their precisions.
    DATA_DATA,
    DATA_START,
    DATA_LEVEL,
    START_START,
    START_LEVEL,
    LEVEL_LEVEL,
    # The product of the innovations' variances is FIRST_VARIANCE DETERMINANT exp(LOG_DETERMINANT).
    FIRST_VARIANCE,
    DETERMINANT,
    LOG_DETERMINANT,
    DESIGN_DETERMINANT,  # |X'X| of the integrated columns
    # The estimates that have closed forms.
    SCALE,
    START,
    LEVEL,
    LEVEL_VARIANCE,
) = range(0, _ROWS * LANES, LANES)
SLOT_STEPS = _ROWS * LANES  # after the rows: the gap whose transition each slot holds


@inner
def new_work() -> Floats:
    """Allocate the work array of one thread."""
    return np.empty(SLOT_STEPS + SLOTS)
