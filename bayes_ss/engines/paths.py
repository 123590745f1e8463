"""What an engine says about the state: whole paths, or its law at each time.

A unit is one population, or one site. Arrays end in the axes (time, unit).
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats, Integers

if TYPE_CHECKING:
    import xarray as xr

# The draws of each quantity, as (draw,).
Draws = dict[str, Floats]


@dataclass(frozen=True)
class Paths:
    """Draws of the parameters, each with a path of log abundance up to the last survey."""

    values: Draws
    times: Floats
    states: Floats  # (draw, time, unit)
    latent: Draws = field(default_factory=dict)  # whatever else the future depends on
    summaries: Draws = field(default_factory=dict)  # of these very draws, so `take` drops them
    # (draw, time): the log total of several units, where that is not simply their sum.
    total: Floats | None = None

    def __len__(self) -> int:
        return len(self.states)

    @property
    def whole(self) -> "Paths":
        """The paths of the total, as one unit."""
        total = with_total(self.states)[..., -1] if self.total is None else self.total
        return replace(self, states=total[..., None], total=None)

    def of_unit(self, unit: int) -> "Paths":
        """Return those of one unit, or for -1 of the total."""
        if unit < 0:
            return self.whole
        return replace(self, states=self.states[..., [unit]], total=None)

    def take(self, draws: Integers) -> "Paths":
        """Return some of the draws."""
        values = {name: x[draws] for name, x in self.values.items()}
        latent = {name: x[draws] for name, x in self.latent.items()}
        total = None if self.total is None else self.total[draws]
        return Paths(values, self.times, self.states[draws], latent, total=total)

    def last_draw(self) -> "Paths":
        """Return only that one."""
        return self.take(np.array([-1]))

    def resized(self, size: int) -> "Paths":
        """Return a number of evenly spaced draws, repeated if there are fewer."""
        return self.take(evenly(len(self), size))

    def during(self, keep: slice | np.ndarray) -> "Paths":
        """Keep some of the times."""
        total = None if self.total is None else self.total[:, keep]
        return replace(self, times=self.times[keep], states=self.states[:, keep], total=total)

    def until(self, time: float) -> "Paths":
        """Leave out any times after one."""
        return self.during(self.times <= time + 1e-9)

    def at(self, times: Floats) -> Floats:
        """Return the states at some times, on a straight line between any that were not drawn."""
        index = np.interp(times, self.times, np.arange(self.times.size))
        before = index.astype(int)
        after = np.ceil(index).astype(int)
        share = index[:, None] % 1
        return self.states[:, before] * (1 - share) + self.states[:, after] * share

    def last_with_total(self) -> Floats:
        """Return the last states as (draw, unit), with the total of several as one more unit."""
        last = self.during(slice(-1, None))
        if self.states.shape[-1] == 1:
            return last.states[:, 0]
        return np.c_[last.states[:, 0], last.whole.states[:, 0]]


class Trajectory(NamedTuple):
    """Draws of something that changes through time, on its own scale."""

    times: Floats
    by_part: Draws  # (draw, time), by the name of each element


class Mixture(NamedTuple):
    """A law, as normal components along the first axis. Draws are components without variance."""

    mean: Floats
    variance: Floats | float = 0.0
    weight: Floats | None = None  # of components without variance; equal by default

    def moments(self) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation."""
        mean = np.average(self.mean, 0, self.weight)
        return mean, np.sqrt(np.average(self.variance + (self.mean - mean) ** 2, 0, self.weight))

    def quantiles(self, probabilities: Floats) -> Floats:
        """Return a quantile for each probability, along the first axis."""
        if self.weight is not None:
            return self._weighted_quantiles(probabilities, self.weight)
        if not np.any(self.variance):
            return np.quantile(self.mean, probabilities, axis=0)
        return np.array([self._normal_quantile(probability) for probability in probabilities])

    def _weighted_quantiles(self, probabilities: Floats, weight: Floats) -> Floats:
        """Interpolate the distribution function, which takes half of each node's weight there."""
        order = np.argsort(self.mean, axis=0)
        nodes = np.take_along_axis(self.mean, order, 0).reshape(len(order), -1)
        shares = np.take_along_axis(weight / weight.sum(axis=0), order, 0).reshape(len(order), -1)
        quantiles = []
        for node, share in zip(nodes.T, shares.T, strict=True):
            below = np.cumsum(share) - share / 2
            quantiles.append(np.interp(probabilities, below[share > 0], node[share > 0]))
        return np.transpose(quantiles).reshape(len(probabilities), *self.mean.shape[1:])

    def _normal_quantile(self, probability: float) -> Floats:
        """Solve for a quantile, which lies between the least and the greatest component's."""
        from scipy.optimize.elementwise import find_root

        means, variances = np.broadcast_arrays(self.mean, self.variance)
        mean = means.reshape(len(means), -1)
        sd = np.sqrt(variances).reshape(len(means), -1)
        # A standard deviation may be infinite, and the median is then still the mean.
        by_component = mean if probability == 0.5 else mean + sd * scipy.special.ndtri(probability)
        low, high = by_component.min(axis=0), by_component.max(axis=0)

        def excess(x: Floats, cells: Integers) -> Floats:
            with np.errstate(divide="ignore", invalid="ignore"):  # a state may be known exactly
                shares = scipy.special.ndtr((x - mean[:, cells]) / sd[:, cells])
            return np.nan_to_num(shares, nan=0.5).mean(axis=0) - probability

        if (cells := np.flatnonzero(low < high)).size:
            bracket = low[cells] - 1e-9, high[cells] + 1e-9
            low[cells] = find_root(excess, bracket, args=(cells,), tolerances={"xatol": 1e-8}).x
        return low.reshape(means.shape[1:])


def median_and_limits(level: float) -> Floats:
    """Return the probabilities of a median and of an equal-tailed interval."""
    return np.array([0.5, (1 - level) / 2, (1 + level) / 2])


def with_total(states: Floats) -> Floats:
    """Add the log of the total abundance as a last unit. One population is its own total."""
    if states.shape[-1] == 1:
        return states
    return np.concatenate([states, np.logaddexp.reduce(states, -1, keepdims=True)], axis=-1)


def as_draws(values: Mapping[str, Floats | float]) -> Draws:
    """Give each value an axis of draws. Single numbers are one draw."""
    return {name: np.atleast_1d(x) for name, x in values.items()}


def joined(variable: "xr.DataArray") -> Floats:
    """Return a variable's draws with the chains one after another."""
    return variable.to_numpy().reshape(-1, *variable.shape[2:])


def thinned(draws: Draws, most: int) -> Draws:
    """Return no more than a number of evenly spaced draws."""
    return {name: x[:: math.ceil(len(x) / most)] for name, x in draws.items()}


def one_by_one(values: Mapping[str, Floats | float]) -> Iterator[dict[str, float]]:
    """Yield the values of each draw. Single numbers are one draw."""
    for row in zip(*np.broadcast_arrays(*map(np.atleast_1d, values.values())), strict=True):
        yield dict(zip(values, row, strict=True))


def evenly(available: int, wanted: int) -> Integers:
    """Return the positions of evenly spaced draws, repeated if there are too few."""
    return np.arange(wanted) * available // wanted
