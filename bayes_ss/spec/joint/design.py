"""Several series as a system, whose state is each log abundance and then any pooled drifts."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.kernels.vector.filtering import System
from bayes_ss.spec.covariates import Covariates, with_terms
from bayes_ss.spec.joint import matrices
from bayes_ss.spec.joint.layout import JointLayout, element, layout_of
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.joint.parameters import declared, derived
from bayes_ss.spec.known_errors import UNKNOWN_ERROR, KnownErrors
from bayes_ss.spec.model import observer
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.series import observed_values, survey_schedule
from bayes_ss.spec.sizes import Sizes
from bayes_ss.spec.system import Design, check_linear, filled_in


class Process(NamedTuple):
    """The law of the populations. A value's last axis, of length 1, is that of the steps."""

    first: Tensor  # (..., 1, population)
    spread: Tensor  # (..., 1, population, population): its covariance
    slope: Tensor  # likewise
    push: Tensor  # (..., step, population)
    noise: Tensor  # (..., 1, population, population), for a step of length 1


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
    def known_errors(self) -> KnownErrors:
        """Those of every row of the data: its own, and that of its series."""
        return _known_errors(self.layout, self.data)

    @cached_property
    def error_names(self) -> list[str | None]:
        """The parameter of each row's error."""
        pairs = zip(self.series_index, self.row_errors.is_unknown, strict=True)
        return [UNKNOWN_ERROR.name if x else self.layout.errors[series] for series, x in pairs]

    @cached_property
    def lengths(self) -> Floats:
        """How much noise each time adds, the first included."""
        return np.r_[self.layout.step * (self.layout.start == "before"), self.steps[1]]

    def process(self, values: Values, xp: ModuleType) -> Process:
        """Return the law of the start and of each step."""
        layout = self.layout
        first = matrices.vector_of(layout.levels, values)
        for unit, row in layout.first_rows.items():
            level = self.data.log_abundance[row] - self.offset(values, np.array([row]))
            first = first + level[..., None] * np.eye(layout.size)[unit]
        slope, noise = matrices.slope_of(layout, values), matrices.noise_of(layout, values, xp)
        spread = noise * self.lengths[0]
        if layout.start == "stationary":
            spread = matrices.long_run_of(layout, slope, noise, xp)
        push = self.pushes(values, self.steady_growth(values, slope, xp))
        return Process(first, spread, slope, push, noise)

    def steady_growth(self, values: Values, slope: Tensor, xp: ModuleType) -> Tensor:
        """Return the drift, or the intercept that gives the equilibrium."""
        if self.layout.start != "stationary":
            return matrices.vector_of(self.layout.drifts, values)
        level = matrices.vector_of(self.layout.levels, values)
        return level - xp.sum(slope * level[..., None, :], axis=-1)

    def pushes(self, values: Values, rate: Tensor, which: slice = slice(None)) -> Tensor:
        """Return what a growth rate and the terms add over each step, or over some."""
        time, gap, growth = self.steps
        for name, x in growth.items():
            rate = rate + self._effect(name, values) * x.reshape(len(x), -1)[which]
        if (when := self.covariates.change_time) is not None:
            share = np.clip((time + gap - when) / gap, 0, 1)
            rate = rate + self._effect("change", values) * share[which, None]
        return rate * gap[which, None]

    def offset(self, values: Values, rows: Integers | None = None) -> Tensor:
        """Return what the scale of its series, detection and the season add to each row."""
        rows = self.rows if rows is None else rows
        series = self.data.series_index[rows]
        total = _by_row(matrices.vector_of(self.layout.scales, values), series)
        for name, x in self.covariates.detection.items():
            effect = _by_row(self._effect(name, values), self.layout.population_of[series])
            total = total + effect * x[rows]
        return total

    def error(self, values: Values) -> Tensor:
        """Return the error variance of each log abundance."""
        return self.row_errors.log_variance(self._own_error(values), values)

    def of_counts(self, values: Values) -> Values:
        """Give each row the dispersion of its series, with any known error."""
        if "phi" not in values:
            values = {**values, "dispersion": self._own_error(values)}
        return super().of_counts(values)

    def matrices(self, values: Values, xp: ModuleType) -> tuple[Tensor, Tensor, Tensor]:
        """Return the slope, the shift and the noise, with time and then the state as last axes."""
        law, size = self.process(values, xp), self.layout.size
        is_first, ones = np.arange(self.times.size) == 0, np.ones((self.times.size, 1, 1))
        lead = np.maximum(np.arange(self.times.size) - 1, 0)
        slope = law.slope * ~is_first[:, None, None]
        shift = xp.where(is_first[:, None], law.first, law.push[..., lead, :])
        noise = law.noise * self.lengths[:, None, None]
        noise = xp.where(is_first[:, None, None], law.spread, noise)
        if not self.layout.is_pooled:
            return slope * ones, shift, noise
        own, drifts = np.eye(2 * size)[:size], np.eye(2 * size)[size:]
        gaps = np.r_[0, self.steps[1]][:, None, None]
        slope = (np.eye(2 * size) + gaps * (own.T @ drifts)) * ~is_first[:, None, None]
        variance = matrices.vector_of(["sigma2_trend"], values)[..., None]
        noise = own.T @ noise @ own + variance * (is_first[:, None, None] * (drifts.T @ drifts))
        return slope, shift @ own, noise

    def system(self, values: Values, y: Tensor, draws: int = 1, columns: int = 1) -> System:
        """Return a batch. Values are numbers, or broadcast to the shape (draw, column, 1)."""
        with np.errstate(all="ignore"):
            slope, shift, noise = self.matrices(values, np)

        def spread(array: Floats, axes: int, columns: int = 1) -> Floats:
            whole = np.broadcast_to(array, (draws, columns, *array.shape[-axes:]))
            return np.moveaxis(whole, 1, -1).copy()

        return System(
            self.firsts,
            np.eye(shift.shape[-1])[self.unit_index],
            spread(slope, 3)[..., 0],
            spread(shift, 2, columns),
            spread(noise, 3)[..., 0],
            spread(y - self.offset(values), 1, columns),
            spread(self.error(values), 1)[..., 0],
        )

    def as_series(self, values: Values, series: int) -> Values:
        """Return the values under which a typical row of one series is observed."""
        name = self.layout.errors[series]
        values = {**values, variable_name(name or "tau2"): values[name] if name else 0.0}
        own = self.row_errors.take(np.flatnonzero(self.series_index == series))
        return own.for_one_count(observer(self.model), values)

    def _own_error(self, values: Values) -> Tensor:
        return _by_row(matrices.vector_of(self.layout.errors, values), self.series_index)

    def _effect(self, name: str, values: Values) -> Tensor:
        return matrices.vector_of(_effect_names(self.layout, name), values)


