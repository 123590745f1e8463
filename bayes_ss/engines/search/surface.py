"""The contract of a likelihood, or a posterior, as a function to maximise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss.engines.search.profile_scale import ProfileScale
from bayes_ss.spec.priors import Values

LIKELIHOODS = ("reml", "ml", "differences", "reml2010")
# A second peak within this of the highest lies inside a 95% region for two parameters.
RIVAL_MODE = 3.0
# Peaks are told apart by their log-likelihoods, since searches end far apart on a flat ridge.
SAME_LOGLIK = 2e-3
# A profile is started from so many peaks, if they are within so much of the highest.
_PROFILED_PEAKS, _PROFILED_DROP = 3, 4


class Mode(NamedTuple):
    """One local maximum, in the model's own terms."""

    loglik: float
    values: dict[str, float]  # parameters, derived quantities and constants
    converged: bool = True
    white_noise: bool = False
    edges: tuple[str, ...] = ()  # the parameters at an end of a numerical search


class Peak(NamedTuple):
    """Where a local search ended, in its own coordinates."""

    loglik: float
    position: Floats
    converged: bool = True
    gradient: Floats | None = None


class ProfilePoint(NamedTuple):
    """A point of a profile. It is only a lower bound if the search failed or ran out of room."""

    loglik: float
    converged: bool = True


class Refits(NamedTuple):
    """The maximum for each of some resamples. NaN marks one that has none."""

    loglik: Floats  # (resample,)
    values: dict[str, Floats]  # (resample,) for each quantity


class Maximum(ABC):
    """The peaks of a function of the parameters. `kind` is one of `LIKELIHOODS`, or "map"."""

    kind: str

    @property
    def unbounded(self) -> bool:
        """Whether it has a spike: an infinite value where an error variance is 0."""
        return False

    @abstractmethod
    def finite_modes(self) -> list[Mode]:
        """Return the finite local maxima, highest first, or raise `EstimationError` with why."""

    @abstractmethod
    def standard_errors(self) -> dict[str, float]:
        """Return those of every quantity at the highest mode, with NaN where there is none."""


class Surface(Maximum):
    """One that can also be profiled, and maximised again for other data."""

    @abstractmethod
    def can_hold(self, *names: str) -> bool:
        """Tell whether quantities are free to vary apart from each other and from fixed ones."""

    @abstractmethod
    def profile(self, held: Values) -> ProfilePoint:
        """Maximise with some quantities held. A point that beats the modes restarts the search."""

    @abstractmethod
    def scale(self, name: str) -> ProfileScale:
        """Return the scale on which to walk along a quantity's profile."""

    @abstractmethod
    def refit(self, ys: Floats) -> Refits:
        """Maximise for each row of `ys`, which is (resample, row), in place of the data."""

    def _profile_coordinates(self, held: Values) -> Floats:
        """Return where some held values lie, on scales in which distances can be compared."""
        return np.array([self.scale(name).coordinate(value) for name, value in held.items()])


def refits_of(modes: Iterable[Mode | None], names: Sequence[str]) -> Refits:
    """Tabulate the highest mode of each resample, leaving out those that did not converge."""
    rows = []
    for mode in modes:
        if mode is not None and mode.converged:
            rows.append([mode.loglik, *(mode.values[name] for name in names)])
        else:
            rows.append([math.nan] * (1 + len(names)))
    table = np.reshape(rows, (-1, 1 + len(names)))
    return Refits(table[:, 0], dict(zip(names, table[:, 1:].T, strict=True)))


def highest_first(peaks: Iterable[Peak]) -> list[Peak]:
    """Sort some peaks."""
    return sorted(peaks, key=lambda peak: -peak.loglik)


def profile_starts(peaks: list[Peak], nearest: Floats | None) -> list[Floats]:
    """Return where to start a point of a profile: at the nearest point so far, and at rival peaks.

    A lone peak is needless once there is such a point, since that was reached from it.
    """
    lowest = peaks[0].loglik - _PROFILED_DROP
    rivals = [peak.position for peak in peaks[:_PROFILED_PEAKS] if peak.loglik > lowest]
    if nearest is None:
        return rivals
    return [nearest] if len(rivals) == 1 else [nearest, *rivals]


def no_finite_peak(name: str, method: str = "reml") -> EstimationError:
    """Explain a likelihood whose only maximum is the spike, and name a method that has none."""
    return EstimationError(
        f"The likelihood of {name} has no finite peak for these data: it rises without bound as "
        f"tau2 goes to 0 with the start at the first count.",
        by_method(method),
    )


def by_method(method: str) -> Remedy:
    """Advise a method whose maximum is finite."""
    return Remedy("For a method that has a finite one", {"method": method})
