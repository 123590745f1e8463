"""A user's own model: a function ``build(data, clones=1)`` that returns a PyMC model."""

import inspect
import os
import runpy
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import Parameter, variable_name

Build = Callable[..., Any]


class CustomModel(Model):
    """A model file or function. Its parameters are known once it has been built for some data."""

    title = "Your model"
    _is_built_in = _is_linear = False

    def __init__(
        self,
        build: Build,
        name: str,
        parameters: tuple[Parameter, ...] = (),
        derived: tuple[Parameter, ...] = (),
    ) -> None:
        self._build, self.name, self._process, self._derived = build, name, parameters, derived
        self.stationary, self.fixed = False, {}
        self.observation, self.shared_error = "lognormal", False

    def __repr__(self) -> str:
        return f"<the model in {self.name}>"

    def __hash__(self) -> int:
        return hash(self._build)

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return self._process

    def _variables(self, names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(map(variable_name, names)))

    def _built(self, data: Observations, clones: int) -> Any:
        with blaming(self.name):
            return self._build(data, clones=clones)


def custom_model(source: str | os.PathLike[str] | Build) -> CustomModel:
    """Load a model file, which runs it as Python code, or wrap a build function."""
    if callable(source):
        build, name = source, getattr(source, "__name__", "build")
    else:
        path = Path(source)
        if not path.is_file():
            raise DataError(f"There is no model file {path}.")
        name = path.name
        with blaming(name):
            build = runpy.run_path(str(path)).get("build")  # type: ignore[assignment]
    try:
        inspect.signature(build).bind(None, clones=1)
    except TypeError:
        raise DataError(f"{name} must define the function build(data, clones=1).") from None
    return CustomModel(build, name)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Report a failure of the user's code as bad input, with its line."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if Path(frame.filename).name == name]
        where = f" at line {lines[-1]}" if lines else ""
        raise DataError(f"{name} failed{where}: {type(error).__name__}: {error}") from error
