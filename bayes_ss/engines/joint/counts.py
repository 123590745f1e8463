"""The likelihood of several series whose rows are not lognormal."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from bayes_ss._arrays import Floats
from bayes_ss.engines.general.built_in import BuiltInLikelihood
from bayes_ss.engines.joint.binding import JointBinding
from bayes_ss.engines.paths import Draws, Paths

if TYPE_CHECKING:
    import pymc as pm


class JointCountsLikelihood(BuiltInLikelihood):
    """The general one, of the form in which each state depends on those of the time before."""

    binding: JointBinding

    @cached_property
    def _theta_names(self) -> list[str]:
        return list(self.binding.model.free)

    def _pymc_model(self) -> "pm.Model":
        from bayes_ss.graph.models.joint import joint_to_integrate

        return joint_to_integrate(self.binding.design, self.binding.y)

    def _paths_of(self, draws: Draws, variables: Mapping[str, Floats]) -> Paths:
        return self.binding.paths_of(draws, variables)
