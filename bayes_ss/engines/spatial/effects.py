"""What the spatial model says of its sites' own trends."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss.engines.paths import Mixture, Paths
from bayes_ss.engines.spatial.binding import SpatialBinding
from bayes_ss.engines.spatial.gaussian import SpatialLikelihood
from bayes_ss.spec.priors import Values
from bayes_ss.spec.sites.model import by_stratum


class SpatialEffects(NamedTuple):
    """See `SiteEffects`."""

    binding: SpatialBinding
    likelihood: SpatialLikelihood | None

    @property
    def sites(self) -> pd.DataFrame:
        """Their positions, and whatever else describes them."""
        return self.binding.data.sites

    def trends(self, estimates: Values | Paths) -> Mixture:
        """Return the law of r + eta: over paths, or with a likelihood at one set of values."""
        if isinstance(estimates, Paths):
            rates = np.transpose(by_stratum(self.binding.model, estimates.values, "r"))
            of_stratum = rates[:, self.binding.data._stratum_index]
            return Mixture(of_stratum + estimates.latent.get("eta", 0.0))
        assert self.likelihood is not None
        return self.likelihood.site_trends(estimates)

    def as_pilot(self, values: Values) -> dict[str, float]:
        """Stand in for counts by the variance of the log of a typical one."""
        binding = self.binding
        pilot = {name: values[name] for name in (*binding.model.parameters, "range")}
        if binding.law.counts:
            pilot["tau2"] = 1 / binding.data.abundance.mean() + pilot.pop("dispersion", 0.0)
        return pilot
