"""The decline over three generations, against the bands of Red List criterion A."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._errors import check_positive
from bayes_ss.engines.base import Engine
from bayes_ss.engines.paths import with_total
from bayes_ss.inference.ensemble import Ensemble, times_ahead

BANDS = ("not_threatened", "vulnerable", "endangered", "critically_endangered")
_THRESHOLDS = {"A1": (0.5, 0.7, 0.9), "A2": (0.3, 0.5, 0.8), "A3": (0.3, 0.5, 0.8)}
_PER_YEAR = {"day": 365.25, "week": 365.25 / 7, "month": 12.0}


class Windows(NamedTuple):
    """The periods that the criterion concerns, in the data's unit of time."""

    past: float
    future: float
    seen: float  # the part of the past one that the model and the data can show

    @classmethod
    def of(cls, engine: Engine, generation_length: float) -> "Windows":
        """Take three generations or ten years, and at most a century ahead."""
        check_positive("The generation length", generation_length)
        year = _PER_YEAR.get(engine.data.unit or "", 1.0)
        window = max(3 * generation_length, 10 * year)
        seen = min(_reachable(engine, window), float(np.ptp(engine.data.times)))
        return cls(window, min(window, 100 * year), seen)


def red_list(
    ensemble: Ensemble, windows: Windows, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Tabulate the past and the projected decline, and the probability of each band."""
    engine, ensemble = ensemble.engine, ensemble.resized(20_000)
    ahead, last = _reachable(engine, windows.future), engine.data.times[-1]
    times_ahead(engine, ahead)  # refuses a window of too many steps
    (future,) = ensemble.walk(np.array([ahead]), rng)
    earlier, present = with_total(ensemble.paths.at(np.array([last - windows.seen, last])))[
        ..., -1
    ].T
    past = (present - earlier) * windows.past / windows.seen
    changes = {"A1": past, "A2": past}
    changes["A3"] = (with_total(future)[:, -1] - present) * windows.future / ahead
    rows = {}
    for criterion, change in changes.items():
        with np.errstate(over="ignore"):
            decline = -np.expm1(change)
        limits = np.quantile(decline, [0.5, (1 - level) / 2, (1 + level) / 2], method="nearest")
        bands = np.bincount(np.searchsorted(_THRESHOLDS[criterion], decline, "right"), minlength=4)
        is_past = criterion != "A3"
        rows[criterion] = {
            "period": "past" if is_past else "projected",
            "window": windows.past if is_past else windows.future,
            "extrapolated": bool(is_past and windows.past > np.ptp(engine.data.times) + 1e-9),
            **dict(zip(("decline", "lower", "upper"), limits, strict=True)),
            **dict(zip(BANDS, bands / decline.size, strict=True)),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("criterion")


def _reachable(engine: Engine, window: float) -> float:
    return float(max(round(window), 1)) if engine.whole_steps else window
