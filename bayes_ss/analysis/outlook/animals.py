"""Risks in whole animals."""

from collections.abc import Iterator

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.data.observations import is_fractional
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.passage import Walk
from bayes_ss.engines.paths import Paths

_MOST_LOG_MEAN = 30.0  # a Poisson number about more is that mean, for all that a risk can tell


def is_in_animals(engine: Engine) -> bool:
    """Tell whether the abundance is a number of animals, and not a density or an index."""
    data, scheme = engine.data, engine.scheme
    is_whole = not (data._has_effort or is_fractional(data.abundance).any())
    return is_whole and (scheme is None or scheme.is_total)


def with_demographic_noise(engine: Engine) -> Walk:
    """Return a walk of the log number of animals: a Poisson number about each state."""
    log_effort = np.log(engine.data.effort[-1])

    def walk(paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        for states in engine.walk(paths, elapsed, rng):
            logs = states + log_effort
            with np.errstate(divide="ignore"):  # none is below every threshold
                drawn = np.log(rng.poisson(np.exp(np.minimum(logs, _MOST_LOG_MEAN))))
            yield np.where(logs < _MOST_LOG_MEAN, drawn, logs) - log_effort

    return walk
