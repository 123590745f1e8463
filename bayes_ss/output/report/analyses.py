"""Everything that a report shows, computed once."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from bayes_ss._advice import option
from bayes_ss._errors import DataError, EstimationError
from bayes_ss._progress import progress
from bayes_ss.analysis.diagnosis.community import Interactions, interactions
from bayes_ss.analysis.diagnosis.comparison import compare
from bayes_ss.analysis.diagnosis.density_dependence import (
    DensityTest,
    density_test_of,
)
from bayes_ss.analysis.diagnosis.identifiability import Diagnosis, diagnosis_of
from bayes_ss.analysis.outlook.basis import Basis
from bayes_ss.analysis.outlook.extinction import Risk, default_thresholds, risk_from, round_horizon
from bayes_ss.analysis.outlook.forecasting import forecast_from
from bayes_ss.analysis.outlook.retrospect import Retrospective, retrospective
from bayes_ss.analysis.trend.defaults import answering_fit
from bayes_ss.analysis.trend.indices import index
from bayes_ss.analysis.trend.trends import Trend, trend, trend_from
from bayes_ss.analysis.uncertainty.estimators import estimates_of
from bayes_ss.data.observations import Observations
from bayes_ss.data.times.labels import Time
from bayes_ss.engines.choice import bind, recipe_for
from bayes_ss.engines.costs import MANY_REFITS, SIMULATED_LIKELIHOOD
from bayes_ss.engines.search.surface import LIKELIHOODS
from bayes_ss.inference.fitting import fit, refit
from bayes_ss.inference.result import Fit, draws_of, engine_of, priors_of
from bayes_ss.spec.model import Model
from bayes_ss.spec.registry import as_model

_Result = TypeVar("_Result")
_STAGES = 5
DEFAULT_SEED = 1  # so that the same file gives the same page


@dataclass(frozen=True)
class Request:
    """What the user asked for. None stands for the default."""

    threshold: float | None
    horizon: float | None
    generation_length: float | None
    level: float
    resamples: int
    seed: int
    start: Time | None = None
    end: Time | None = None
    assessment_year: Time | None = None
    names_model: bool = False


class Outlook(NamedTuple):
    """A forecast and a risk from one basis."""

    forecast: pd.DataFrame
    risk: Risk


@dataclass
class Analyses:
    """The results. One that does not exist is None, with its reason in `missing`."""

    data: Observations
    request: Request
    trend: Trend
    fits: dict[str, Fit] = field(default_factory=dict)  # of the main model, by method
    test: DensityTest | None = None
    ranking: pd.DataFrame | None = None
    estimates: pd.DataFrame | None = None
    diagnosis: Diagnosis | None = None
    interactions: Interactions | None = None
    retrospective: Retrospective | None = None
    outlooks: list[Outlook] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)

    @property
    def main(self) -> Fit:
        """The fit of the main model by its default method, or else that of the trend."""
        return next(iter(self.fits.values()), self.trend.fit)

    def attempt(self, what: str, work: Callable[[], _Result]) -> _Result | None:
        """Return a result, or note why there is none."""
        try:
            return work()
        except (DataError, EstimationError) as error:
            self.missing[what] = str(error)
            return None


def analyse(
    data: Observations, model: Model, observation: str | None, given: Fit | None, request: Request
) -> Analyses:
    """Run each analysis. Only data that give no trend at all are an error."""
    with progress("Making the report", _STAGES) as advance:
        if recipe_for(model).takes_one_series:
            egss, notes = answering_fit(data, observation, model.terms.for_any_model)
            found = Analyses(
                data,
                request,
                trend_from(egss, notes, request.start, request.end, request.level, None),
            )
            if notes and given is None:
                with contextlib.suppress(DataError):  # only a linear model takes a season
                    model = as_model(model, season=egss.model.terms.season)
            _look_for_regulation(found, model)
            advance(1)
            _fit_each_way(found, model, given)
        else:  # nothing else describes the same data, and one fit may take minutes
            own = given or fit(data, model, seed=request.seed)
            is_index = engine_of(own).scheme is not None and own.method != "bayes"
            told = (index if is_index else trend)(
                own, start=request.start, end=request.end, level=request.level
            )
            found = Analyses(data, request, told, {own.method: own})
            if engine_of(own).layout.population_of:
                _relate_series(found)
            advance(1)
        advance(2)
        _diagnose(found)
        advance(1)
        _look_ahead(found, recipe_for(model).takes_one_series)
        advance(1)
    return found


def _look_for_regulation(found: Analyses, model: Model) -> None:
    data, request, observation = found.data, found.request, model.observation
    if engine_of(found.trend.fit).costs.refit_seconds >= SIMULATED_LIKELIHOOD:
        found.missing["test here"] = (
            f"It would take hours. Run the test by itself, with a small {option('resamples')}."
        )
    else:
        settings = (
            request.resamples,
            request.seed,
            "differences",
            observation,
            model.terms.for_any_model,
        )
        found.test = found.attempt("test", lambda: density_test_of(data, *settings))
    rivals = None
    if observation != "lognormal" or model.terms.given:  # each of their fits is slow
        rivals = [
            as_model(x, observation=observation, **model.terms.for_any_model.given)
            for x in ("egss", "ouss")
        ]
    found.ranking = found.attempt("comparison", lambda: compare(data, rivals))


def _relate_series(found: Analyses) -> None:
    own, request = found.main, found.request
    if engine_of(own).binding.interactions:
        found.interactions = interactions(own, level=request.level)
    elif not engine_of(own).samples_states:
        terms = own.model.terms.given
        found.ranking = found.attempt("comparison", lambda: compare(found.data, **terms))
    if own.method in LIKELIHOODS:  # a sampled fit would be made five times more
        options: dict[str, Any] = {
            "generation_length": request.generation_length,
            "level": request.level,
        }
        found.retrospective = found.attempt("retrospective", lambda: retrospective(own, **options))


def _fit_each_way(found: Analyses, model: Model, given: Fit | None) -> None:
    # Cloning a latent form compiles it again for each number of clones, which takes minutes.
    if (engine := found.attempt("fit", partial(bind, model, found.data))) is None:
        return
    methods: list[str] = [x for x in ("reml", "ml") if x in engine.methods]
    if engine.samples_states:  # its likelihood takes long, so it is shown only if it was asked for
        methods = [x for x in methods if given is not None and given.method == x]
    if engine.costs.affords(MANY_REFITS):
        methods.append("clone")
    seed = found.request.seed

    def fitted(method: str) -> Fit:
        if given is None:
            return fit(found.data, model, method, seed=seed)
        return given if given.method == method else refit(given, method, seed=seed)

    for method in (*methods, "bayes"):
        if each := found.attempt(f"{method} fit", partial(fitted, method)):
            found.fits[method] = each
    if found.fits:
        found.estimates = estimates_of(found.fits, list(found.fits), found.request.level)


def _diagnose(found: Analyses) -> None:
    if "bayes" in found.fits and found.main.method != "bayes":
        clone, bayes, seed = found.fits.get("clone"), found.fits["bayes"], found.request.seed
        found.diagnosis = found.attempt(
            "diagnosis",
            lambda: diagnosis_of(found.main, clone, draws_of(bayes), seed, priors_of(bayes)),
        )


def _look_ahead(found: Analyses, can_average: bool) -> None:
    request, times = found.request, found.data.times
    horizon = request.horizon or round_horizon(engine_of(found.main), np.ptp(times) / 2)
    threshold = request.threshold or default_thresholds(found.trend.fit)[-1]
    level, seed, generation = request.level, request.seed, request.generation_length

    def outlook(basis: Basis) -> Outlook:
        return Outlook(
            forecast_from(basis, times[-1] + horizon, None, level, seed),
            risk_from(
                basis, threshold, horizon, generation, None, level, seed, request.assessment_year
            ),
        )

    bases = {"forecast": Basis(found.trend.fit, True, {})} if can_average else {}
    if found.fits and (request.names_model or not can_average):
        own = Basis(
            found.fits.get("bayes", found.main),
            not request.names_model and bool(engine_of(found.main).layout.population_of),
            {},
        )
        bases[f"forecast under {own.fit.model.name}"] = own
    made = (found.attempt(what, partial(outlook, basis)) for what, basis in bases.items())
    found.outlooks += filter(None, made)
