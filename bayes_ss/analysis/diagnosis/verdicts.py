"""The rules that turn evidence about one quantity into a verdict. See docs/diagnosis.md."""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.spec.parameters import Domain

WIDEST_RATIO = 20.0  # of the limits of a positive quantity
WIDEST_SHARE = 0.5  # of a range with two ends
STRONGEST_CORRELATION = 0.95
LARGEST_OVERLAP = 0.6


class Evidence(NamedTuple):
    """What is known about one quantity. NaN is evidence that could not be had."""

    estimate: float
    lower: float
    upper: float
    cloning: str
    flat: bool  # its profile does not fall
    rival: float  # its value at another peak, where that is materially different
    correlation: float  # its strongest with another parameter, at the maximum
    partner: str
    overlap: float


def judge(evidence: Evidence, domain: Domain, is_log: bool = False) -> tuple[str, list[str]]:
    """Return the verdict and the reasons for it. A logarithm is judged by what it is of."""
    estimate, lower, upper = evidence[:3]
    unidentified = {
        "its profile likelihood is flat": evidence.flat,
        "cloning does not shrink its variance": evidence.cloning == "levels_off",
    }
    if any(unidentified.values()):
        return "not_estimable", _holding(unidentified)
    if estimate in domain:
        return "boundary", [f"the best value is {estimate:g}, the edge of its range"]
    is_open = lower == domain.low or upper == domain.high
    is_wide = is_log and upper - lower > math.log(WIDEST_RATIO)
    if domain == (0, math.inf):
        is_wide = upper > WIDEST_RATIO * lower
    elif math.isfinite(domain.high - domain.low):
        is_wide = upper - lower > WIDEST_SHARE * (domain.high - domain.low)
    weak = {
        "its interval reaches the edge of its range": is_open,
        "its interval is very wide": is_wide and not is_open,
        f"another peak puts it at {evidence.rival:.3g}": not math.isnan(evidence.rival),
        "maximum likelihood puts it on an edge": evidence.cloning == "edge",
        f"it trades off against {evidence.partner}": abs(evidence.correlation)
        > STRONGEST_CORRELATION,
        "its posterior is much like its prior": evidence.overlap > LARGEST_OVERLAP,
    }
    return ("weak", _holding(weak)) if any(weak.values()) else ("estimable", [])


def overlap(prior: Floats, posterior: Floats) -> float:
    """Return the area that two densities share, binned at the prior's quantiles."""
    if not (np.isfinite(prior).all() and np.isfinite(posterior).all() and np.ptp(prior) > 0):
        return math.nan
    bins = 40
    places = np.searchsorted(np.quantile(prior, np.arange(1, bins) / bins), posterior)
    return float(np.minimum(np.bincount(places, minlength=bins) / places.size, 1 / bins).sum())


def _holding(reasons: dict[str, bool]) -> list[str]:
    return [reason for reason, holds in reasons.items() if holds]
