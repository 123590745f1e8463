"""A model's terms, as numbers for one table."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.files.names import is_kind
from bayes_ss.data.files.numbers import decimal_remedies, is_missing, is_number
from bayes_ss.data.files.table import brief, texts
from bayes_ss.data.observations import Observations, row_name
from bayes_ss.data.times.labels import label_at, time_of
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import Parameter
from bayes_ss.spec.terms import bounded_parameter, effect_parameter

_Model = TypeVar("_Model", bound=Model)
_YEAR = {"month": 12.0, "week": 365.25 / 7, "day": 365.25}
_FEWEST_BESIDE_CHANGE = 3
_CLOSE = 1e-9


class Covariates(NamedTuple):
    """What each coefficient multiplies. A growth covariate is NaN where it is not given."""

    data: Observations
    knots: Floats  # the times of the rows, from the first survey on
    growth: dict[str, Floats]  # from each knot to the next, with any axis of populations
    detection: dict[str, Floats]  # in each row that has an abundance, with the season
    change_time: float | None  # since the first survey, if it is known

    def growth_over(self, starts: Floats, ends: Floats, reach: float) -> dict[str, Floats]:
        """Return the covariates of steps that cross no knot. The last acts for `reach`."""
        rows = np.searchsorted(self.knots, starts + _CLOSE, side="right") - 1
        is_beyond = ends > self.knots[-1] + reach + _CLOSE
        found = {name: np.where(is_beyond, np.nan, x[rows].T).T for name, x in self.growth.items()}
        for name, values in found.items():
            for step in np.nonzero(np.isnan(values))[0][:1]:
                time = self.knots[-1] + reach if is_beyond[step] else self.knots[rows[step]]
                raise DataError(
                    f"{name} has no value at time {label_at(self.data, time)}, from which it acts "
                    "until the next. Give one in a row for that time, whose abundance may be empty."
                )
        return found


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
    later = data.missing_times[data.missing_times > data.times[0]]
    knots = np.union1d(data.times, later) if model.terms.growth else data.times
    growth = [x for name in model.terms.growth for x in _growth(data, name, knots, units or {})]
    detection = [x for name in model.terms.detection for x in _detection(data, name)]
    detection += _season(data, model.terms.season)
    changes, change_time = _change(model, data)
    effects = (parameter for parameter, _ in growth + detection)
    bound = with_parameters(model, (*effects, *changes, *others))
    named = ({parameter.name: x for parameter, x in each} for each in (growth, detection))
    return bound, Covariates(data, knots, next(named), next(named), change_time)


def with_parameters(model: _Model, added: tuple[Parameter, ...]) -> _Model:
    """Return the model with the parameters that depend on its data, and check any that it fixes."""
    bound = copy.copy(model)
    bound._effects = added
    for name in model.fixed:
        check_choice(f"parameter of {model.name}", name, bound.parameters)
        bound.quantities[name].check(model.fixed[name])
    return bound


def without_warnings_on(data: Observations, columns: list[str]) -> Observations:
    """Drop the warnings that some columns are not used."""
    starts = tuple(f"The column {spare_column(data, name)!r} " for name in columns)
    kept = [text for text in data.warnings if not (text.startswith(starts) and "not used" in text)]
    if len(kept) < len(data.warnings):
        data = copy.copy(data)
        data.warnings = kept
    return data


def spare_column(data: Observations, name: str) -> str:
    """Find one of the other columns, whatever its case."""
    alike = [each for each in data._others if each.casefold() == name.strip().casefold()]
    if name not in data._others and len(alike) != 1:
        others = f"The spare columns are {brief(data._others)}." if data._others else "Add it."
        raise DataError(f"There is no spare column {name!r} to use as a covariate. {others}")
    return name if name in data._others else alike[0]


def as_numbers(data: Observations, name: str) -> Floats | None:
    """Return a column as numbers, with NaN where it is missing, or None if it is of words."""
    cells = data._others[spare_column(data, name)]
    if is_kind(name) and pd.unique(cells).size > 2:  # observer 3 is not thrice observer 1
        return None
    if cells.dtype.kind in "fiub":
        return np.where(np.isinf(cells), np.nan, cells.astype(float))
    is_given = ~np.array([is_missing(cell) for cell in cells])
    is_numeric = np.array([is_number(cell) for cell in cells])
    if 2 * is_numeric.sum() <= is_given.sum():
        return None
    for row in np.flatnonzero(is_given & ~is_numeric)[:1]:
        raise DataError(
            f"The covariate {name!r} is {cells[row]!r} in {data._row_name(row)}, among "
            "numbers. Correct it, or write all of the column as words."
        )
    return np.array([_number(cell, name) for cell in cells])


def _coded(data: Observations, column: str, used: np.ndarray) -> dict[str, Floats]:
    """Return a column as numbers, or as an indicator of each kind but the first of those used."""
    name = column.replace("/", "_")  # which NetCDF forbids
    if (numbers := as_numbers(data, column)) is not None:
        return {name: numbers}
    cells = data._others[spare_column(data, column)]
    is_given = ~np.array([is_missing(cell) for cell in cells])
    written = texts(cells)
    kinds = sorted(set(written[used][is_given[used]]))
    if len(kinds) < 2:
        raise DataError(f"The covariate {name!r} never varies, so it has no effect to estimate.")
    is_given &= np.isin(written, kinds)  # a kind whose effect was never seen is no usable value
    return {
        f"{name}={kind.replace('/', '_')}": np.where(is_given, written == kind, np.nan)
        for kind in kinds[1:]
    }


def _number(cell: object, name: str) -> float:
    try:
        return math.nan if is_missing(cell) else float(str(cell))
    except ValueError:
        raise DataError(
            f"In the covariate {name!r}, {cell} may have a decimal mark or a thousands separator.",
            *decimal_remedies(str(cell)),
        ) from None


def _spread(values: Floats, name: str) -> float:
    if values.min() == values.max():
        raise DataError(f"The covariate {name!r} never varies, so it has no effect to estimate.")
    return float(values.std())


def _growth(
    data: Observations, column: str, knots: Floats, units: Mapping[str, np.ndarray]
) -> Iterator[tuple[Parameter, Floats]]:
    """Centre each on its mean over time, so that the other parameters are for usual conditions."""
    rows, times = np.r_[data._order, data._gaps], np.append(data.time, data.missing_times)
    rows, times = rows[times >= knots[0]], times[times >= knots[0]]
    index, past = np.searchsorted(knots, times), int(np.searchsorted(knots, data.times[-1]))

    def by_knot(cells: Floats, whose: str) -> Floats:
        given, values = ~np.isnan(cells), np.full(knots.size, np.nan)
        values[index[given]] = cells[given]
        for at in np.flatnonzero(given & (values[index] != cells))[:1]:
            raise DataError(
                f"The growth covariate {column!r} has several values{whose} at time "
                f"{label_at(data, times[at])}. Give it one.",
                Remedy("If it acts on the counts", {"growth": None, "detection": column}),
            )
        for at in np.flatnonzero(np.isnan(values[:past]))[:1]:
            raise DataError(
                f"The growth covariate {column!r} is missing{whose} at time "
                f"{label_at(data, knots[at])}, from which it acts until the next. Give its value."
            )
        return values

    for name, cells in _coded(data, column, rows[index < past]).items():
        if len(units) > 1 and pd.Series(cells[rows]).groupby(index).nunique().max() > 1:
            own = {f" for {unit!r}": np.where(x, cells, np.nan)[rows] for unit, x in units.items()}
            values = np.transpose([by_knot(x, whose) for whose, x in own.items()])
        else:
            values = by_knot(cells[rows], "")
        spread, gaps = _spread(values[:past], column), np.diff(knots[: past + 1])
        centre = float(np.mean(gaps @ values[:past]) / gaps.sum())
        meaning = f"added growth per unit above its mean, {centre:.4g}"
        meaning = (
            "added growth, against the first kind" if name != column and "=" in name else meaning
        )
        yield effect_parameter(f"growth[{name}]", meaning, spread, per=1), values - centre


def _detection(data: Observations, column: str) -> Iterator[tuple[Parameter, Floats]]:
    """Measure each from its mean, or an indicator from 0, which is where abundance is reported."""
    for name, cells in _coded(data, column, data._order).items():
        values = cells[data._order]
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise DataError(
                f"The detection covariate {column!r} is missing in {row_name(data, row)}. Give its "
                "value, or leave that abundance empty."
            )
        spread, meaning = _spread(values, column), "added log count, against the first kind"
        if np.any((values != 0) & (values != 1)):
            meaning = f"added log count per unit above its mean, {values.mean():.4g}"
            values = values - values.mean()
        yield effect_parameter(f"detection[{name}]", meaning, spread), values


def _season(data: Observations, harmonics: int) -> Iterator[tuple[Parameter, Floats]]:
    if not harmonics:
        return
    phase = data.time / _YEAR.get(data.unit or "", 1.0) % 1
    distinct = np.unique(np.round(phase, 4) % 1).size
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
            yield parameter, wave(2 * np.pi * k * phase)


def _change(model: Model, data: Observations) -> tuple[list[Parameter], float | None]:
    when, times = model.terms.change_point, data.times
    if when is None:
        return [], None
    has_level = model._has_stationary_law
    what = "the log equilibrium" if has_level else "the trend"
    size = effect_parameter("change", f"change in {what}", per=0 if has_level else 1)
    if when == "auto":
        if times.size <= 2 * _FEWEST_BESIDE_CHANGE:
            raise DataError(
                f"Finding a change needs more than {2 * _FEWEST_BESIDE_CHANGE} times, and there "
                f"are {times.size}. Give its time, or leave it out."
            )
        ends = times[[_FEWEST_BESIDE_CHANGE - 1, -_FEWEST_BESIDE_CHANGE]].tolist()
        return [size, bounded_parameter("change_time", "when it changed", *ends)], None
    time = time_of(data, when)
    if not times[0] < time < times[-1]:
        raise DataError(
            f"The change point {label_at(data, time)} must lie between the first survey, "
            f"{label_at(data, times[0])}, and the last, {label_at(data, times[-1])}. To find it, "
            "use auto."
        )
    return [size], time - times[0]
