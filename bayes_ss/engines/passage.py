"""The chance of having reached a threshold, for each draw of the parameters."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.engines.paths import Paths
from bayes_ss.spec.model import Model, is_trend
from bayes_ss.spec.priors import Values
from bayes_ss.spec.registry import is_unaltered

_DRAWS = 500
# Each draw runs forward as often as so many numbers allow, within these limits.
_MOST_NUMBERS, _FEWEST_RUNS, _MOST_RUNS = 3_000_000, 20, 400
# A substep is at most a third of the time of return, unless that would take more than so many.
_SUBSTEPS_A_RETURN, _MOST_SUBSTEPS = 3, 8

# Runs paths on, and yields their states as (draw, unit) at each time since the last survey.
Walk = Callable[[Paths, Floats, np.random.Generator], Iterator[Floats]]


def brownian_passage(distance: Floats, mu: Floats, sigma2: Floats, elapsed: Floats) -> Floats:
    """Return the chance that Brownian motion with drift has fallen by a distance d.

    With s = sqrt(sigma2 t), it is
    ``Phi(-(d + mu t) / s) + exp(-2 mu d / sigma2) Phi((mu t - d) / s)``.
    """
    with np.errstate(all="ignore"):  # no noise and no distance are handled below
        spread = np.sqrt(sigma2 * elapsed)
        returned = scipy.special.log_ndtr((mu * elapsed - distance) / spread)
        chance = scipy.special.ndtr(-(distance + mu * elapsed) / spread)
        chance += np.exp(np.minimum(returned - 2 * mu * distance / sigma2, 0))
    chance = np.where(sigma2 > 0, np.minimum(chance, 1), distance + mu * elapsed <= 0)
    return np.where(distance > 0, chance, 1.0)


def passage_at_steps(
    walk: Walk,
    paths: Paths,
    thresholds: Floats,
    elapsed: Floats,
    rng: np.random.Generator,
    draws: int = _DRAWS,
    from_now: bool = True,
) -> Floats:
    """Return the chance as (draw, time, unit and total), looking at the given times alone.

    The walk has to yield the total of several units too. The present state counts if `from_now`.
    """
    paths, runs = _repeated(paths, draws)
    has_reached = (paths.last_with_total() <= thresholds) & from_now
    chances = []
    for states in walk(paths, elapsed, rng):
        has_reached |= states <= thresholds
        chances.append(has_reached.reshape(-1, runs, thresholds.size).mean(axis=1))
    return np.swapaxes(chances, 0, 1)


def passage_between_steps(
    model: Model,
    walk: Walk,
    paths: Paths,
    thresholds: Floats,
    elapsed: Floats,
    rng: np.random.Generator,
    in_future: Callable[[Values], Values] = lambda values: values,
) -> Floats:
    """Return it in continuous time: in closed form for a trend, or else by short steps.

    Over a short step the path is nearly a Brownian bridge. One that begins and ends at the heights
    a and b above a threshold has touched it with the chance ``exp(-2 a b / variance)``.
    """
    if is_trend(model) and is_unaltered(model) and model.terms.is_steady:
        mu, sigma2 = paths.values["mu"][:, None], paths.values["sigma2"][:, None]
        return brownian_passage(paths.states[:, -1] - thresholds, mu, sigma2, elapsed)[..., None]

    paths, runs = _repeated(paths)
    values = in_future(paths.values)
    theta = values.get("theta", np.zeros(1))[:, None]
    variance_rate = values[model._process_variance][:, None]
    gaps = np.diff(elapsed, prepend=0)
    wanted = _SUBSTEPS_A_RETURN * np.quantile(theta, 0.9) * gaps.max()
    substeps = min(math.ceil(wanted + 1e-9), _MOST_SUBSTEPS)
    gaps = np.repeat(gaps / substeps, substeps)

    height = np.maximum(paths.states[:, -1] - thresholds, 0)
    survival = 1.0 * (height > 0)
    chances = []
    for gap, states in zip(gaps, walk(paths, np.cumsum(gaps), rng), strict=True):
        before, height = height, np.maximum(states - thresholds, 0)
        with np.errstate(all="ignore"):
            length = np.where(theta > 0, np.sinh(theta * gap) / theta, gap)
            exponent = -2 * before * height / (variance_rate * length)
        survival *= np.where(before * height > 0, -np.expm1(exponent), 0)
        chances.append(1 - survival.reshape(-1, runs, 1).mean(axis=1))
    return np.swapaxes(chances[substeps - 1 :: substeps], 0, 1)


def _repeated(paths: Paths, draws: int = _DRAWS) -> tuple[Paths, int]:
    """Return some draws, each as many times running as there is room for, and how many that is."""
    paths = paths.during(slice(-1, None))
    numbers = sum(array[0].size for array in (paths.states, *paths.latent.values()))
    runs = int(np.clip(_MOST_NUMBERS / (_DRAWS * numbers), _FEWEST_RUNS, _MOST_RUNS))
    repeated = paths.resized(draws).resized(draws * runs)
    # If every draw is the same, all spread among them would be noise, so they count as one.
    is_certain = all(np.ptp(x, axis=0).max() < 1e-9 for x in (paths.states, *paths.values.values()))
    return repeated, runs * draws if is_certain else runs
