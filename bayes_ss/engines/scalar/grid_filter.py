"""Any built-in model of one number, laid out for the grid filter of `kernels.counts`."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.kernels.counts.grid_filter import Resolution, filter_step, grid_logliks
from bayes_ss.kernels.counts.growth import Growth, grow
from bayes_ss.kernels.counts.model import Measurements
from bayes_ss.kernels.counts.objective import CompiledProblem
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.kernels.tape.interpreter import Tape
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.priors import Values
from bayes_ss.spec.process import Process
from bayes_ss.spec.series import Series, every_step, gaps_between

TOLERANCE = 1e-4  # a grid is fine enough once doubling it changes the log-likelihood by less
FINEST = 8
_NO_GROWTH = Growth(0.0, 1.0, np.empty(0), -math.inf)
_SLOPE, _SHIFT, _NOISE = range(3)  # the rows of the kernels' `steps`


class Law(NamedTuple):
    """The law of the state at one time."""

    nodes: Floats
    log_weights: Floats


class CheckedLoglik(NamedTuple):
    """A log-likelihood on a grid that was refined until it stopped changing."""

    loglik: float
    error: float  # its last change
    resolution: int  # before that last refinement


class GridFilter:
    """One model and one series. A higher `resolution` makes every grid finer and wider."""

    def __init__(self, model: Model, series: Series, resolution: float = 1) -> None:
        if not model._is_linear:
            series = series.at(every_step(series.times))
        self.model = model
        self.series = series
        self.resolution = resolution
        self._has_counts = observer(model).counts
        self._first_row = np.r_[0, np.cumsum(series.count)]
        # At resolution 1: nodes 0.9 deviations apart, out to exp(-40) of the highest density.
        self._grid = Resolution(0.9 / resolution, 25.0 + 15.0 * resolution, int(1000 * resolution))

        # Nonlinear growth is tabulated from far under the data, where a crash leads, to just over.
        logs = np.log((series.y + 0.5) / series.effort) if self._has_counts else series.y
        logs = np.r_[logs, series.constants.get("x0", [])]
        lowest = logs.min() - 8 - 4 * resolution
        self._states = np.arange(lowest, logs.max() + 3 + resolution, 0.03 / resolution)
        self._abundances = np.exp(self._states)
        self._floor = logs.min() - 30 * resolution

    @cached_property
    def gaps(self) -> Floats:
        """The distinct times between one state and the next."""
        return np.unique(gaps_between(self.model, self.series.times))

    def loglik(self, values: Values) -> float:
        """Return the log-likelihood."""
        return float(self.logliks_by_time(values).sum())

    def logliks_by_time(self, values: Values) -> Floats:
        """Return the log-density of each time's rows given the earlier ones."""
        measurements, constants = self._measurements(values)
        return grid_logliks(*self._process(values), measurements, self._grid) + constants

    def compiled_problem(self, tape: Tape) -> CompiledProblem:
        """Lay the same out for the compiled search, whose tape has a step for each of `gaps`."""
        return CompiledProblem(tape, *self._compiled_fields)

    def filtered(self, values: Values) -> list[Law]:
        """Return the law of the state at each time, given the rows so far."""
        steps, growth = self._process(values)
        measurements = self._measurements(values)[0]
        law, laws = Law(np.zeros(1), np.zeros(1)), []
        for time in range(steps.shape[1]):
            law = Law(*filter_step(*law, time, steps, growth, measurements, self._grid)[:2])
            laws.append(law)
        return laws

    def smoothed(self, values: Values) -> list[Law]:
        """Return the law of the state at each time, given all the rows.

        Going backward, each node's weight becomes the sum over the later nodes of their weight
        times the chance of having come from it.
        """
        laws = self.filtered(values)
        steps, growth = self._process(values)
        for time in range(len(laws) - 1, 0, -1):
            earlier, later = laws[time - 1], laws[time]
            if earlier.nodes.size > 1:
                misses = later.nodes - _predicted(steps[:, time], growth, earlier.nodes)[:, None]
                joint = earlier.log_weights[:, None] - 0.5 * misses**2 / steps[_NOISE, time]
                back = np.exp(joint - joint.max(axis=0))
                weights = back @ (np.exp(later.log_weights) / back.sum(axis=0))
                with np.errstate(divide="ignore"):
                    laws[time - 1] = Law(earlier.nodes, np.log(weights))
        return laws

    def draw_path(self, values: Values, rng: np.random.Generator) -> Floats:
        """Draw the state at each time given all the rows, from the last time backward."""
        laws = self.filtered(values)
        steps, growth = self._process(values)
        path = np.empty(len(laws))
        for time in reversed(range(len(laws))):
            nodes, log_weights = laws[time]
            if time + 1 < len(laws) and nodes.size > 1:
                miss = path[time + 1] - _predicted(steps[:, time + 1], growth, nodes)
                log_weights = log_weights - 0.5 * miss**2 / steps[_NOISE, time + 1]
            path[time] = nodes[np.argmax(log_weights + rng.gumbel(size=nodes.size))]
        return path

    def draw_predictions(
        self, values: Values, size: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Yield draws of the state at each time, given the rows before it."""
        steps, growth = self._process(values)
        yield rng.normal(steps[_SHIFT, 0], math.sqrt(steps[_NOISE, 0]), size)
        for step, law in zip(steps.T[1:], self.filtered(values), strict=False):
            chances = scipy.special.softmax(law.log_weights)
            means = rng.choice(_predicted(step, growth, law.nodes), size, p=chances)
            yield rng.normal(means, math.sqrt(step[_NOISE]))

    @cached_property
    def _compiled_fields(self) -> tuple[Any, ...]:
        """The fields of a `CompiledProblem` after its tape."""
        series, y = self.series, self.series.y
        step_kind = 1 + np.searchsorted(self.gaps, gaps_between(self.model, series.times))
        step_kind[0] = 0
        is_surveyed = series.count > 0
        count = series.count[is_surveyed]
        firsts = np.cumsum(count) - count
        means = np.add.reduceat(y, firsts) / count
        rows: tuple[Any, ...]
        if self._has_counts:
            logs = np.log((means + 0.5) * count / np.add.reduceat(series.effort, firsts))
            constant = float(count_constants(series, 0.0).sum())
            rows = y, self._first_row, True, series.effort, constant, 0.0, 0
        else:
            logs = means
            within = float(np.sum((y - np.repeat(means, count)) ** 2))
            first_mean = np.r_[0, np.cumsum(is_surveyed)]
            rows = means, first_mean, False, 1.0 * count, 0.0, within, y.size - count.size
        near_data = np.interp(series.times, series.times[is_surveyed], logs)
        floor = self._floor if isinstance(self.model, Process) else -math.inf
        return step_kind, *rows, near_data, self._states, floor, self._grid

    def _process(self, values: Values) -> tuple[Floats, Growth]:
        """Return the linear part of each step as (slope, shift or noise; time), and the rest."""
        steps = np.array(steps_at(self.model, values, self.series.times))
        if not isinstance(self.model, Process):
            return steps, _NO_GROWTH
        with np.errstate(all="ignore"):  # absurd values end as a likelihood of zero
            if steps[_NOISE].any():
                rates = self.model.growth(values, self._abundances, np)
                spacing = self._states[1] - self._states[0]
                return steps, Growth(self._states[0], spacing, rates, self._floor)
            # Chaos would magnify the error of a table, so follow the one path that there is.
            for time in range(1, steps.shape[1]):
                before = steps[_SHIFT, time - 1]
                steps[_SHIFT, time] = before + self.model.growth(values, np.exp(before), np)
        steps[_SLOPE] = 0.0
        return steps, _NO_GROWTH

    def _measurements(self, values: Values) -> tuple[Measurements, Floats]:
        """Return the rows, and the part of each time's log-density that is free of the state."""
        series, y, times = self.series, self.series.y, self.series.times.size
        if self._has_counts:
            dispersion = float(values.get("dispersion", 0.0))
            by_time = np.bincount(series.time_index, count_constants(series, dispersion), times)
            counts = Measurements(y, self._first_row, True, series.effort, dispersion)
            return counts, by_time.astype(float)

        is_surveyed = series.count > 0
        count = series.count[is_surveyed]
        means = np.add.reduceat(y, np.cumsum(count) - count) / count
        variances = observer(self.model)._log_variance(values, count, None)
        constants = np.zeros(times)
        if variances.all():
            constants[is_surveyed] = -0.5 * (LOG_2PI + np.log(count * variances))
        if y.size > count.size:
            tau2 = values["tau2"]
            within = np.bincount(series.time_index, (y - np.repeat(means, count)) ** 2, times)
            df = series.count - is_surveyed
            constants -= 0.5 * (df * (LOG_2PI + math.log(tau2)) + within / tau2) if tau2 else np.inf
        first_mean = np.r_[0, np.cumsum(is_surveyed)]
        return Measurements(means, first_mean, False, variances, 0.0), constants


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


def checked_loglik(model: Model, series: Series, values: Values) -> CheckedLoglik:
    """Double the resolution until the log-likelihood stops changing, or it is the finest."""
    resolution = 1
    loglik = GridFilter(model, series).loglik(values)
    while True:
        finer = GridFilter(model, series, 2 * resolution).loglik(values)
        change = 0.0 if finer == loglik else abs(finer - loglik)  # both may be minus infinity
        if change < TOLERANCE or 2 * resolution == FINEST:
            return CheckedLoglik(finer, change, resolution)
        resolution *= 2
        loglik = finer


def _predicted(step: Floats, growth: Growth, nodes: Floats) -> Floats:
    """Return the mean of the next state."""
    return step[_SLOPE] * nodes + step[_SHIFT] + grow(growth, nodes)
