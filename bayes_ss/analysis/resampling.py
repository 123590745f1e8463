"""Simulating from a fit, on every core, with results that do not depend on how many there are."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from bayes_ss._cores import usable_cores
from bayes_ss._progress import progress
from bayes_ss.inference.result import Fit
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.series import Series
from bayes_ss.spec.simulation import draw_paths

_Result = TypeVar("_Result")


def over_resamples(
    fit: Fit,
    series: Series,
    resamples: int,
    seed: int,
    work: Callable[[slice, Floats, Floats], _Result],
) -> list[_Result]:
    """Call `work` with the place, the true paths and the observations of each chunk."""
    values = fit._values
    steps = steps_at(fit.model, values, series.times)
    if np.isinf(steps.noise[0]):
        steps.noise[0] = 0.0  # without an equilibrium the contrasts ignore where the series starts
    chunk = 250 if fit.model._is_gaussian else 2  # a refit on a grid takes a thousand times longer
    firsts = range(0, resamples, chunk)
    streams = np.random.SeedSequence(seed).spawn(len(firsts))

    with progress("Resampling", resamples) as advance:

        def one_chunk(first: int, stream: np.random.SeedSequence) -> _Result:
            size, rng = min(chunk, resamples - first), np.random.default_rng(stream)
            paths = draw_paths(fit.model, values, steps, size, rng)
            ys = fit.model._observer.draw(values, paths, series.time_index, series.effort, rng)
            result = work(slice(first, first + size), paths, ys)
            advance(size)
            return result

        pool = ThreadPoolExecutor(usable_cores())  # the kernels release the GIL
        try:
            return list(pool.map(one_chunk, firsts, streams))
        finally:
            pool.shutdown(cancel_futures=True)  # so that an interrupt takes effect at once


def percentiles(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """Return order statistics, which unlike interpolated ones may be infinite or exactly 0."""
    tail = (1 - level) / 2
    return (
        np.quantile(draws, tail, axis=0, method="lower"),
        np.quantile(draws, 1 - tail, axis=0, method="higher"),
    )
