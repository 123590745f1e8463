"""Simulating from a fit, on every core, with results that do not depend on how many there are."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from bayes_ss._cores import on_threads
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.series import Series
from bayes_ss.spec.simulation import draw_paths

_Result = TypeVar("_Result")


def over_resamples(
    model: Model,
    values: Values,
    series: Series,
    resamples: int,
    seed: int,
    work: Callable[[slice, Floats, Floats], _Result],
) -> list[_Result]:
    """Call `work` with the place, the true paths and the observations of each chunk."""
    steps = steps_at(model, values, series.times)
    if np.isinf(steps.noise[0]):
        steps.noise[0] = 0.0  # without an equilibrium the contrasts ignore where the series starts
    chunk = 250 if model._is_gaussian else 2  # a refit on a grid takes a thousand times longer
    firsts = range(0, resamples, chunk)
    streams = np.random.SeedSequence(seed).spawn(len(firsts))

    def one_chunk(number: int) -> _Result:
        first, rng = firsts[number], np.random.default_rng(streams[number])
        size = min(chunk, resamples - first)
        paths = draw_paths(model, values, steps, size, rng)
        ys = model._observer.draw(values, paths, series.time_index, series.effort, rng)
        return work(slice(first, first + size), paths, ys)

    return on_threads("Resampling", one_chunk, range(len(firsts)))


def percentiles(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """Return order statistics, which unlike interpolated ones may be infinite or exactly 0."""
    tail = (1 - level) / 2
    return (
        np.quantile(draws, tail, axis=0, method="lower"),
        np.quantile(draws, 1 - tail, axis=0, method="higher"),
    )
