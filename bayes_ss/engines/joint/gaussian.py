"""The engine of several series with lognormal observation."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.series_set import ways_to_one_series
from bayes_ss.engines.base import ChangeProfile, Residual
from bayes_ss.engines.climbed import with_prior
from bayes_ss.engines.joint.common import JointEngine
from bayes_ss.engines.joint.problem import Coordinates
from bayes_ss.engines.joint.surface import JointSurface
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.surface import Surface
from bayes_ss.engines.vector.gaussian import GaussianEngine
from bayes_ss.engines.vector.means import Means
from bayes_ss.engines.vector.regression import Regression
from bayes_ss.kernels.vector.filtering import filter_each
from bayes_ss.spec.joint.checks import exact_rows
from bayes_ss.spec.priors import Priors, Values

if TYPE_CHECKING:
    from bayes_ss.graph.nuts.pymc_targets import Target


class JointGaussianEngine(JointEngine, GaussianEngine):
    """It has the filter and the means of one population's, and a search of its own."""

    most_weighed = 6

    @cached_property
    def coordinates(self) -> Coordinates:
        """What the search and the sampler move in."""
        return Coordinates(self)

    @cached_property
    def spike(self) -> tuple[str, ...]:
        """The errors at whose 0 the likelihood may be infinite."""
        return tuple(name for name in self.shapes if name in self.design.error_names)

    def why_not(self, method: str) -> str:
        """Explain what only one population has."""
        way = "Use the marginal form" if method == "restricted" else "Use reml"
        return f"joint has no {method}. {way}."

    def regression(self, kind: str) -> Regression:
        """Take the differences within each series, which every structure describes."""
        if kind != "differences":
            return super().regression(kind)
        layout = self.model.layout
        levels = [name for name in (*layout.levels, *layout.scales) if name in self.means]
        has_all = len(levels) + len(layout.first_rows) == len(layout.series)
        if not has_all or (layout.slopes and layout.start != "stationary"):
            raise DataError(
                "The likelihood of differences needs a free level for each series, and with "
                "interactions the stationary start. Use ml or reml."
            )
        names = dict.fromkeys([*levels, *self.means])
        return Regression(Means.flat({name: self.priors[name] for name in names}, len(levels)))

    def posterior_surface(self, priors: Priors) -> Surface:
        """Climb any priors of the user's from the peaks under the default ones, and of REML."""
        if priors is None:
            return JointSurface(self, "map")
        peaks = [mode.values for mode in self.surface("reml").finite_modes()[:3]]
        if not self.surface("ml").unbounded:
            peaks.append(self.surface("ml").finite_modes()[0].values)
        shares = {x.on: name for name, x in self.priors.items() if x.on}
        guesses = [each | {on: (each[n] + 1) / 2 for on, n in shares.items()} for each in peaks]
        spike = self.spike if self.surface("ml").unbounded else ()
        climbed = replace(self._climbed(), guesses=guesses, random_starts=0, spike=spike)
        return with_prior(replace(climbed, tries_edges=False), priors)

    def change_profile(self, ys: Floats) -> ChangeProfile:
        """Refuse, since the time of a change is not searched for."""
        raise DataError(
            "The test for a change takes one series.", *ways_to_one_series(self.design.data)
        )

    def target(self, form: str, priors: Priors) -> "Target":
        """Return the marginal, which under the default priors needs no compiling."""
        if form == "latent" and not exact_rows(self.design).any():
            from bayes_ss.graph.nuts.pymc_targets import LatentTarget

            return LatentTarget(
                lambda clones: self.pymc_model(form, priors, clones, True), self.variables(), ["X"]
            )
        if priors or not self.shapes:
            return super().target("marginal", priors)
        from bayes_ss.engines.joint.sampling import JointTarget

        return JointTarget(self)

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Draw whole states, with what `walk` needs."""
        return self.with_future(super().paths(draws, times, rng))

    def residuals(self, values: Values, posterior: object) -> list[Residual]:
        """Score each count given all that come before it, and then each time's sum of those."""
        design = self.design
        innovation, variance = (x[0].ravel() for x in filter_each(design.batch(values, self.y))[2:])
        sd, rows = np.sqrt(np.maximum(variance, 0)), list[Residual]()
        # A series' first count is matched by its own level or scale, and so checks nothing.
        is_used = sd > 0
        is_used[np.unique(design.series_index, return_index=True)[1]] = False
        for at in np.unique(design.time_index[is_used]):
            own = np.flatnonzero(is_used & (design.time_index == at))
            time = float(design.times[at])
            y, miss, scores = self.y[own], innovation[own], innovation[own] / sd[own]
            columns = design.series_index[own], 0 * y + time, y, y - miss, sd[own], scores
            rows += map(Residual, *(each.tolist() for each in columns))
            seen, expected = np.logaddexp.reduce([y, y - miss], axis=1)
            rows.append(
                Residual(-1, time, seen, expected, math.nan, scores.sum() / math.sqrt(own.size))
            )
        return sorted(rows, key=lambda row: (row.unit < 0, row.unit))

    def _surface(self, kind: str) -> Surface:
        return JointSurface(self, kind)

    def _with_rows(self, keep: np.ndarray) -> Self:
        other = super()._with_rows(keep)
        vars(other).pop("coordinates", None)
        return other
