"""A model with its data: what its likelihood and its engine both compute on."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.entry import Source
from bayes_ss.engines.layout import Layout
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.priors import Prior, Scales, Values
from bayes_ss.spec.series import scales_of


class Binding(ABC):
    """The constructor reads the data that a model needs, and checks the two against each other.

    Attributes
    ----------
    model
        The model, with any parameters that the data add, such as the effects of covariates.
    y : (row,)
        The rows of the likelihood: log abundances, or counts.
    constants
        The values of what is not estimated.
    diagnostics
        What the numerics have found out, such as the error of a grid. A fit keeps them.
    """

    # What it reads its data into. None means whatever they hold.
    container: ClassVar[type[Observations] | None] = Observations

    model: Model
    data: Observations
    y: Floats
    constants: dict[str, float]

    def __init__(self, model: Model, source: Source) -> None:
        self.diagnostics: dict[str, float] = {}

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """Its units, series and times."""

    def find_parameters(self) -> None:  # noqa: B027
        """Find the parameters of a model that has to be built to tell them."""

    def check_estimable(self) -> None:  # noqa: B027
        """Refuse data from which the free parameters cannot be estimated."""

    def observing(self, y: Floats) -> Self:
        """Return the same with other values in its rows, as a bootstrap needs."""
        other = copy.copy(self)
        other.y = y
        other.diagnostics = dict(self.diagnostics)
        return other

    def before(self, time: float) -> Self:
        """Return the same for the earlier surveys alone, with the priors of all of them."""
        other = type(self)(self.model, self._data_of_rows(self.data.time < time))
        other.scales = self.scales
        return other

    @property
    def law(self) -> Observation:
        """How it is observed."""
        return observer(self.model)

    @cached_property
    def scales(self) -> Scales:
        """The sizes on which default priors rest."""
        return scales_of(self.data)

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The default prior of each free parameter."""
        declared = {name: self.model.quantities[name].prior for name in self.model.free}
        return {name: prior(self.scales) for name, prior in declared.items() if prior}

    def priors_of(self, names: list[str]) -> dict[str, Prior]:
        """Return the default priors of some free parameters, in that order."""
        return {name: self.priors[name] for name in names}

    @property
    def monotone(self) -> Mapping[str, tuple[str, Callable[[Floats], Floats]]]:
        """Each quantity that rises with another, with that one and the function."""
        return self.model._monotone

    @property
    def has_drift(self) -> bool:
        """Whether one number, `mu`, is the steady growth rate of all of it."""
        return any(source == "mu" for source, _ in self.monotone.values())

    @property
    def interactions(self) -> dict[tuple[str, str], str]:
        """The parameter by which each unit is acted on by another, or by itself."""
        return {}

    @property
    def unidentified(self) -> dict[str, str]:
        """The parameters that the pattern of the counts cannot identify, each with the reason."""
        return {}

    def scale_of_rows(self, values: Values) -> Floats:
        """Return how many times its unit's abundance each row's series counts."""
        return np.ones(len(self.data))

    def _data_of_rows(self, keep: np.ndarray) -> Observations:
        data = self.data
        return Observations(data.time[keep], data.abundance[keep], effort=data.effort[keep])
