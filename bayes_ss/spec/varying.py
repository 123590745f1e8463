"""A parameter that changes through time, for one table.

    link(p(t)) = link(p) + sum over k of coefficient[k] z[k](t) + walk(t)

The link keeps it in its range: none for a mean, the log of the distance from a single end, and the
inverse hyperbolic tangent between two. z is the time since the first survey, a centred covariate,
or the share of a step that lies after a time of change. A walk starts at 0. So p itself is the
value at the first survey, or at the covariate's mean.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.observations import Observations
from bayes_ss.data.times.labels import label_at, time_of
from bayes_ss.spec.model import Model, is_gaussian, observer
from bayes_ss.spec.parameters import POSITIVE, REAL, Domain, Parameter, variable_name
from bayes_ss.spec.priors import (
    Prior,
    Scales,
    Tensor,
    Values,
    exponential_prior,
    normal_prior,
    uniform_prior,
)
from bayes_ss.spec.series import SAME_TIME
from bayes_ss.spec.variation import TREND, UNKNOWN_TIME, WALK, Variation, coefficient_name

# The prior standard deviation of a change over the whole series: sevenfold on a logarithmic link,
# and from 0 to 0.9 of a correlation.
_SD_OF_LOG, _SD_OF_ARCTANH = 2.0, 1.5
_OF_ROWS = ("detection", "season")
_CANNOT_VARY = ("x0", "change", "change_time")  # each belongs to one time
_GAPS_APART = 2  # unknown times of change are so many usual gaps from each other and the ends


class Places(NamedTuple):
    """Steps or rows, at which to evaluate. Each array has an entry for each."""

    elapsed: Floats  # since the first survey
    gap: Floats | None  # the length of each step, or None for rows
    covariates: Mapping[str, Floats]  # by the name of their coefficient


class Varying(NamedTuple):
    """One parameter's variation."""

    parameter: Parameter
    how: str  # "trend", "walk", "covariate" or "steps"
    coefficients: tuple[Parameter, ...]  # with any unknown times, or a walk's variance
    acts_on_rows: bool
    times: Floats  # of the surveys
    # The time of each step: since the first survey, or else the name of a parameter.
    changes: Mapping[str, float | str] = {}

    @property
    def name(self) -> str:
        """That of the parameter."""
        return self.parameter.name

    @property
    def walk_key(self) -> str:
        """The name under which values may hold its walk, with an entry for each place."""
        return f"walk[{self.name}]"

    def at(self, values: Values, places: Places, xp: ModuleType) -> Tensor:
        """Return the parameter at each place."""
        change = values.get(self.walk_key, 0.0)
        for name, z in self._regressors(values, places, xp).items():
            change = change + values[name] * z
        base, (low, high) = values[self.name], self.parameter.domain
        if self.parameter.domain == REAL:
            return base + change
        if math.isinf(high - low):
            end = low if math.isfinite(low) else high
            return end + (base - end) * xp.exp(change)
        # The sum rule for tanh, which also holds where the parameter is at an end.
        middle, half = (low + high) / 2, (high - low) / 2
        start, move = (base - middle) / half, xp.tanh(change)
        return middle + half * (start + move) / (1 + start * move)

    @property
    def future(self) -> str:
        """What a forecast assumes of it."""
        assumed = {
            TREND: "stays at its value at the last survey: its trend is not run on",
            WALK: "goes on wandering from where it was at the last survey",
            "covariate": "follows its covariate as the later rows of the table give it",
            "steps": "does not change again",
        }
        return f"It assumes that {self.name} {assumed[self.how]}."

    def _regressors(self, values: Values, places: Places, xp: ModuleType) -> dict[str, Tensor]:
        names = [each.name for each in self.coefficients]
        if self.how == TREND:
            return {names[0]: np.minimum(places.elapsed, np.ptp(self.times))}
        if self.how == "covariate":
            return {name: places.covariates[name] for name in names}
        return {name: self._after(x, values, places, xp) for name, x in self.changes.items()}

    def _after(self, time: float | str, values: Values, places: Places, xp: ModuleType) -> Tensor:
        """Return the share of each place that is after a change. No step crosses a known one."""
        if not isinstance(time, str):
            return 1.0 * (places.elapsed > time - SAME_TIME)
        # A row too is moved gradually, so that the likelihood is continuous in the time.
        gap = np.diff(self.times).mean() if places.gap is None else places.gap
        share = (places.elapsed - (values[time] - self.times[0])) / gap + 1
        return xp.minimum(xp.maximum(share, 0.0), 1.0)


def parameters_named(model: Model, variation: Variation) -> list[Parameter]:
    """Return the one that is named, or each of a term's, such as all those of "season"."""
    name = variation.name
    found = [model.quantities[x] for x in model.parameters if name in (x, variable_name(x))]
    if name in _CANNOT_VARY and found:
        raise DataError(f"{name} belongs to one time, so it cannot vary.")
    if not found:
        can_vary = [each for each in model.parameters if each not in _CANNOT_VARY]
        check_choice(f"parameter of {model.name} to vary", name, can_vary)
    for parameter in found:
        if model.fixed.get(parameter.name) in parameter.domain:
            raise DataError(
                f"{parameter.name} is fixed at the end of its range, so it cannot vary."
            )
    return found


