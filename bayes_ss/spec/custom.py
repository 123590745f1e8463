"""A user's own model: a function ``build(data, clones=1)`` that returns a PyMC model."""

import copy
import inspect
import os
import runpy
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

from bayes_ss._advice import option
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.spec.arguments import is_in_package
from bayes_ss.spec.linear import LinearModel
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import Parameter

Build = Callable[..., Any]
Names = str | Sequence[str] | None


class Code(NamedTuple):
    """What a model file defines. See docs/extending.md."""

    build: Build
    forward: Callable[..., Iterable[Floats]] | None = None
    observe: Callable[..., Floats] | None = None
    holds_its_data: bool = False  # as a finished PyMC model does, which `build` only hands back


class CustomModel(Model):
    """A model file or function. Its parameters are known once it has been built for some data.

    `code` is None for a saved fit that was loaded without it. `fingerprint` is its log-density at
    a few points, by which a saved fit knows its own model whatever that is called.
    `has_sites` is whether its X has a row for each site of the data. `latent` and `means` name
    variables, and are None unless the user gave them.
    """

    title = "Your model"
    _is_linear = False
    latent: tuple[str, ...] | None = None
    means: tuple[str, ...] | None = None
    first_data: Observations | None = None  # those for which its parameters were found

    def __init__(
        self,
        code: Code | None,
        name: str,
        parameters: tuple[Parameter, ...] = (),
        derived: tuple[Parameter, ...] = (),
        fingerprint: list[float] | None = None,
        has_sites: bool = False,
    ) -> None:
        self.code = code
        self.name = name
        self.fingerprint = fingerprint
        self.has_sites = has_sites
        self._process = parameters
        self._derived = derived
        # It takes none of the options of `Model`, but other code reads them.
        self.stationary = False
        self.fixed = {}
        self.observation = "lognormal"
        self.shared_error = False

    def __repr__(self) -> str:
        return f"<the model in {self.name}>"

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return self._process

    def with_roles(self, latent: Names, means: Names) -> Self:
        """Return a copy in which these are the latent variables and the means, where given."""
        other = copy.copy(self)
        if latent is not None:
            other.latent = (latent,) if isinstance(latent, str) else tuple(latent)
        if means is not None:
            other.means = (means,) if isinstance(means, str) else tuple(means)
        return other

    def needed_code(self) -> Code:
        """Return the code, or say how to give it."""
        if self.code is None:
            raise DataError(
                f"This needs the code of {self.name}, which a saved fit does not hold. Give it "
                f"with {option('model')} as the fit is opened."
            )
        return self.code


def is_pymc_model(source: object) -> bool:
    """Tell without importing PyMC, which a user who has such a model has done."""
    return "pymc" in sys.modules and isinstance(source, sys.modules["pymc"].Model)


def finished_model(built: Any) -> CustomModel:
    """Wrap a PyMC model that already holds its data."""
    if built.name:
        raise DataError(
            f"The PyMC model is named {built.name!r}, which goes before the name of each of its "
            "variables. Leave it unnamed."
        )
    return CustomModel(Code(lambda data, clones=1: built, holds_its_data=True), "pm.Model")


def custom_model(source: str | os.PathLike[str] | Build) -> CustomModel | type[LinearModel]:
    """Load a model file, which runs it as Python code, or wrap a build function.

    A file without that function may define one subclass of `LinearModel`.
    """
    if callable(source):
        name = getattr(source, "__name__", "build")
        defined = {**getattr(source, "__dict__", {}), "build": source}
    else:
        path = Path(source)
        if not path.is_file():
            raise DataError(f"There is no model file {path}.")
        name = path.name
        with user_errors(name):
            defined = runpy.run_path(str(path))
        linear_models = set(filter(_is_users_linear_model, defined.values()))
        if "build" not in defined and len(linear_models) == 1:
            return linear_models.pop()
    try:
        inspect.signature(defined["build"]).bind(None, clones=1)
    except (KeyError, TypeError):
        raise DataError(f"{name} must define the function build(data, clones=1).") from None
    code = Code(defined["build"], forward=defined.get("forward"), observe=defined.get("observe"))
    return CustomModel(code, name)


def _is_users_linear_model(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, LinearModel) and not is_in_package(value)


@contextmanager
def user_errors(name: str) -> Iterator[None]:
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
