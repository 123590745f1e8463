"""A linear model with its terms, as the matrices of a vector state, for any array module.

    x(first) ~ N(mean, covariance)
    x(t + gap) = slope x(t) + shift + N(0, noise)
    y(row) = x(time of the row)[0] + offset(row) + N(0, error(row))

The model gives the first two lines. Growth covariates and a change add to the first entry of the
shift. Detection and the season make the offset. A law of counts takes the place of the error.

A parameter that varies has its own value in each step or row. If it is a mean that walks, the walk
is one more entry of the state, which moves the shift or the row as the mean itself does.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations, is_fractional
from bayes_ss.kernels.matrices import lower_roots
from bayes_ss.kernels.vector.filtering import filter_each
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.covariates import Covariates, with_terms
from bayes_ss.spec.known_errors import UNKNOWN_ERROR, KnownErrors, by_draw, check_law
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.series import SAME_TIME, gaps_between, prepare, survey_schedule
from bayes_ss.spec.transitions import Matrix, Vector, VectorStart, VectorSteps
from bayes_ss.spec.variation import WALK
from bayes_ss.spec.varying import Places, Varying, walks_are_states

# A value under this name is added to every row. It stands for the level that differences remove.
ANY_LEVEL = "any level"
# A Cholesky pivot below this share of its diagonal entry is rounding, and is taken as 0.
_LEAST_PIVOT = 1e-14


class Intervals(NamedTuple):
    """The steps from each time of a design to the next. Each array is (step,)."""

    start: Floats  # since the first survey
    gap: Floats
    growth: dict[str, Floats]  # by the name of its coefficient, with any axis of populations


class Simulated(NamedTuple):
    """Draws from a design."""

    states: Floats  # (draw, time, unit): log abundances
    rows: Floats  # (draw, row): log abundances, or counts


class Unconditional(NamedTuple):
    """What a batch of systems expects before any row is observed."""

    mean: Floats  # (draw, time, state, column)
    residual: Floats  # (draw, row, column): what is observed, less its mean


@dataclass(frozen=True)
class Design:
    """A model's rows, and the times at which its state is computed."""

    model: Model  # with the parameters of its terms
    covariates: Covariates
    times: Floats
    rows: Integers  # the positions in the data of those in the likelihood
    constants: dict[str, float]  # the values of what is not estimated
    reach: float = np.inf  # how long the last growth covariate acts
    planned: Floats | None = None  # the removal of each step to come, where the table has none

    @property
    def data(self) -> Observations:
        """All of the data."""
        return self.covariates.data

    @cached_property
    def time_index(self) -> Integers:
        """For each row, the position of its time."""
        return np.searchsorted(self.times, self.data.time[self.rows])

    @property
    def units(self) -> int:
        """How many of the first entries of the state are log abundances."""
        return 1

    @cached_property
    def unit_index(self) -> Integers:
        """For each row, the entry of the state that it counts."""
        return np.zeros(self.rows.size, np.int64)

    @cached_property
    def first_row(self) -> Integers:
        """The first row of each time, and then the number of rows."""
        return np.searchsorted(self.time_index, np.arange(self.times.size + 1))

    @cached_property
    def data_errors(self) -> KnownErrors:
        """The known errors of every row of the data."""
        return KnownErrors.of(self.data)

    @cached_property
    def row_errors(self) -> KnownErrors:
        """The known errors of the rows in the likelihood."""
        return self.data_errors.take(self.rows)

    @property
    def known_variance(self) -> Floats:
        """The known error variance of each row."""
        return self.row_errors.variance

    @cached_property
    def steps(self) -> Intervals:
        """When each step begins, how long it is, and its growth covariates."""
        starts, ends = self.times[:-1], self.times[1:]
        growth = self.covariates.growth_over(starts, ends, self.reach)
        return Intervals(
            start=starts - self.data.times[0],
            gap=gaps_between(self.model, self.times)[1:],
            growth=growth,
        )

    @property
    def walks(self) -> list[Varying]:
        """The parameters that walk."""
        return [each for each in self.covariates.varying if each.how == WALK]

    @cached_property
    def walking_states(self) -> list[Varying]:
        """The same if they are the last entries of the state, as they are in a linear model."""
        return self.walks if self.walks and has_linear_state(self.model) else []

    @cached_property
    def removals(self) -> Floats:
        """The animals that are taken at the start of each step."""
        starts, knots = self.times[:-1], self.covariates.knots
        given = np.full(starts.size, np.nan)
        if (removed := self.covariates.removed) is not None:
            knot = np.minimum(np.searchsorted(knots, starts - SAME_TIME), knots.size - 1)
            given = np.where(abs(knots[knot] - starts) < SAME_TIME, removed[knot], np.nan)
        if self.planned is None:
            return np.nan_to_num(given)
        ahead = (starts - self.data.times[-1]) / self.reach  # in steps of the schedule
        planned = self.planned[np.clip(np.round(ahead).astype(int), 0, self.planned.size - 1)]
        is_planned = (ahead > -SAME_TIME) & ~is_fractional(ahead)
        return np.where(np.isnan(given), is_planned * planned, given)

    def loading(self, size: int) -> Floats:
        """Return the weight of each entry of the state in each row, as (row, state)."""
        loading = np.eye(size)[self.unit_index]
        for entry, walk in enumerate(self.walking_states, start=size - len(self.walking_states)):
            if walk.acts_on_rows:
                loading[:, entry] = self.covariates.detection[walk.name][self.rows]
        return loading

    def loaded(self, states: Floats) -> Floats:
        """Return what whole states, as (draw, time, state), give each row before its offset."""
        if not self.walking_states:
            return states[:, self.time_index, self.unit_index]
        return np.sum(states[:, self.time_index] * self.loading(states.shape[-1]), axis=-1)

    def through(self, times: Floats) -> Self:
        """Return the design with some more times, and what lies on the way to them."""
        candidates = np.minimum(self.time_positions(times), self.times.size - 1)
        new_times = times[abs(self.times[candidates] - times) > SAME_TIME]
        if not new_times.size:
            return self
        all_times = np.union1d(self.times, new_times)
        return replace(self, times=filled_in(self.model, self.covariates, all_times))

    def time_positions(self, times: Floats) -> Integers:
        """Return the position of each of some times that it has."""
        return np.searchsorted(self.times, times - SAME_TIME)

    def start(self, values: Values, xp: ModuleType) -> VectorStart:
        """Return the law of the first state."""
        mean, covariance = self._own_start(values, xp)
        zeros = [0.0] * len(self.walking_states)
        return VectorStart([*mean, *zeros], _with_diagonal(covariance, zeros))

    def _own_start(self, values: Values, xp: ModuleType) -> VectorStart:
        mean, covariance = self.model._first(values, xp)
        if not self.model._starts_at_first_count:
            return VectorStart(mean, covariance)
        # The state is the first count less its offset, and is as uncertain as that count.
        if self.data_errors.is_unknown[0]:
            variance = values[UNKNOWN_ERROR.name]
        else:
            variance = self.data_errors.variance[0]
        return VectorStart([mean[0] - self.offset(values, np.zeros(1, int), xp)], [[variance]])

    def transition(
        self, values: Values, xp: ModuleType, which: slice | Integers = slice(None)
    ) -> VectorSteps:
        """Return the law of each step, or of some, with what the terms add to its growth."""
        slope, shift, noise = self._own_transition(values, xp, which)
        if not (walks := self.walking_states):
            return VectorSteps(slope, shift, noise)
        own, gap = len(shift), self.steps.gap[which]
        slope = _with_diagonal(slope, [1.0] * len(walks))
        noise = _with_diagonal(noise, [values[x.coefficients[0].name] * gap for x in walks])

        # The shift is linear in the means, so the response to one is a difference.
        at_zero = {**values, **{x.name: 0.0 for x in self.model.quantities.values() if x.in_mean}}
        idle = self._own_transition(at_zero, xp, which).shift
        for entry, walk in enumerate(walks, start=own):
            moved = self._own_transition(at_zero | {walk.name: 1.0}, xp, which).shift
            for i in range(own):
                slope[i][entry] = moved[i] - idle[i]
        return VectorSteps(slope, [*shift, *[0.0] * len(walks)], noise)

    def at_steps(self, values: Values, xp: ModuleType, which: slice | Integers) -> Values:
        """Return the values, with an entry for each step in any that vary."""
        varying = [each for each in self.covariates.varying if not each.acts_on_rows]
        if not (varying or self.model._sees):
            return values
        covariates = {name: by_step[which] for name, by_step in self._of_steps.items()}
        places = Places(self.steps.start[which], self.steps.gap[which], covariates)
        values = {**values, **{each.name: each.at(values, places, xp) for each in varying}}
        seen = {x: places.elapsed if x == "time" else covariates[x] for x in self.model._sees}
        return values | self.model._convert(values, xp) | seen

    def at_rows(self, values: Values, xp: ModuleType, rows: Integers) -> Values:
        """Do the same for some rows of the data."""
        if not (varying := [each for each in self.covariates.varying if each.acts_on_rows]):
            return values
        covariates = {name: by_row[rows] for name, by_row in self.covariates.of_rows.items()}
        places = Places(self.data.time[rows] - self.data.times[0], None, covariates)
        return {**values, **{each.name: each.at(values, places, xp) for each in varying}}

    @cached_property
    def _of_steps(self) -> dict[str, Floats]:
        covariates = self.covariates
        return covariates.over(covariates.of_steps, self.times[:-1], self.times[1:], self.reach)

    def _own_transition(
        self, values: Values, xp: ModuleType, which: slice | Integers
    ) -> VectorSteps:
        model = self.model
        values = self.at_steps(values, xp, which)
        start = self.steps.start[which]
        gap = self.steps.gap[which]
        slope, shift, noise = model._later(values, start, gap, xp)
        abundance_shift = shift[0]
        if growth := self.steps.growth:
            rate = sum(values[name] * covariate[which] for name, covariate in growth.items())
            abundance_shift = abundance_shift + rate * model._response(values, gap, xp)
        if model.terms.change_point is not None:
            change_time = self.covariates.change_time
            if change_time is None:  # it is a parameter
                change_time = values["change_time"] - self.data.times[0]
            after_change = xp.minimum(xp.maximum(start + gap - change_time, 0.0), gap)
            response = model._pull(values) * model._response(values, after_change, xp)
            abundance_shift = abundance_shift + values["change"] * response
        return VectorSteps(slope, [abundance_shift, *shift[1:]], noise)

    def offset(self, values: Values, rows: Integers | None = None, xp: ModuleType = np) -> Tensor:
        """Return what detection and the season add to each row, or to some rows of the data."""
        if rows is None:
            rows = self.rows
        values = self.at_rows(values, xp, rows)
        total = values.get(ANY_LEVEL, 0.0)
        for name, covariate in self.covariates.detection.items():
            total = total + values[name] * covariate[rows]
        return total

    def error(self, values: Values, xp: ModuleType = np) -> Tensor:
        """Return the error variance of each log abundance. For counts, see `of_counts`."""
        values = self.at_rows(values, xp, self.rows)
        return self.row_errors.log_variance(values.get("tau2", 0.0), values)

    def of_counts(self, values: Values, xp: ModuleType = np) -> Values:
        """Return the values that a law of counts reads, with any known errors in each row's."""
        return self.row_errors.for_counts(observer(self.model), self.at_rows(values, xp, self.rows))

    def system(self, values: Values, y: Tensor, draws: int = 1, columns: int = 1) -> System:
        """Return a batch. Values are numbers, or broadcast to the shape (draw, column, 1).

        The columns of a draw share their covariances, and differ only in their means. The start
        is written as the first step, with the transition 0.
        """
        with np.errstate(all="ignore"):
            values = {**values, **self.model._convert(values, np)}  # a derived mean may be stale
            start = self.start(values, np)
            later = self.transition(values, np)
        size = len(start.mean)
        times = self.times.size
        rows = self.rows.size

        # Each array is filled through a view with the axes of the values: (draw, column, time).
        transition = np.zeros((draws, times, size, size))
        covariance = np.zeros((draws, times, size, size))
        intercept = np.empty((draws, times, size, columns))
        for i in range(size):
            by_column = intercept[:, :, i].swapaxes(1, 2)
            by_column[..., :1] = start.mean[i]
            by_column[..., 1:] = later.shift[i]
            for j in range(size):
                transition[:, None, 1:, i, j] = later.slope[i][j]
                covariance[:, None, :1, i, j] = start.covariance[i][j]
                covariance[:, None, 1:, i, j] = later.noise[i][j]

        error_variance = np.empty((draws, rows))
        error_variance[:, None] = self.error(values)
        observed = np.empty((draws, rows, columns))
        observed.swapaxes(1, 2)[:] = y - self.offset(values)
        return System(
            first_row=self.first_row,
            loading=self.loading(size),
            transition=transition,
            intercept=intercept,
            process_covariance=covariance,
            observed=observed,
            error_variance=error_variance,
        )

    def batch(self, draws: Values, y: Tensor) -> System:
        """Return a system of one column for each draw. `y` is (row,) or (draw, row)."""
        values, size = as_batch(draws)
        return self.system(values, y if np.ndim(y) < 2 else y[:, None], draws=size)

    def simulate(self, draws: Values, size: int, rng: np.random.Generator) -> Simulated:
        """Draw `size` paths with their rows, under as many draws of the values, or under one."""
        draws = {name: np.broadcast_to(value, size) for name, value in draws.items()}
        system = self.batch(draws, y=0.0)  # so that `observed` is minus the offset
        shocks = correlated_noise(
            system.process_covariance, rng.standard_normal(system.intercept.shape)
        )
        # With the shocks in the intercepts, the mean path is a random one.
        paths = unconditional(system._replace(intercept=system.intercept + shocks)).mean
        signal = self.loaded(paths[..., 0]) - system.observed[..., 0]
        return Simulated(paths[..., : self.units, 0], self.draw_rows(by_draw(draws), signal, rng))

    def draw_rows(self, values: Values, signal: Floats, rng: np.random.Generator) -> Floats:
        """Draw each row about `signal`, as (draw, row). The values broadcast with that."""
        law, index = observer(self.model), np.arange(self.rows.size)
        if law.counts:
            effort = self.data.effort[self.rows]
            return law._draw_rows(self.of_counts(values), signal, index, effort, rng)
        unit_errors = law._draw_rows({"tau2": 1.0}, 0 * signal, index, np.ones(index.size), rng)
        return signal + np.sqrt(self.error(values)) * unit_errors


