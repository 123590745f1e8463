"""The decline over three generations, against the bands of Red List criterion A."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._errors import check_positive
from bayes_ss.analysis.outlook.basis import Outlook
from bayes_ss.data.durations import year_length
from bayes_ss.engines.base import Engine
from bayes_ss.engines.paths import median_and_limits
from bayes_ss.inference.ensemble import times_ahead
from bayes_ss.kernels.jit import Floats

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
    def of(cls, engine: Engine, generation_length: float) -> "Windows":
        """Take three generations or ten years, and at most a century ahead."""
        check_positive("The generation length", generation_length)
        year, now = year_length(engine.data), float(engine.data.times[-1])
        length = max(3 * generation_length, 10 * year)
        back, ahead = (
            float(max(round(each), 1)) if engine.whole_steps else each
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


def red_list(
    outlook: Outlook, windows: Windows, level: float, rng: np.random.Generator, unit: int = -1
) -> pd.DataFrame:
    """Tabulate the decline in each window, and the probability of each band.

    Years before the first survey are drawn from the model, as years to come are. A4 takes the
    window with the worst median among those that span the present.
    """
    times, first = windows.times, outlook.engine.data.times[0]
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
            "extrapolated": bool(window.start < first - 1e-9),
            **dict(zip(("decline", "lower", "upper"), limits, strict=True)),
            **dict(zip(BANDS, bands / decline.size, strict=True)),
            "start": window.start,
            "end": window.end,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("criterion")
