"""The built-in models, by name."""

import copy
import os
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from bayes_ss._errors import DataError
from bayes_ss.spec.competition import BevertonHolt, Hassell
from bayes_ss.spec.custom import (
    Build,
    CustomModel,
    Names,
    custom_model,
    finished_model,
    is_pymc_model,
)
from bayes_ss.spec.gompertz import GSS, OUSS
from bayes_ss.spec.growth import EGOE, EGPN, EGSS
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import Model
from bayes_ss.spec.moving import SmoothTrend, TrendingOUSS
from bayes_ss.spec.ricker import Ricker, ThetaRicker
from bayes_ss.spec.scheme.model import Scheme
from bayes_ss.spec.sites.model import Spatial
from bayes_ss.spec.terms import Columns, checked_terms
from bayes_ss.spec.variation import Vary

_LINEAR = (EGOE, EGPN, EGSS, GSS, OUSS, SmoothTrend, TrendingOUSS)
_NONLINEAR = (Ricker, ThetaRicker, BevertonHolt, Hassell)
_OF_MANY_SERIES = (Spatial, Joint, Scheme)
MODELS: dict[str, type[Model]] = {
    model.name: model for model in (*_LINEAR, *_NONLINEAR, *_OF_MANY_SERIES)
}
# What a subclass may define to make another process.
_HOOKS = (
    "_process",
    "_whole_steps",
    "_convert",
    "_transition",
    "_start_and_transition",
    "_first",
    "_later",
    "start",
    "transition",
    "growth",
)

ModelSource: TypeAlias = str | Model | os.PathLike[str] | Build


def as_model(
    model: ModelSource,
    stationary: bool | None = None,
    fixed: Mapping[str, float] | None = None,
    observation: str | None = None,
    shared_error: bool | None = None,
    *,
    growth: Columns = None,
    detection: Columns = None,
    season: int | None = None,
    change_point: float | str | None = None,
    vary: Vary = None,
    removed: str | None = None,
    **structure: Any,
) -> Model:
    """Return the model that a name or an instance stands for, with any further options."""
    options = _without_none(
        {"stationary": stationary, "observation": observation, "shared_error": shared_error}
    )
    terms = checked_terms(growth, detection, season, change_point, vary, removed).given
    structure = _without_none(structure)
    source = _instance_or_class(model)
    if isinstance(source, Model):
        if not (options or fixed or terms or structure):
            return source
        if isinstance(source, CustomModel):
            raise DataError("To change what your own model fixes or observes, edit it.")
        model_class = type(source)
        options = _options_of(source) | options
        fixed = source.fixed | dict(fixed or {})
        terms = source.terms.given | terms
    else:
        model_class = source

    if terms and issubclass(model_class, Spatial):
        raise DataError(
            f"{model_class.name} cannot take {', '.join(terms)}, which needs a model of one "
            "population. Use egss, gss or ouss, or write a model file."
        )
    if structure and not issubclass(model_class, Joint):
        raise DataError(
            f"Only the model joint has a choice of {', '.join(structure)}, and this is "
            f"{model_class.name}. Use that model, or leave out the option."
        )
    return model_class(fixed=fixed, **(options | structure), **terms)


def with_roles(model: Model, latent: Names, means: Names) -> Model:
    """Name the latent variables and the means of a user's PyMC model."""
    if latent is None and means is None:
        return model
    if not isinstance(model, CustomModel):
        raise DataError(
            f"{model.name} knows its own states and means. Only a model that is written in PyMC "
            "has them named."
        )
    return model.with_roles(latent, means)


def _without_none(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _instance_or_class(source: Any) -> Model | type[Model]:
    """Load a file, wrap a function, or look up a name."""
    if is_pymc_model(source):
        return finished_model(source)
    is_file = isinstance(source, os.PathLike) or (
        isinstance(source, str) and source.endswith(".py")
    )
    is_function = callable(source) and not isinstance(source, type)
    if is_file or is_function:
        return custom_model(source)
    if isinstance(source, Model) or (isinstance(source, type) and issubclass(source, Model)):
        return source
    name = str(source).strip().lower()
    if name not in MODELS:
        raise DataError(f"Unknown model {name!r}. Choose from: {', '.join(MODELS)}, or a .py file.")
    return MODELS[name]


def _options_of(model: Model) -> dict[str, Any]:
    """Return the arguments that would make a model again, but for `fixed` and the terms."""
    options = {
        "stationary": model.stationary,
        "observation": model.observation,
        "shared_error": model.shared_error,
        **model._options,
        **model._subclass_arguments,
    }
    if model._chooses_observation:
        del options["observation"]
    if isinstance(model, Joint):  # its structure says how it starts
        options["stationary"] = None
    return options


def without(model: Model, names: Collection[str], observation: str) -> Model:
    """Return a model under another law of observation, with some parameters no longer fixed."""
    freed = copy.copy(model)
    freed.fixed = {name: value for name, value in model.fixed.items() if name not in names}
    return as_model(freed, observation=observation)


def held_constant(model: Model) -> Model:
    """Return a model in which nothing varies."""
    terms = model.terms._replace(vary=()).given
    return type(model)(fixed=model.fixed, **_options_of(model), **terms)


def scheme(combine: str, weight: str | None, group: str | None, **options: Any) -> Model:
    """Return the model of an index, with any options of `as_model`."""
    return as_model(Scheme(combine, weight, group), **options)


def populations_of(model: Model) -> Any:
    """Return how a model groups series into populations, or None if it does not."""
    return model.structure.populations if isinstance(model, Joint) else None


def is_built_in(model: Model) -> bool:
    """Tell whether a model's process is one of the package's: it may be renamed, but no more."""
    model_class = type(model)
    for base in model_class.__mro__:
        if base in MODELS.values():
            return all(
                getattr(model_class, hook, None) == getattr(base, hook, None) for hook in _HOOKS
            )
    return False


def is_unaltered(model: Model) -> bool:
    """Tell whether a model is built in, and is one of the five plain Gaussian processes."""
    is_plain = isinstance(model, EGOE | EGPN | EGSS | GSS | OUSS) and not model._is_vector
    return is_plain and is_built_in(model)


def built_in(model: ModelSource, what: str) -> Model:
    """Return a model, refusing a user's PyMC model, which lacks what is asked for."""
    model = as_model(model)
    if isinstance(model, CustomModel):
        raise DataError(
            f"Only a built-in model has {what}, and {model.name} is a PyMC model alone."
        )
    return model
