"""Where a numerical climb ended, for the likelihoods that are maximised from many starts."""

from collections.abc import Iterable
from typing import NamedTuple

_SAME_HEIGHT = 2e-3


class Peak(NamedTuple):
    """A position in the coordinates of a search."""

    loglik: float
    position: dict[str, float]
    converged: bool


def height_of(peak: Peak) -> float:
    """Order peaks."""
    return peak.loglik


def is_distinct(peak: Peak, others: Iterable[Peak]) -> bool:
    """Tell peaks apart by height, since two climbs end far apart on one flat ridge."""
    return all(abs(other.loglik - peak.loglik) > _SAME_HEIGHT for other in others)


def rivals(peaks: list[Peak]) -> list[Peak]:
    """Return the few highest, from which each point of a profile is climbed."""
    return [peak for peak in peaks[:3] if peak.loglik > peaks[0].loglik - 4]
