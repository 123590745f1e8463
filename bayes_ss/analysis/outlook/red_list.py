"""The decline over three generations, against the bands of Red List criterion A."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_positive
from bayes_ss.analysis.outlook.contract import Outlook
from bayes_ss.data.times.durations import year_length
from bayes_ss.data.times.labels import Time, label_at, time_of
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import median_and_limits
from bayes_ss.inference.ensemble import times_ahead

BANDS = ("not_threatened", "vulnerable", "endangered", "critically_endangered")
_CEASED, _GOING_ON = (0.5, 0.7, 0.9), (0.3, 0.5, 0.8)
_MOST_WINDOWS = 16  # that A4 chooses among


class Window(NamedTuple):
    """A period. A model in whole steps runs over the nearest whole number of them."""

    length: float
    start: float
    end: float


class Windows(NamedTuple):
    """The periods that the criterion concerns, in the data's unit of time."""

    past: Window
    future: Window
    spanning: list[Window]

    @classmethod
    def of(
        cls, engine: Engine, generation_length: float, assessed: Time | None = None
    ) -> "Windows":
        """Take three generations or ten years, and at most a century ahead, from the assessment."""
        check_positive("The generation length", generation_length)
        year, now = year_length(engine.data), _present(engine, assessed)
        length = max(3 * generation_length, 10 * year)
        back, ahead = (
            float(max(round(each), 1)) if engine.layout.whole_steps else each
            for each in (length, min(length, 100 * year))
        )
        steps = times_ahead(engine, ahead)
        ends = steps[steps < back - 1e-9] if steps.size > 1 else steps / 2
        ends = ends[np.unique(np.linspace(0, ends.size - 1, _MOST_WINDOWS).round().astype(int))]
        return cls(
            Window(length, now - back, now),
            Window(min(length, 100 * year), now, now + ahead),
            [Window(length, now + end - back, now + end) for end in ends.tolist()],
        )

    @property
    def times(self) -> Floats:
        """Every start and end, in order."""
        return np.unique([each[1:] for each in (self.past, self.future, *self.spanning)])


def _present(engine: Engine, assessed: Time | None) -> float:
    """Return the time of the assessment. A year stands for the last survey, if that is in it."""
    data, last = engine.data, float(engine.data.times[-1])
    now = last if assessed is None else time_of(data, assessed)
    if data.unit == "year" and now == math.floor(last):
        return last
    if not last <= now <= last + 100 * year_length(data):
        raise DataError(
            f"The year of assessment must be that of the last survey, {label_at(data, last)}, or "
            "within a century after it."
        )
    return last + round(now - last) if engine.layout.whole_steps else now


def red_list(
    outlook: Outlook, windows: Windows, level: float, rng: np.random.Generator, unit: int = -1
) -> pd.DataFrame:
    """Tabulate the decline in each window, and the probability of each band.

    Years before the first survey are drawn from the model, as years to come are. The past
    goes on from the last survey to the assessment at the drift, as in IUCN's guidelines. A4 takes
    the window with the worst median among those that span the present.
    """
    times, (first, last) = windows.times, outlook.engine.data.times[[0, -1]]
    ahead, behind = (
        dict(zip(each, source.resized(20_000).totals(each, rng, unit).T, strict=True))
        for source, each in ((outlook, times), (outlook.history, np.array(windows.past[1:])))
    )

    def declines(window: Window) -> Floats:
        totals = behind if window is windows.past else ahead
        change = totals[window.end] - totals[window.start]
        with np.errstate(over="ignore"):
            return -np.expm1(change * window.length / (window.end - window.start))

    worst = max(windows.spanning, key=lambda each: float(np.median(declines(each))))
    criteria = {
        "A1": ("past", windows.past, _CEASED),
        "A2": ("past", windows.past, _GOING_ON),
        "A3": ("projected", windows.future, _GOING_ON),
        "A4": ("past and projected", worst, _GOING_ON),
    }
    rows = {}
    for criterion, (period, window, thresholds) in criteria.items():
        decline = declines(window)
        limits = np.quantile(decline, median_and_limits(level), method="nearest")
        bands = np.bincount(np.searchsorted(thresholds, decline, "right"), minlength=4)
        rows[criterion] = {
            "period": period,
            "window": window.length,
            "extrapolated": bool(window.start < first - 1e-9 or windows.past.end > last + 1e-9),
            **dict(zip(("decline", "lower", "upper"), limits, strict=True)),
            **dict(zip(BANDS, bands / decline.size, strict=True)),
            "start": window.start,
            "end": window.end,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("criterion")
