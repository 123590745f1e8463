"""The likelihood of counts at sites."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from bayes_ss._arrays import Floats
from bayes_ss.engines.general.built_in import BuiltInLikelihood
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.spatial.binding import SpatialBinding

if TYPE_CHECKING:
    import pymc as pm


class SpatialCountsLikelihood(BuiltInLikelihood):
    """The general one. Every shock acts on every other, so it suits only some tens of sites."""

    binding: SpatialBinding

    @cached_property
    def _theta_names(self) -> list[str]:
        """The range stands for rho, which can underflow."""
        return ["range" if name == "rho" else name for name in self.binding.model.free]

    def _pymc_model(self) -> "pm.Model":
        from bayes_ss.graph.models.spatial import sites_to_integrate

        return sites_to_integrate(self.binding.model, self.binding.data, self._theta_names)

    def _paths_of(self, draws: Draws, variables: Mapping[str, Floats]) -> Paths:
        return self.binding.paths_of(draws, variables)
