"""A model's terms, as numbers for one table."""

import copy
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.observations import Observations
from bayes_ss.data.times.labels import label_at, time_of
from bayes_ss.spec.columns import as_numbers, coded, missing_detection, never_varies, spare_column
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import Parameter
from bayes_ss.spec.series import SAME_TIME, listed_times
from bayes_ss.spec.terms import bounded_parameter, effect_parameter
from bayes_ss.spec.variation import coefficient_name
from bayes_ss.spec.varying import Varying, acts_on_rows, parameters_named, varying

_Model = TypeVar("_Model", bound=Model)
_UNITS_IN_A_YEAR = {"month": 12.0, "week": 365.25 / 7, "day": 365.25}
_PHASE_DECIMALS = 4  # times of year that agree to this many are one: it is about an hour
_FEWEST_BESIDE_CHANGE = 3  # times on each side, since a line passes exactly through two


class Covariates(NamedTuple):
    """What each coefficient multiplies, by its name. A growth covariate is NaN where not given."""

    data: Observations
    knots: Floats  # the times of the rows, from the first survey on
    growth: dict[str, Floats]  # from each knot to the next: (knot,) or (knot, population)
    detection: dict[str, Floats]  # in each row that has an abundance, with the season
    change_time: float | None  # since the first survey, if it is known
    varying: tuple[Varying, ...] = ()
    # The covariates that parameters follow, by coefficient, and the columns that a `Process` sees.
    of_steps: Mapping[str, Floats] = {}  # (knot,)
    of_rows: Mapping[str, Floats] = {}
    removed: Floats | None = None  # (knot,)

    @property
    def has_knots(self) -> bool:
        """Whether anything is given from knot to knot, so that a later row serves a forecast."""
        return bool(self.growth or self.of_steps) or self.removed is not None

    def growth_over(self, starts: Floats, ends: Floats, reach: float) -> dict[str, Floats]:
        """Return the covariates of steps that cross no knot. The last acts for `reach`."""
        return self.over(self.growth, starts, ends, reach)

    def over(
        self, covariates: Mapping[str, Floats], starts: Floats, ends: Floats, reach: float
    ) -> dict[str, Floats]:
        """Do the same for any that are given by knot."""
        knot = np.searchsorted(self.knots, starts + SAME_TIME, side="right") - 1
        horizon = self.knots[-1] + reach
        is_beyond = ends > horizon + SAME_TIME
        by_step = {}
        for name, by_knot in covariates.items():
            by_step[name] = np.where(is_beyond, np.nan, by_knot[knot].T).T
            missing_steps = np.nonzero(np.isnan(by_step[name]))[0]
            if missing_steps.size:
                step = missing_steps[0]
                time = horizon if is_beyond[step] else self.knots[knot[step]]
                raise DataError(
                    f"{name} has no value at time {label_at(self.data, time)}, from which it acts "
                    "until the next. Give one in a row for that time, whose abundance may be empty."
                )
        return by_step


class _Effect(NamedTuple):
    """A coefficient, and what it multiplies."""

    parameter: Parameter
    covariate: Floats


class _Change(NamedTuple):
    """The parameters of a change, and its time since the first survey if that is known."""

    parameters: tuple[Parameter, ...]
    time: float | None


def with_terms(
    model: Model,
    data: Observations,
    units: Mapping[str, np.ndarray] | None = None,
    others: tuple[Parameter, ...] = (),
) -> tuple[Model, Covariates]:
    """Return the model with the parameters of its terms, and what those multiply.

    `units` marks the rows of each population, as given. A growth covariate may differ among those.
    `others` are any further parameters that the data call for.
    """
    terms = model.terms
    has_knots = not terms._replace(change_point=None).is_steady or model._sees
    knots = listed_times(data) if has_knots else data.times
    growth: list[_Effect] = []
    for column in terms.growth:
        growth += _GrowthColumn(data, column, knots).effects(units or {})
    detection: list[_Effect] = []
    for column in terms.detection:
        detection += _detection(data, column)
    if terms.season:
        detection += _season(data, harmonics=terms.season)
    change = _change(model, data)

    coefficients = [effect.parameter for effect in growth + detection]
    bound = copy.copy(model)
    bound._effects = (*coefficients, *change.parameters, *others)
    covariates = Covariates(
        data=data,
        knots=knots,
        growth={effect.parameter.name: effect.covariate for effect in growth},
        detection={effect.parameter.name: effect.covariate for effect in detection},
        change_time=change.time,
    )
    seen = {x: _GrowthColumn(data, x, knots).as_given() for x in model._sees if x != "time"}
    covariates = _with_variations(bound, covariates._replace(of_steps=seen))
    if terms.removed is not None:
        removed = _GrowthColumn(data, terms.removed, knots, role="removal").as_given()
        covariates = covariates._replace(removed=removed)
    added = (each for one in covariates.varying for each in one.coefficients)
    return with_parameters(model, (*bound._effects, *added)), covariates


