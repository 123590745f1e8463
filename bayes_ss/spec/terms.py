"""What can be added to a model: covariates, a season, a change, variation and removals."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from bayes_ss._errors import DataError, check_count
from bayes_ss.data.reading.options import as_list
from bayes_ss.spec.parameters import REAL, Domain, Parameter, variable_name
from bayes_ss.spec.priors import LEVEL_WIDTH, Prior, Scales, normal_prior, uniform_prior
from bayes_ss.spec.variation import Variation, Vary, checked_variations

Columns = str | Sequence[str] | None


class Terms(NamedTuple):
    """The options of `Model` that add parameters to any process."""

    growth: tuple[str, ...] = ()
    detection: tuple[str, ...] = ()
    season: int = 0
    change_point: float | str | None = None
    vary: tuple[Variation, ...] = ()
    removed: str | None = None

    @property
    def columns(self) -> list[str]:
        """The columns of the table that they use."""
        others = [*(each.column for each in self.vary), self.removed]
        return list(dict.fromkeys([*self.growth, *self.detection, *filter(None, others)]))

    @property
    def is_steady(self) -> bool:
        """Whether they leave the process the same at all times."""
        return not (self.growth or self.vary or self.removed) and self.change_point is None

    @property
    def for_any_model(self) -> "Terms":
        """Those that another model can take as they are, and as quickly."""
        return self._replace(vary=(), removed=None)

    @property
    def given(self) -> dict[str, Any]:
        """Those that are in use, as keyword arguments."""
        defaults = self._field_defaults
        given = {name: value for name, value in self._asdict().items() if value != defaults[name]}
        return given | {"vary": dict(self.vary)} if self.vary else given

    @property
    def described(self) -> list[str]:
        """A short phrase for each that is in use."""
        return [f"{name}={_written(value)}" for name, value in self.given.items()]

    def may_have(self, name: str) -> bool:
        """Tell whether a name may be that of one of their parameters, before data are seen."""
        if name in ("change", "change_time"):
            return self.change_point is not None
        return variable_name(name) in self.given


def checked_terms(
    growth: Columns,
    detection: Columns,
    season: int | None,
    change_point: Any,
    vary: Vary = None,
    removed: str | None = None,
) -> Terms:
    """Take the options as a user gives them."""
    return Terms(
        growth=_checked_columns(growth),
        detection=_checked_columns(detection),
        season=_checked_season(season),
        change_point=_checked_change_point(change_point),
        vary=checked_variations(vary),
        removed=_checked_removed(removed),
    )


def _checked_columns(columns: Columns) -> tuple[str, ...]:
    names = tuple(map(str, as_list(columns)))
    if len(set(names)) < len(names):
        raise DataError("A covariate is named twice. Name each once for growth, or for detection.")
    return names


def _checked_removed(column: Any) -> str | None:
    if not isinstance(column, str | None):
        raise DataError(f"removed names the column of the animals that were taken, not {column!r}.")
    return column


def _checked_season(season: int | None) -> int:
    """Return the number of harmonics. True stands for one."""
    if season not in (None, 0) and season is not True:
        check_count("The number of seasonal harmonics", season)
    return int(season or 0)


def _checked_change_point(change_point: Any) -> float | str | None:
    if change_point is None:
        return None
    try:
        time = float(change_point)
    except (TypeError, ValueError):  # "auto", or a date
        return str(change_point).strip()
    if not math.isfinite(time):
        raise DataError(f"The change point must be a time or 'auto', not {time}.")
    return time


def effect_parameter(name: str, meaning: str, size: float = 1.0, per: float = 0) -> Parameter:
    """Declare the coefficient of something of about that size, per a power of time."""
    return Parameter(name, REAL, meaning, partial(_effect_prior, size, per), in_mean=True)


def bounded_parameter(name: str, meaning: str, low: float, high: float) -> Parameter:
    """Declare a parameter whose prior is flat over its range."""
    return Parameter(name, Domain(low, high), meaning, partial(_flat_prior, low, high))


def _effect_prior(size: float, per: float, scales: Scales) -> Prior:
    """Allow an effect that is several times all the variation in the data, within one step."""
    return normal_prior(0.0, LEVEL_WIDTH * scales.spread / size / scales.gap**per)


def _flat_prior(low: float, high: float, scales: Scales) -> Prior:
    return uniform_prior(low, high)


def _written(value: Any) -> str:
    if isinstance(value, dict):
        return " ".join(f"{name}:{_written(how)}" for name, how in value.items())
    if isinstance(value, tuple):
        return "+".join(map(_written, value))
    return value if isinstance(value, str) else f"{value:.10g}"
