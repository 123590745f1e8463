"""Arguments that have two names, of which the documented one is in the signature."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


def also_called(**documented: str) -> Callable[[_Function], _Function]:
    """Let a function take other names for some arguments, as in ``also_called(data="fit")``."""

    def decorate(function: _Function) -> _Function:
        @wraps(function)
        def accepting(*arguments: Any, **options: Any) -> Any:
            for other in documented.keys() & options.keys():
                name = documented[other]
                if name in options:
                    raise TypeError(f"{other} is another name for {name}. Give one of them.")
                options[name] = options.pop(other)
            return function(*arguments, **options)

        return cast(_Function, accepting)

    return decorate
