"""The drift where no calibrated interval exists: its law over the plausible parameters."""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.analysis.trend.realised import estimate_of
from bayes_ss.engines.backcast import drift_and_noise
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.result import Fit


class AveragedDrift(NamedTuple):
    """Draws of the drift, which answer as a `DriftInterval` does."""

    draws: Floats

    def at(self, level: float) -> tuple[float, float]:
        """Return the lower and the upper limit."""
        return estimate_of(self.draws, level)[1:]

    def p_value(self, margin: float) -> float:
        """Return the larger of the shares of the draws beyond each end of a margin about 0."""
        beyond = max(np.sum(self.draws >= margin), np.sum(self.draws <= -margin))
        return (1 + int(beyond)) / (1 + self.draws.size)


def averaged_drift(fit: Fit) -> AveragedDrift:
    """Draw the drift of a trend model, or that of the total of any other."""
    engine, paths, _ = ensemble_of(fit)
    return AveragedDrift(drift_and_noise(engine.model, paths, np.random.default_rng(0)).mu)
