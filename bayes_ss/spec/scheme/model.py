"""The model behind an index."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.observations import is_fractional
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.observation.contract import Expanded
from bayes_ss.spec.parameters import POSITIVE, Parameter
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, exponential_prior
from bayes_ss.spec.scheme.detection import follows_season
from bayes_ss.spec.terms import bounded_parameter

COMBINATIONS = ("sum", "geometric")
POWER = 1.5  # of Tweedie's law, midway between a Poisson count and a gamma amount


def _per_time(scales: Scales) -> Prior:
    return exponential_prior(scales.change / scales.gap)


def _of_trends(scales: Scales) -> Prior:
    return exponential_prior((4 * scales.spread / scales.span) ** 2)


def _of_a_count(scales: Scales) -> Prior:
    return exponential_prior(scales.change)


_COMMON = Parameter("sigma2", POSITIVE, "noise of the common path, per unit of time", _per_time)
_GROUPS = Parameter("sigma2_group", POSITIVE, "the same for a group's own path", _per_time)
_SITES = (
    Parameter("sigma2_site", POSITIVE, "noise of a site's own deviation, per step", _of_a_count),
    bounded_parameter("c", "share of that deviation left after a step", 0.0, 1.0),
    Parameter("sigma2_trend", POSITIVE, "variance of the sites' own trends", _of_trends),
)
_PHI = Parameter("phi", POSITIVE, "squared CV of an amount at its series' mean", _of_a_count)
POOLED_DETECTION = Parameter(
    "sigma2_detection", POSITIVE, "variance of the effects of many kinds, as observers", _of_a_count
)


class Scheme(Model):
    """The sites of a monitoring scheme, or the species of an indicator. `index` fits it.

    ``X(i, t) = level(i) + g(t) + trend(i) t + e(i, t)``. The common path g is a random walk with
    drift, each site's trend is normal about 0, and its deviation e is autocorrelated.

    Parameters
    ----------
    combine, weight, group : optional
        As for `index`.
    fixed, **options : optional
        As for `Model`. Of the terms it takes `detection`. Its `observation` may not be "student",
        and by default is chosen for the data, as in `index`.

    Examples
    --------
    >>> ss.Scheme(observation="poisson").parameters
    ('sigma2', 'sigma2_site', 'c', 'sigma2_trend')
    """

    name = "index"
    title = "One index from many series"
    _is_linear = False

    def __init__(
        self,
        combine: str = "sum",
        weight: str | None = None,
        group: str | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        check_choice("way to combine the series", combine, COMBINATIONS)
        self.combine, self.weight, self.group = combine, weight, group
        self._process = (_COMMON, *[_GROUPS] * bool(group), *_SITES)
        self._chooses_observation = "observation" not in options
        super().__init__(fixed=fixed, **options)
        if refused := [name for name in self.terms.given if name != "detection"]:
            raise DataError(
                f"An index cannot take {', '.join(refused)}: each time has an effect of its own. "
                "Leave that out."
            )
        law = observer(self)
        if self.shared_error or not (law._is_normal or isinstance(law, Expanded)):
            raise DataError(
                f"An index takes no shared error or {law.name} observation. Leave that out."
            )
        if self.fixed.get("sigma2_detection") == 0:
            raise DataError("To give the kinds no effect, leave out that covariate of detection.")
        if self.fixed.get("sigma2_site") == 0:
            self.fixed.setdefault("c", 0.0)  # which then has nothing to act on
        if self.fixed.get("c") == 1:
            raise DataError("c must be fixed under 1.")

    def __repr__(self) -> str:
        options = self._options | {"fixed": self.fixed} if self.fixed else self._options
        options = options | self.terms.given
        if not self._chooses_observation:
            options["observation"] = self.observation
        return f"Scheme({', '.join(f'{name}={value!r}' for name, value in options.items())})"

    @property
    def columns(self) -> list[str]:
        """The columns of the table that it uses, beside the counts."""
        return [name for name in (self.weight, self.group, *self.terms.columns) if name is not None]

    @property
    def _options(self) -> dict[str, Any]:
        given = {"weight": self.weight, "group": self.group}
        given["combine"] = None if self.combine == "sum" else self.combine
        return {name: value for name, value in given.items() if value is not None}

    @property
    def _variant(self) -> list[str]:
        return [f"{name}={value}" for name, value in self._options.items()] + self.terms.described

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        errors = (_PHI,) if self.observation == "tweedie" else observer(self).parameters
        return (*self._process, *self._effects, *errors)

    def _may_have(self, name: str) -> bool:
        of_any_law = ("dispersion", "phi") if self._chooses_observation else ()
        return name in (POOLED_DETECTION.name, *of_any_law) or super()._may_have(name)

    @property
    def _is_noiseless(self) -> bool:
        return self.fixed.get("sigma2_site") == 0 == self.fixed.get("tau2")


def with_observation(model: Scheme, data: SeriesSet) -> Scheme:
    """Choose one if none was given. Small counts are far from lognormal, even with no zero."""
    if not model._chooses_observation:
        return model
    is_whole, has_zero = not is_fractional(data.abundance).any(), not data.abundance.all()
    if is_whole and data.se_log is None and follows_season(data, model.terms.detection):
        # It weighs a visit by its count. The negative binomial weighs the ends of a season as much
        # as its peak, and so takes the first few animals of an early year for a boom.
        observation = "poisson"
    elif is_whole and (has_zero or data.se_log is None):
        observation = "negbin"
    else:
        observation = "tweedie" if has_zero else "lognormal"
    options = model._options | model.terms.given
    return Scheme(fixed=model.fixed, observation=observation, **options)


def site_covariance(values: Values, times: Floats, step: float, xp: ModuleType) -> Tensor:
    """Return the covariance of a site's own trend and deviation, at some times."""
    centred, lags = times - times.mean(), abs(times[:, None] - times) / step
    fading = xp.where(lags > 0, values["c"] ** lags, 1.0)
    deviation = values["sigma2_site"] / (1 - values["c"] ** 2) * fading
    return deviation + values["sigma2_trend"] * np.outer(centred, centred)


def path_covariance(values: Values, times: Floats, groups: int, drift: float) -> Tensor:
    """Return that of each group's path in turn, which is 0 at the first time.

    Each has its own drift, of the standard deviation `drift`.
    """
    elapsed = times - times[0]
    walk, own = np.minimum.outer(elapsed, elapsed), np.eye(groups)
    found = values["sigma2"] * np.tile(walk, (groups, groups))
    found = found + values.get("sigma2_group", 0.0) * np.kron(own, walk)
    return found + drift**2 * np.kron(own, np.outer(elapsed, elapsed))
