"""The states, predictions and pointwise densities of a plain model, given draws of NUTS."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._cores import on_threads
from bayes_ss.engines.arviz_groups import GivenParameters
from bayes_ss.engines.likelihood import Likelihood
from bayes_ss.engines.paths import Draws, Mixture
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.spec.observation.lognormal import error_variances
from bayes_ss.spec.series import Series

_AT_ONCE = 2000  # draws for one thread, each lot with a random stream of its own


def given_parameters(
    likelihood: Likelihood, series: Series, draws: Draws, rng: np.random.Generator
) -> GivenParameters:
    """Draw them on all cores."""
    size = len(draws["tau2"])
    firsts = range(0, size, _AT_ONCE)
    streams = rng.spawn(len(firsts))

    def of_lot(number: int) -> GivenParameters:
        some = {name: x[firsts[number] :][:_AT_ONCE] for name, x in draws.items()}
        states = likelihood.paths(some, series.times, streams[number]).states
        predicted = likelihood.binding.law._draw_rows(
            some, states[..., 0], series.time_index, series.effort, streams[number]
        )
        left_out = likelihood.states(some, series.times, "leave_one_out")
        return GivenParameters(states, predicted, _pointwise(series, left_out, some))

    lots = on_threads("Drawing the states", of_lot, range(len(firsts)))
    return GivenParameters(*map(np.concatenate, zip(*lots, strict=True)))


def _pointwise(series: Series, left_out: Mixture, draws: Draws) -> Floats:
    """Return the log-density of each row given all other rows, as (draw, row).

    `left_out` is the law of each state given the other times. The row's own fellow replicates then
    update that, as one step of the filter would.
    """
    time = series.time_index
    tau2, omega2 = error_variances(draws).T[..., None]
    mean = left_out.mean[:, time, 0]
    variance = np.asarray(left_out.variance)[:, time, 0] + omega2
    fellows = series.count[time] - 1
    if fellows.any():
        their_sum = np.bincount(time, series.y)[time] - series.y
        gain = variance / (fellows * variance + tau2)
        mean = mean + gain * (their_sum - fellows * mean)
        variance = gain * tau2
    total = variance + tau2
    return -0.5 * (LOG_2PI + np.log(total) + (series.y - mean) ** 2 / total)