def _with_variations(model: Model, covariates: Covariates) -> Covariates:
    """Add each parameter that varies, with any covariates that it follows."""
    data, found = covariates.data, {}
    of_steps = dict(covariates.of_steps)
    of_rows: dict[str, Floats] = {}
    for variation in model.terms.vary:
        for parameter in parameters_named(model, variation):
            if parameter.name in found:
                raise DataError(f"{parameter.name} is told to vary twice. Give it one way.")
            is_of_rows, by_part = acts_on_rows(model, parameter.name), {}
            if column := variation.column:
                if is_of_rows:
                    effects = _detection(data, column)
                else:
                    effects = _GrowthColumn(data, column, covariates.knots, "covariate").effects({})
                by_part = {x.parameter.name.partition("[")[2][:-1]: x.covariate for x in effects}
            spreads = {part: float(np.nanstd(values)) for part, values in by_part.items()}
            found[parameter.name] = varying(model, parameter, variation, data, spreads)
            for part, values in by_part.items():
                (of_rows if is_of_rows else of_steps)[coefficient_name(parameter.name, part)] = (
                    values
                )
    return covariates._replace(varying=tuple(found.values()), of_steps=of_steps, of_rows=of_rows)


def with_parameters(model: _Model, added: tuple[Parameter, ...]) -> _Model:
    """Return the model with the parameters that depend on its data, and check any that it fixes."""
    bound = copy.copy(model)
    bound._effects = added
    for name, value in model.fixed.items():
        check_choice(f"parameter of {model.name}", name, bound.parameters)
        bound.quantities[name].check(value)
    return bound


def without_warnings_on(data: Observations, columns: list[str]) -> Observations:
    """Drop the warnings that some columns are not used."""
    starts = tuple(f"The column {spare_column(data, name)!r} " for name in columns)
    kept = [text for text in data.warnings if not (text.startswith(starts) and "not used" in text)]
    if len(kept) < len(data.warnings):
        data = copy.copy(data)
        data.warnings = kept
    return data


class _GrowthColumn:
    """A column that acts on growth. Every row from the first survey on counts, empty or not."""

    def __init__(
        self, data: Observations, column: str, knots: Floats, role: str = "growth covariate"
    ) -> None:
        self._role = role
        self._data = data
        self._column = column
        self._knots = knots
        times = np.append(data.time, data.missing_times)
        is_used = times >= knots[0]
        self._rows = np.r_[data._order, data._gaps][is_used]  # their positions as given
        self._times = times[is_used]
        self._knot_of_row = np.searchsorted(knots, self._times)
        # The knots before this one act on the surveys. Any others act only on a forecast.
        self._last_survey = int(np.searchsorted(knots, data.times[-1]))

    def effects(self, units: Mapping[str, np.ndarray]) -> Iterator[_Effect]:
        """Centre each on its mean over time, so that the other parameters are for usual times."""
        column = self._column
        last = self._last_survey
        gaps = np.diff(self._knots[: last + 1])
        for name, cells in coded(self._data, column, self._rows[self._knot_of_row < last]).items():
            values = self._by_knot_and_unit(cells, units)
            spread = _spread(values[:last], column)
            centre = float(np.mean(gaps @ values[:last]) / gaps.sum())
            if name != column and "=" in name:
                meaning = "added growth, against the first kind"
            else:
                meaning = f"added growth per unit above its mean, {centre:.4g}"
            parameter = effect_parameter(f"growth[{name}]", meaning, size=spread, per=1)
            yield _Effect(parameter, values - centre)

    def as_given(self) -> Floats:
        """Return its numbers at each knot."""
        if (cells := as_numbers(self._data, self._column)) is None:
            raise DataError(f"The {self._role} {self._column!r} must hold numbers.")
        return self._by_knot(cells[self._rows])

    def _by_knot_and_unit(self, cells: Floats, units: Mapping[str, np.ndarray]) -> Floats:
        """Return the values as (knot,), or as (knot, population) if the populations differ."""
        by_row = cells[self._rows]
        if len(units) < 2 or pd.Series(by_row).groupby(self._knot_of_row).nunique().max() <= 1:
            return self._by_knot(by_row)
        by_unit = [
            self._by_knot(np.where(is_of_unit[self._rows], by_row, np.nan), whose=f" for {unit!r}")
            for unit, is_of_unit in units.items()
        ]
        return np.transpose(by_unit)

    def _by_knot(self, by_row: Floats, whose: str = "") -> Floats:
        """Return the one value at each knot. It may be missing from the last survey on."""
        has_value = ~np.isnan(by_row)
        values = np.full(self._knots.size, np.nan)
        values[self._knot_of_row[has_value]] = by_row[has_value]
        if (disagrees := has_value & (values[self._knot_of_row] != by_row)).any():
            time = label_at(self._data, self._times[disagrees.argmax()])
            raise DataError(
                f"The {self._role} {self._column!r} has several values{whose} at time "
                f"{time}. Give it one.",
                Remedy("If it acts on the counts", {"growth": None, "detection": self._column}),
            )
        if (is_missing := np.isnan(values[: self._last_survey])).any():
            time = label_at(self._data, self._knots[is_missing.argmax()])
            raise DataError(
                f"The {self._role} {self._column!r} is missing{whose} at time "
                f"{time}, from which it acts until the next. Give its value."
            )
        return values


