"""A linear Gaussian state-space model, and what the filter and the smoother say of it.

    x[t] = T[t] x[t - 1] + c[t] + N(0, Q[t]),    with x[-1] = 0
    y[i] = z[i] . x[time of i] + N(0, h[i])

So c[0] and Q[0] are the law of the first state. Each row i is one number, and a time may have any
number of rows, or none. Any variance may be 0. A row whose h is infinite is missing.

The intercept c and the observations y have columns. Each column is a data set of its own, and all
share one pass over the variances (de Jong 1991). `likelihood` uses this to carry regressors.
"""

from typing import NamedTuple

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled


class System(NamedTuple):
    """The matrices. In a batch, all but the first two have a leading axis of draws."""

    first_row: Integers  # (time + 1,): the first row of each time, and then the number of rows
    loading: Floats  # z: (row, state)
    transition: Floats  # T: (time, state, state)
    intercept: Floats  # c: (time, state, column)
    process_covariance: Floats  # Q: (time, state, state)
    observed: Floats  # y: (row, column)
    error_variance: Floats  # h: (row,)


class Filtered(NamedTuple):
    """The law of each state given the rows up to its time, and of each row given those before."""

    mean: Floats  # m: (time, state, column)
    covariance: Floats  # P: (time, state, state)
    innovation: Floats  # v: (row, column)
    innovation_variance: Floats  # F: (row,)
    gain: Floats  # K: (row, state)


class Scores(NamedTuple):
    """The first derivatives of the log-likelihood, and minus the second."""

    score: Floats  # r: (time, state, column), in the intercept
    information: Floats  # N: (time, state, state)
    row_score: Floats  # u: (row, column), in the mean of a row
    row_information: Floats  # D: (row,)


class Smoothed(NamedTuple):
    """The law of each state given all the rows."""

    mean: Floats  # (time, state, column)
    variance: Floats  # (time, state)


class FilteredBatch(NamedTuple):
    """The law of each state given the rows up to its time, for each system of a batch."""

    mean: Floats  # (draw, time, state, column)
    variance: Floats  # (draw, time, state)
    innovation: Floats  # (draw, row, column)
    innovation_variance: Floats  # (draw, row)


class SmoothedBatch(NamedTuple):
    """The law of each state given all the rows, for each system of a batch."""

    mean: Floats  # (draw, time, state, column)
    variance: Floats  # (draw, time, state)
    innovation: Floats  # (draw, row, column)
    innovation_variance: Floats  # (draw, row)
    row_score: Floats  # (draw, row, column)
    row_information: Floats  # (draw, row)


@compiled
def one_of(batch: System, draw: int) -> System:
    """Return one system of a batch."""
    return System(
        first_row=batch.first_row,
        loading=batch.loading,
        transition=batch.transition[draw],
        intercept=batch.intercept[draw],
        process_covariance=batch.process_covariance[draw],
        observed=batch.observed[draw],
        error_variance=batch.error_variance[draw],
    )