def design_of(model: Model, data: Observations) -> tuple[Design, Floats]:
    """Check a model against its data. Return its design, and what is observed in its rows."""
    check_combination(model, data)
    series = prepare(model, data)
    model, covariates = with_terms(model, data, others=KnownErrors.of(data).parameters)
    schedule = survey_schedule(model, data)
    design = Design(
        model=model,
        covariates=covariates,
        times=filled_in(model, covariates, schedule[schedule <= data.times[-1]]),
        rows=np.arange(len(data) - series.y.size, len(data)),
        constants=series.constants,
    )
    return design, series.y


def filled_in(model: Model, covariates: Covariates, times: Floats) -> Floats:
    """Add the times at which a covariate or a parameter changes, and every whole step."""
    wanted = covariates.knots if covariates.has_knots else np.empty(0)
    if model._whole_steps:
        wanted = np.r_[wanted, times[0] + np.arange(round(times[-1] - times[0]))]
    else:
        known = [
            t for x in covariates.varying for t in x.changes.values() if not isinstance(t, str)
        ]
        wanted = np.r_[wanted, covariates.data.times[0] + np.array(known)]
    if not wanted.size:
        return times
    wanted = np.unique(wanted[(wanted > times[0]) & (wanted < times[-1])])
    is_new = times[np.searchsorted(times, wanted - SAME_TIME)] > wanted + SAME_TIME
    is_distinct = np.diff(wanted, prepend=-np.inf) > SAME_TIME
    return np.union1d(times, wanted[is_new & is_distinct])