def _spread(values: Floats, column: str) -> float:
    """Return a covariate's standard deviation, which scales the prior of its effect."""
    if values.min() == values.max():
        raise never_varies(column)
    return float(values.std())


def _detection(data: Observations, column: str) -> Iterator[_Effect]:
    """Measure each from its mean, or an indicator from 0, which is where abundance is reported."""
    for name, cells in coded(data, column, data._order).items():
        values = cells[data._order]
        if (is_missing := np.isnan(values)).any():
            raise missing_detection(data, column, row=int(is_missing.argmax()))
        spread = _spread(values, column)
        if np.all((values == 0) | (values == 1)):
            meaning = "added log count, against the first kind"
        else:
            meaning = f"added log count per unit above its mean, {values.mean():.4g}"
            values = values - values.mean()
        yield _Effect(effect_parameter(f"detection[{name}]", meaning, size=spread), values)


def _season(data: Observations, harmonics: int) -> Iterator[_Effect]:
    """Yield ``cos(2 pi k phase)`` and ``sin(2 pi k phase)`` for each harmonic k."""
    phase = data.time / _UNITS_IN_A_YEAR.get(data.unit or "", 1.0) % 1
    distinct = np.unique(np.round(phase, _PHASE_DECIMALS) % 1).size
    if distinct <= 2 * harmonics:
        raise DataError(
            f"A season of {harmonics} harmonics needs surveys at {2 * harmonics + 1} or more times "
            f"of year, and these are at {distinct}. Times without a unit are taken as years.",
            Remedy("", {"season": (distinct - 1) // 2 or None}),
        )
    for k in range(1, harmonics + 1):
        for wave in (np.cos, np.sin):
            meaning = f"seasonal wave in the log count, {k} a year"
            parameter = effect_parameter(f"season[{wave.__name__}{k}]", meaning)
            yield _Effect(parameter, wave(2 * np.pi * k * phase))


def _change(model: Model, data: Observations) -> _Change:
    change_point = model.terms.change_point
    times = data.times
    if change_point is None:
        return _Change(parameters=(), time=None)
    if model._has_stationary_law:
        size = effect_parameter("change", "change in the log equilibrium")
    else:
        size = effect_parameter("change", "change in the trend", per=1)
    if change_point == "auto":
        if times.size <= 2 * _FEWEST_BESIDE_CHANGE:
            raise DataError(
                f"Finding a change needs more than {2 * _FEWEST_BESIDE_CHANGE} times, and there "
                f"are {times.size}. Give its time, or leave it out."
            )
        earliest = float(times[_FEWEST_BESIDE_CHANGE - 1])
        latest = float(times[-_FEWEST_BESIDE_CHANGE])
        when = bounded_parameter("change_time", "when it changed", earliest, latest)
        return _Change(parameters=(size, when), time=None)
    time = time_of(data, change_point)
    if not times[0] < time < times[-1]:
        raise DataError(
            f"The change point {label_at(data, time)} must lie between the first survey, "
            f"{label_at(data, times[0])}, and the last, {label_at(data, times[-1])}. To find it, "
            "use auto."
        )
    return _Change(parameters=(size,), time=time - times[0])
