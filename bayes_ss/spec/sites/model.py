"""The Gompertz model at many sites, with correlated noise. See docs/spatial.md."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import ModuleType
from typing import NamedTuple

import numpy as np

from bayes_ss._errors import DataError, check_choice
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.observation.naming import name_of
from bayes_ss.spec.parameters import POSITIVE, REAL, STEP_VARIANCE, Domain, Parameter, variable_name
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, exponential_prior, level_prior

_SHARE = Domain(0.0, 1.0)
_BY_STRATUM = ("r", "gamma", "sigma2_trend")
_START = ("start_mean", "start_scale", "start_slope")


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
    _whole_steps = _has_stationary_law = True

    def __init__(
        self,
        stationary: bool | None = None,
        fixed: Mapping[str, float] | None = None,
        *,
        observation: str = "lognormal",
        shared_error: bool = False,
    ) -> None:
        observation = name_of(observation)
        if shared_error:
            raise DataError("The spatial model has no shared error.")
        fixed = dict(fixed or {})
        self.observation, self.shared_error, self._layout = observation, False, SiteLayout()
        self.stationary = not set(fixed) & set(_START) if stationary is None else bool(stationary)
        self.fixed = {}
        declared = {parameter.name: parameter for parameter in self._parameters}
        for name, value in fixed.items():
            plain = variable_name(name) if variable_name(name) in _BY_STRATUM else name
            check_choice("parameter of spatial", plain, declared)
            self.fixed[_safe(name)] = number = declared[plain].check(value)
            if math.isinf(number) or (plain in ("gamma", "dispersion") and number == 0):
                raise DataError(f"{name} cannot be {number:g}: the model is undefined there.")

    @property
    def strata(self) -> tuple[str, ...]:
        """The strata of the data that it was fitted to."""
        return self._layout.strata

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        declared = [*self._means(), *self._dynamics(), *observer(self).parameters, *_SITE_VARIANCES]
        if not self.stationary:
            start = self._start()
            # The slope acts through the site trends alone.
            declared += start if has_site_trends(self) or "start_slope" in self.fixed else start[:2]
        return self._in_strata(declared, _BY_STRATUM)

    @property
    def _derived(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        derived = _DERIVED if has_site_trends(self) else _DERIVED[:2]
        return self._in_strata(list(derived), ("lambda", "start_correlation"))

    @property
    def _monotone(self) -> dict[str, tuple[str, Callable[[Tensor], Tensor]]]:
        rates = zip(stratum_names(self, "lambda"), stratum_names(self, "r"), strict=True)
        monotone: dict[str, Tensor] = {name: (rate, np.exp) for name, rate in rates}
        return monotone | {"rho": ("range", lambda reach: np.exp(-1 / reach))}

    def _convert(self, values: Values, xp: ModuleType) -> dict[str, Tensor]:
        derived = {"range": 1 / abs(xp.log(values["rho"]))}
        for name, rate in zip(
            stratum_names(self, "lambda"), by_stratum(self, values, "r"), strict=True
        ):
            derived[name] = xp.exp(rate)
        pairs = zip(
            by_stratum(self, values, "gamma"), by_stratum(self, values, "sigma2_trend"), strict=True
        )
        for name, (gamma, trend) in zip(
            stratum_names(self, "start_correlation"), pairs, strict=True
        ):
            tied = (-1 / gamma if self.stationary else values.get("start_slope", 0.0)) * trend**0.5
            own = values.get("start_scale", 1.0) ** 2 * values["sigma2"] / (gamma * (2 - gamma))
            derived[name] = tied / xp.sqrt(own + tied**2)
        return derived

    def _in_strata(
        self, declared: list[Parameter], varying: tuple[str, ...]
    ) -> tuple[Parameter, ...]:
        return tuple(
            replace(each, name=name)
            for each in declared
            for name in (stratum_names(self, each.name) if each.name in varying else [each.name])
        )

    def _average(self, values: Values, function: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Average a function of r and gamma over the strata."""
        terms = list(
            map(function, by_stratum(self, values, "r"), by_stratum(self, values, "gamma"))
        )
        return sum(terms) / len(terms)

    def _lag(self, values: Values) -> Tensor:
        """Return how far log abundance trails the carrying capacity in the long run."""
        return self._average(values, lambda r, gamma: (r + values["sigma2"] / 2) / gamma)

    def _means(self) -> list[Parameter]:
        centre, deviation = self._layout.covariate or (0.0, 1.0)

        def mu_prior(scales: Scales) -> Prior:
            def convert(values: Values) -> Tensor:
                rise = self._average(values, lambda r, gamma: r) * scales.span / 2
                mu = values["mean_level"] + self._lag(values) - rise
                return mu - values["omega"] * centre if "omega" in values else mu

            return level_prior(scales)._replace(on="mean_level", convert=convert)

        def omega_prior(scales: Scales) -> Prior:
            return _normal(2.5 * scales.spread / deviation)

        def r_prior(scales: Scales) -> Prior:
            return _normal(5 * scales.spread / scales.span)

        means = [
            Parameter("mu", REAL, "log carrying capacity at the first time", mu_prior, True),
            Parameter("omega", REAL, "effect of the covariate on it", omega_prior, True),
            Parameter("r", REAL, "its trend per step", r_prior, True),
        ]
        return means if self._layout.covariate else means[::2]

    def _dynamics(self) -> list[Parameter]:
        typical = math.sqrt(self._layout.nearest * self._layout.across)
        range_prior = Prior(
            "LogNormal",
            {"mu": math.log(typical), "sigma": 2.0},
            "range",
            lambda values: math.e ** (-1 / values["range"]),
        )
        uniform = Prior("Uniform", {"lower": 0.0, "upper": 1.0})
        return [
            Parameter("gamma", _SHARE, "share of a deviation lost in a step", lambda _: uniform),
            Parameter("rho", _SHARE, "noise correlation at distance 1", lambda _: range_prior),
            STEP_VARIANCE,
        ]

    def _start(self) -> list[Parameter]:
        """Declare the start, with priors that are centred on the stationary one."""

        def mean_prior(scales: Scales) -> Prior:
            return _normal(2.5 * scales.spread)._replace(
                on="start_excess", convert=lambda values: values["start_excess"] - self._lag(values)
            )

        def slope_prior(scales: Scales) -> Prior:
            def convert(values: Values) -> Tensor:
                return values["start_tilt"] - self._average(values, lambda r, gamma: 1 / gamma)

            return _normal(scales.span / 2)._replace(on="start_tilt", convert=convert)

        scale_prior = Prior("HalfNormal", {"sigma": 2.0})
        return [
            Parameter("start_mean", REAL, "mean first deviation", mean_prior, True),
            Parameter(
                "start_scale", POSITIVE, "its spread, 1 if stationary", lambda _: scale_prior
            ),
            Parameter("start_slope", REAL, "its slope on a site's own trend", slope_prior),
        ]


