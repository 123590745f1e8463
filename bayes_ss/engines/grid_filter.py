"""Any built-in model, laid out for the grid filter."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.kernels.counts.grid_filter import (
    Growth,
    Measurements,
    Resolution,
    filter_step,
    grid_logliks,
    grow,
)
from bayes_ss.kernels.counts.objective import Likelihood
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.kernels.tape.interpreter import Tape
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.priors import Values
from bayes_ss.spec.process import Process
from bayes_ss.spec.series import Series, every_step, gaps_between

TOLERANCE = 1e-4
FINEST = 8
_NO_GROWTH = Growth(0.0, 1.0, np.empty(0), -math.inf)
# A law of the state: nodes, and their log weights.
Law = tuple[Floats, Floats]


class GridFilter:
    """One model and one series. A higher `resolution` makes every grid finer and wider."""

    def __init__(self, model: Model, series: Series, resolution: float = 1) -> None:
        if not model._is_linear:
            series = series.at(every_step(series.times))
        self.model, self.series, self.resolution = model, series, resolution
        self._firsts = np.r_[0, np.cumsum(series.count)]
        self._grid = Resolution(0.9 / resolution, 25.0 + 15.0 * resolution, int(1000 * resolution))
        logs = np.log((series.y + 0.5) / series.effort) if observer(model).counts else series.y
        logs = np.r_[logs, series.constants.get("x0", [])]
        lowest = logs.min() - 8 - 4 * resolution
        self._states = np.arange(lowest, logs.max() + 3 + resolution, 0.03 / resolution)
        self._abundances, self._floor = np.exp(self._states), logs.min() - 30 * resolution

    def loglik(self, values: Values) -> float:
        """Return the log-likelihood."""
        return float(self.logliks_by_time(values).sum())

    def logliks_by_time(self, values: Values) -> Floats:
        """Return the log-density of each time's rows given the earlier ones."""
        seen, constants = self._measurements(values)
        terms = grid_logliks(*self._process(values), seen, self._grid)
        return terms + constants

    @cached_property
    def gaps(self) -> Floats:
        """The distinct times between one state and the next."""
        return np.unique(gaps_between(self.model, self.series.times))

    def likelihood(self, tape: Tape) -> Likelihood:
        """Lay the same out for the compiled search, whose tape has a step for each of `gaps`."""
        return Likelihood(tape, *self._layout)

    @cached_property
    def _layout(self) -> tuple[Any, ...]:
        series, y, is_seen = self.series, self.series.y, self.series.count > 0
        kind = 1 + np.searchsorted(self.gaps, gaps_between(self.model, series.times))
        kind[0], count = 0, series.count[is_seen]
        firsts = np.cumsum(count) - count
        means = np.add.reduceat(y, firsts) / count
        if observer(self.model).counts:
            logs = np.log((means + 0.5) * count / np.add.reduceat(series.effort, firsts))
            constant = float(count_constants(series, 0.0).sum())
            rows: tuple[Any, ...] = y, self._firsts, True, series.effort, constant, 0.0, 0
        else:
            logs, within = means, float(np.sum((y - np.repeat(means, count)) ** 2))
            rows = (
                means,
                np.r_[0, np.cumsum(is_seen)],
                False,
                1.0 * count,
                0.0,
                within,
                y.size - count.size,
            )
        rough = np.interp(series.times, series.times[is_seen], logs)
        floor = self._floor if isinstance(self.model, Process) else -math.inf
        return kind, *rows, rough, self._states, floor, self._grid

    def laws(self, values: Values, smoothed: bool) -> list[Law]:
        """Return the law of the state at each time, given the rows so far or all of them."""
        (steps, growth), seen = self._process(values), self._measurements(values)[0]
        laws = [(np.zeros(1), np.zeros(1))]
        for time in range(steps.shape[1]):
            laws.append(filter_step(*laws[-1], time, steps, growth, seen, self._grid)[:2])
        del laws[0]
        for time in range(len(laws) - 1, 0, -1) if smoothed else ():
            (nodes, logs), (later_nodes, later_logs) = laws[time - 1 : time + 1]
            if nodes.size > 1:
                means = _moved(steps[:, time], growth, nodes)
                joint = logs[:, None] - 0.5 * (later_nodes - means[:, None]) ** 2 / steps[2, time]
                back = np.exp(joint - joint.max(axis=0))
                with np.errstate(divide="ignore"):
                    laws[time - 1] = nodes, np.log(back @ (np.exp(later_logs) / back.sum(axis=0)))
        return laws

    def draw_path(self, values: Values, rng: np.random.Generator) -> Floats:
        """Draw the state at each time given all the rows, from the last time backward."""
        laws, (steps, growth) = self.laws(values, smoothed=False), self._process(values)
        path = np.empty(len(laws))
        for time, (nodes, logs) in reversed(list(enumerate(laws))):
            if time + 1 < len(laws) and nodes.size > 1:
                miss = path[time + 1] - _moved(steps[:, time + 1], growth, nodes)
                logs = logs - 0.5 * miss**2 / steps[2, time + 1]
            path[time] = nodes[np.argmax(logs + rng.gumbel(size=nodes.size))]
        return path

    def draw_predictions(
        self, values: Values, size: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Yield draws of the state at each time, given the rows before it."""
        steps, growth = self._process(values)
        yield rng.normal(steps[1, 0], math.sqrt(steps[2, 0]), size)
        for step, (nodes, logs) in zip(
            steps.T[1:], self.laws(values, smoothed=False), strict=False
        ):
            means = rng.choice(_moved(step, growth, nodes), size, p=scipy.special.softmax(logs))
            yield rng.normal(means, math.sqrt(step[2]))

    def _process(self, values: Values) -> tuple[Floats, Growth]:
        steps = np.array(steps_at(self.model, values, self.series.times))
        if not isinstance(self.model, Process):
            return steps, _NO_GROWTH
        with np.errstate(all="ignore"):  # absurd values end as a likelihood of zero
            if not steps[2].any():  # chaos would magnify the error of a table
                for time in range(1, steps.shape[1]):
                    before = steps[1, time - 1]
                    steps[1, time] = before + self.model.growth(values, np.exp(before), np)
                steps[0] = 0.0
                return steps, _NO_GROWTH
            rates = self.model.growth(values, self._abundances, np)
        return steps, Growth(self._states[0], self._states[1] - self._states[0], rates, self._floor)

    def _measurements(self, values: Values) -> tuple[Measurements, Floats]:
        """Return the rows, and the part of each time's log-density that is free of the state."""
        series, y, size = self.series, self.series.y, self.series.times.size
        if observer(self.model).counts:
            dispersion = float(values.get("dispersion", 0.0))
            constants = count_constants(series, dispersion)
            seen = Measurements(y, self._firsts, True, series.effort, dispersion)
            return seen, np.bincount(series.time_index, constants, size).astype(float)
        is_seen, tau2, constants = series.count > 0, values["tau2"], np.zeros(size)
        count = series.count[is_seen]
        means = np.add.reduceat(y, np.cumsum(count) - count) / count
        variances = observer(self.model)._log_variance(values, count, None)
        if variances.all():
            constants[is_seen] = -0.5 * (LOG_2PI + np.log(count * variances))
        if y.size > count.size:
            within = np.bincount(series.time_index, (y - np.repeat(means, count)) ** 2, size)
            df = series.count - is_seen
            constants -= 0.5 * (df * (LOG_2PI + math.log(tau2)) + within / tau2) if tau2 else np.inf
        return Measurements(means, np.r_[0, np.cumsum(is_seen)], False, variances, 0.0), constants


def count_constants(series: Series, dispersion: Floats | float) -> Floats:
    """Return the part of each count's log-density that is free of the state.

    With k = 1 / dispersion it holds ``ln Gamma(y + k) - ln Gamma(k) - y ln k``, which nears 0.
    """
    y = series.y
    constants = y * np.log(series.effort) - scipy.special.gammaln(y + 1)
    if not np.any(dispersion):
        return constants
    k = 1 / np.maximum(dispersion, 1e-100)
    direct = scipy.special.gammaln(y + k) - scipy.special.gammaln(k) - y * np.log(k)
    # Those terms cancel as k grows, so then take the difference of Stirling's series.
    tails = (1 / (y + k) - 1 / k) / 12 - ((y + k) ** -3.0 - k**-3.0) / 360
    return constants + np.where(k < 100, direct, (y + k - 0.5) * np.log1p(y / k) - y + tails)


def _moved(step: Floats, growth: Growth, nodes: Floats) -> Floats:
    """Return the mean of the next state."""
    return step[0] * nodes + step[1] + grow(growth, nodes)


def checked_loglik(model: Model, series: Series, values: Values) -> tuple[float, float, int]:
    """Refine until the log-likelihood stops changing.

    Return it, its last change, and the resolution before that refinement.
    """
    resolution, loglik = 1, GridFilter(model, series).loglik(values)
    while True:
        finer = GridFilter(model, series, 2 * resolution).loglik(values)
        change = 0.0 if finer == loglik else abs(finer - loglik)
        if change < TOLERANCE or 2 * resolution == FINEST:
            return finer, change, resolution
        resolution, loglik = 2 * resolution, finer