def acts_on_rows(model: Model, name: str) -> bool:
    """Tell a parameter of the counting from one of the process."""
    of_law = [parameter.name for parameter in observer(model).parameters]
    return name in of_law or variable_name(name) in _OF_ROWS


def walks_are_states(model: Model) -> bool:
    """Tell whether every walk can be one more entry of a linear state.

    That of a mean can. Only the Gaussian filter lets a row load on such an entry, though.
    """
    for name, how in model.terms.vary:
        is_mean = variable_name(name) in ("growth", *_OF_ROWS)
        if name in model.quantities:
            is_mean = model.quantities[name].in_mean
        if how == WALK and not (is_mean and (is_gaussian(model) or not acts_on_rows(model, name))):
            return False
    return True


def varying(
    model: Model,
    parameter: Parameter,
    variation: Variation,
    data: Observations,
    spreads: Mapping[str, float],
) -> Varying:
    """Declare the coefficients. `spreads` has the standard deviation of any covariates, by name."""
    name, how, span = parameter.name, variation.how, float(np.ptp(data.times))
    scale = name if parameter.domain == REAL else f"{_link_name(parameter.domain)} {name}"

    def coefficient(part: str, meaning: str, per: float) -> Parameter:
        prior = partial(_coefficient_prior, parameter, per)
        return Parameter(coefficient_name(name, part), REAL, meaning, prior, parameter.in_mean)

    known = partial(Varying, parameter, acts_on_rows=acts_on_rows(model, name), times=data.times)
    if how == TREND:
        return known(TREND, (coefficient(TREND, f"change in {scale} per unit of time", span),))
    if how == WALK:
        variance = Parameter(
            coefficient_name(name, WALK),
            POSITIVE,
            f"variance of the change in {scale} per unit of time",
            partial(_walk_prior, parameter, span),
            is_variance=parameter.in_mean,
        )
        return known(WALK, (variance,))
    if isinstance(how, str):
        meaning = f"change in {scale} per unit of {how} above its mean"
        # Its range is about twice its standard deviation either way.
        return known("covariate", tuple(coefficient(x, meaning, 2 * y) for x, y in spreads.items()))

    changes: dict[str, float | str] = {}
    for time in (_time_inside(name, each, data) for each in how if each != UNKNOWN_TIME):
        changes[label_at(data, time)] = time - data.times[0]
    unknown = _unknown_times(name, how.count(UNKNOWN_TIME), data.times)
    changes |= {f"step{number}": time.name for number, time in enumerate(unknown, start=1)}
    steps = [coefficient(part, f"change in {scale} at that time", 1.0) for part in changes]
    by_name = dict(zip((each.name for each in steps), changes.values(), strict=True))
    return known("steps", (*steps, *unknown), changes=by_name)


def _link_name(domain: Domain) -> str:
    return "log" if math.isinf(domain.high - domain.low) else "arctanh"


def _change_sd(parameter: Parameter, scales: Scales) -> float:
    """Return the prior standard deviation of a change. A mean's is that of the mean itself."""
    if parameter.domain != REAL:
        return _SD_OF_LOG if _link_name(parameter.domain) == "log" else _SD_OF_ARCTANH
    assert parameter.prior is not None
    return parameter.prior(scales).arguments["sigma"]


def _coefficient_prior(parameter: Parameter, per: float, scales: Scales) -> Prior:
    return normal_prior(0.0, _change_sd(parameter, scales) / per)


def _walk_prior(parameter: Parameter, span: float, scales: Scales) -> Prior:
    return exponential_prior(_change_sd(parameter, scales) ** 2 / span)


def _time_inside(name: str, given: float | str, data: Observations) -> float:
    time, (first, last) = time_of(data, given), data.times[[0, -1]]
    if not first < time < last:
        raise DataError(
            f"The change in {name} at {label_at(data, time)} must lie between the first survey, "
            f"{label_at(data, first)}, and the last, {label_at(data, last)}."
        )
    return time


def _unknown_times(name: str, count: int, times: Floats) -> list[Parameter]:
    """Declare them in order. Each but the last has a share of the room before the next."""
    apart = _GAPS_APART * float(np.diff(times).mean())
    if count and (count + 2) * apart > np.ptp(times):
        raise DataError(
            f"Finding {count} times of change in {name} needs more than "
            f"{(count + 2) * _GAPS_APART} surveys, and there are {times.size}."
        )
    declared: list[Parameter] = []
    for number in range(count, 0, -1):
        low = float(times[0]) + number * apart
        high = float(times[-1]) - (count + 1 - number) * apart
        time = Parameter(
            coefficient_name(name, f"time{number}"), Domain(low, high), "when it changed"
        )
        later = declared[0].name if declared else None
        declared.insert(0, replace(time, prior=partial(_time_prior, time, later, apart)))
    return declared


def _time_prior(time: Parameter, later: str | None, apart: float, scales: Scales) -> Prior:
    low, high = time.domain
    if later is None:
        return uniform_prior(low, high)
    share = f"share[{time.name}]"
    return uniform_prior(0.0, 1.0)._replace(
        on=share, convert=lambda values: low + values[share] * (values[later] - apart - low)
    )
