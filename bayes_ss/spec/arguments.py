"""The arguments that a user's subclass of `Model` adds to the constructor.

A model is copied by calling its class again with other options, so it has to know them.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

import numpy as np

Constructor = Callable[..., None]


def is_in_package(defined: type | Constructor) -> bool:
    """Tell whether a class or a function is this package's, and not a user's."""
    # The constructor of a plain mixin is that of `object`, which has no module.
    return getattr(defined, "__module__", "").startswith("bayes_ss.")


def keeping_arguments(constructor: Constructor, root_constructor: Constructor) -> Constructor:
    """Make a user's constructor note the arguments that it adds, in `_subclass_arguments`.

    `root_constructor` is that of `Model`, whose options every model keeps anyway.
    """

    @wraps(constructor)
    def construct(model: Any, *arguments: Any, **options: Any) -> None:
        # If they are noted already, the constructor of a further subclass has called this one.
        if "_subclass_arguments" not in vars(model):
            named = _by_name(type(model).__init__, arguments, options)
            inherited = {
                *inspect.signature(_built_in_constructor(type(model))).parameters,
                *inspect.signature(root_constructor).parameters,
            }
            model._subclass_arguments = {
                name: value for name, value in named.items() if name not in inherited
            }
        constructor(model, *arguments, **options)

    return construct


def are_same_arguments(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Compare arguments that may be arrays, whose repr leaves out their middle."""
    return first.keys() == second.keys() and all(
        np.array_equal(np.array(first[name], object), np.array(second[name], object))
        for name in first
    )


def written_as_keywords(arguments: Mapping[str, Any]) -> str:
    """Write arguments as they stand in a call."""
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items())


def _built_in_constructor(model_class: Any) -> Constructor:
    """Return the nearest constructor, among a class's bases, that is this package's."""
    return next(base.__init__ for base in model_class.__mro__ if is_in_package(base.__init__))


def _by_name(
    constructor: Constructor, arguments: tuple[Any, ...], options: dict[str, Any]
) -> dict[str, Any]:
    """Name the arguments of a call, defaults included. Any ``*args`` have no name to keep."""
    signature = inspect.signature(constructor)
    call = signature.bind_partial(None, *arguments, **options)  # None stands for self
    call.apply_defaults()
    named: dict[str, Any] = {}
    for name, value in call.arguments.items():
        kind = signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_KEYWORD:
            named |= value
        elif kind is not inspect.Parameter.VAR_POSITIONAL:
            named[name] = value
    return named
