"""An interval for every parameter and derived quantity of any fit."""

import math

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError, check_choice, check_level
from bayes_ss.analysis.trend.realised import estimate_of
from bayes_ss.analysis.uncertainty.bootstrapping import RESAMPLES, bootstrap
from bayes_ss.analysis.uncertainty.profiles import Profiler, cutoff, has_profile
from bayes_ss.engines.search.surface import LIKELIHOODS
from bayes_ss.inference.ensemble import needs_nuts, plausible
from bayes_ss.inference.maximum import fit_maximum
from bayes_ss.inference.result import Cloning, Fit, draws_of, engine_of, fit_of, kept
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.parameters import REAL
from bayes_ss.spec.simulation import Seed

_Limits = dict[str, tuple[float, float, str]]


def intervals(
    fit: Fit,
    method: str | None = None,
    *,
    level: float = 0.95,
    resamples: int = RESAMPLES,
    seed: Seed = None,
) -> pd.DataFrame:
    """Compute an interval for each parameter and derived quantity.

    Parameters
    ----------
    fit : Fit
    method : {"profile", "wald", "bootstrap", "posterior"}, optional
        The default for ML and REML is profile intervals, with the interval of `trend` for a
        trend; beyond the five plain Gaussian models and sites, they are widened over the plausible
        values. For a Bayesian fit it is equal-tailed posterior intervals. For an unbounded
        likelihood, and for MAP without priors of your own, it is those of the plausible values.
        Otherwise it is Wald's.
    level : float
    resamples, seed : optional
        As for `bootstrap`.

    Returns
    -------
    pandas.DataFrame
        A row for each quantity: `estimate`, `se`, `lower`, `upper`, the `method` that gave the
        interval, and `open`, which is "lower", "upper" or "both" where the data set no limit on
        a side, or none that the search could reach. Such a limit is the
        edge of the quantity's range, and may be infinite.

    Examples
    --------
    >>> table = ss.intervals(ss.fit("example:redstart", "egss"))
    >>> table.loc["mu", ["lower", "upper"]].astype(float).round(2).tolist()
    [-0.23, 0.17]
    """
    fit = fit_of(fit)
    check_level(level)
    check_interval(fit.method, method)
    if method == "bootstrap":
        return _table(fit, method, level, resamples, seed)
    # A report asks for them several times, and a profile on a grid is slow.
    return kept(fit, f"{method} intervals at {level}", lambda: _table(fit, method, level)).copy()