def joint_design(model: Joint, data: SeriesSet, sizes: Sizes) -> tuple[JointDesign, Floats]:
    """Check a model against its data. Return its design, and what is observed in its rows."""
    check_linear(model, data)
    y, errors = observed_values(model, data), observer(model).parameters
    if model._whole_steps:
        _ = data.steps  # refuses fractional steps, naming the row
    layout, bound = (
        layout_of(model.structure, data, errors[0].name if errors else None),
        copy.copy(model),
    )
    bound.fixed = {}
    owners = dict(zip(data.series, np.array(layout.populations)[layout.population_of], strict=True))
    bound, covariates = _with_terms(bound, data, layout, owners)
    bound.layout, bound.fixed = layout, model.fixed
    bound._process = (*declared(layout, sizes, errors), *_known_errors(layout, data).parameters)
    bound._derived = derived(layout)
    if len(set(bound.parameters)) < len(bound.parameters):
        raise DataError("Two series or populations have names that are too alike. Rename one.")
    for name, value in model.fixed.items():
        check_choice("parameter of joint", name, bound.parameters)
        bound.quantities[name].check(value)
        if name in layout.partials.values():
            raise DataError(f"{name} cannot be fixed. Choose another kind of noise.")
    times = filled_in(bound, covariates, survey_schedule(bound, data))
    rows = np.delete(np.arange(len(data)), list(layout.first_rows.values()))
    times = times[times <= data.times[-1]]
    return JointDesign(bound, covariates, times, rows, dict(model.fixed)), y[rows]


def _known_errors(layout: JointLayout, data: SeriesSet) -> KnownErrors:
    """Group the rows by their parameter: a series that has its own needs no `tau2_unknown`."""
    groups = [name or series for name, series in zip(layout.errors, layout.series, strict=True)]
    known = KnownErrors.of(data, np.array(groups)[data.series_index])
    return known._replace(variance=known.variance + layout.known[data.series_index])


def _with_terms(
    model: Joint, data: SeriesSet, layout: JointLayout, owners: Mapping[str, str]
) -> tuple[Joint, Covariates]:
    names = np.array([owners.get(each) for each in data._series], dtype=object)
    bound, covariates = with_terms(model, data, {x: names == x for x in layout.populations})
    assert isinstance(bound, Joint)
    bound._effects = tuple(
        replace(each, name=name)
        for each in bound._effects
        for name in dict.fromkeys(_effect_names(layout, each.name))
    )
    return bound, covariates


def _effect_names(layout: JointLayout, name: str) -> list[str]:
    """Species that interact each have their own effect, and colonies share one."""
    is_own = bool(layout.slopes) and layout.size > 1
    return [element(name, each) if is_own else name for each in layout.populations]


def _by_row(vector: Tensor, index: Integers) -> Tensor:
    """Take an entry for each row. The rows replace the values' last axis, if they have one."""
    return (vector if vector.ndim == 1 else vector[..., 0, :])[..., index]
