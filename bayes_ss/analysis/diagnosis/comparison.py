"""Which model the data favour."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError, EstimationError, check_choice
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.engines.choice import bind, recipe_for
from bayes_ss.engines.likelihood import Contrasts, Likelihood
from bayes_ss.engines.search.surface import LIKELIHOODS
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.spec.model import Model, label, observer
from bayes_ss.spec.observation.naming import law_of
from bayes_ss.spec.registry import ModelSource, as_model
from bayes_ss.spec.simulation import Seed, repeatable
from bayes_ss.spec.terms import Terms

_NO_TREND, _NO_ERROR = {"mu": 0.0}, {"tau2": 0.0}
_VARIANCES = (
    ("equal", "equal"),
    ("unequal", "equal"),
    ("correlated", "equal"),
    ("correlated", "unequal"),
)
_MAIN_MODELS = ("egoe", "egpn", "egss", "ouss")
_COUNT_MODELS = (
    "egoe",
    "egss",
    "gss",
    "ouss",
    "ricker",
    "theta-ricker",
    "beverton-holt",
    "hassell",
)
_SUBMODELS = (
    *(as_model(name, fixed=_NO_TREND) for name in ("egoe", "egpn", "egss")),
    as_model("ouss", fixed=_NO_ERROR),
    as_model("ouss", stationary=False),
    as_model("gss"),
    as_model("gss", fixed=_NO_ERROR),
)


def compare(
    data: Source | list[Fit] | Mapping[str, Fit],
    models: Sequence[ModelSource] | None = None,
    *,
    method: str | None = None,
    observation: str | None = None,
    criterion: str = "aicc",
    seed: Seed = None,
    **terms: Any,
) -> pd.DataFrame:
    """Rank models of one series, or structures of several, best first.

    Parameters
    ----------
    data : Observations, pandas.DataFrame, path, or fits
        A series to fit, or a list or dict of fits to the same data by the same method.
    models : sequence of str or Model, optional
        The default is egoe, egpn, egss and ouss and, unless the method is "bayes", their
        submodels. It includes gss where that differs from ouss. For several series it is ten
        structures of joint, as one population and as a population each. Any may be a PyMC model
        of your own, if it observes the counts or their logarithms as the others do.
    method : {"differences", "ml", "reml", "bayes"}, optional
        The default, "differences", is bounded and concerns the same data under every model.
        It is "ml" where a model has no such likelihood.
    observation : str, optional
        For any but "lognormal", the default models are every process that can have it, or by
        "bayes" egss and ouss.
    criterion : {"aicc", "aic", "bic"}
        What the order and the weights rest on.
    seed : int or numpy.random.Generator, optional
    **terms
        Any of the terms of `Model`, from `growth` to `removed`, added to every model.

    Returns
    -------
    pandas.DataFrame
        `model`, the number of parameters `k`, `loglik`, `aic`, `aicc`, `bic`, `delta`, `weight`
        and `flags`. Bayesian fits are ranked by how well they predict each survey from the ones
        before: `model`, `elpd`, `se`, `delta`, `delta_se`, `weight`, `refits` and `flags`.
        ``attrs["left_out"]`` gives the reason for each default model that is absent, and for
        several series ``attrs["populations"]`` the number that each structure has.

    Raises
    ------
    DataError
        If the likelihoods are not of the same data.

    Examples
    --------
    >>> ss.compare("example:redstart", ["egss", "ouss"])["model"].tolist()
    ['egss', 'ouss']
    """
    check_choice("criterion", criterion, ("aicc", "aic", "bic"))
    for name in terms:
        check_choice("option", name, Terms._fields)
    terms = {name: value for name, value in terms.items() if value is not None}
    left_out: dict[str, str] = {}
    if isinstance(data, Mapping | list | tuple):
        if terms or not (models is None and method is None and observation is None):
            raise DataError("Fits already have their model and method. Give those with data only.")
        fits = dict(data) if isinstance(data, Mapping) else _by_label(data)
    else:
        seed, chosen = repeatable(seed), models
        if chosen is None:
            is_several = isinstance(data, SeriesSet)
            chosen = structures() if is_several else _defaults(method, observation, bool(terms))
        candidates = [as_model(each, observation=observation, **terms) for each in chosen]
        recipes = [recipe_for(model) for model in candidates]
        if recipes and recipes[0].takes_several_series:
            data = bind(candidates[0], data).data
        elif not isinstance(data, Observations):
            data = read(data, covariates=[x for m in candidates for x in m.columns] or None)
        # A user's PyMC model tells its scale only once it is built.
        scales = [
            observer(x).scale for x, y in zip(candidates, recipes, strict=True) if y.container
        ]
        _check_same_scale(set(scales))
        if not all("ml" in recipe.methods for recipe in recipes):
            raise DataError("A comparison needs a likelihood, which an index lacks.")
        method = method or (
            "differences" if all("differences" in x.methods for x in recipes) else "ml"
        )
        if models is None:
            fits, left_out = _default_fits(data, candidates, method, seed)
        else:
            fits = _by_label([fit(data, model, method, seed=seed) for model in candidates])
    _check_comparable(fits)
    if next(iter(fits.values())).method == "bayes":
        from bayes_ss.analysis.diagnosis.prediction import compare_predictions

        table = compare_predictions(fits, seed)
    else:
        table = _information_criteria(fits, criterion)
    table.attrs |= {"method": next(iter(fits.values())).method, "left_out": left_out}
    if engine_of(next(iter(fits.values()))).layout.population_of:
        table.attrs["populations"] = {
            n: len(engine_of(x).layout.units) or 1 for n, x in fits.items()
        }
    return table


def structures(populations: Any = None) -> list[Model]:
    """Return the usual ways in which several series may be related, with any other grouping.

    Unequal drifts are left to the pooled ones. A free line through each short series takes up its
    process noise, and would often split one population.
    """
    found = [as_model("joint", populations="one", error=x) for x in ("equal", "unequal")]
    for grouping in ["each"] + [populations] * (populations not in (None, "each", "one")):
        found += [
            as_model("joint", populations=grouping, drift=drift, noise=noise, error=error)
            for drift in ("equal", "pooled")
            for noise, error in _VARIANCES
        ]
    return found


def _defaults(
    method: str | None, observation: str | None, has_terms: bool
) -> Sequence[str | Model]:
    if observation not in (None, "lognormal"):
        is_linear = has_terms or not law_of(observation)._has_kernels
        return ("egss", "ouss") if method == "bayes" else _COUNT_MODELS[: 4 if is_linear else None]
    return _MAIN_MODELS if method == "bayes" else (*_MAIN_MODELS, *_SUBMODELS)


def _by_label(fits: Sequence[Fit]) -> dict[str, Fit]:
    if not all(isinstance(each, Fit) for each in fits):
        raise DataError("Give compare one series, or a list of fits.")
    labelled = {label(each.model): each for each in fits}
    if len(labelled) < len(fits):
        _check_comparable({f"{label(each.model)} ({i + 1})": each for i, each in enumerate(fits)})
        raise DataError("Two fits are of the same model. To tell them apart, give a dict of fits.")
    return labelled


def _default_fits(
    data: Observations, models: list[Model], method: str, seed: int
) -> tuple[dict[str, Fit], dict[str, str]]:
    check_choice("method for a comparison", method, ("differences", "ml", "reml", "bayes"))
    fits, failures, left_out = {}, [], {}
    for model in models:
        name = label(model)
        try:
            fitted = fit(data, model, method, seed=seed)
        except (DataError, EstimationError) as error:
            failures.append(error)
            left_out[name] = str(error)
            continue
        if method == "ml" and fitted.n < len(data):
            left_out[name] = "Its likelihood leaves out the first count."
        else:
            fits[name] = fitted
    for name, fitted in list(fits.items()):
        model = fitted.model
        if model.name != "gss" or fitted.params["c"] < 0:
            continue
        twin = label(as_model("ouss", None, model.fixed, model.observation, **model.terms.given))
        if twin in fits:
            left_out[name] = f"It is the same fit as {twin}, and would take half of its weight."
            del fits[name]
    if not fits:
        raise failures[0]
    return fits, left_out


def _check_same_scale(scales: Collection[str | None]) -> None:
    if len(scales) > 1 and None in scales:
        raise DataError(
            "Cannot compare these models: one observes neither the counts nor their logarithms, "
            "so their likelihoods are of different data."
        )
    if len(scales) > 1 and "amount" in scales:
        raise DataError(
            "Cannot compare tweedie with another observation, nor any density of the amounts "
            "themselves: its likelihood is of different data. Compare within one kind of "
            "observation. In a model file, observe the logarithms to compare with lognormal."
        )
    if len(scales) > 1:
        raise DataError(
            "Cannot compare a model for counts with a lognormal one: the first gives the "
            "probability of the counts and the second a density of their logarithms, so their "
            "likelihoods are of different data. Compare within one kind of observation."
        )


def _check_comparable(fits: Mapping[str, Fit]) -> None:
    if not fits or not all(isinstance(each, Fit) for each in fits.values()):
        raise DataError("Give compare one series, or a list of fits.")
    if not all(isinstance(engine_of(each).marginal, Likelihood) for each in fits.values()):
        raise DataError("A comparison needs a likelihood, which an index lacks.")
    _check_same_scale({engine_of(each).likelihood.row_scale for each in fits.values()})
    (first_name, first), *others = fits.items()
    if first.method not in (*LIKELIHOODS, "bayes"):
        raise DataError(
            f"A {first.method} fit does not give the exact maximum of the likelihood. Refit by ml."
        )
    for name, other in others:
        reason = None
        if not np.array_equal(_rows(first), _rows(other)):
            reason = "they were fitted to different data"
        elif first.method != other.method:
            reason = f"one is fitted by {first.method} and the other by {other.method}"
        elif first.method != "bayes" and _contrasts(first) != _contrasts(other):
            reason = (
                "REML removes different means from each, or a covariate in other units, so their "
                "likelihoods are of different data"
                if first.method == "reml"
                else "a known start takes the first count out of one, or it observes other values, "
                "so their likelihoods are of different data"
            )
        if reason:
            raise DataError(
                f"Cannot compare {first_name} with {name}: {reason}. Give compare one series, and "
                "it fits every model on one likelihood."
            )


def _rows(fitted: Fit) -> np.ndarray:
    data = fitted.data
    return np.c_[data.time, data.abundance, data.effort, engine_of(fitted).layout.series_index]


def _contrasts(fitted: Fit) -> Contrasts:
    return engine_of(fitted).likelihood.contrasts(fitted.method)


def _information_criteria(fits: Mapping[str, Fit], criterion: str) -> pd.DataFrame:
    rows = []
    for name, each in fits.items():
        contrasts = _contrasts(each)
        k, n = engine_of(each).likelihood.parameter_count - contrasts.removed, contrasts.size
        aic = 2 * k - 2 * each.loglik
        aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.inf
        rows.append((name, k, each.loglik, aic, aicc, aic + k * (math.log(n) - 2), each.flags))
    table = pd.DataFrame(rows, columns=["model", "k", "loglik", "aic", "aicc", "bic", "flags"])
    table = table.sort_values(criterion, kind="stable", ignore_index=True)
    if not np.isfinite(table[criterion][0]):
        raise EstimationError(
            "AICc is undefined for so few points.", Remedy("", {"criterion": "aic"})
        )
    table.insert(6, "delta", table[criterion] - table[criterion][0])
    table.insert(7, "weight", scipy.special.softmax(-table["delta"].to_numpy() / 2))
    table.attrs["criterion"] = criterion
    return table
