"""What a forecast or a risk rests on: one fit, or the average over models."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_ss._advice import option
from bayes_ss._errors import DataError
from bayes_ss.analysis.diagnosis.checks import cautions_of
from bayes_ss.analysis.outlook.apart import Apart
from bayes_ss.analysis.outlook.averaging import Calibration, average_of
from bayes_ss.analysis.outlook.contract import Outlook
from bayes_ss.analysis.trend.defaults import answering_fit
from bayes_ss.analysis.trend.support import period_cautions
from bayes_ss.data.reading.entry import Source
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.flags import FLAGS
from bayes_ss.inference.result import Answer, Fit, engine_of, kept
from bayes_ss.spec.removals import Planned
from bayes_ss.spec.terms import Terms


class Basis(NamedTuple):
    """A fit, and whether it only stands for the data of an average over models."""

    fit: Fit
    is_averaged: bool
    notes: dict[str, str]
    planned: Planned = None  # removals

    @classmethod
    def of(
        cls,
        source: Source | Fit | Answer,
        observation: str | None,
        terms: Terms | None = None,
        populations: Any = None,
    ) -> "Basis":
        """Take a fit as it is, and data as a call for the average. A grouping names a model."""
        fit, notes = answering_fit(source, observation, terms or Terms(), populations)
        is_named = isinstance(source, Fit | Answer) or populations not in (None, "each")
        return cls(fit, not is_named, notes)

    def outlook(self, times: ArrayLike = ()) -> Outlook:
        """Draw the paths, through any times besides the schedule."""
        fit, label = self.fit, f"average at {np.ravel(times).tolist()}"
        if self.planned is not None:
            if (engine := engine_of(fit).planning(self.planned)) is None:
                raise DataError(
                    f"A planned removal needs a fit of one population with {option('removed')}. "
                    "If none were taken in the past, name a column of zeros."
                )
            return ensemble_of(fit, times)._replace(engine=engine)
        if not self.is_averaged:
            return ensemble_of(fit, times)
        if not engine_of(fit).layout.series:
            return kept(fit, label, lambda: average_of(fit, times)).calibrated(Calibration())
        if not fit.model.terms.is_steady:
            return ensemble_of(fit, times)  # a path by itself does not tell what those will do
        return kept(fit, label, lambda: Apart.of(ensemble_of(fit, times)))

    def cautions(
        self, outlook: Outlook, level: float, since: float | None = None
    ) -> dict[str, str]:
        """Return the sentence of each flag that bears on an outlook, or a change since a time."""
        found = {x: FLAGS[x] for x in outlook.flags} | cautions_of(self.fit, level) | self.notes
        first, last = self.fit.data.times[[0, -1]]
        start = last if since is None else min(max(since, first), last)
        found |= period_cautions(engine_of(self.fit), outlook.history.paths, start, last, level)
        return {name: x for name, x in found.items() if name not in outlook.allows_for}
