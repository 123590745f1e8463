"""The contract of a likelihood, or a posterior, that can be maximised."""

from typing import NamedTuple, Protocol

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss.engines.profile_scale import ProfileScale
from bayes_ss.spec.priors import Values

LIKELIHOODS = ("reml", "ml", "differences", "reml2010")
# A second peak within this of the highest lies inside a 95% region for two parameters.
RIVAL_MODE = 3.0


class Mode(NamedTuple):
    """One local maximum."""

    loglik: float
    values: dict[str, float]  # parameters, derived quantities and constants
    converged: bool = True
    white_noise: bool = False
    edges: tuple[str, ...] = ()  # the parameters at an end of a numerical search


class Height(NamedTuple):
    """A point of a profile. It is only a lower bound if the search failed or ran out of room."""

    loglik: float
    converged: bool = True


class Surface(Protocol):
    """One kind of likelihood, as a function of the parameters."""

    kind: str

    @property
    def unbounded(self) -> bool:
        """Whether it is infinite somewhere on the edge tau2 = 0."""

    def finite_modes(self) -> list[Mode]:
        """Return the finite local maxima, highest first, or raise `EstimationError` with why."""

    def standard_errors(self) -> dict[str, float]:
        """Return those of every quantity at the highest mode, with NaN where there is none."""

    def can_hold(self, *names: str) -> bool:
        """Tell whether quantities are free to vary apart from each other and from fixed ones."""

    def profile(self, held: Values) -> Height:
        """Maximise with some quantities held. A point that beats the modes restarts the search."""

    def scale(self, name: str) -> ProfileScale:
        """Return the scale on which to walk along a quantity's profile."""

    def refit(self, ys: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Maximise for each row of `ys` in place of the data. NaN marks a row with no maximum."""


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
