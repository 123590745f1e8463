"""The model of a question that names none."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayes_ss._errors import DataError, check_choice
from bayes_ss.analysis.diagnosis.checks import is_flagged
from bayes_ss.analysis.trend.structure import joint_fit
from bayes_ss.data.observations import Observations, is_fractional
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.engines.choice import bind
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.maximum import fit_maximum
from bayes_ss.inference.result import Answer, Fit, engine_of
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation.naming import name_of
from bayes_ss.spec.registry import as_model
from bayes_ss.spec.terms import Terms, checked_terms

_FEWEST_TIMES = 3
SMALL_COUNT = 15  # chance alone moves a count of this by a quarter, and smaller ones by more
_NO_TERMS = Terms()
_SEASONAL = (
    "The counts rise and fall with the time of year. That is allowed for, so these figures concern "
    "the level without its season."
)


def needs_counts(data: Observations) -> bool:
    """Tell whether the logarithms do not exist, or are of whole counts that never vary."""
    is_constant = np.ptp(data.abundance / data.effort) == 0
    return not data.abundance.all() or (is_constant and not is_fractional(data.abundance).any())


def are_small_counts(data: Observations) -> bool:
    """Tell whether one series is of whole counts that are too small for their logarithms."""
    is_plain = not isinstance(data, SeriesSet) and data.se_log is None
    is_whole = not is_fractional(data.abundance).any()
    return is_plain and is_whole and bool(np.quantile(data.abundance, 0.25) < SMALL_COUNT)


def default_observation(data: Observations) -> str:
    """Choose how an answer that averages over the variances takes the data to be observed.

    Negative binomial counts include Poisson ones, so averaging over the dispersion allows for both.
    """
    return "negbin" if are_small_counts(data) else needed_observation(data)


def needed_observation(data: Observations) -> str:
    """Choose the same for a model that is named, which stays lognormal wherever it can."""
    if not needs_counts(data):
        return "lognormal"
    return "tweedie" if is_fractional(data.abundance).any() else "negbin"


def check_term_names(options: Iterable[str]) -> None:
    """Refuse an option that is none of the terms that answers take."""
    for name in options:
        check_choice("option", name, ("growth", "detection", "season"))


def terms_of(options: Mapping[str, Any]) -> Terms:
    """Check the terms that a question was given."""
    check_term_names(options)
    return checked_terms(
        options.get("growth"), options.get("detection"), options.get("season"), None
    )


def estimated_observation(data: Observations) -> str:
    """Choose the same for point estimates: Poisson counts, unless AIC clearly prefers otherwise."""
    if (default := needed_observation(data)) != "negbin":
        return default
    poisson = fit(data, "egss", observation="poisson")
    try:
        wider = fit(data, "egss", observation="negbin")
    except DataError:  # too few points for one more parameter
        return "poisson"
    return "negbin" if wider.loglik - poisson.loglik > 2 else "poisson"


def answering_fit(
    source: Source | Fit | Answer,
    observation: str | None,
    terms: Terms = _NO_TERMS,
    populations: Any = None,
) -> tuple[Fit, dict[str, str]]:
    """Return the fit that was given, or else that of egss, with a sentence on any seasons."""
    source = source.fit if isinstance(source, Answer) else source
    if isinstance(source, Fit):
        if observation is not None and name_of(observation) != engine_of(source).observation:
            raise DataError("A fit has its own observation model. Give its data instead.")
        if populations is not None:
            raise DataError("A fit has its own populations. Give its data instead.")
        if terms.given:
            raise DataError("A fit has its own terms. Give its data instead.")
        return source, {}
    covariates = [*terms.growth, *terms.detection]
    data = (
        source if isinstance(source, Observations) else read(source, covariates=covariates or None)
    )
    plain = trend_fit(data, observation, terms, populations)
    if not terms.season and is_flagged(plain, "seasonal"):
        for harmonics in (2, 1):
            with contextlib.suppress(DataError):  # too few times of the year for that many
                seasonal = trend_fit(
                    data, observation, terms._replace(season=harmonics), populations
                )
                return seasonal, {"seasonal": _SEASONAL}
    return plain, {}


def trend_fit(
    data: Observations,
    observation: str | None = None,
    terms: Terms = _NO_TERMS,
    populations: Any = None,
) -> Fit:
    """Fit egss, even to so few counts that only an average over its variances means anything.

    Several series are fitted by joint, by default as a population each.
    """
    if data.times.size < _FEWEST_TIMES:
        raise DataError(
            f"Too few points: a change cannot be told from error with surveys at fewer than "
            f"{_FEWEST_TIMES} times, and there are {data.times.size}."
        )
    if not data.abundance.any():
        raise DataError("Every count is zero, so there is no abundance whose change could be told.")
    observation = observation or default_observation(data)
    if isinstance(data, SeriesSet):
        given = {} if populations is None else {"populations": populations}
        return joint_fit(data, observation, terms.given | given)
    if populations is not None:
        raise DataError("populations concerns several series. Read the data with series=.")
    engine = bind(as_model("egss", observation=observation, **terms.given), data)
    is_constant = np.ptp(data.abundance / data.effort) == 0 and not engine.binding.law.counts
    is_few = len(data) <= len(engine.model.free) or data.times.size == _FEWEST_TIMES
    if is_constant or terms.given or not is_few:
        engine.prepare(engine.methods[0])
    return fit_maximum(engine, engine.methods[0])


def regulated_like(model: Model) -> Model:
    """Return ouss, with the observation, any lack of error and the terms of another model."""
    is_exact = model.observation == "lognormal" and "tau2" not in model.parameters
    exact = {"tau2": 0.0} if is_exact else {}
    return as_model("ouss", observation=model.observation, fixed=exact, **model.terms.given)
