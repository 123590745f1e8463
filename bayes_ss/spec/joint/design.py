"""Several series as a system, whose state is each log abundance and then any pooled drifts.

    X(t + gap) = B X(t) + gap (drift + effects of the terms) + N(0, gap Q)
    y(row) = X[population of the row] + scale of its series + detection + error

B is the identity unless there are interactions, and then every gap is 1.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.covariates import Covariates, with_terms
from bayes_ss.spec.joint import matrices
from bayes_ss.spec.joint.layout import JointLayout, distinct_parameters, element, layout_of
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.joint.parameters import declared, derived
from bayes_ss.spec.known_errors import UNKNOWN_ERROR, KnownErrors
from bayes_ss.spec.model import observer
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.series import check_whole_steps, observed_values, survey_schedule
from bayes_ss.spec.sizes import Sizes
from bayes_ss.spec.system import Design, check_combination, filled_in
from bayes_ss.spec.transitions import Steps


class JointProcess(NamedTuple):
    """The law of the populations. A value's last axis, of length 1, is that of the steps."""

    first: Tensor  # (..., 1, population): the mean at the first time
    spread: Tensor  # (..., 1, population, population): the covariance then
    slope: Tensor  # (..., 1, population, population): B
    push: Tensor  # (..., step, population): what the drift and the terms add
    noise: Tensor  # (..., 1, population, population): Q


