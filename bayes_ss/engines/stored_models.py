"""A model as JSON values, and back. A user's code is never stored, so loading never runs any."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.engines.choice import bind
from bayes_ss.spec.custom import CustomModel
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation.naming import OBSERVATIONS
from bayes_ss.spec.parameters import Parameter
from bayes_ss.spec.registry import MODELS, ModelSource, as_model
from bayes_ss.spec.system import needs_system

_OPTIONS = ("stationary", "fixed", "observation", "shared_error")


def encode_model(model: Model) -> dict[str, Any]:
    """Return a built-in model's options, or what is known of a user's own."""
    if not isinstance(model, CustomModel):
        terms = {"terms": model.terms.given} if needs_system(model) else {}
        terms |= {"options": model._options} if model._options else {}
        terms |= (
            {"arguments": _storable(model._subclass_arguments)} if model._subclass_arguments else {}
        )
        return {"name": model.name, **{name: getattr(model, name) for name in _OPTIONS}, **terms}
    groups = {"parameters": model._process, "derived": model._derived}
    roles = {"latent": model.latent, "means": model.means}
    ranges = {kind: {p.name: list(p.domain) for p in each} for kind, each in groups.items()}
    return {
        "name": model.name,
        **ranges,
        "fingerprint": model.fingerprint,
        "sites": model.has_sites,
        **{role: list(names) for role, names in roles.items() if names is not None},
    }


def _storable(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a constructor's arguments that JSON gives back as they are."""
    plain = {x: y.item() if isinstance(y, np.generic) else y for x, y in arguments.items()}
    return {name: value for name, value in plain.items() if _is_plain(value)}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float)


def decode_model(stored: dict[str, Any], data: Observations, own: ModelSource | None) -> Model:
    """Undo `encode_model`, with the user's own code if that is given, and is of this model."""
    name, given = stored["name"], None if own is None else as_model(own)
    if "parameters" not in stored:
        kind = MODELS.get(name) if given is None else type(given)
        if kind is None or getattr(kind, "name", None) != name:
            raise DataError(
                f"This is a fit of the model {name}. Give no other model, or its class."
            )
        options = {option: stored[option] for option in _OPTIONS} | stored.get("terms", {})
        if given is not None and given.observation == options["observation"]:
            options["observation"] = given.observation  # which carries a law of the user's own
        elif options["observation"] not in OBSERVATIONS:
            raise DataError(
                f"This fit has the observation {options['observation']}, whose code a saved fit "
                "does not hold. Give a model that has it as the fit is opened."
            )
        # What could not be stored, such as a function, has to come with the model that is given.
        options |= stored.get("options", {}) | dict(given._subclass_arguments if given else {})
        options |= stored.get("arguments", {})
        return bind(kind(**options), data).model
    parameters, derived = (
        tuple(Parameter(each, ends, "") for each, ends in stored[kind].items())
        for kind in ("parameters", "derived")
    )
    known = stored.get("fingerprint"), stored.get("sites", False)
    model = CustomModel(None, name, parameters, derived, *known)
    model = model.with_roles(stored.get("latent"), stored.get("means"))
    if given is not None:
        if not (isinstance(given, CustomModel) and is_same_model(model, given, data)):
            raise DataError(
                f"This is a fit of {name} as it was then, and {given.name} is another model. To "
                "fit that to the same data, give fit the saved fit's data."
            )
        model.code = given.code
    return model


def is_same_model(saved: Model, given: Model, data: Observations) -> bool:
    """Tell whether a model is that of a saved fit.

    A user's own is known by its density. A fit that does not hold that goes by the names of the
    file and of its parameters.
    """
    if not (isinstance(saved, CustomModel) and isinstance(given, CustomModel)):
        return saved == bind(given, data).model
    from bayes_ss.graph.models.custom import with_parameters

    given = with_parameters(given.with_roles(saved.latent, saved.means), data, cloned=False)
    if set(saved.parameters) != set(given.parameters):
        return False
    if saved.fingerprint is None or given.fingerprint is None:
        return saved.name == given.name
    return np.allclose(saved.fingerprint, given.fingerprint, rtol=1e-7, equal_nan=True)
