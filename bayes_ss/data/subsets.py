"""The same observations with one row changed or left out."""

import copy
from functools import cached_property

import numpy as np

from bayes_ss.data.observations import Observations


def with_abundance(data: Observations, row: int, abundance: float) -> Observations:
    """Put another abundance in one row."""
    other = _copied(data)
    other.abundance = np.where(np.arange(len(data)) == row, abundance, data.abundance)
    return other


def without_row(data: Observations, row: int) -> Observations:
    """Leave one row out."""
    other = _copied(data)
    for name in ("time", "abundance", "effort", "se_log", "_order"):
        if getattr(data, name, None) is not None:
            setattr(other, name, np.delete(getattr(data, name), row))
    return other


def _copied(data: Observations) -> Observations:
    other = copy.copy(data)
    for name in vars(data):
        if isinstance(getattr(type(data), name, None), cached_property):
            delattr(other, name)
    return other
