"""The built-in models, by name."""

import copy
import os
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

from bayes_ss._errors import DataError
from bayes_ss.spec.competition import BevertonHolt, Hassell
from bayes_ss.spec.custom import Build, CustomModel, custom_model
from bayes_ss.spec.gompertz import GSS, OUSS
from bayes_ss.spec.growth import EGOE, EGPN, EGSS
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import Model
from bayes_ss.spec.moving import SmoothTrend, TrendingOUSS
from bayes_ss.spec.ricker import Ricker, ThetaRicker
from bayes_ss.spec.scheme.model import Scheme
from bayes_ss.spec.sites.model import Spatial
from bayes_ss.spec.terms import Columns, checked_terms

MODELS: dict[str, type[Model]] = {
    model.name: model
    for family in (
        (EGOE, EGPN, EGSS, GSS, OUSS, SmoothTrend, TrendingOUSS),
        (Ricker, ThetaRicker, BevertonHolt, Hassell, Spatial, Joint, Scheme),
    )
    for model in family
}
# What a subclass may define to make another process.
_HOOKS = (
    *("_process", "_whole_steps", "_convert", "_transition", "_start_and_transition"),
    *("_first", "_later", "start", "transition", "growth"),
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
    **structure: Any,
) -> Model:
    """Return the model that a name or an instance stands for, with any further options."""
    given = {"stationary": stationary, "observation": observation, "shared_error": shared_error}
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    terms = checked_terms(growth, detection, season, change_point).given
    structure = {name: value for name, value in structure.items() if value is not None}
    is_file = isinstance(model, os.PathLike) or (isinstance(model, str) and model.endswith(".py"))
    is_function = callable(model) and not isinstance(model, type)
    found: Any = custom_model(model) if is_file or is_function else model  # type: ignore[arg-type]
    if isinstance(found, Model):
        if not (options or fixed or terms or structure):
            return found
        if isinstance(found, CustomModel):
            raise DataError("To change what your own model fixes or observes, edit it.")
        own = {name: getattr(found, name) for name in given} | found._options
        own |= found._own_arguments
        if found._chooses_observation:
            del own["observation"]
        options = own | ({"stationary": None} if isinstance(found, Joint) else {}) | options
        found, fixed, terms = (
            type(found),
            found.fixed | dict(fixed or {}),
            found.terms.given | terms,
        )
    elif not (isinstance(found, type) and issubclass(found, Model)):
        name = str(found).strip().lower()
        if name not in MODELS:
            raise DataError(
                f"Unknown model {name!r}. Choose from: {', '.join(MODELS)}, or a .py file."
            )
        found = MODELS[name]
    if terms and not (found._is_linear or found is Scheme):
        raise DataError(
            f"{found.name} cannot take {', '.join(terms)}, which needs a linear model of one "
            "population. Use egss, gss or ouss, or write a model file."
        )
    if structure and not issubclass(found, Joint):
        raise DataError(
            f"Only the model joint has a choice of {', '.join(structure)}, and this is "
            f"{found.name}. Use that model, or leave out the option."
        )
    return found(fixed=fixed, **options | structure, **terms)


def without(model: Model, names: Collection[str], observation: str) -> Model:
    """Return a model under another law of observation, with some parameters no longer fixed."""
    freed = copy.copy(model)
    freed.fixed = {name: value for name, value in model.fixed.items() if name not in names}
    return as_model(freed, observation=observation)


def scheme(combine: str, weight: str | None, group: str | None, **options: Any) -> Model:
    """Return the model of an index, with any options of `as_model`."""
    return as_model(Scheme(combine, weight, group), **options)


def is_built_in(model: Model) -> bool:
    """Tell whether a model's process is one of the package's: it may be renamed, but no more."""
    ours = next(kind for kind in type(model).__mro__ if kind in MODELS.values() or kind is Model)
    return ours is not Model and all(
        getattr(type(model), hook, None) == getattr(ours, hook, None) for hook in _HOOKS
    )


def is_unaltered(model: Model) -> bool:
    """Tell whether a model is built in, and is one of the five plain Gaussian processes."""
    is_plain = isinstance(model, EGOE | EGPN | EGSS | GSS | OUSS) and not model._is_vector
    return is_plain and is_built_in(model)


def built_in(model: ModelSource, what: str) -> Model:
    """Return a model, refusing a user's own, which lacks what is asked for."""
    model = as_model(model)
    if isinstance(model, CustomModel):
        raise DataError(
            f"Only a built-in model has {what}, and {model.name} is a PyMC model alone."
        )
    return model