@dataclass(frozen=True)
class JointDesign(Design):
    """It builds whole matrices, where one population has lists of entries."""

    model: Joint

    @property
    def layout(self) -> JointLayout:
        """Which parameter belongs where."""
        return self.model.layout

    @property
    def data(self) -> SeriesSet:
        """All of the data."""
        assert isinstance(self.covariates.data, SeriesSet)
        return self.covariates.data

    @property
    def units(self) -> int:
        """The number of populations."""
        return self.layout.size

    @cached_property
    def series_index(self) -> Integers:
        """The series of each row."""
        return self.data.series_index[self.rows]

    @cached_property
    def unit_index(self) -> Integers:
        """The population of each row."""
        return self.layout.population_of[self.series_index]

    @cached_property
    def data_errors(self) -> KnownErrors:
        """The known error of every row of the data, with that of its series added."""
        return _known_errors(self.layout, self.data)

    @cached_property
    def error_names(self) -> list[str | None]:
        """The parameter of each row's error."""
        return [
            UNKNOWN_ERROR.name if is_unknown else self.layout.errors[series]
            for series, is_unknown in zip(
                self.series_index, self.row_errors.is_unknown, strict=True
            )
        ]

    @cached_property
    def noise_multiples(self) -> Floats:
        """The multiple of Q that each time adds, the first included."""
        before_first = self.layout.step if self.layout.start == "before" else 0.0
        return np.r_[before_first, self.steps.gap]

    def process(self, values: Values, xp: ModuleType) -> JointProcess:
        """Return the law of the start and of each step."""
        layout = self.layout
        first_mean = matrices.vector_of(layout.levels, values)
        for unit, row in layout.first_rows.items():
            level = self.data.log_abundance[row] - self.offset(values, rows=np.array([row]))
            first_mean = first_mean + level[..., None] * np.eye(layout.size)[unit]
        slope = matrices.slope_of(layout, values)
        noise = matrices.noise_of(layout, values, xp)
        if layout.start == "stationary":
            first_covariance = matrices.long_run_of(layout, slope, noise, xp)
        else:
            first_covariance = noise * self.noise_multiples[0]
        push = self.pushes(values, self.steady_growth(values, slope, xp))
        return JointProcess(
            first=first_mean, spread=first_covariance, slope=slope, push=push, noise=noise
        )

    def steady_growth(self, values: Values, slope: Tensor, xp: ModuleType) -> Tensor:
        """Return the drift. After a stationary start, that is ``(I - B) equilibrium``."""
        if self.layout.start != "stationary":
            return matrices.vector_of(self.layout.drifts, values)
        equilibrium = matrices.vector_of(self.layout.levels, values)
        return equilibrium - xp.sum(slope * equilibrium[..., None, :], axis=-1)

    def pushes(self, values: Values, rate: Tensor, which: slice = slice(None)) -> Tensor:
        """Return what a growth rate and the terms add over each step, or over some."""
        start, gap, growth = self.steps
        for name, covariate in growth.items():
            by_population = covariate.reshape(len(covariate), -1)  # one column may serve them all
            rate = rate + self._effect(name, values) * by_population[which]
        if (change_time := self.covariates.change_time) is not None:
            share_after_change = np.clip((start + gap - change_time) / gap, 0, 1)
            rate = rate + self._effect("change", values) * share_after_change[which, None]
        return rate * gap[which, None]

    def offset(self, values: Values, rows: Integers | None = None, xp: ModuleType = np) -> Tensor:
        """Return what the scale of its series, detection and the season add to each row."""
        if rows is None:
            rows = self.rows
        series = self.data.series_index[rows]
        total = _by_row(matrices.vector_of(self.layout.scales, values), series)
        for name, covariate in self.covariates.detection.items():
            effect = _by_row(self._effect(name, values), self.layout.population_of[series])
            total = total + effect * covariate[rows]
        return total

    def error(self, values: Values, xp: ModuleType = np) -> Tensor:
        """Return the error variance of each log abundance."""
        return self.row_errors.log_variance(self._series_error(values), values)

    def of_counts(self, values: Values, xp: ModuleType = np) -> Values:
        """Give each row the dispersion of its series, with any known error."""
        if "phi" not in values:  # Tweedie's law has one for all the series
            values = {**values, "dispersion": self._series_error(values)}
        return super().of_counts(values, xp)

    def matrices(self, values: Values, xp: ModuleType) -> Steps:
        """Return the step to each time, the start included, as (..., time, state[, state])."""
        process = self.process(values, xp)
        time = np.arange(self.times.size)
        is_first = (time == 0)[:, None, None]
        step_before = np.maximum(time - 1, 0)
        shift = xp.where(is_first[..., 0], process.first, process.push[..., step_before, :])
        noise = xp.where(
            is_first, process.spread, process.noise * self.noise_multiples[:, None, None]
        )
        if self.layout.is_pooled:
            return self._with_pooled_drifts(values, shift, noise, is_first)
        return Steps(process.slope * ~is_first, shift, noise)

    def _with_pooled_drifts(
        self, values: Values, shift: Tensor, noise: Tensor, is_first: np.ndarray
    ) -> Steps:
        """Add to the state each drift's deviation d from their mean, which is drawn at the start.

        ``X' = X + gap d + shift + N(0, noise)`` and ``d' = d``, with d ~ N(0, sigma2_trend).
        """
        size = self.layout.size
        identity = np.eye(2 * size)
        # Each picks one half of the state, as (population, state).
        abundances, drifts = identity[:size], identity[size:]
        gaps = np.r_[0, self.steps.gap][:, None, None]
        slope = (identity + gaps * (abundances.T @ drifts)) * ~is_first
        drift_variance = matrices.vector_of(["sigma2_trend"], values)[..., None]
        drift_noise = drift_variance * (is_first * (drifts.T @ drifts))
        return Steps(slope, shift @ abundances, abundances.T @ noise @ abundances + drift_noise)

    def system(self, values: Values, y: Tensor, draws: int = 1, columns: int = 1) -> System:
        """Return a batch. Values are numbers, or broadcast to the shape (draw, column, 1)."""
        with np.errstate(all="ignore"):
            slope, shift, noise = self.matrices(values, np)

        def by_column(array: Floats, axes: int, columns: int) -> Floats:
            """Lay an array out as (draw, its last `axes` axes, column)."""
            whole = np.broadcast_to(array, (draws, columns, *array.shape[-axes:]))
            return np.moveaxis(whole, 1, -1).copy()

        def shared_by_columns(array: Floats, axes: int) -> Floats:
            return by_column(array, axes, columns=1)[..., 0]

        return System(
            first_row=self.first_row,
            loading=np.eye(shift.shape[-1])[self.unit_index],
            transition=shared_by_columns(slope, axes=3),
            intercept=by_column(shift, axes=2, columns=columns),
            process_covariance=shared_by_columns(noise, axes=3),
            observed=by_column(y - self.offset(values), axes=1, columns=columns),
            error_variance=shared_by_columns(self.error(values), axes=1),
        )

    def as_series(self, values: Values, series: int) -> Values:
        """Return the values under which a typical row of one series is observed."""
        if name := self.layout.errors[series]:
            values = {**values, variable_name(name): values[name]}
        else:
            values = {**values, "tau2": 0.0}
        known_errors = self.row_errors.take(np.flatnonzero(self.series_index == series))
        return known_errors.for_one_count(observer(self.model), values)

    def _series_error(self, values: Values) -> Tensor:
        """Return for each row the value of its series' parameter of error, or 0."""
        return _by_row(matrices.vector_of(self.layout.errors, values), self.series_index)

    def _effect(self, name: str, values: Values) -> Tensor:
        """Return the coefficient of a term for each population, along a last axis."""
        return matrices.vector_of(_effect_names(self.layout, name), values)


