"""The time, or the period, at which an index is 1."""

import re
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.data.presence import presence_of
from bayes_ss.data.times.labels import Time, label_at, time_of

Base: TypeAlias = Time | Sequence[Time] | None


def base_times(data: Observations, times: Floats, base: Base) -> np.ndarray:
    """Mark the times over which the index has the mean 1."""
    ends: list[Any]
    if base is None:
        ends = [np.fmax(presence_of(data.time, data.abundance).arrival, times[0])]
    elif isinstance(base, str):
        years = re.fullmatch(r"\s*(\d{4})\s*[-\u2013]\s*(\d{4})\s*", base)
        is_label = base.strip() in data.labels.values()  # such as the winter 2000-2001
        ends = list(years.groups()) if years and not is_label else re.split(r"\.\.| to ", base)
    else:
        ends = list(base) if isinstance(base, Sequence) else [base]
    wanted = [time_of(data, each) for each in ends]
    is_time = all(abs(times - each).min() < 1e-9 for each in wanted)
    if len(wanted) not in (1, 2) or not is_time or wanted[0] > wanted[-1]:
        raise DataError(
            f"The base must be one of the times, from {label_at(data, times[0])} to "
            f"{label_at(data, times[-1])}, or a period from one of them to a later one."
        )
    return (times > wanted[0] - 1e-9) & (times < wanted[-1] + 1e-9)
