"""The Gompertz model at many sites, with correlated noise. See docs/spatial.md.

    X(i, t + 1) = X(i, t) + gamma (ln K(i, t) - X(i, t)) + u(i, t) - sigma2 / 2
    ln K(i, t) = mu + omega covariate(i) + level(i) + (r + trend(i)) t

The noise u has the variance sigma2 and the correlation ``rho**distance``. A site's own level and
trend are normal about 0.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayes_ss._errors import DataError, check_choice
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.observation.naming import name_of
from bayes_ss.spec.parameters import (
    CORRELATION,
    POSITIVE,
    REAL,
    SHARE,
    STEP_VARIANCE,
    Parameter,
    variable_name,
)
from bayes_ss.spec.priors import (
    Prior,
    Scales,
    Tensor,
    Values,
    exponential_prior,
    level_prior,
    normal_prior,
)

_BY_STRATUM = ("r", "gamma", "sigma2_trend")
_START = ("start_mean", "start_scale", "start_slope")

# Prior standard deviations, in those of the log abundances. They free the priors from the units.
_EFFECT_WIDTH = 2.5  # of the first deviation, and of a standard deviation of the covariate
_TREND_WIDTH = 5  # of the change in the carrying capacity over the whole span
_SITE_TREND_SIZE = 2  # the same for a site's own trend, at the prior mean of its variance
# Sites may differ by more than the data show, so this many times their variance is the prior mean.
_SITE_LEVEL_SIZE = 2
_LOG_RANGE_SD = 2.0  # wide, since the range may be anywhere from a neighbour to the whole region
_START_SCALE_SD = 2.0  # allows a start that is several times as spread as the stationary one

_SITE_VARIANCES = (
    Parameter(
        "sigma2_trend",
        POSITIVE,
        "variance of the sites' own trends",
        lambda scales: exponential_prior((_SITE_TREND_SIZE * scales.spread / scales.span) ** 2),
    ),
    Parameter(
        "sigma2_level",
        POSITIVE,
        "variance of their own levels",
        lambda scales: exponential_prior(_SITE_LEVEL_SIZE * scales.spread**2),
    ),
)
_RANGE = Parameter("range", POSITIVE, "distance at which the correlation is 0.37")
_LAMBDA = Parameter("lambda", POSITIVE, "growth factor per step")
_START_CORRELATION = Parameter(
    "start_correlation", CORRELATION, "of first deviation and site trend"
)


class SiteLayout(NamedTuple):
    """What the sites add to a model: its strata, and the sizes that priors rest on."""

    strata: tuple[str, ...] = ()
    covariate: tuple[float, float] | None = (0.0, 1.0)  # its mean and standard deviation
    nearest: float = 1.0  # the typical distance to a neighbour
    across: float = 1.0  # and to any other site


class Spatial(Model):
    """The spatial Gompertz model: mu, omega, r, gamma, rho, sigma2, tau2 and the site variances.

    With strata, `r`, `gamma` and `sigma2_trend` become ``r[A]``, ``r[B]`` and so on. Fixing the
    plain name fixes them all. `omega` exists only for data with a covariate.

    Parameters
    ----------
    stationary : bool, optional
        If false, the start has the parameters `start_mean`, `start_scale` and `start_slope`.
    fixed : mapping, optional
        Fix `sigma2_trend` or `sigma2_level` at 0 to leave out the site trends or levels.
    observation : {"lognormal", "poisson", "negbin"}
        How a site is counted.
    """

    name = "spatial"
    title = "Spatial Gompertz model"
    _is_linear = False
    _whole_steps = True
    _has_stationary_law = True

    def __init__(
        self,
        stationary: bool | None = None,
        fixed: Mapping[str, float] | None = None,
        *,
        observation: str = "lognormal",
        shared_error: bool = False,
    ) -> None:
        self.observation = name_of(observation)
        if shared_error:
            raise DataError("The spatial model has no shared error.")
        self.shared_error = False
        self._layout = SiteLayout()  # until `with_layout` gives a copy that of some sites
        fixed = dict(fixed or {})
        if stationary is None:
            stationary = fixed.keys().isdisjoint(_START)
        self.stationary = bool(stationary)
        self.fixed = {}
        declared = {parameter.name: parameter for parameter in self._parameters}
        for name, value in fixed.items():
            # The strata are not known yet, so r[A] is checked as r.
            plain = variable_name(name) if variable_name(name) in _BY_STRATUM else name
            check_choice("parameter of spatial", plain, declared)
            number = declared[plain].check(value)
            if math.isinf(number) or (plain in ("gamma", "dispersion") and number == 0):
                raise DataError(f"{name} cannot be {number:g}: the model is undefined there.")
            self.fixed[_without_slash(name)] = number

    @property
    def strata(self) -> tuple[str, ...]:
        """The strata of the data that it was fitted to."""
        return self._layout.strata

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        declared = [
            *_mean_parameters(self),
            *_dynamic_parameters(self._layout),
            *observer(self).parameters,
            *_SITE_VARIANCES,
        ]
        if not self.stationary:
            declared += _start_parameters(self)
        return _in_strata(self, declared, varying=_BY_STRATUM)

    @property
    def _derived(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        derived = [_RANGE, _LAMBDA]
        if has_site_trends(self):
            derived.append(_START_CORRELATION)
        return _in_strata(self, derived, varying=("lambda", "start_correlation"))

    @property
    def _monotone(self) -> dict[str, tuple[str, Callable[[Tensor], Tensor]]]:
        pairs = zip(stratum_names(self, "lambda"), stratum_names(self, "r"), strict=True)
        monotone: dict[str, Tensor] = {factor: (rate, np.exp) for factor, rate in pairs}
        return monotone | {"rho": ("range", lambda distance: np.exp(-1 / distance))}

    def _convert(self, values: Values, xp: ModuleType) -> dict[str, Tensor]:
        derived = {"range": 1 / abs(xp.log(values["rho"]))}
        rates = by_stratum(self, values, "r")
        for name, rate in zip(stratum_names(self, "lambda"), rates, strict=True):
            derived[name] = xp.exp(rate)
        for name, gamma, trend_variance in zip(
            stratum_names(self, "start_correlation"),
            by_stratum(self, values, "gamma"),
            by_stratum(self, values, "sigma2_trend"),
            strict=True,
        ):
            # A site's first deviation is a slope times its own trend, plus noise.
            slope = -1 / gamma if self.stationary else values.get("start_slope", 0.0)
            from_trend = slope * trend_variance**0.5
            start_scale = values.get("start_scale", 1.0)
            noise_variance = start_scale**2 * values["sigma2"] / (gamma * (2 - gamma))
            derived[name] = from_trend / xp.sqrt(noise_variance + from_trend**2)
        return derived


def with_layout(model: Spatial, layout: SiteLayout) -> Spatial:
    """Return the model with the parameters that some sites give it."""
    bound = Spatial(model.stationary, observation=model.observation)
    bound._layout = layout
    bound.fixed = for_each_stratum(bound, model.fixed)
    for name in bound.fixed:
        check_choice("parameter for these sites", name, bound.parameters)
    return bound


def stratum_names(model: Spatial, name: str) -> list[str]:
    """Name a quantity in each stratum."""
    if not model.strata:
        return [name]
    return [_without_slash(f"{name}[{stratum}]") for stratum in model.strata]


def by_stratum(model: Spatial, values: Values, name: str) -> list[Tensor]:
    """Return the value of a quantity in each stratum."""
    return [values[in_stratum] for in_stratum in stratum_names(model, name)]


def for_each_stratum(model: Spatial, values: Values) -> dict[str, Tensor]:
    """Give each stratum the value of a plain name, unless it has its own."""
    expanded: dict[str, Tensor] = {}
    for name in _BY_STRATUM:
        if name in values:
            expanded |= dict.fromkeys(stratum_names(model, name), values[name])
    for name, value in values.items():
        if name not in _BY_STRATUM:
            expanded[_without_slash(name)] = value
    return expanded


def has_site_trends(model: Spatial) -> bool:
    """Tell whether the sites of any stratum may have trends of their own."""
    return any(model.fixed.get(name) != 0 for name in stratum_names(model, "sigma2_trend"))


def with_range(values: Values) -> dict[str, Tensor]:
    """Put the range in place of rho, which can underflow in small units of distance."""
    values = dict(values)
    if "rho" in values:
        rho = values.pop("rho")
        if "range" not in values:
            with np.errstate(divide="ignore"):
                values["range"] = 1 / (0 - np.log(rho))  # -log(1) is -0, and would give -inf
    return values


def _in_strata(
    model: Spatial, declared: list[Parameter], varying: tuple[str, ...]
) -> tuple[Parameter, ...]:
    """Repeat each of the `varying` quantities for every stratum."""
    repeated = []
    for parameter in declared:
        if parameter.name in varying:
            names = stratum_names(model, parameter.name)
            repeated += [replace(parameter, name=name) for name in names]
        else:
            repeated.append(parameter)
    return tuple(repeated)


def _mean_parameters(model: Spatial) -> list[Parameter]:
    """Declare the carrying capacity. The prior of mu is on the mean log abundance at mid-span."""
    covariate_mean, covariate_sd = model._layout.covariate or (0.0, 1.0)

    def mu_prior(scales: Scales) -> Prior:
        def convert(values: Values) -> Tensor:
            rise = _average(by_stratum(model, values, "r")) * scales.span / 2
            mu = values["mean_level"] + _long_run_lag(model, values) - rise
            return mu - values["omega"] * covariate_mean if "omega" in values else mu

        return level_prior(scales)._replace(on="mean_level", convert=convert)

    def omega_prior(scales: Scales) -> Prior:
        return normal_prior(0.0, _EFFECT_WIDTH * scales.spread / covariate_sd)

    def r_prior(scales: Scales) -> Prior:
        return normal_prior(0.0, _TREND_WIDTH * scales.spread / scales.span)

    mu = Parameter("mu", REAL, "log carrying capacity at the first time", mu_prior, in_mean=True)
    omega = Parameter("omega", REAL, "effect of the covariate on it", omega_prior, in_mean=True)
    r = Parameter("r", REAL, "its trend per step", r_prior, in_mean=True)
    return [mu, omega, r] if model._layout.covariate else [mu, r]


def _dynamic_parameters(layout: SiteLayout) -> list[Parameter]:
    """Declare the return and the noise. The prior of rho is on the range, ``-1 / ln rho``."""
    typical_distance = math.sqrt(layout.nearest * layout.across)
    range_prior = Prior(
        "LogNormal",
        {"mu": math.log(typical_distance), "sigma": _LOG_RANGE_SD},
        on="range",
        convert=lambda values: math.e ** (-1 / values["range"]),
    )
    uniform = Prior("Uniform", {"lower": 0.0, "upper": 1.0})
    return [
        Parameter("gamma", SHARE, "share of a deviation lost in a step", lambda _: uniform),
        Parameter("rho", SHARE, "noise correlation at distance 1", lambda _: range_prior),
        STEP_VARIANCE,
    ]


def _start_parameters(model: Spatial) -> list[Parameter]:
    """Declare the start, with priors that are centred on the stationary one."""

    def mean_prior(scales: Scales) -> Prior:
        def convert(values: Values) -> Tensor:
            return values["start_excess"] - _long_run_lag(model, values)

        prior = normal_prior(0.0, _EFFECT_WIDTH * scales.spread)
        return prior._replace(on="start_excess", convert=convert)

    def scale_prior(scales: Scales) -> Prior:
        return Prior("HalfNormal", {"sigma": _START_SCALE_SD})

    def slope_prior(scales: Scales) -> Prior:
        def convert(values: Values) -> Tensor:
            return_times = [1 / gamma for gamma in by_stratum(model, values, "gamma")]
            return values["start_tilt"] - _average(return_times)

        return normal_prior(0.0, scales.span / 2)._replace(on="start_tilt", convert=convert)

    declared = [
        Parameter("start_mean", REAL, "mean first deviation", mean_prior, in_mean=True),
        Parameter("start_scale", POSITIVE, "its spread, 1 if stationary", scale_prior),
    ]
    if has_site_trends(model) or "start_slope" in model.fixed:  # it acts through those alone
        declared.append(
            Parameter("start_slope", REAL, "its slope on a site's own trend", slope_prior)
        )
    return declared


def _long_run_lag(model: Spatial, values: Values) -> Tensor:
    """Return how far log abundance trails the carrying capacity, averaged over the strata."""
    strata = zip(by_stratum(model, values, "r"), by_stratum(model, values, "gamma"), strict=True)
    return _average([(r + values["sigma2"] / 2) / gamma for r, gamma in strata])


def _average(terms: list[Tensor]) -> Tensor:
    return sum(terms) / len(terms)


def _without_slash(name: str) -> str:
    """Swap a slash, which would start a new group in a file of draws, for its look-alike."""
    return name.replace("/", "\u2215")
