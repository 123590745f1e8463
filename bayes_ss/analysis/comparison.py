"""Which model the data favour."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import scipy

from bayes_ss._errors import DataError, EstimationError, check_choice
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading import Source, read
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.likelihood import LIKELIHOODS
from bayes_ss.inference.result import Fit
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.gompertz import GSS, OUSS
from bayes_ss.spec.growth import EGOE, EGPN, EGSS
from bayes_ss.spec.model import Model, label
from bayes_ss.spec.registry import MODELS, as_model, built_in
from bayes_ss.spec.simulation import Seed, repeatable
from bayes_ss.spec.spatial import Spatial

_NEEDED = "the exact likelihood that a comparison needs"
_NO_TREND, _NO_ERROR = {"mu": 0.0}, {"tau2": 0.0}
_MAIN_MODELS = (EGOE(), EGPN(), EGSS(), OUSS())
_SUBMODELS = (
    EGOE(fixed=_NO_TREND),
    EGPN(fixed=_NO_TREND),
    EGSS(fixed=_NO_TREND),
    OUSS(fixed=_NO_ERROR),
    OUSS(stationary=False),
    GSS(),
    GSS(fixed=_NO_ERROR),
)


def compare(
    data: Source | list[Fit] | Mapping[str, Fit],
    models: Sequence[str | Model] | None = None,
    *,
    method: str | None = None,
    observation: str | None = None,
    criterion: str = "aicc",
    seed: Seed = None,
) -> pd.DataFrame:
    """Rank models of one series, best first.

    Parameters
    ----------
    data : Observations, pandas.DataFrame, path, or fits
        A series to fit, or a list or dict of fits to the same data by the same method.
    models : sequence of str or Model, optional
        The default is egoe, egpn, egss and ouss and, unless the method is "bayes", their
        submodels. It includes gss where that differs from ouss.
    method : {"differences", "ml", "reml", "bayes"}, optional
        The default, "differences", is bounded and concerns the same data under every model.
        It is "ml" where a model is not Gaussian.
    observation : {"lognormal", "poisson", "negbin"}, optional
        For counts, the default models are every process with that observation.
    criterion : {"aicc", "aic", "bic"}
        What the order and the weights rest on.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        `model`, the number of parameters `k`, `loglik`, `aic`, `aicc`, `bic`, `delta`, `weight`
        and `flags`. Bayesian fits are ranked by how well they predict each survey from the ones
        before: `model`, `elpd`, `se`, `delta`, `delta_se`, `weight`, `refits` and `flags`.
        ``attrs["left_out"]`` gives the reason for each default model that is absent.

    Raises
    ------
    DataError
        If the likelihoods are not of the same data.
    """
    check_choice("criterion", criterion, ("aicc", "aic", "bic"))
    left_out: dict[str, str] = {}
    if isinstance(data, Mapping | list | tuple):
        if not (models is None and method is None and observation is None):
            raise DataError("Fits already have their model and method. Give those with data only.")
        fits = dict(data) if isinstance(data, Mapping) else _by_label(data)
    else:
        seed, data, chosen = (
            repeatable(seed),
            read(data),
            list(_MAIN_MODELS + _SUBMODELS if models is None else models),
        )
        if models is None and observation not in (None, "lognormal"):
            chosen = [
                name
                for name, kind in MODELS.items()
                if not (kind._starts_at_first_count or kind._is_spatial)
            ]
        elif models is None and method == "bayes":
            chosen = list(_MAIN_MODELS)
        candidates = [built_in(as_model(each, observation=observation), _NEEDED) for each in chosen]
        _check_same_scale(candidates)
        method = method or ("differences" if all(m._is_gaussian for m in candidates) else "ml")
        if models is None:
            fits, left_out = _default_fits(data, candidates, method, seed)
        else:
            fits = _by_label([fit(data, model, method, seed=seed) for model in candidates])
    _check_comparable(fits)
    if next(iter(fits.values())).method == "bayes":
        from bayes_ss.analysis.prediction import compare_predictions

        table = compare_predictions(fits, seed)
    else:
        table = _information_criteria(fits, criterion)
    table.attrs |= {"method": next(iter(fits.values())).method, "left_out": left_out}
    return table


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
        if method == "ml" and model._known_start:
            left_out[name] = "Its likelihood leaves out the first count."
            continue
        try:
            fitted = fit(data, model, method, seed=seed)
        except (DataError, EstimationError) as error:
            failures.append(error)
            left_out[name] = str(error)
            continue
        fits[name] = fitted
    for name, fitted in list(fits.items()):
        twin = name.replace("gss", "ouss")
        if isinstance(fitted.model, GSS) and twin in fits and fitted.params["c"] >= 0:
            left_out[name] = f"It is the same fit as {twin}, and would take half of its weight."
            del fits[name]
    if not fits:
        raise failures[0]
    return fits, left_out


def _check_same_scale(models: list[Model]) -> None:
    if len({model._observer.counts for model in models}) > 1:
        raise DataError(
            "Cannot compare a model for counts with a lognormal one: the first gives the "
            "probability of the counts and the second a density of their logarithms, so their "
            "likelihoods are of different data. Compare within one kind of observation."
        )


def _check_comparable(fits: Mapping[str, Fit]) -> None:
    if not fits or not all(isinstance(each, Fit) for each in fits.values()):
        raise DataError("Give compare one series, or a list of fits.")
    models = [built_in(each.model, _NEEDED) for each in fits.values()]
    _check_same_scale(models)
    (first_name, first), *others = fits.items()
    if first.method not in (*LIKELIHOODS, "bayes"):
        raise DataError(
            f"A {first.method} fit does not give the exact maximum of the likelihood. Refit by ml."
        )
    if first.method == "bayes" and not all(model._is_gaussian for model in models):
        raise DataError("A predictive comparison needs Gaussian models. Compare these by ml.")
    for name, other in others:
        reason = None
        if not np.array_equal(_rows(first), _rows(other)):
            reason = "they were fitted to different data"
        elif first.method != other.method:
            reason = f"one is fitted by {first.method} and the other by {other.method}"
        elif first.method != "bayes" and _contrasts(first) != _contrasts(other):
            reason = (
                "REML removes different means from each, so their likelihoods are of different data"
                if first.method == "reml"
                else "a known start takes the first count out of one, so their likelihoods are of "
                "different data"
            )
        if reason:
            raise DataError(
                f"Cannot compare {first_name} with {name}: {reason}. Give compare one series, and "
                "it fits every model on one likelihood."
            )


def _rows(fitted: Fit) -> list[Floats]:
    return [fitted.data.time, fitted.data.abundance, fitted.data.effort]


def _contrasts(fitted: Fit) -> object:
    """Identify what a likelihood is the density of."""
    model = fitted.model
    means = tuple(name for name in model.free if model._quantities[name].in_mean)
    if fitted.method != "reml":
        return _size(fitted)
    has_strata = isinstance(model, Spatial) and len(model._layout.strata) > 1
    if model._has_stationary_law and (has_strata or not model.stationary) and means:
        return object()  # its contrasts move with its estimate of the memory
    level_only = len(means) == 1 and (model.stationary or means == ("x0",))
    return fitted.n, "level" if level_only else means


def _removed(fitted: Fit) -> int:
    """Count the means that a likelihood removes, each of which takes one observation with it."""
    model = fitted.model
    if fitted.method == "ml" or (fitted.method == "differences" and model._known_start):
        return 0
    return sum(model._quantities[n].in_mean for n in model.free) if fitted.method == "reml" else 1


def _size(fitted: Fit) -> int:
    first_spread = fitted._series.count[0] - 1 if fitted.method == "reml2010" else 0
    return fitted.n - _removed(fitted) - first_spread


def _information_criteria(fits: Mapping[str, Fit], criterion: str) -> pd.DataFrame:
    rows = []
    for name, each in fits.items():
        k, n = len(each.model.free) - _removed(each), _size(each)
        aic = 2 * k - 2 * each.loglik
        aicc = aic + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.inf
        rows.append((name, k, each.loglik, aic, aicc, aic + k * (math.log(n) - 2), each.flags))
    table = pd.DataFrame(rows, columns=["model", "k", "loglik", "aic", "aicc", "bic", "flags"])
    table = table.sort_values(criterion, kind="stable", ignore_index=True)
    if not np.isfinite(table[criterion][0]):
        raise EstimationError("AICc is undefined for so few points. Use the criterion 'aic'.")
    table.insert(6, "delta", table[criterion] - table[criterion][0])
    table.insert(7, "weight", scipy.special.softmax(-table["delta"].to_numpy() / 2))
    table.attrs["criterion"] = criterion
    return table
