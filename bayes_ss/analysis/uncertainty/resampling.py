"""Simulating from a fit, on every core, with results that do not depend on how many there are."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._cores import on_threads
from bayes_ss.engines.costs import MANY_REFITS
from bayes_ss.engines.engine import Engine
from bayes_ss.spec.priors import Values

_Result = TypeVar("_Result")


def over_resamples(
    engine: Engine,
    values: Values,
    times: Floats,
    resamples: int,
    seed: int,
    work: Callable[[slice, Floats, Floats], _Result],
) -> list[_Result]:
    """Call `work` with each chunk's place, its true states at the times, and its rows."""
    chunk = 250 if engine.costs.affords(MANY_REFITS) else 2  # a climb takes a thousand times longer
    firsts = range(0, resamples, chunk)
    streams = np.random.SeedSequence(seed).spawn(len(firsts))

    def one_chunk(number: int) -> _Result:
        first, rng = firsts[number], np.random.default_rng(streams[number])
        size = min(chunk, resamples - first)
        return work(
            slice(first, first + size), *engine.likelihood.simulate(values, times, size, rng)
        )

    return on_threads("Resampling", one_chunk, range(len(firsts)))


def percentiles(draws: Floats, level: float) -> tuple[Floats, Floats]:
    """Return order statistics, which unlike interpolated ones may be infinite or exactly 0."""
    tail = (1 - level) / 2
    return (
        np.quantile(draws, tail, axis=0, method="lower"),
        np.quantile(draws, 1 - tail, axis=0, method="higher"),
    )
