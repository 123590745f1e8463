"""What can be added to a linear model: covariates, a season and a change."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._errors import DataError, check_count
from bayes_ss.data.reading.options import as_list
from bayes_ss.spec.parameters import REAL, Domain, Parameter, variable_name
from bayes_ss.spec.priors import Prior, Scales

Columns = str | Sequence[str] | None


class Terms(NamedTuple):
    """The options of `Model` that add parameters to any linear process."""

    growth: tuple[str, ...] = ()
    detection: tuple[str, ...] = ()
    season: int = 0
    change_point: float | str | None = None

    @property
    def columns(self) -> list[str]:
        """The columns of the table that they use."""
        return list(dict.fromkeys([*self.growth, *self.detection]))

    @property
    def given(self) -> dict[str, Any]:
        """Those that are in use, as keyword arguments."""
        return {n: x for n, x in self._asdict().items() if x != self._field_defaults[n]}

    @property
    def described(self) -> list[str]:
        """A short phrase for each that is in use."""
        return [
            f"{name}={'+'.join(x) if isinstance(x, tuple) else _written(x)}"
            for name, x in self.given.items()
        ]

    def may_have(self, name: str) -> bool:
        """Tell whether a name may be that of one of their parameters, before data are seen."""
        if name in ("change", "change_time"):
            return self.change_point is not None
        return variable_name(name) in self.given


def checked_terms(
    growth: Columns, detection: Columns, season: int | None, change_point: Any
) -> Terms:
    """Take the options as a user gives them."""
    columns = [tuple(map(str, as_list(each))) for each in (growth, detection)]
    if any(len(set(each)) < len(each) for each in columns):
        raise DataError("A covariate is named twice. Name each once for growth, or for detection.")
    if season not in (None, 0):
        check_count("The number of seasonal harmonics", 1 if season is True else season)
    if change_point is not None:
        try:
            change_point = float(change_point)
        except (TypeError, ValueError):  # "auto", or a date
            change_point = str(change_point).strip()
        if isinstance(change_point, float) and not math.isfinite(change_point):
            raise DataError(f"The change point must be a time or 'auto', not {change_point}.")
    return Terms(columns[0], columns[1], int(season or 0), change_point)


def effect_parameter(name: str, meaning: str, size: float = 1.0, per: float = 0) -> Parameter:
    """Declare the coefficient of something of about that size, per a power of time."""
    return Parameter(name, REAL, meaning, partial(_effect_prior, size, per), in_mean=True)


def bounded_parameter(name: str, meaning: str, low: float, high: float) -> Parameter:
    """Declare a parameter whose prior is flat over its range."""
    return Parameter(name, Domain(low, high), meaning, partial(_flat_prior, low, high))


def _effect_prior(size: float, per: float, scales: Scales) -> Prior:
    """Allow an effect that is several times all the variation in the data, within one step."""
    return Prior("Normal", {"mu": 0.0, "sigma": 5 * scales.spread / size / scales.gap**per})


def _flat_prior(low: float, high: float, scales: Scales) -> Prior:
    return Prior("Uniform", {"lower": np.float64(low), "upper": np.float64(high)})


def _written(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"
