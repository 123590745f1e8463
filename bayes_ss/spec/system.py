"""A linear model with its terms, as the matrices of a vector state, for any array module."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Self

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.kernels.vector.filtering import System, filter_each, lower_roots
from bayes_ss.spec.covariates import Covariates, with_terms
from bayes_ss.spec.known_errors import UNKNOWN_ERROR, KnownErrors, by_draw, check_law
from bayes_ss.spec.model import Matrix, Model, Vector, observer
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.series import gaps_between, prepare, survey_schedule

# A value under this name is added to every row. It stands for the level that differences remove.
ANY_LEVEL = "any level"


@dataclass(frozen=True)
class Design:
    """A model's rows, and the times at which its state is computed."""

    model: Model
    covariates: Covariates
    times: Floats
    rows: Integers  # the positions in the data of those in the likelihood
    constants: dict[str, float]
    reach: float = np.inf  # how long the last growth covariate acts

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
        """For each row, the entry that it counts."""
        return np.zeros(self.rows.size, np.int64)

    @cached_property
    def firsts(self) -> Integers:
        """The first row of each time, and then the number of rows."""
        return np.searchsorted(self.time_index, np.arange(self.times.size + 1))

    @cached_property
    def known_errors(self) -> KnownErrors:
        """Those of every row of the data."""
        return KnownErrors.of(self.data)

    @cached_property
    def row_errors(self) -> KnownErrors:
        """Those of its own rows."""
        return self.known_errors.take(self.rows)

    @property
    def known(self) -> Floats:
        """The known error variance of each row."""
        return self.row_errors.variance

    @cached_property
    def steps(self) -> tuple[Floats, Floats, dict[str, Floats]]:
        """When each step begins, since the first survey; its length; and its growth covariates."""
        times = self.times
        growth = self.covariates.growth_over(times[:-1], times[1:], self.reach)
        return times[:-1] - self.data.times[0], gaps_between(self.model, times)[1:], growth

    def through(self, times: Floats) -> Self:
        """Add some times, and what lies on the way to them."""
        after = np.minimum(np.searchsorted(self.times, times - 1e-9), self.times.size - 1)
        new = times[abs(self.times[after] - times) > 1e-9]
        if not new.size:
            return self
        return replace(
            self, times=filled_in(self.model, self.covariates, np.union1d(self.times, new))
        )

    def place(self, times: Floats) -> Integers:
        """Return the position of each of some times that it has."""
        return np.searchsorted(self.times, times - 1e-9)

    def start(self, values: Values, xp: ModuleType) -> tuple[Vector, Matrix]:
        """Return the law of the first state."""
        mean, covariance = self.model._first(values, xp)
        if self.model._starts_at_first_count:  # the count less its terms, and with its error
            known = self.known_errors.variance[0]
            if self.known_errors.is_unknown[0]:
                known = values[UNKNOWN_ERROR.name]
            return [mean[0] - self.offset(values, np.zeros(1, int))], [[known]]
        return mean, covariance

    def transition(
        self, values: Values, xp: ModuleType, which: slice | Integers = slice(None)
    ) -> tuple[Matrix, Vector, Matrix]:
        """Return the law of each step, or of some, with what the terms add to its growth."""
        model, (time, gap, growth) = self.model, self.steps
        time, gap = time[which], gap[which]
        slope, shift, noise = model._later(values, time, gap, xp)
        first = shift[0]
        if growth:
            push = sum(values[name] * x[which] for name, x in growth.items())
            first = first + push * model._response(values, gap, xp)
        if model.terms.change_point is not None:
            when = self.covariates.change_time
            when = values["change_time"] - self.data.times[0] if when is None else when
            span = xp.minimum(xp.maximum(time + gap - when, 0.0), gap)
            pull = model._pull(values) * model._response(values, span, xp)
            first = first + values["change"] * pull
        return slope, [first, *shift[1:]], noise

    def offset(self, values: Values, rows: Integers | None = None) -> Tensor:
        """Return what detection and the season add to each row."""
        rows, detection = self.rows if rows is None else rows, self.covariates.detection
        return sum((values[n] * x[rows] for n, x in detection.items()), values.get(ANY_LEVEL, 0.0))

    def error(self, values: Values) -> Tensor:
        """Return the error variance of each log abundance. Counts have their own."""
        return self.row_errors.log_variance(values.get("tau2", 0.0), values)

    def of_counts(self, values: Values) -> Values:
        """Return the values that a law of counts reads, with any known errors in each row's."""
        return self.row_errors.for_counts(observer(self.model), values)

    def system(self, values: Values, y: Tensor, draws: int = 1, columns: int = 1) -> System:
        """Return a batch. Values are numbers, or broadcast to the shape (draw, column, 1)."""
        with np.errstate(all="ignore"):
            values = {**values, **self.model._convert(values, np)}  # a derived mean may be stale
            (mean, covariance), later = self.start(values, np), self.transition(values, np)
        size, times, rows = len(mean), self.times.size, self.rows.size
        slope, noise = np.zeros((2, draws, times, size, size))
        shift, target = np.empty((draws, times, size, columns)), np.empty((draws, rows, columns))
        for i in range(size):
            by_column = shift[:, :, i].swapaxes(1, 2)
            by_column[..., :1], by_column[..., 1:] = mean[i], later[1][i]
            for j in range(size):
                slope[:, None, 1:, i, j] = later[0][i][j]
                noise[:, None, :1, i, j] = covariance[i][j]
                noise[:, None, 1:, i, j] = later[2][i][j]
        loading, error = np.zeros((rows, size)), np.empty((draws, rows))
        loading[:, 0], error[:, None] = 1.0, self.error(values)
        target.swapaxes(1, 2)[:] = y - self.offset(values)
        return System(self.firsts, loading, slope, shift, noise, target, error)

    def batch(self, draws: Values, y: Tensor) -> System:
        """Return a system of one column for each draw. One set of values is one draw."""
        values, size = as_batch(draws)
        return self.system(values, y if np.ndim(y) < 2 else y[:, None], size)

    def simulate(self, draws: Values, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Draw log abundances as (draw, time, unit), and rows, under `size` draws or one."""
        draws = {name: np.broadcast_to(x, size) for name, x in draws.items()}
        system, law = self.batch(draws, 0.0), observer(self.model)
        shocks = shaken(system.process_covariance, rng.standard_normal(system.intercept.shape))
        states = unconditional(system._replace(intercept=system.intercept + shocks))[0][..., 0]
        states, rows = states[..., : self.units], np.arange(self.rows.size)
        signal = states[:, self.time_index, self.unit_index] - system.observed[..., 0]
        if law.counts:
            return states, self.draw_counts(draws, signal, rng)
        unit = law._draw_rows({"tau2": 1.0}, np.zeros(signal.shape), rows, np.ones(rows.size), rng)
        return states, signal + np.sqrt(system.error_variance) * unit

    def draw_counts(self, draws: Values, signal: Floats, rng: np.random.Generator) -> Floats:
        """Draw each row about its log mean per unit of effort."""
        rows, effort = np.arange(self.rows.size), self.data.effort[self.rows]
        values = self.of_counts(by_draw(draws))
        return observer(self.model)._draw_rows(values, signal, rows, effort, rng)


def design_of(model: Model, data: Observations) -> tuple[Design, Floats]:
    """Check a model against its data. Return its design, and what is observed in its rows."""
    check_linear(model, data)
    series = prepare(model, data)
    model, covariates = with_terms(model, data, others=KnownErrors.of(data).parameters)
    schedule = survey_schedule(model, data)
    times = filled_in(model, covariates, schedule[schedule <= data.times[-1]])
    rows = np.arange(len(data) - series.y.size, len(data))
    return Design(model, covariates, times, rows, series.constants), series.y


def needs_system(model: Model, data: Observations | None = None) -> bool:
    """Tell whether a model, or the known errors of its data, are beyond the scalar filters."""
    is_plain = observer(model)._has_kernels and not model.terms.given
    return model._is_vector or not is_plain or (data is not None and data.se_log is not None)


def check_linear(model: Model, data: Observations | None = None) -> None:
    """Refuse what cannot be combined with terms, known errors or the newer observations."""
    has_errors = data is not None and data.se_log is not None
    wanted = "known errors" if has_errors else ", ".join(model.terms.given) or model.observation
    if not model._is_linear:
        raise DataError(
            f"{model.name} cannot take {wanted}, which needs a linear model of one population. "
            "Use egss, gss or ouss, or write a model file."
        )
    if model.shared_error:
        raise DataError("Only the five plain models, without known errors, have a shared error.")
    if data is not None:
        check_law(observer(model), data)


def as_batch(draws: Values) -> tuple[dict[str, Floats], int]:
    """Give each value the axes (draw, column, time), and count the draws."""
    values = {name: np.asarray(x, float).reshape(-1, 1, 1) for name, x in draws.items()}
    sizes = {len(x) for x in values.values()} - {1}
    return values, sizes.pop() if sizes else 1


def unconditional(system: System) -> tuple[Floats, Floats]:
    """Return the mean of the states given no rows, and each target less its mean."""
    mean, _, innovation, _ = filter_each(
        system._replace(error_variance=np.full_like(system.error_variance, np.inf))
    )
    return mean, innovation


def lower_root(matrix: Matrix, xp: ModuleType) -> list[list[Tensor]]:
    """Return the rows of the Cholesky factor, entry by entry. The matrix may be singular."""
    root: list[list[Tensor]] = [[] for _ in matrix]
    for j in range(len(root)):
        left = [matrix[i][j] - sum(map(_times, root[i], root[j])) for i in range(j, len(root))]
        is_random = left[0] > 1e-14 * matrix[j][j]
        pivot = xp.sqrt(xp.where(is_random, left[0], 1.0))
        for row, entry in zip(root[j:], left, strict=True):
            row.append(xp.where(is_random, entry / pivot, 0.0))
    return root


def shaken(noise: Floats, normals: Floats) -> Floats:
    """Turn normals, as (..., state, column), into noise of covariances (..., state, state)."""
    roots = lower_roots(noise.reshape(-1, *noise.shape[-2:])).reshape(noise.shape)
    return roots * normals if noise.shape[-1] == 1 else roots @ normals


def _times(one: Tensor, other: Tensor) -> Tensor:
    return one * other


def filled_in(model: Model, covariates: Covariates, times: Floats) -> Floats:
    """Add the times at which a growth covariate changes, and every whole step."""
    wanted = covariates.knots if covariates.growth else np.empty(0)
    if model._whole_steps:
        wanted = np.r_[wanted, times[0] + np.arange(round(times[-1] - times[0]))]
    if not wanted.size:
        return times
    wanted = np.unique(wanted[(wanted > times[0]) & (wanted < times[-1])])
    is_new = times[np.searchsorted(times, wanted - 1e-9)] > wanted + 1e-9
    return np.union1d(times, wanted[is_new & (np.diff(wanted, prepend=-np.inf) > 1e-9)])
