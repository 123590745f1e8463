"""From the name of a law of observation to the law."""

from typing import Self, TypeAlias

from bayes_ss._errors import DataError, check_choice
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.observation.lognormal import Lognormal
from bayes_ss.spec.observation.negative_binomial import NegativeBinomial
from bayes_ss.spec.observation.poisson import Poisson
from bayes_ss.spec.observation.student import Student
from bayes_ss.spec.observation.tweedie import Tweedie

ObservationSource: TypeAlias = str | Observation | type[Observation]
OBSERVATIONS: dict[str, Observation] = {
    law.name: law for law in (Lognormal(), Poisson(), NegativeBinomial(), Tweedie(), Student())
}


class _NameOfOwnLaw(str):
    """The name of a user's law, which takes the law wherever a name goes, even to a worker."""

    law: Observation

    @classmethod
    def of(cls, law: Observation) -> Self:
        name = cls(law.name)
        name.law = law
        return name


def name_of(source: ObservationSource) -> str:
    """Check a law, its class or its name, and return the name that a model keeps."""
    law = source() if isinstance(source, type) and issubclass(source, Observation) else source
    if not isinstance(law, Observation):
        if not isinstance(law, _NameOfOwnLaw):
            check_choice("observation", law, OBSERVATIONS)
        return law
    if type(law) is type(OBSERVATIONS.get(law.name)):  # a built-in law, and no subclass of one
        return law.name
    if law.name in OBSERVATIONS:
        raise DataError(f"{law.name!r} is the name of a built-in law. Give yours another.")
    check_choice(f"scale of {law.name}", law.scale, ("count", "amount"))
    return _NameOfOwnLaw.of(law)


def law_of(source: ObservationSource) -> Observation:
    """Return the law that a name, a class or an instance stands for."""
    name = name_of(source)
    return name.law if isinstance(name, _NameOfOwnLaw) else OBSERVATIONS[name]
