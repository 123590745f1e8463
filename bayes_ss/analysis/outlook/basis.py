"""What a forecast or a risk rests on: one fit, or the average over models."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_ss.analysis.diagnosis.checks import cautions_of
from bayes_ss.analysis.outlook.averaging import Average, Calibration, average_of
from bayes_ss.analysis.trend.defaults import answering_fit
from bayes_ss.data.reading import Source
from bayes_ss.inference.ensemble import Ensemble, ensemble_of
from bayes_ss.inference.flags import FLAGS
from bayes_ss.inference.result import Fit, engine_of, kept
from bayes_ss.spec.terms import Terms

Outlook = Ensemble | Average


class Basis(NamedTuple):
    """A fit, and whether it only stands for the data of an average over models."""

    fit: Fit
    is_averaged: bool
    notes: dict[str, str]

    @classmethod
    def of(
        cls, source: Source | Fit, observation: str | None, terms: Terms | None = None
    ) -> "Basis":
        """Take a fit as it is, and one series as a call for the average."""
        fit, notes = answering_fit(source, observation, terms or Terms())
        return cls(fit, not (isinstance(source, Fit) or engine_of(fit).series_names), notes)

    def outlook(self, times: ArrayLike = ()) -> Outlook:
        """Draw the paths, through any times besides the schedule."""
        if not self.is_averaged:
            return ensemble_of(self.fit, times)
        average = kept(
            self.fit, f"average at {np.ravel(times).tolist()}", lambda: average_of(self.fit, times)
        )
        return average.calibrated(Calibration())

    def cautions(self, outlook: Outlook, level: float) -> dict[str, str]:
        """Return the sentence of each flag that bears on an outlook."""
        return {x: FLAGS[x] for x in outlook.flags} | cautions_of(self.fit, level) | self.notes


def weights_of(outlook: Outlook) -> dict[str, float] | None:
    """Return the weight of each model of an average."""
    return outlook.weights if isinstance(outlook, Average) else None


def history_of(outlook: Outlook) -> Ensemble:
    """Return the paths that tell the past, which for an average are those that `trend` uses."""
    return outlook.parts["egss"] if isinstance(outlook, Average) else outlook