def needs_system(model: Model, data: Observations | None = None) -> bool:
    """Tell whether a model, or the known errors of its data, are beyond the scalar filters."""
    is_plain = observer(model)._has_kernels and not (model.terms.given or model._sees)
    return model._is_vector or not is_plain or _has_known_errors(data)


def has_linear_state(model: Model) -> bool:
    """Tell whether each step is linear in a state that holds any walks too."""
    return model._is_linear and model.terms.removed is None and walks_are_states(model)


def check_combination(model: Model, data: Observations | None = None) -> None:
    """Refuse what cannot be combined with terms, known errors or a law that has no kernels."""
    if model.shared_error:
        raise DataError("Only the five plain models, without known errors, have a shared error.")
    if data is not None:
        check_law(observer(model), data)


def _has_known_errors(data: Observations | None) -> bool:
    return data is not None and data.se_log is not None


def as_batch(draws: Values) -> tuple[dict[str, Floats], int]:
    """Give each value the axes (draw, column, time), and count the draws."""
    values = {name: np.asarray(value, float).reshape(-1, 1, 1) for name, value in draws.items()}
    sizes = {len(value) for value in values.values()} - {1}  # one number serves every draw
    return values, sizes.pop() if sizes else 1


def unconditional(system: System) -> Unconditional:
    """Run the filter with infinite errors, so that no row moves the state."""
    infinite = np.full_like(system.error_variance, np.inf)
    filtered = filter_each(system._replace(error_variance=infinite))
    return Unconditional(mean=filtered.mean, residual=filtered.innovation)