_SITE_VARIANCES = (
    Parameter(
        "sigma2_trend",
        POSITIVE,
        "variance of the sites' own trends",
        lambda scales: exponential_prior((2 * scales.spread / scales.span) ** 2),
    ),
    Parameter(
        "sigma2_level",
        POSITIVE,
        "variance of their own levels",
        lambda scales: exponential_prior(2 * scales.spread**2),
    ),
)
_DERIVED = (
    Parameter("range", POSITIVE, "distance at which the correlation is 0.37"),
    Parameter("lambda", POSITIVE, "growth factor per step"),
    Parameter("start_correlation", Domain(-1.0, 1.0), "of first deviation and site trend"),
)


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
    return [_safe(f"{name}[{stratum}]") for stratum in model.strata] or [name]


def by_stratum(model: Spatial, values: Values, name: str) -> list[Tensor]:
    """Return the value of a quantity in each stratum."""
    return [values[each] for each in stratum_names(model, name)]


def for_each_stratum(model: Spatial, values: Values) -> dict[str, Tensor]:
    """Give each stratum the value of a plain name, unless it has its own."""
    plain = (name for name in _BY_STRATUM if name in values)
    common = {each: values[name] for name in plain for each in stratum_names(model, name)}
    return common | {_safe(name): x for name, x in values.items() if name not in _BY_STRATUM}


def has_site_trends(model: Spatial) -> bool:
    """Tell whether the sites of any stratum may have trends of their own."""
    return any(model.fixed.get(name) != 0 for name in stratum_names(model, "sigma2_trend"))


def _normal(deviation: Tensor) -> Prior:
    return Prior("Normal", {"mu": 0.0, "sigma": deviation})


def _safe(name: str) -> str:
    """Swap a slash, which would start a new group in a file of draws, for its look-alike."""
    return name.replace("/", "\u2215")


def with_range(values: Values) -> dict[str, Tensor]:
    """Put the range in place of rho, which can underflow in small units of distance."""
    values = dict(values)
    if "rho" in values:
        rho = values.pop("rho")
        if "range" not in values:
            with np.errstate(divide="ignore"):
                values["range"] = 1 / (0 - np.log(rho))
    return values
