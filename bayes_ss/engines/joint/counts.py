"""The engine of several series whose rows are not lognormal, which has only the latent form."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.base import Residual, joined
from bayes_ss.engines.joint.common import JointEngine
from bayes_ss.engines.paths import Paths
from bayes_ss.engines.sampled import ranked_residuals
from bayes_ss.spec.model import label, observer
from bayes_ss.spec.priors import Priors, Values

if TYPE_CHECKING:
    import xarray as xr

    from bayes_ss.graph.nuts.pymc_targets import Target

_REPLICATES = 2000


class JointCountsEngine(JointEngine):
    """Its paths are those that NUTS draws."""

    methods: ClassVar[tuple[str, ...]] = ("bayes", "clone")

    def why_not(self, method: str) -> str:
        """Explain that the states cannot be integrated out."""
        return (
            f"{label(self.model)} has no exact likelihood, since its rows are not lognormal. Fit "
            "its latent form by bayes, or by clone for maximum likelihood."
        )

    def target(self, form: str, priors: Priors) -> "Target":
        """Return the guided form."""
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget
        from bayes_ss.graph.nuts.sampler import LATENT_SITES

        target = LatentTarget(
            lambda clones: self.pymc_model(form, priors, clones, True),
            self.variables(),
            ["X", "eta"],
        )
        target.stopping = LATENT_SITES
        return target

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths."""
        states = joined(posterior["X"])
        latent = {"others": joined(posterior["eta"])} if "eta" in posterior else {}
        states = states.reshape(*states.shape[:2], -1)
        return self.with_future(Paths(self.draws_of(posterior), self.design.times, states, latent))

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Rank each count among those that one posterior draw of the states would give."""
        assert posterior is not None
        design, rng = self.design, np.random.default_rng(0)
        paths = self.posterior_paths(posterior, design.times, rng).take(np.array([-1]))
        drawn = {name: x[0] for name, x in paths.values.items()}
        signal = paths.states[0, design.time_index, design.unit_index] + design.offset(drawn)
        signals = np.tile(signal, (_REPLICATES, 1))
        if self.has_counts:
            rows = design.draw_counts(drawn, signals, rng)
        else:
            unit = observer(self.model)._draw_rows(
                {"tau2": 1.0}, 0 * signals, design.rows, 1 + 0 * signal, rng
            )
            rows = signals + np.sqrt(design.error(drawn)) * unit
        states = paths.at(self.data.times)[0][:, self.model.layout.population_of]
        return ranked_residuals(self, states, self.y, rows, rng)