def lower_root(matrix: Matrix, xp: ModuleType) -> list[list[Tensor]]:
    """Return the rows of the Cholesky factor L of a matrix A, up to the diagonal.

    ``L[i][j] = (A[i][j] - sum over k < j of L[i][k] L[j][k]) / L[j][j]``

    A may be singular. A column with no variance left is 0.
    """
    size = len(matrix)
    root: list[list[Tensor]] = [[] for _ in range(size)]
    for j in range(size):
        remainders = [matrix[i][j] - _dot(root[i], root[j]) for i in range(j, size)]
        is_random = remainders[0] > _LEAST_PIVOT * matrix[j][j]
        pivot = xp.sqrt(xp.where(is_random, remainders[0], 1.0))
        for row, remainder in zip(root[j:], remainders, strict=True):
            row.append(xp.where(is_random, remainder / pivot, 0.0))
    return root


def _with_diagonal(matrix: Matrix, entries: Vector) -> list[list[Tensor]]:
    """Add a row and a column for each of some further entries of the diagonal."""
    own, size = len(matrix), len(matrix) + len(entries)
    wider = [[*row, *[0.0] * len(entries)] for row in matrix] + [[0.0] * size for _ in entries]
    for index, entry in enumerate(entries, start=own):
        wider[index][index] = entry
    return wider


def _dot(first: list[Tensor], second: list[Tensor]) -> Tensor:
    return sum(a * b for a, b in zip(first, second, strict=True))


def correlated_noise(noise: Floats, normals: Floats) -> Floats:
    """Turn normals, as (..., state, column), into noise of covariances (..., state, state)."""
    roots = lower_roots(noise.reshape(-1, *noise.shape[-2:])).reshape(noise.shape)
    return roots * normals if noise.shape[-1] == 1 else roots @ normals
