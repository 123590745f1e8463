"""A model's view of the data: the rows that enter its likelihood, checked against it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations, is_fractional, row_name, time_means
from bayes_ss.data.series_set import SeriesSet, ways_to_one_series
from bayes_ss.data.sites import Sites
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Scales

_MOST_STEPS = 20_000
_MOST_GAPS_PER_SURVEY = 10


@dataclass(frozen=True)
class Series:
    """Log abundances or counts, in order. A known start keeps its time, with a count of 0."""

    times: Floats
    count: Integers
    y: Floats
    effort: Floats
    constants: dict[str, float]  # the values of what is not estimated

    @cached_property
    def time_index(self) -> Integers:
        """For each row, the position of its time."""
        return np.repeat(np.arange(self.times.size), self.count)

    def only(self, keep: np.ndarray) -> "Series":
        """Return the rows of the times that a mask keeps, with gaps at the others."""
        rows = keep[self.time_index]
        return replace(self, count=self.count * keep, y=self.y[rows], effort=self.effort[rows])

    def at(self, times: Floats) -> "Series":
        """Return the same rows on a sorted superset of the times."""
        count = np.zeros(times.size, dtype=np.int64)
        count[np.searchsorted(times, self.times)] = self.count
        return replace(self, times=times, count=count)


def observed_values(model: Model, data: Observations) -> Floats:
    """Return what a model observes: whole counts, or log abundances."""
    y = data.abundance if observer(model).counts else data.log_abundance
    for row in np.flatnonzero((y != np.round(y)) & (observer(model).scale == "count"))[:1]:
        raise DataError(
            f"{model.observation} observation needs whole counts, but the abundance is "
            f"{y[row]:.10g} in {row_name(data, row)}. Give the raw counts with their effort.",
            Remedy("For any amounts", {"observation": "lognormal" if y.all() else "tweedie"}),
        )
    return y


def check_one_series(data: Observations) -> None:
    """Refuse sites or several series."""
    if isinstance(data, Sites):
        raise DataError(
            "This concerns one population, and the data are from many sites.",
            Remedy("For all of them", {"model": "spatial"}, is_likely=False),
            Remedy(
                "For one",
                {
                    "site": None,
                    "coords": None,
                    "stratum": None,
                    "covariate": None,
                    "lonlat": None,
                    "where": {data._site_columns[0]: data.sites.index[0]},
                },
                "read",
            ),
        )
    if isinstance(data, SeriesSet):
        raise DataError(
            f"This concerns one population, and the data are {len(data.series)} series.",
            *ways_to_one_series(data),
            Remedy("For all of them", {"model": "joint"}, is_likely=False),
        )


def prepare(model: Model, data: Observations) -> Series:
    """Check that the model can describe the data, and select the rows of its likelihood."""
    check_one_series(data)
    y = observed_values(model, data)
    count = np.bincount(data.time_index).astype(np.int64)
    constants = model._constants
    if model._whole_steps:
        _ = data.steps  # refuses fractional steps, naming the row
    has_errors = data.se_log is not None and data.se_log.all() and not model._starts_at_first_count
    if constants.get("tau2") == 0 and count.max() > 1 and not has_errors:
        row = int(np.flatnonzero(np.diff(data.time) == 0)[0]) + 1
        raise DataError(
            f"This model has no observation error, so it cannot take replicates, but "
            f"{row_name(data, row)}, repeats a time.",
            Remedy("For a model with tau2", {"model": "egss", "fixed": None}),
        )
    if model.shared_error and count[int(model._known_start) :].max(initial=0) < 2:
        raise DataError("A shared error needs replicates: without them it is part of tau2.")
    if model._known_start:
        constants.setdefault("x0", float(y[0]))
        y, count[0] = y[count[0] :], 0
    return Series(data.times, count, y.copy(), data.effort[len(data) - y.size :].copy(), constants)


def check_estimable(model: Model, data: Observations, series: "Series | Floats") -> None:
    """Refuse data that are too few, or too uniform, to estimate the free parameters."""
    rows = (series.y if isinstance(series, Series) else series).size
    lost = len(data) - rows
    of_rows: tuple[str, ...] = ("tau2", "tau2_unknown", "omega2", "detection")
    of_rows += tuple(parameter.name for parameter in observer(model).parameters)
    rows_needed = len(model.free) + 1
    of_times = sum(variable_name(name) not in of_rows for name in model.free)
    times_needed = max(of_times + 1 + (lost > 0), 2)
    if rows < rows_needed or data.times.size < times_needed:
        raise DataError(
            f"Too few points: {model.name} has {len(model.free)} free parameters and needs at "
            f"least {rows_needed + lost} observations at {times_needed} or more times, but there "
            f"are {len(data)} at {data.times.size}. Use a simpler model or fix a parameter."
        )
    # Counts that never change still tell their level, since their error is known from it.
    is_counted = observer(model).scale == "count" and data.abundance.any()
    if np.ptp(data.abundance / data.effort) == 0 and not is_counted:
        raise DataError(
            f"The series is constant (every abundance is {data.abundance[0]:g}), so it has no "
            "variation to model. Check that the right column was read."
        )


def gaps_between(model: Model, times: Floats) -> Floats:
    """Return the time since the time before. The first entry is a placeholder."""
    gaps: Floats = np.r_[1.0, np.diff(times)]
    if not model._whole_steps:
        return gaps
    for position in np.flatnonzero(is_fractional(gaps) | (gaps < 0.5))[:1]:
        raise DataError(
            f"{model.name} moves in whole steps, but time {times[position]:.15g} is "
            f"{gaps[position]:.10g} after the time before. Use ouss, which takes any times."
        )
    return np.round(gaps)


def reference_step(model: Model, gaps: Floats) -> float:
    """Return the step of which every gap is at least one."""
    return 1.0 if model._whole_steps or gaps.size == 1 else float(gaps[1:].min())


def every_step(times: Floats) -> Floats:
    """Add each whole step between some times. A nonlinear process has to pass through them all."""
    steps = np.round(times - times[0])
    if steps[-1] > _MOST_STEPS:
        raise DataError(
            f"The times span {steps[-1]:.0f} steps, and a nonlinear model takes at most "
            f"{_MOST_STEPS}. Use a unit of time in which one step is one generation or season."
        )
    return np.union1d(times, times[0] + np.setdiff1d(np.arange(steps[-1]), steps))


def survey_schedule(model: Model, data: Observations) -> Floats:
    """Return the times at which a model has a state."""
    if not model._is_linear:
        known = _with_empty_rows(data)
        return every_step(known[~is_fractional(known - known[0])] if model._whole_steps else known)
    return regular_schedule(data, model._whole_steps)


def regular_schedule(data: Observations, whole_steps: bool = False) -> Floats:
    """Return the surveys, the empty rows, and the surveys that a regular schedule skipped."""
    known = _with_empty_rows(data)
    step = 1.0 if whole_steps else np.diff(known).min()
    positions = (known - known[0]) / step
    on_schedule = ~is_fractional(positions)
    if whole_steps:
        known, positions = known[on_schedule], positions[on_schedule]
    if not (whole_steps or on_schedule.all()) or positions[-1] > _MOST_GAPS_PER_SURVEY * known.size:
        return known
    skipped = np.setdiff1d(np.arange(round(positions[-1])), np.round(positions))
    return np.union1d(known, known[0] + step * skipped)


def _with_empty_rows(data: Observations) -> Floats:
    return np.union1d(data.times, data.missing_times[data.missing_times > data.times[0]])


def rough_log_abundance(data: Observations) -> Floats:
    """Return logs that exist for zeros too. They set scales and starts, never a likelihood."""
    added = 0.0 if data.abundance.all() else half_the_least(data)
    return np.log((data.abundance + added) / data.effort)


def half_the_least(data: Observations) -> float:
    """Return half of the least amount that can be told from none."""
    amounts = data.abundance
    return float(amounts[amounts > 0].min() / 2) if is_fractional(amounts).any() else 0.5


def scales_of(data: Observations) -> Scales:
    """Measure the sizes on which default priors rest."""
    y, index = rough_log_abundance(data), data.time_index
    if data.times.size < 2 or not data.abundance.any():
        raise DataError(
            "Default priors take their scale from the data, which must have two or more times "
            "and some abundance above 0."
        )
    means = time_means(data, y)
    change = np.mean(np.diff(means) ** 2) + 2 * np.mean((y - means[index]) ** 2)
    span = data.times[-1] - data.times[0]
    elapsed = data.time - data.time.mean()
    slope = elapsed @ (y - y.mean()) / (elapsed @ elapsed)
    spread = y.std()
    if np.ptp(y) == 0:  # Poisson error then stands in for the variation
        spread, change = data.abundance.mean() ** -0.5, 2 / data.abundance.mean()
    return Scales(y.mean(), spread, change, span / (data.times.size - 1), span, means[0], slope)
