"""What a forecast or a risk rests on: one fit, or the average over models."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_ss.analysis.diagnosis.checks import cautions_of
from bayes_ss.analysis.outlook.averaging import Average, Calibration, average_of
from bayes_ss.analysis.trend.defaults import answering_fit
from bayes_ss.data.reading import Source
from bayes_ss.engines.choice import bind
from bayes_ss.inference.ensemble import Ensemble, ensemble_of, weighed_ensemble
from bayes_ss.inference.flags import FLAGS
from bayes_ss.inference.result import Answer, Fit, engine_of, kept
from bayes_ss.spec.registry import as_model
from bayes_ss.spec.terms import Terms

Outlook = Ensemble | Average


class Basis(NamedTuple):
    """A fit, and whether it only stands for the data of an average over models."""

    fit: Fit
    is_averaged: bool
    notes: dict[str, str]

    @classmethod
    def of(
        cls, source: Source | Fit | Answer, observation: str | None, terms: Terms | None = None
    ) -> "Basis":
        """Take a fit as it is, and data as a call for the average."""
        fit, notes = answering_fit(source, observation, terms or Terms())
        return cls(fit, not isinstance(source, Fit | Answer), notes)

    def outlook(self, times: ArrayLike = ()) -> Outlook:
        """Draw the paths, through any times besides the schedule."""
        if not self.is_averaged:
            return ensemble_of(self.fit, times)
        if engine_of(self.fit).series_names:
            return _with_shared_years(self.fit, times)
        average = kept(
            self.fit, f"average at {np.ravel(times).tolist()}", lambda: average_of(self.fit, times)
        )
        return average.calibrated(Calibration())

    def cautions(self, outlook: Outlook, level: float) -> dict[str, str]:
        """Return the sentence of each flag that bears on an outlook."""
        found = {x: FLAGS[x] for x in outlook.flags} | cautions_of(self.fit, level) | self.notes
        return {
            name: x
            for name, x in found.items()
            if not (self.is_averaged and name == "shared_years")
        }


def _with_shared_years(fit: Fit, times: ArrayLike) -> Ensemble:
    """Join the past that `trend` tells to a future whose noise the populations may share."""
    own, model = ensemble_of(fit, times), as_model(fit.model, noise="correlated")
    if model == fit.model:
        return own
    engine, paths, flags = kept(
        fit, "shared years", lambda: weighed_ensemble(bind(model, fit.data))
    )
    paths = replace(paths.resized(len(own.paths)), times=own.paths.times, states=own.paths.states)
    return Ensemble(engine, paths, list(dict.fromkeys([*own.flags, *flags])))


def weights_of(outlook: Outlook) -> dict[str, float] | None:
    """Return the weight of each model of an average."""
    return outlook.weights if isinstance(outlook, Average) else None


def history_of(outlook: Outlook) -> Ensemble:
    """Return the paths that tell the past, which for an average are those that `trend` uses."""
    return outlook.parts["egss"] if isinstance(outlook, Average) else outlook