def joint_design(model: Joint, data: SeriesSet, sizes: Sizes) -> tuple[JointDesign, Floats]:
    """Check a model against its data. Return its design, and what is observed in its rows."""
    check_combination(model, data)
    y = observed_values(model, data)
    check_whole_steps(model, data)
    law_parameters = observer(model).parameters
    error_name = law_parameters[0].name if law_parameters else None
    layout = layout_of(model.structure, data, error_name)

    bound, covariates = _with_terms(model, data, layout)
    bound.layout = layout
    bound._process = (
        *declared(layout, sizes, law_parameters),
        *_known_errors(layout, data).parameters,
    )
    bound._derived = derived(layout)
    _check_parameters(bound)

    times = filled_in(bound, covariates, survey_schedule(bound, data))
    rows = np.delete(np.arange(len(data)), list(layout.first_rows.values()))
    design = JointDesign(
        model=bound,
        covariates=covariates,
        times=times[times <= data.times[-1]],
        rows=rows,
        constants=dict(model.fixed),
    )
    return design, y[rows]


def _check_parameters(model: Joint) -> None:
    """Refuse names that clash, and fixed values that the model cannot take."""
    if len(set(model.parameters)) < len(model.parameters):
        raise DataError("Two series or populations have names that are too alike. Rename one.")
    for name, value in model.fixed.items():
        check_choice("parameter of joint", name, model.parameters)
        model.quantities[name].check(value)
        if name in model.layout.partials.values():
            raise DataError(f"{name} cannot be fixed. Choose another kind of noise.")


def _known_errors(layout: JointLayout, data: SeriesSet) -> KnownErrors:
    """Group the rows by their parameter: a series that has its own needs no `tau2_unknown`."""
    groups = [name or series for name, series in zip(layout.errors, layout.series, strict=True)]
    known = KnownErrors.of(data, groups=np.array(groups)[data.series_index])
    return known._replace(variance=known.variance + layout.known[data.series_index])


def _with_terms(model: Joint, data: SeriesSet, layout: JointLayout) -> tuple[Joint, Covariates]:
    """Return a copy of the model with the parameters of its terms, and what those multiply."""
    population_of = {
        series: layout.populations[unit]
        for series, unit in zip(data.series, layout.population_of, strict=True)
    }
    population_of_row = np.array([population_of.get(name) for name in data._series], dtype=object)
    rows_of = {population: population_of_row == population for population in layout.populations}

    # `with_terms` would refuse a fixed parameter that is yet to be declared.
    unfixed = copy.copy(model)
    unfixed.fixed = {}
    bound, covariates = with_terms(unfixed, data, units=rows_of)
    assert isinstance(bound, Joint)
    bound.fixed = model.fixed
    bound._effects = tuple(
        replace(effect, name=name)
        for effect in bound._effects
        for name in distinct_parameters(_effect_names(layout, effect.name))
    )
    return bound, covariates


def _effect_names(layout: JointLayout, name: str) -> list[str]:
    """Name a term's coefficient in each population. Species that interact do not share one."""
    if layout.slopes and layout.size > 1:
        return [element(name, population) for population in layout.populations]
    return [name] * layout.size


def _by_row(vector: Tensor, index: Integers) -> Tensor:
    """Take an entry for each row. The rows replace the values' last axis, if they have one."""
    if vector.ndim > 1:
        vector = vector[..., 0, :]
    return vector[..., index]
