"""The log-density of a scheme's rows, given the states and the effects of detection."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.spec.observation.contract import Expansion, Observation
from bayes_ss.spec.priors import Values
from bayes_ss.spec.scheme.layout import SchemeLayout
from bayes_ss.spec.scheme.model import POWER


@dataclass(frozen=True, eq=False)
class RowDensity:
    """A law of observation on a table. States are (cell,), and effects are (effect,)."""

    law: Observation
    layout: SchemeLayout

    def by_row(self, values: Values, states: Floats, effects: Floats) -> Expansion:
        """Return each row's log-density but for `constant`, with its slope and its curvature."""
        layout = self.layout
        signal = states[layout.cell_of]
        if layout.detection is not None:
            signal = signal + layout.detection.matrix @ effects
        if self.law.counts:
            log_mean = signal + self._log_effort
            return Expansion(*self.law.expansion(self._law_values(values), layout.y, log_mean))
        precision = 1 / layout.known.log_variance(values["tau2"], values)
        residual = layout.y - signal
        return Expansion(
            value=0.5 * (np.log(precision / (2 * np.pi)) - precision * residual**2),
            slope=precision * residual,
            curvature=precision,
        )

    def by_cell(self, values: Values, states: Floats, effects: Floats) -> Expansion:
        """Return the same, summed over the rows of each cell."""
        return Expansion._make(map(self.summed, self.by_row(values, states, effects)))

    def constant(self, values: Values) -> float:
        """Return the part of the log-density that is free of the states."""
        if not self.law.counts:
            return 0.0
        amounts, repeats = self._distinct_amounts
        return float(self.law.constant(self._law_values(values), amounts) @ repeats)

    def summed(self, by_row: Floats) -> Floats:
        """Add up the rows of each cell."""
        return np.asarray(np.bincount(self.layout.cell_of, by_row), float)

    @cached_property
    def _log_effort(self) -> Floats:
        return np.log(self.layout.effort)

    @cached_property
    def _distinct_amounts(self) -> tuple[Floats, Floats]:
        """The amounts whose constants differ, and how often each occurs."""
        if self.layout.known.variance.any():  # each row then has values of its own
            return self.layout.y, np.ones(self.layout.y.size)
        amounts, repeats = np.unique(self.layout.y, return_counts=True)
        return amounts, repeats.astype(float)

    def _law_values(self, values: Values) -> Values:
        return self.layout.known.for_counts(self.law, {**values, "power": POWER})
