"""The one entry to every estimator."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_ss._errors import DataError, check_choice
from bayes_ss._foresight import end_any_rehearsal
from bayes_ss.data.reading.entry import Source
from bayes_ss.engines.choice import bind, recipe_for
from bayes_ss.engines.search.surface import LIKELIHOODS
from bayes_ss.inference.maximum import fit_maximum
from bayes_ss.inference.result import Fit, priors_of
from bayes_ss.spec.custom import Names
from bayes_ss.spec.joint.structure import Structure
from bayes_ss.spec.model import Model, label
from bayes_ss.spec.priors import Priors
from bayes_ss.spec.registry import ModelSource, as_model, with_roles
from bayes_ss.spec.simulation import Seed
from bayes_ss.spec.terms import Columns, checked_terms
from bayes_ss.spec.variation import Vary

_SAMPLING = ("priors", "draws", "tune", "chains", "target_accept", "form", "backend")
SETTINGS = (*_SAMPLING, "clones")
_OPTIONS = {
    **dict.fromkeys(LIKELIHOODS, ()),
    "map": ("priors",),
    "bayes": _SAMPLING,
    "clone": SETTINGS,
}


def fit(
    data: Source,
    model: ModelSource,
    method: str | None = None,
    *,
    stationary: bool | None = None,
    fixed: Mapping[str, float] | None = None,
    observation: str | None = None,
    shared_error: bool | None = None,
    growth: Columns = None,
    detection: Columns = None,
    season: int | None = None,
    change_point: float | str | None = None,
    vary: Vary = None,
    removed: str | None = None,
    latent: Names = None,
    means: Names = None,
    priors: Priors = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
    form: str | None = None,
    backend: str | None = None,
    clones: int | Sequence[int] | None = None,
    seed: Seed = None,
    **structure: Any,
) -> Fit:
    """Fit a model to one population, to several series, or to many sites.

    Parameters
    ----------
    data : Observations, pandas.DataFrame or path
    model : str, Model, path, callable or pymc.Model
        "egoe", "egpn", "egss", "gss", "ouss", "smooth-trend", "trending-ouss", "ricker",
        "theta-ricker", "beverton-holt", "hassell", "joint" or "spatial", or an instance of one of
        them. Or your own: a `LinearModel`, a function ``build(data, clones=1)`` that returns a PyMC
        model, a .py file that defines either, or a finished ``pm.Model``.
    method : {"reml", "ml", "map", "bayes", "clone", "differences", "reml2010"}, optional
        The default is "reml"; or "ml" for counts and nonlinear growth, which have no REML; or
        "bayes" for your own model and for counts at many sites.
    stationary, fixed, observation, shared_error, growth, detection, season, change_point : optional
        As for `Model`.
    vary, removed : optional
        As for `Model` too.
    latent : list of str, optional
        For a PyMC model of your own: the variables to integrate out. The default is `X` and those
        that have the dimension `clone`.
    means : list of str, optional
        For its REML: the parameters to integrate out too. The default is those that enter a
        Gaussian model linearly.
    priors : mapping or "flat", optional
        As for `to_pymc`.
    draws, tune, chains, target_accept : optional
        Settings of NUTS. By default four chains take 1,000 draws each after 1,000 of tuning, and
        a run that fails its checks is repeated, at most twice, with more draws, and with smaller
        steps if it diverged.
    form : {"marginal", "latent"}, optional
        What NUTS runs on. The default is the marginal, where there is one.
    backend : {"auto", "pymc"}, optional
        By default a built-in model is sampled from a precompiled twin of its PyMC model, where it
        has one. "pymc" compiles and samples the PyMC model itself, which has the same posterior.
    clones : int or sequence of int, optional
        For "clone": the numbers of clones to use, or a cap on the default sequence 1, 4, 16, ...
        That sequence ends when the estimates settle, or at 16,384 (256 on the latent form).
    seed : int or numpy.random.Generator, optional
    **structure
        For "joint", the arguments of `Joint`, such as `drift`.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the data or an argument cannot be used.
    EstimationError
        If the estimate does not exist.

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> round(fit.params["c"], 4)
    0.7934
    """
    terms = checked_terms(growth, detection, season, change_point, vary, removed).given
    for name in structure:
        if name not in Structure._fields:
            raise TypeError(f"fit() got an unexpected keyword argument {name!r}")
    model = as_model(model, stationary, fixed, observation, shared_error, **terms, **structure)
    model = with_roles(model, latent, means)
    settings = priors, draws, tune, chains, target_accept, form, backend, clones
    given = zip(SETTINGS, settings, strict=True)
    options: dict[str, Any] = {name: value for name, value in given if value is not None}
    method = checked_method(model, method, options)
    engine = bind(model, data)
    engine.prepare(method)
    if method not in LIKELIHOODS and not engine.model.free:
        raise DataError(f"Every parameter is fixed, so {method} has nothing to estimate. Use ml.")
    if method not in engine.methods or form not in (None, *engine.forms):
        raise DataError(engine.why_not("marginal" if method in engine.methods else method))
    if method not in ("bayes", "clone"):
        return fit_maximum(engine, method, priors)
    end_any_rehearsal()
    # PyMC takes seconds to import, so only the methods that need it do.
    from bayes_ss.inference.bayes import fit_bayes
    from bayes_ss.inference.cloning import fit_clone

    options["form"] = form or engine.forms[0]
    return (fit_bayes if method == "bayes" else fit_clone)(engine, seed=seed, **options)


def refit(
    earlier: Fit,
    method: str | None = None,
    model: Model | None = None,
    data: Source | None = None,
    **settings: Any,
) -> Fit:
    """Fit again, with the same data, model, method and priors unless others are given."""
    model = model or earlier.model
    if method is None and earlier.method in recipe_for(model).methods:
        method = earlier.method
    has_priors = "priors" in _OPTIONS.get(method or "", ())
    priors = priors_for(earlier, model) if has_priors else None
    return fit(earlier.data if data is None else data, model, method, priors=priors, **settings)


def priors_for(earlier: Fit, model: Model) -> Priors:
    """Return a fit's priors for a model that may fix more, or refuse if they do not suit it."""
    priors = priors_of(earlier)
    if not isinstance(priors, Mapping) or model is earlier.model:
        return priors
    now, then = bind(model, earlier.data).model, earlier.model.quantities
    priors = {name: prior for name, prior in priors.items() if name not in now.fixed}
    for name in priors:
        meaning = now.quantities[name].meaning if name in now.free else None
        if meaning is None or (name in then and meaning != then[name].meaning):
            raise DataError(
                f"The earlier fit has a prior for {name}, which {label(model)} cannot take over. "
                "To use the default priors, fit the data file itself."
            )
    return priors or None


def checked_method(model: Model, method: str | None, settings: Mapping[str, Any]) -> str:
    """Return the method, which by default is the first that exists of REML, ML and NUTS."""
    method = method or recipe_for(model).methods[0]
    check_choice("method", method, _OPTIONS)
    for name in settings:
        if name not in _OPTIONS[method]:
            users = " or ".join(other for other in _OPTIONS if name in _OPTIONS[other])
            raise DataError(f"The method {method} takes no {name}; {users} does.")
    check_choice("form", settings.get("form", "marginal"), ("marginal", "latent"))
    check_choice("backend", settings.get("backend", "auto"), ("auto", "pymc"))
    return method
