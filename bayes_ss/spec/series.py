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

# Times that are nearer than this differ by rounding alone, and are one time.
SAME_TIME = 1e-9
# A nonlinear model has a state at every step, so this bounds its time and memory.
_MOST_STEPS = 20_000
# A schedule with more steps than this for each survey is not one that the surveys followed.
_MOST_GAPS_PER_SURVEY = 10
# Parameters that replicates can inform, as those of the observation can. Others need more times.
_ROW_PARAMETERS = ("tau2", "tau2_unknown", "omega2", "detection")


@dataclass(frozen=True)
class Series:
    """Log abundances or counts, in order. A known start keeps its time, with a count of 0."""

    times: Floats  # (time,)
    count: Integers  # (time,): the number of rows
    y: Floats  # (row,)
    effort: Floats  # (row,)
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
    """Return what a model observes: counts, amounts or log abundances."""
    law = observer(model)
    y = data.abundance if law.counts else data.log_abundance
    if law.scale == "count" and (is_fraction := y != np.round(y)).any():
        row = int(is_fraction.argmax())
        raise DataError(
            f"{model.observation} observation needs whole counts, but the abundance is "
            f"{y[row]:.10g} in {row_name(data, row)}. Give the raw counts with their effort.",
            Remedy("For any amounts", {"observation": "lognormal" if y.all() else "tweedie"}),
        )
    return y


def check_one_series(data: Observations) -> None:
    """Refuse sites or several series."""
    if isinstance(data, Sites):
        without_sites = dict.fromkeys(("site", "coords", "stratum", "covariate", "lonlat"))
        first_site = {data._site_columns[0]: data.sites.index[0]}
        raise DataError(
            "This concerns one population, and the data are from many sites.",
            Remedy("For all of them", {"model": "spatial"}, is_likely=False),
            Remedy("For one", {**without_sites, "where": first_site}, "read"),
        )
    if isinstance(data, SeriesSet):
        raise DataError(
            f"This concerns one population, and the data are {len(data.series)} series.",
            *ways_to_one_series(data),
            Remedy("For all of them", {"model": "joint"}, is_likely=False),
        )


def check_whole_steps(model: Model, data: Observations) -> None:
    """Refuse fractional steps, naming the row, if the model moves in whole ones."""
    if model._whole_steps:
        _ = data.steps  # the property makes the check


def prepare(model: Model, data: Observations) -> Series:
    """Check that the model can describe the data, and select the rows of its likelihood."""
    check_one_series(data)
    y = observed_values(model, data)
    count = np.bincount(data.time_index).astype(np.int64)
    check_whole_steps(model, data)
    _check_replicates(model, data, count)
    constants = model._constants
    first_row = 0
    if model._known_start:  # the rows of the first time leave the likelihood
        constants.setdefault("x0", float(y[0]))
        first_row = int(count[0])
        count[0] = 0
    return Series(
        times=data.times,
        count=count,
        y=y[first_row:].copy(),
        effort=data.effort[first_row:].copy(),
        constants=constants,
    )


def _check_replicates(model: Model, data: Observations, count: Integers) -> None:
    """Refuse replicates that have no error to differ by, and a shared error without any."""
    has_errors = data.se_log is not None and data.se_log.all() and not model._starts_at_first_count
    if model._constants.get("tau2") == 0 and count.max() > 1 and not has_errors:
        row = int(np.flatnonzero(np.diff(data.time) == 0)[0]) + 1
        raise DataError(
            f"This model has no observation error, so it cannot take replicates, but "
            f"{row_name(data, row)}, repeats a time.",
            Remedy("For a model with tau2", {"model": "egss", "fixed": None}),
        )
    in_likelihood = count[1:] if model._known_start else count
    if model.shared_error and in_likelihood.max(initial=0) < 2:
        raise DataError("A shared error needs replicates: without them it is part of tau2.")


