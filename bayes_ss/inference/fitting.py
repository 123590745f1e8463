"""The one entry to every estimator."""

from collections.abc import Mapping, Sequence
from typing import Any

from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.reading import Source
from bayes_ss.inference.likelihood import LIKELIHOODS
from bayes_ss.inference.maximum import fit_maximum
from bayes_ss.inference.result import Fit
from bayes_ss.spec.custom import CustomModel
from bayes_ss.spec.model import Model, label
from bayes_ss.spec.registry import ModelSource, as_model
from bayes_ss.spec.series import check_estimable, prepare
from bayes_ss.spec.simulation import Seed
from bayes_ss.spec.site_layout import as_spatial, check_sites, with_data

_SAMPLING = ("priors", "draws", "tune", "chains", "target_accept", "form")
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
    priors: Any = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
    form: str | None = None,
    clones: int | Sequence[int] | None = None,
    seed: Seed = None,
) -> Fit:
    """Fit a model to one population, or to many sites.

    Parameters
    ----------
    data : Observations, pandas.DataFrame or path
    model : str, Model, path or callable
        "egoe", "egpn", "egss", "gss", "ouss", "ricker", "theta-ricker", "beverton-holt",
        "hassell" or "spatial", or an instance of one of them. Or your own: a function
        ``build(data, clones=1)`` that returns a PyMC model, or a .py file that defines it.
    method : {"reml", "ml", "map", "bayes", "clone", "differences", "reml2010"}, optional
        The default is "reml"; or "ml" for counts and nonlinear growth, which have no REML; or
        "bayes" for your own model and for counts at many sites.
    stationary, fixed, observation, shared_error : optional
        As for `Model`.
    priors : mapping or "flat", optional
        As for `to_pymc`.
    draws, tune, chains, target_accept : optional
        Settings of NUTS. By default four chains take 1,000 draws each after 1,000 of tuning, and
        a run that fails its checks is repeated, at most twice, with more draws, and with smaller
        steps if it diverged.
    form : {"marginal", "latent"}, optional
        What NUTS runs on. The default is the marginal, where there is one.
    clones : int or sequence of int, optional
        For "clone": the numbers of clones to use, or a cap on the default sequence 1, 4, 16, ...
        That sequence ends when the estimates settle, or at 16,384 (256 on the latent form).
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the data or an argument cannot be used.
    EstimationError
        If the estimate does not exist.
    """
    model = as_model(model, stationary, fixed, observation, shared_error)
    given = zip(SETTINGS, (priors, draws, tune, chains, target_accept, form, clones), strict=True)
    options: dict[str, Any] = {name: value for name, value in given if value is not None}
    method = checked_method(model, method, options)
    model, data = with_data(model, data)

    # PyMC takes seconds to import, so only the methods that need it do.
    if isinstance(model, CustomModel):
        if method not in ("bayes", "clone") or form == "marginal":
            raise DataError(
                f"{model.name} has no exact marginal. Fit its latent form by bayes, or by clone "
                "for maximum likelihood."
            )
        from bayes_ss.graph.custom import with_parameters

        model = with_parameters(model, data, cloned=method == "clone")
    elif model._is_spatial:
        check_sites(*as_spatial(model, data))
        if method == "map":
            raise DataError("The spatial model has no MAP. Use reml, ml, bayes or clone.")
    else:
        check_estimable(model, data, prepare(model, data))
    if method in LIKELIHOODS:
        return fit_maximum(model, data, method)
    if not model._has_marginal and (method == "map" or form == "marginal"):
        raise DataError(
            f"{label(model)} is not Gaussian, so it has no PyMC marginal to maximise or sample. "
            "Use ml, or bayes or clone on the latent form."
        )
    if not model.free:
        raise DataError(f"Every parameter is fixed, so {method} has nothing to estimate. Use ml.")
    if method == "map":
        from bayes_ss.inference.posterior_mode import fit_map

        return fit_map(model, data, **options)
    from bayes_ss.inference.bayes import fit_bayes
    from bayes_ss.inference.cloning import fit_clone

    return (fit_bayes if method == "bayes" else fit_clone)(model, data, seed=seed, **options)


def checked_method(model: Model, method: str | None, settings: Mapping[str, Any]) -> str:
    """Return the method, which by default is the first that exists of REML, ML and NUTS."""
    method = method or (
        "reml" if model._has_marginal else "ml" if model._has_likelihood else "bayes"
    )
    check_choice("method", method, _OPTIONS)
    for name in settings:
        if name not in _OPTIONS[method]:
            users = " or ".join(other for other in _OPTIONS if name in _OPTIONS[other])
            raise DataError(f"The method {method} takes no {name}; {users} does.")
    check_choice("form", settings.get("form", "marginal"), ("marginal", "latent"))
    return method
