"""What a forecast or a risk needs of the paths that it runs on."""

from collections.abc import Iterator
from typing import Protocol, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.engine import Engine
from bayes_ss.inference.ensemble import Ensemble


class Outlook(Protocol):
    """One fit's `Ensemble`, an `Average` of models, or several populations each `Apart`."""

    @property
    def history(self) -> Ensemble:
        """The paths that tell the past."""

    @property
    def engine(self) -> Engine:
        """One that knows the data, their units and their steps."""

    @property
    def flags(self) -> list[str]:
        """What went wrong in drawing the paths."""

    @property
    def allows_for(self) -> list[str]:
        """The flags of its fit that do not bear on it."""

    @property
    def weights(self) -> dict[str, float] | None:
        """The weight of each model, if there are several."""

    @property
    def in_whole_animals(self) -> bool:
        """Whether its risks are of a number of animals, with demographic noise."""

    def resized(self, numbers: int) -> Self:
        """Repeat or thin the draws, so that the states of one time are about that many numbers."""

    def totals(self, times: Floats, rng: np.random.Generator, unit: int = -1) -> Floats:
        """Return the log of the total, or of one unit, as (draw, time), at rising times."""

    def surveys(self, elapsed: Floats, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
        """Yield the states and a count of them at each later time, as (draw, unit and total)."""

    def passage(self, thresholds: Floats, elapsed: Floats, rng: np.random.Generator) -> Floats:
        """Return the chance of having reached log thresholds, as (draw, time, unit and total)."""
