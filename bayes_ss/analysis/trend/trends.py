"""Whether the population is declining, and by how much."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_ss._errors import DataError, check_level
from bayes_ss.data.reading import Source, read
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.inference.display import Readable
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Fit, engine_of


class Estimate(NamedTuple):
    """An estimate and its interval."""

    estimate: float
    lower: float
    upper: float


class Equivalence(NamedTuple):
    """The test of whether a trend lies within `margin` of zero, by two one-sided tests."""

    margin: float
    p_value: float
    negligible: bool
    lower: float  # the interval that has to fit inside the margin
    upper: float


@dataclass(frozen=True, repr=False, eq=False)
class Trend(Readable):
    """The trend in log abundance per unit of time.

    Attributes
    ----------
    estimate, lower, upper : float
        The REML estimate under egss, and its calibrated interval.
    percent_per_time : Estimate
        The same as a percentage change in abundance per unit of time.
    level : float
    comparison : pandas.DataFrame
        `estimate`, `lower` and `upper` for "egss", for "egoe" and "egpn" (which is absent where
        there are replicates), and for "humbert", the normal interval of Humbert et al. (2009).
    equivalence : Equivalence or None
    fit : Fit
        The egss fit.
    """

    estimate: float
    lower: float
    upper: float
    level: float
    comparison: pd.DataFrame
    equivalence: Equivalence | None
    fit: Fit

    @property
    def percent_per_time(self) -> Estimate:
        """The trend as a percentage change in abundance per unit of time."""
        with np.errstate(over="ignore"):
            return Estimate(*(100 * np.expm1([self.estimate, self.lower, self.upper])).tolist())


def trend(data: Source, *, level: float = 0.95, negligible: float | None = None) -> Trend:
    """Estimate the trend, with an interval that allows for process noise and observation error.

    Parameters
    ----------
    data : Observations, pandas.DataFrame or path
    level : float
    negligible : float, optional
        The largest rate that would not matter, such as 0.02. It asks for an equivalence test,
        at the significance ``1 - level``.

    Returns
    -------
    Trend
    """
    check_level(level)
    if negligible is not None and not (0 < negligible < math.inf and level > 0.5):
        raise DataError(
            f"The equivalence test needs a positive rate, such as 0.02, and a level above 0.5, "
            f"not {negligible} and {level}."
        )
    data = read(data)
    fits = {name: fit(data, name) for name in ("egss", "egoe")}
    if data.times.size == len(data):
        fits["egpn"] = fit(data, "egpn")
    limits = {name: engine_of(each).drift_interval() for name, each in fits.items()}
    rows = {name: (fits[name].params["mu"], *limits[name].at(level)) for name in fits}
    estimate, reach = rows["egss"][0], scipy.special.ndtri((1 + level) / 2) * fits["egss"].se["mu"]
    rows["humbert"] = (estimate, estimate - reach, estimate + reach)
    return Trend(
        *rows["egss"],
        level=level,
        comparison=pd.DataFrame.from_dict(rows, orient="index", columns=list(Estimate._fields)),
        equivalence=None if negligible is None else _equivalence(limits["egss"], negligible, level),
        fit=fits["egss"],
    )


def _equivalence(interval: DriftInterval, margin: float, level: float) -> Equivalence:
    p_value = interval.p_value(margin)
    return Equivalence(margin, p_value, p_value < 1 - level, *interval.at(2 * level - 1))