def check_estimable(model: Model, data: Observations, series: Series | Floats) -> None:
    """Refuse data that are too few, or too uniform, to estimate the free parameters."""
    law = observer(model)
    rows = (series.y if isinstance(series, Series) else series).size
    rows_at_start = len(data) - rows  # those that a known start takes out of the likelihood
    rows_needed = len(model.free) + 1

    row_parameters = {*_ROW_PARAMETERS, *(parameter.name for parameter in law.parameters)}
    times_needed = 1 + sum(variable_name(name) not in row_parameters for name in model.free)
    if rows_at_start > 0:
        times_needed += 1
    times_needed = max(times_needed, 2)

    if rows < rows_needed or data.times.size < times_needed:
        raise DataError(
            f"Too few points: {model.name} has {len(model.free)} free parameters and needs at "
            f"least {rows_needed + rows_at_start} observations at {times_needed} or more times, "
            f"but there are {len(data)} at {data.times.size}. Use a simpler model or fix a "
            "parameter."
        )
    # Counts that never change still tell their level, since their error is known from it.
    is_counted = law.scale == "count" and data.abundance.any()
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
    is_refused = is_fractional(gaps) | (gaps < 0.5)  # a tiny gap would pass for 0 whole steps
    if is_refused.any():
        position = is_refused.argmax()
        raise DataError(
            f"{model.name} moves in whole steps, but time {times[position]:.15g} is "
            f"{gaps[position]:.10g} after the time before. Use ouss, which takes any times."
        )
    return np.round(gaps)


def reference_step(model: Model, gaps: Floats) -> float:
    """Return the step of which every gap is at least one."""
    if model._whole_steps or gaps.size == 1:
        return 1.0
    return float(gaps[1:].min())


def every_step(times: Floats) -> Floats:
    """Add each whole step between some times. A nonlinear process has to pass through them all."""
    steps = np.round(times - times[0])
    if steps[-1] > _MOST_STEPS:
        raise DataError(
            f"The times span {steps[-1]:.0f} steps, and a nonlinear model takes at most "
            f"{_MOST_STEPS}. Use a unit of time in which one step is one generation or season."
        )
    skipped = np.setdiff1d(np.arange(steps[-1]), steps)
    return np.union1d(times, times[0] + skipped)


def survey_schedule(model: Model, data: Observations) -> Floats:
    """Return the times at which a model has a state."""
    if model._is_linear:
        return regular_schedule(data, whole_steps=model._whole_steps)
    times = listed_times(data)
    if model._whole_steps:  # an empty row may lie between two steps
        times = times[~is_fractional(times - times[0])]
    return every_step(times)


def regular_schedule(data: Observations, whole_steps: bool = False) -> Floats:
    """Return the surveys, the empty rows, and the surveys that a regular schedule skipped."""
    times = listed_times(data)
    step = 1.0 if whole_steps else np.diff(times).min()
    positions = (times - times[0]) / step
    is_on_schedule = ~is_fractional(positions)
    if whole_steps:
        times = times[is_on_schedule]
        positions = positions[is_on_schedule]
    elif not is_on_schedule.all():
        return times
    if positions[-1] > _MOST_GAPS_PER_SURVEY * times.size:
        return times
    skipped = np.setdiff1d(np.arange(round(positions[-1])), np.round(positions))
    return np.union1d(times, times[0] + step * skipped)


def listed_times(data: Observations) -> Floats:
    """Return the times of the surveys, and of the empty rows after the first survey."""
    return np.union1d(data.times, data.missing_times[data.missing_times > data.times[0]])


def rough_log_abundance(data: Observations) -> Floats:
    """Return logs that exist for zeros too. They set scales and starts, never a likelihood."""
    added = 0.0 if data.abundance.all() else half_the_least(data)
    return np.log((data.abundance + added) / data.effort)


def half_the_least(data: Observations) -> float:
    """Return half of the least amount that can be told from none."""
    amounts = data.abundance
    if is_fractional(amounts).any():
        return float(amounts[amounts > 0].min() / 2)
    return 0.5


def scales_of(data: Observations) -> Scales:
    """Measure the sizes on which default priors rest."""
    logs = rough_log_abundance(data)
    if data.times.size < 2 or not data.abundance.any():
        raise DataError(
            "Default priors take their scale from the data, which must have two or more times "
            "and some abundance above 0."
        )
    means = time_means(data, logs)
    if np.ptp(logs) == 0:  # Poisson error then stands in for the variation
        spread = data.abundance.mean() ** -0.5
        change = 2 / data.abundance.mean()
    else:
        spread = logs.std()
        # The change between two rows has the replicate error of both.
        within_times = np.mean((logs - means[data.time_index]) ** 2)
        change = np.mean(np.diff(means) ** 2) + 2 * within_times
    span = data.times[-1] - data.times[0]
    centred_time = data.time - data.time.mean()
    return Scales(
        centre=logs.mean(),
        spread=spread,
        change=change,
        gap=span / (data.times.size - 1),
        span=span,
        first=means[0],
        slope=centred_time @ (logs - logs.mean()) / (centred_time @ centred_time),
    )
