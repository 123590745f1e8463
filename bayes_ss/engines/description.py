"""What a model is, once it is bound to its data: its units, times and priors."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.data.observations import Observations, is_fractional
from bayes_ss.engines.paths import Draws
from bayes_ss.spec.model import Model, label, observer
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.priors import Prior, Scales, Values
from bayes_ss.spec.series import scales_of

if TYPE_CHECKING:
    from bayes_ss.engines.scheme.table import SchemeTable


class Description:
    """The part of an engine that computes nothing."""

    methods: ClassVar[tuple[str, ...]]  # those that exist, the default first
    forms: ClassVar[tuple[str, ...]] = ("latent",)  # what NUTS can run on, likewise
    needs_sites: ClassVar[bool] = False
    needs_series: ClassVar[bool] = False
    unit_name: ClassVar[str] = "site"
    is_quick: ClassVar[bool] = False  # a whole search takes well under a millisecond
    knows_parameters: ClassVar[bool] = True  # their names do not depend on the data
    widens_profiles: ClassVar[bool] = False  # they were measured to be too narrow by themselves
    is_simulated: ClassVar[bool] = False  # its likelihood is, so that a search takes a second
    most_weighed: ClassVar[float] = math.inf  # dimensions, beyond which NUTS does better
    most_draws: int = 1000  # that a summary can afford to condition on

    model: Model
    data: Observations
    y: Floats  # the rows of the likelihood: log abundances, or counts
    constants: dict[str, float]  # the values of what is not estimated

    @property
    def has_likelihood(self) -> bool:
        """Whether the states can be integrated out."""
        return "ml" in self.methods

    @property
    def observation(self) -> str | None:
        """The name of its observation model, if that is known."""
        return self.model.observation

    @property
    def law(self) -> Observation:
        """How it is observed."""
        return observer(self.model)

    @property
    def has_counts(self) -> bool:
        """Whether its rows are counts, and not log abundances."""
        return observer(self.model).counts

    @property
    def can_refit(self) -> bool:
        """Whether it has all that a new fit needs."""
        return True

    @property
    def has_unknowns(self) -> bool:
        """Whether any parameter is free whose uncertainty `states` cannot add in closed form."""
        in_closed_form = "reml" in self.methods
        return any(
            not (in_closed_form and self.model.quantities[n].in_mean) for n in self.model.free
        )

    @property
    def flags(self) -> list[str]:
        """What went wrong in its numerics."""
        return []

    @property
    def units(self) -> list[str]:
        """The names of the sites. One population has none."""
        return []

    @property
    def units_and_total(self) -> list[str]:
        """The names of the sites, and then one for their total that no site has."""
        return and_total(self.units)

    @property
    def whole(self) -> str:
        """What an answer about all of it concerns."""
        count = f"{len(self.units)} " * self.needs_series
        return f"total of the {count}{self.unit_name}s" if self.units else "population"

    @property
    def unit_index(self) -> Integers:
        """The unit of each row of the data."""
        return np.zeros(len(self.data), np.int64)

    @property
    def series_names(self) -> list[str]:
        """The names of what was counted apart. Several series may count one unit."""
        return self.units

    @property
    def is_single(self) -> bool:
        """Whether its data are one series, which any model of one population could describe."""
        return not (self.series_names or self.needs_series)

    @property
    def relates_series(self) -> bool:
        """Whether it says how several named series belong to its units."""
        return self.needs_series and bool(self.series_names)

    @property
    def series_index(self) -> Integers:
        """The series of each row of the data."""
        return self.unit_index

    @property
    def scheme(self) -> "SchemeTable | None":
        """What an index tells of its table. Other models have none."""
        return None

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

    @property
    def whole_steps(self) -> bool:
        """Whether the state exists only at whole steps from the first time."""
        return self.model._whole_steps

    @property
    def step(self) -> float:
        """The time from one row of a forecast to the next."""
        gaps = np.diff(self.data.times)
        if self.whole_steps:
            return 1.0
        if is_fractional(gaps).any() or gaps.min() < 0.5:
            usual = float(np.median(gaps))  # annual surveys on varying dates are a year apart
            return 1.0 if self.data.unit == "year" and abs(usual - 1) < 0.1 else usual
        return float(np.gcd.reduce(np.round(gaps).astype(int)))

    @property
    def schedule(self) -> Floats:
        """The times at which states are reported by default."""
        return self.data.times

    @cached_property
    def scales(self) -> Scales:
        """The sizes on which default priors rest."""
        return scales_of(self.data)

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The default prior of each free parameter."""
        declared = {name: self.model.quantities[name].prior for name in self.model.free}
        return {name: prior(self.scales) for name, prior in declared.items() if prior}

    @property
    def monotone(self) -> Mapping[str, tuple[str, Callable[[Floats], Floats]]]:
        """Each quantity that rises with another, with that one and the function."""
        return self.model._monotone

    @property
    def has_drift(self) -> bool:
        """Whether one number, `mu`, is the steady growth rate of all of it."""
        return any(source == "mu" for source, _ in self.monotone.values())

    @property
    def combinations(self) -> dict[str, Callable[[Draws], Floats]] | None:
        """Functions that may be estimable where parameters are not. None if they are unknown."""
        return {}

    def why_not(self, method: str) -> str:
        """Say why a method, or the form "marginal", does not exist for this model."""
        return (
            f"{label(self.model)} has no exact likelihood, since its states cannot be integrated "
            "out. Fit its latent form by bayes, or by clone for maximum likelihood."
        )


def and_total(names: list[str]) -> list[str]:
    """Add a name for the total that is none of the others."""
    total = "total"
    while total in names:
        total += " of all"
    return [*names, total]
