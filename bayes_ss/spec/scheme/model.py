"""The model behind an index."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.observations import is_fractional
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.spec.arguments import written_as_keywords
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.observation.contract import Expanded
from bayes_ss.spec.parameters import POSITIVE, Parameter
from bayes_ss.spec.priors import (
    Tensor,
    Values,
    step_variance_prior,
    trend_variance_prior,
    variance_rate_prior,
)
from bayes_ss.spec.scheme.detection import follows_season
from bayes_ss.spec.terms import bounded_parameter

COMBINATIONS = ("sum", "geometric")
POWER = 1.5  # of Tweedie's law, midway between a Poisson count and a gamma amount


_COMMON = Parameter(
    "sigma2", POSITIVE, "noise of the common path, per unit of time", variance_rate_prior
)
_GROUPS = Parameter(
    "sigma2_group", POSITIVE, "the same for a group's own path", variance_rate_prior
)
_SITES = (
    Parameter(
        "sigma2_site", POSITIVE, "noise of a site's own deviation, per step", step_variance_prior
    ),
    bounded_parameter("c", "share of that deviation left after a step", 0.0, 1.0),
    Parameter("sigma2_trend", POSITIVE, "variance of the sites' own trends", trend_variance_prior),
)
_PHI = Parameter(
    "phi", POSITIVE, "squared CV of an amount at its series' mean", step_variance_prior
)
POOLED_DETECTION = Parameter(
    "sigma2_detection",
    POSITIVE,
    "variance of the effects of many kinds, as observers",
    step_variance_prior,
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
        self.combine = combine
        self.weight = weight
        self.group = group
        self._process = (_COMMON, _GROUPS, *_SITES) if group else (_COMMON, *_SITES)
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
        options = self._options
        if self.fixed:
            options["fixed"] = self.fixed
        options |= self.terms.given
        if not self._chooses_observation:
            options["observation"] = self.observation
        return f"Scheme({written_as_keywords(options)})"

    @property
    def columns(self) -> list[str]:
        """The columns of the table that it uses, beside the counts."""
        return [name for name in (self.weight, self.group, *self.terms.columns) if name is not None]

    @property
    def _options(self) -> dict[str, Any]:
        options = {"weight": self.weight, "group": self.group}
        if self.combine != "sum":
            options["combine"] = self.combine
        return {name: value for name, value in options.items() if value is not None}

    @property
    def _variant(self) -> list[str]:
        return [f"{name}={value}" for name, value in self._options.items()] + self.terms.described

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        errors = (_PHI,) if self.observation == "tweedie" else observer(self).parameters
        return (*self._process, *self._effects, *errors)

    def _may_have(self, name: str) -> bool:
        if self._chooses_observation and name in ("dispersion", "phi"):
            return True
        return name == POOLED_DETECTION.name or super()._may_have(name)

    @property
    def _is_noiseless(self) -> bool:
        return self.fixed.get("sigma2_site") == 0 and self.fixed.get("tau2") == 0


def with_observation(model: Scheme, data: SeriesSet) -> Scheme:
    """Choose one if none was given. Small counts are far from lognormal, even with no zero."""
    if not model._chooses_observation:
        return model
    is_whole = not is_fractional(data.abundance).any()
    has_zero = not data.abundance.all()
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
    """Return the covariance of a site's own deviation and trend, as (time, time).

    ``sigma2_site c**(|t - s| / step) / (1 - c**2) + sigma2_trend t s``, with the times centred.
    """
    centred = times - times.mean()
    lags = abs(times[:, None] - times) / step
    autocorrelation = xp.where(lags > 0, values["c"] ** lags, 1.0)
    deviation = values["sigma2_site"] / (1 - values["c"] ** 2) * autocorrelation
    return deviation + values["sigma2_trend"] * np.outer(centred, centred)


def path_covariance(values: Values, times: Floats, groups: int, drift_sd: float) -> Tensor:
    """Return the covariance of the groups' paths, end to end. Each is 0 at the first time.

    ``sigma2 min(t, s) + (same group) (sigma2_group min(t, s) + drift_sd**2 t s)``
    """
    elapsed = times - times[0]
    walk = np.minimum.outer(elapsed, elapsed)
    same_group = np.eye(groups)
    common_walk = values["sigma2"] * np.tile(walk, (groups, groups))
    group_walk = values.get("sigma2_group", 0.0) * np.kron(same_group, walk)
    group_drift = drift_sd**2 * np.kron(same_group, np.outer(elapsed, elapsed))
    return common_walk + group_walk + group_drift