def _table(
    fit: Fit, method: str | None, level: float, resamples: int = RESAMPLES, seed: Seed = None
) -> pd.DataFrame:
    quantities, errors, monotone = (
        fit.model.quantities,
        dict(fit.se),
        engine_of(fit).binding.monotone,
    )
    notes: dict[str, object] = {}
    limits = {name: _wald(fit, name, level) for name in quantities}
    if method == "bootstrap":
        result = bootstrap(fit, resamples, seed, level=level)
        limits = {name: (row.lower, row.upper, method) for name, row in result.intervals.iterrows()}
        errors |= result.intervals["se"].drop(list(fit.model.fixed)).to_dict()
        notes = {"resamples": resamples, "failed": result.failed, "seed": result.seed}
    elif fit.method == "bayes":
        limits = _posterior(fit, level)
    elif method is None and _is_averaged(fit):
        limits |= _widened(fit, limits, level)
        if "unbounded_likelihood" in fit.flags and "tau2" in fit.model.free:
            limits["tau2"] = 0.0, *limits["tau2"][1:]  # the spike is there, so it is not ruled out
    elif fit.cloning is not None:
        limits |= _off_peak(fit, fit.cloning, level)
    elif method == "profile" or (method is None and is_profiled(fit)):
        loglik, profiler = fit.loglik, Profiler(fit)
        notes = {"likelihood": profiler.surface.kind}
        calibrated = _calibrated(fit, level) if method is None else {}
        for name in quantities:
            if name in calibrated:
                limits[name] = calibrated[name]
            elif profiler.can_profile(name) and name not in monotone:
                limits[name] = (*profiler.interval(name, level), "profile")
        if method is None and engine_of(fit).likelihood.has_narrow_profiles:
            limits |= _widened(fit, limits, level)
        if fit.loglik != loglik:  # a profile has moved the fit
            return _table(fit, method, level)
    for name, (source, function) in monotone.items():
        with np.errstate(all="ignore"):
            lower, upper = function(np.array(limits[source][:2]))
        limits[name] = lower, upper, limits[source][2]
    limits |= dict.fromkeys(fit.model.fixed, (math.nan, math.nan, "fixed"))

    rows = {
        name: (
            (fit.derived | fit.params)[name],
            errors[name],
            *limits[name],
            _open_side(fit, name, limits),
        )
        for name in quantities
    }
    columns = ["estimate", "se", "lower", "upper", "method", "open"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    table.attrs = {"level": level, **notes}
    return table


def _is_averaged(fit: Fit) -> bool:
    """Tell whether the plausible values alone give the default intervals, for want of a profile."""
    if fit.method == "map":
        return engine_of(fit).can_refit and not needs_nuts(fit)
    return fit.method in LIKELIHOODS and _has_quick_profiles(fit) and not has_profile(fit)


def is_profiled(fit: Fit) -> bool:
    """Tell whether the default intervals of a fit are from its profiles."""
    return fit.method in LIKELIHOODS and _has_quick_profiles(fit) and has_profile(fit)


def _has_quick_profiles(fit: Fit) -> bool:
    return engine_of(fit).can_refit and engine_of(fit).likelihood.has_quick_profiles


def check_interval(estimator: str, method: str | None) -> None:
    """Refuse a kind of interval that fits by an estimator do not have."""
    allowed = ["posterior"] if estimator == "bayes" else ["wald"]
    if estimator in LIKELIHOODS:
        allowed = ["profile", "wald", "bootstrap"]
    if method is not None:
        check_choice("kind of interval", method, ["profile", "wald", "bootstrap", "posterior"])
        if method not in allowed:
            raise DataError(f"A {estimator} fit has no {method} interval. Use {allowed[0]}.")


def _wald(fit: Fit, name: str, level: float) -> tuple[float, float, str]:
    """Build the interval on a log or logit scale, so that it stays inside the range."""
    estimate, domain = (
        np.float64((fit.derived | fit.params)[name]),
        fit.model.quantities[name].domain,
    )
    reach = math.sqrt(2 * cutoff(level)) * fit.se[name] * np.array([-1, 1])
    with np.errstate(all="ignore"):
        if domain == REAL:
            lower, upper = estimate + reach
        elif domain.high == math.inf:
            lower, upper = domain.low + (estimate - domain.low) * np.exp(
                reach / (estimate - domain.low)
            )
        elif domain.low == -math.inf:
            lower, upper = domain.high - (domain.high - estimate) * np.exp(
                reach / (estimate - domain.high)
            )
        else:
            below, above = np.array([estimate - domain.low, domain.high - estimate])
            odds = below / above * np.exp(reach * (1 / below + 1 / above))
            lower, upper = domain.high - (below + above) / (1 + odds)
    return lower, upper, "wald"


def _posterior(fit: Fit, level: float) -> _Limits:
    draws = draws_of(fit)
    limits: _Limits = {}
    for name in fit.model.quantities:
        lower, upper = np.quantile(
            draws[name], [(1 - level) / 2, (1 + level) / 2], method="nearest"
        )
        limits[name] = lower, upper, "posterior"
    return limits


def _off_peak(fit: Fit, cloning: Cloning, level: float) -> _Limits:
    """Give intervals where the cloned posterior is not the normal that Wald's assumes."""
    clones, draws = int(cloning.steps.index[-1]), draws_of(fit)
    exact = None
    has_maximum = cloning.cross_check is not None and _has_quick_profiles(fit)
    if has_maximum and "edge" in cloning.behaviour.values():
        exact = fit_maximum(engine_of(fit), "ml")
    limits: _Limits = {}
    for name, behaviour in cloning.behaviour.items():
        (low, high), estimate = fit.model.quantities[name].domain, fit.params[name]
        if behaviour == "levels_off":
            limits[name] = low, high, "wald"
        elif behaviour == "edge" and exact is not None and has_profile(exact):
            limits[name] = (*Profiler(exact).interval(name, level), "profile")
        elif behaviour == "edge":
            # The draws are exponential, at the rate at which the log-likelihood leaves the edge.
            limit = estimate + clones * cutoff(level) * (draws[name].mean() - estimate)
            limits[name] = max(min(estimate, limit), low), min(max(estimate, limit), high), "slope"
    return limits


def _calibrated(fit: Fit, level: float) -> _Limits:
    """Return the drift's interval where a profile's would be too narrow."""
    engine = engine_of(fit)
    if interval := engine.drift_interval():
        return {"mu": (*interval.at(level), interval.method)}
    if engine.binding.has_drift and "mu" in fit.model.free and "reml" not in engine.methods:
        _, lower, upper = estimate_of(plausible(fit).draws["mu"], level)
        return {"mu": (lower, upper, "averaged")}
    return {}


def _widened(fit: Fit, limits: _Limits, level: float) -> _Limits:
    """Stretch each profile interval over that of the plausible values, which alone omits edges.

    A quantity that has no profile gets that interval, stretched to its estimate.
    """
    draws, widened = plausible(fit).draws, {}
    if fit.derived.keys() - draws.keys():
        draws = with_derived(fit.model, engine_of(fit).binding.constants | draws)
    for name, (lower, upper, method) in limits.items():
        if method == "profile" and name in draws:
            _, low, high = estimate_of(draws[name], level)
            widened[name] = min(lower, low), max(upper, high), "widened"
        elif method == "wald" and name in draws and not np.isnan(draws[name]).any():
            ends = np.quantile(draws[name], [(1 - level) / 2, (1 + level) / 2], method="nearest")
            ends = np.append(ends, (fit.derived | fit.params)[name])
            widened[name] = np.nanmin(ends), np.nanmax(ends), "averaged"
    return widened


def _open_side(fit: Fit, name: str, limits: _Limits) -> str:
    low, high = fit.model.quantities[name].domain
    below, above = limits[name][0] == low, limits[name][1] == high
    return "both" if below and above else "lower" if below else "upper" if above else ""
