"""The one kind of result that every estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.engines.choice import bind
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Draws
from bayes_ss.inference.display import Readable
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Priors, Values

if TYPE_CHECKING:
    import xarray as xr

_Kept = TypeVar("_Kept")


@dataclass(frozen=True, eq=False)
class Cloning:
    """What happened as the number of clones rose.

    Attributes
    ----------
    form : str
        "marginal" or "latent".
    steps : pandas.DataFrame
        A row for each number of clones: the largest `eigenvalue` of the posterior covariance
        relative to the first, the value `expected` if it falls like 1 / K, the normality measures
        `mse` and `one_minus_r2`, `rhat_max`, `ess_min`, `divergences`, the number of `chains`
        that the estimates rest on, and a `note` on any that were set aside.
    variances : pandas.DataFrame
        The posterior variance of each parameter at each number of clones.
    behaviour : dict
        For each parameter, whether it "shrinks" like 1 / K, goes to an "edge", or "levels_off".
        It is "unknown" if there were too few steps to tell.
    cross_check : pandas.DataFrame or None
        For each parameter, `clone`, the exact `ml`, their `difference`, its Monte Carlo error
        `mcse`, the `drift` over the last step, and whether they `agree`. None if that ML
        could not be found.
    """

    form: str
    steps: pd.DataFrame
    variances: pd.DataFrame
    behaviour: dict[str, str]
    cross_check: pd.DataFrame | None
    _draws: dict[int, dict[str, Floats]] = field(repr=False)  # by the number of clones


class SampledGroups(dict[str, "xr.Dataset"]):
    """The groups of draws that an engine makes, before `arviz_data` has added the rest."""


class _Container:
    """Makes ArviZ's container of a dict of groups on first use, since that takes seconds."""

    def __get__(self, fit: "Fit | None", owner: type) -> Any:
        if fit is None:
            return None
        groups = vars(fit)["idata"]
        if isinstance(groups, SampledGroups):
            from bayes_ss.inference.arviz_data import completed

            groups = completed(engine_of(fit), groups, fit._priors, fit.seed or 0, fit.diagnostics)
        if isinstance(groups, dict):
            from bayes_ss.graph.compat import inference_data

            vars(fit)["idata"] = inference_data(groups)
        return vars(fit)["idata"]

    def __set__(self, fit: "Fit", groups: Any) -> None:
        vars(fit)["idata"] = groups


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Readable):
    """A model fitted to data. Print it for a summary.

    Attributes
    ----------
    model : Model
    data : Observations
    method : str
        How it was fitted.
    n : int
        The number of observations in the likelihood.
    params : dict
        The estimate of each parameter, fixed ones included. An estimate on an edge is exactly
        0 or infinite. A Bayesian fit gives posterior medians.
    derived : dict
        The same for quantities that follow from the parameters, such as `lambda` or `kappa`.
    se : dict
        Standard errors of both, or posterior standard deviations. NaN where none applies: for
        what is fixed, or on an edge.
    loglik : float
        The maximum of the method's likelihood. For other methods, the full log-likelihood at
        the estimates, which is NaN for a Bayesian fit of a model file or of several counts.
    flags : list of str
        What a reader should know before using the estimates.
    modes : pandas.DataFrame
        Each local maximum, highest first: its `loglik`, parameters and `flags`. A cloned fit
        has those of the exact ML. Empty for a Bayesian fit.
    idata : arviz.InferenceData or xarray.DataTree or None
        The draws of a sampled fit.
    diagnostics : dict
        For a sampled fit, `rhat_max`, `ess_min`, `divergences` and the sampler's settings.
        For ML on a grid, `grid_error`, the change in `loglik` on a grid twice as fine. For a
        likelihood by importance sampling, `loglik_error`, its Monte Carlo error: 0 if exact.
    cloning : Cloning or None
        The record of a fit by data cloning.
    seed : int or None
        The seed that repeats a sampled fit.
    """

    model: Model
    data: Observations
    method: str
    params: dict[str, float]
    derived: dict[str, float]
    se: dict[str, float]
    loglik: float
    flags: list[str]
    modes: pd.DataFrame
    idata: Any = _Container()
    diagnostics: dict[str, Any] = field(default_factory=dict)
    cloning: Cloning | None = None
    seed: int | None = None
    _priors: Priors = None
    # Its engine and its plausible draws, which are slow to make and can be made again.
    _kept: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def n(self) -> int:
        """The number of observations in the likelihood."""
        return engine_of(self).binding.y.size

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}


class Answer(Readable):
    """A result that can stand for its fit in a further question."""

    fit: Fit


def fit_of(source: object) -> Fit:
    """Return a fit, or that of an answer, and refuse data."""
    source = source.fit if isinstance(source, Answer) else source
    if not isinstance(source, Fit):
        raise DataError("Give a fit, such as fit(data, 'egss').")
    return source


def kept(fit: Fit, name: str, make: Callable[[], _Kept]) -> _Kept:
    """Make something for a fit once."""
    if name not in fit._kept:
        fit._kept[name] = make()
    return fit._kept[name]


def engine_of(fit: Fit) -> Engine:
    """Return the fit's model bound to its data, on any grid that the fit refined."""
    fit = fit_of(fit)

    def bound() -> Engine:
        engine = bind(fit.model, fit.data)
        engine.binding.diagnostics.update(fit.diagnostics)
        return engine

    return kept(fit, "engine", bound)


def has_own_paths(fit: Fit) -> bool:
    """Tell whether a fit answers from the paths that NUTS drew, and not from its likelihood."""
    return posterior_of(fit) is not None and engine_of(fit).samples_states


def new_fit(engine: Engine, values: Values, **fields: Any) -> Fit:
    """Return a fit that keeps its engine, and so the search that was made."""
    model = engine.model
    fit = Fit(model=model, data=engine.data, **split_values(model, values), **fields)
    kept(fit, "engine", lambda: engine)
    return fit


def values_of(fit: Fit) -> dict[str, float]:
    """Return the estimates and the constants, as an engine takes them."""
    engine, derived = engine_of(fit), fit.derived
    if fit.method == "bayes":  # medians follow from one another only along a monotone function
        sources = {source for source, _ in engine.binding.monotone.values()}
        derived = {name: value for name, value in derived.items() if name in sources}
    return {**engine.binding.constants, **derived, **fit.params}


def posterior_of(fit: Fit) -> "xr.Dataset | None":
    """Return the draws of a sampled fit, as ArviZ holds them."""
    groups = vars(fit)["idata"]
    return None if groups is None else groups["posterior"]


def statistics_of(fit: Fit) -> "xr.Dataset":
    """Return the sampler's statistics, of a sampled fit."""
    from bayes_ss.graph.compat import group

    return group(vars(fit)["idata"], "sample_stats")


def draws_of(fit: Fit) -> Draws:
    """Return the draws of every quantity of a sampled fit."""
    return engine_of(fit).draws_of(vars(fit)["idata"]["posterior"])


def priors_of(fit: Fit) -> Priors:
    """Return the priors that were given in place of the defaults."""
    return fit._priors


def draws_by_clones(fit: Fit | None) -> dict[int, Draws]:
    """Return the draws at each number of clones, of which a fit by another method has none."""
    return fit.cloning._draws if fit and fit.cloning else {}


def split_values(model: Model, values: Values) -> dict[str, Any]:
    """Return the `params` and `derived` arguments of a Fit."""
    return {
        "params": {name: float(values[name]) for name in model.parameters},
        "derived": {
            name: float(values[name]) for name in model.quantities if name not in model.parameters
        },
    }
