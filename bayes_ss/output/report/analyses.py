"""Everything that a report shows, computed once."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import pandas as pd

from bayes_ss._errors import DataError, EstimationError
from bayes_ss._progress import progress
from bayes_ss.analysis.diagnosis.comparison import compare
from bayes_ss.analysis.diagnosis.density_dependence import DensityTest, density_test
from bayes_ss.analysis.diagnosis.identifiability import Diagnosis, diagnosis_of
from bayes_ss.analysis.outlook.extinction import Risk, risk
from bayes_ss.analysis.outlook.forecasting import forecast
from bayes_ss.analysis.trend.states import states
from bayes_ss.analysis.trend.trends import Estimate, Trend, trend
from bayes_ss.analysis.uncertainty.confidence import intervals
from bayes_ss.analysis.uncertainty.estimators import estimates_of
from bayes_ss.data.observations import Observations
from bayes_ss.engines.choice import engine_class
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Fit, draws_of, engine_of, priors_of
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.registry import as_model

_Result = TypeVar("_Result")
_STAGES = 5


@dataclass(frozen=True)
class Request:
    """What the user asked for. None stands for the default."""

    threshold: float | None
    horizon: float | None
    generation_length: float | None
    level: float
    resamples: int
    seed: int


@dataclass
class Analyses:
    """The results. One that does not exist is None, with its reason in `missing`."""

    data: Observations
    request: Request
    unregulated: Fit
    rate: Estimate
    trend: Trend | None
    fits: dict[str, Fit] = field(default_factory=dict)  # of the main model, by method
    test: DensityTest | None = None
    ranking: pd.DataFrame | None = None
    estimates: pd.DataFrame | None = None
    diagnosis: Diagnosis | None = None
    outlooks: list[tuple[Fit, pd.DataFrame, Risk]] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)

    @property
    def main(self) -> Fit:
        """The fit of the main model by its default method, or else that of the trend."""
        return next(iter(self.fits.values()), self.unregulated)

    def attempt(self, what: str, work: Callable[[], _Result]) -> _Result | None:
        """Return a result, or note why there is none."""
        try:
            return work()
        except (DataError, EstimationError) as error:
            self.missing[what] = str(error)
            return None


def count_model(data: Observations) -> str:
    """Choose Poisson counts unless AIC clearly prefers the negative binomial."""
    poisson = fit(data, "egss", observation="poisson")
    try:
        wider = fit(data, "egss", observation="negbin")
    except DataError:  # too few points for one more parameter
        return "poisson"
    return "negbin" if wider.loglik - poisson.loglik > 2 else "poisson"


def analyse(data: Observations, model: Model, given: Fit | None, request: Request) -> Analyses:
    """Run each analysis. Only data that give no trend at all are an error."""
    level, seed = request.level, request.seed
    with progress("Making the report", _STAGES) as advance:
        if observer(model).counts:
            unregulated = fit(data, "egss", observation=model.observation)
            row = intervals(unregulated, level=level).loc["mu", list(Estimate._fields)]
            found = Analyses(data, request, unregulated, Estimate(*row), None)
            rivals = [as_model(name, observation=model.observation) for name in ("egss", "ouss")]
            found.ranking = found.attempt("comparison", lambda: compare(data, rivals))
        else:
            line = trend(data, level=level)
            rate = Estimate(line.estimate, line.lower, line.upper)
            found = Analyses(data, request, line.fit, rate, line)
            found.test = found.attempt("test", lambda: density_test(data, request.resamples, seed))
            found.ranking = found.attempt("comparison", lambda: compare(data))
        advance(1)
        _fit_each_way(found, model, given)
        advance(2)
        if "bayes" in found.fits and found.main.method != "bayes":
            fits, bayes = found.fits, found.fits["bayes"]
            found.diagnosis = found.attempt(
                "diagnosis",
                lambda: diagnosis_of(
                    found.main, fits.get("clone"), draws_of(bayes), seed, priors_of(bayes)
                ),
            )
        advance(1)
        _look_ahead(found)
        advance(1)
    return found


def _fit_each_way(found: Analyses, model: Model, given: Fit | None) -> None:
    # Cloning a latent form compiles it again for each number of clones, which takes minutes.
    methods = ("reml", "ml", "clone", "bayes") if engine_class(model).is_quick else ("ml", "bayes")
    for method in methods:
        try:
            if given is not None and given.method == method:
                found.fits[method] = given
            else:
                found.fits[method] = fit(found.data, model, method, seed=found.request.seed)
        except (DataError, EstimationError) as error:
            found.missing[f"{method} fit"] = str(error)
    if found.fits:
        found.estimates = estimates_of(found.fits, list(found.fits), found.request.level)


def _look_ahead(found: Analyses) -> None:
    request, times, step = found.request, found.data.times, engine_of(found.main).step
    horizon = request.horizon or step * max(round((times[-1] - times[0]) / 2 / step), 1)
    present = states(found.unregulated, times=times[-1:])["estimate"].iloc[0]
    threshold = request.threshold or float(f"{0.2 * present:.2g}")
    level, seed, generation = request.level, request.seed, request.generation_length

    def outlook(each: Fit) -> None:
        ahead = forecast(each, times[-1] + horizon, level=level, seed=seed)
        chance = risk(
            each, threshold, horizon, generation_length=generation, level=level, seed=seed
        )
        found.outlooks.append((each, ahead, chance))

    regulated = found.fits.get("bayes", found.main)
    for each in {each.model: each for each in (found.unregulated, regulated)}.values():
        found.attempt(f"forecast under {each.model.name}", partial(outlook, each))
