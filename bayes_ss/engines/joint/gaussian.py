"""The likelihoods of several series with lognormal observation."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.engines.costs import LOCAL_SEARCH, Costs
from bayes_ss.engines.joint.binding import JointBinding
from bayes_ss.engines.joint.coordinates import Coordinates
from bayes_ss.engines.joint.surface import JointSurface
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.residuals import TOTAL, Residual
from bayes_ss.engines.search.multistart import MultistartSurface
from bayes_ss.engines.search.surface import Maximum, Surface
from bayes_ss.engines.vector.gaussian import GaussianLikelihood
from bayes_ss.engines.vector.means import Means
from bayes_ss.engines.vector.regression import Regression
from bayes_ss.kernels.vector.filtering import filter_each
from bayes_ss.spec.priors import Priors, Values

_MOST_STATES = 10_000_000  # in all the paths of a summary
_FEWEST_DRAWS, _MOST_DRAWS = 500, 2000


class JointLikelihood(GaussianLikelihood):
    """It has the filter and the means of one population's, and a search of its own."""

    binding: JointBinding

    def __init__(self, binding: JointBinding) -> None:
        super().__init__(binding)
        affordable = _MOST_STATES / binding.design.times.size / binding.design.units
        draws = int(np.clip(affordable, _FEWEST_DRAWS, _MOST_DRAWS))
        self.costs = Costs(refit_seconds=LOCAL_SEARCH, most_draws=draws, most_weighed=6)

    @cached_property
    def coordinates(self) -> Coordinates:
        """What the search and the sampler move in."""
        return Coordinates(self.binding)

    @property
    def change_search(self) -> None:
        """The time of a change is not searched for."""

    def why_not(self, method: str) -> str:
        """Explain what only one population has."""
        way = "Use the marginal form" if method == "restricted" else "Use reml"
        return f"joint has no {method}. {way}."

    def regression(self, kind: str) -> Regression:
        """Take the differences within each series, which every structure describes."""
        if kind != "differences":
            return super().regression(kind)
        binding, structure = self.binding, self.binding.structure
        levels = [name for name in (*structure.levels, *structure.scales) if name in binding.means]
        each_has_one = len(levels) + len(structure.first_rows) == len(structure.series)
        if not each_has_one or (structure.slopes and structure.start != "stationary"):
            raise DataError(
                "The likelihood of differences needs a free level for each series, and with "
                "interactions the stationary start. Use ml or reml."
            )
        levels_first = binding.priors_of([*levels, *binding.means])
        return Regression(Means.flat(levels_first, integrated=len(levels)))

    def posterior_mode(self, priors: Priors) -> Maximum:
        """Use its own search under the default priors, and the general one under any others."""
        if priors is not None:
            return super().posterior_mode(priors)
        means = Means.under(self.binding.priors_of(self.binding.means))._replace(integrated=0)
        return JointSurface(self.binding, self.coordinates, "map", Regression(means))

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Draw whole states, with what their future needs."""
        return self.binding.with_future(super().paths(draws, times, rng))

    def residuals(self, values: Values) -> list[Residual]:
        """Score each count given all that come before it, and then each time's sum of those."""
        design, y = self.binding.design, self.binding.y
        filtered = filter_each(self._systems(values))
        innovation = filtered.innovation.ravel()
        sd = np.sqrt(np.maximum(filtered.innovation_variance.ravel(), 0))
        # A series' first count is matched by its own level or scale, and so checks nothing.
        is_used = sd > 0
        is_used[np.unique(design.series_index, return_index=True)[1]] = False

        by_series, of_total = [], []
        for index in np.unique(design.time_index[is_used]):
            rows = np.flatnonzero(is_used & (design.time_index == index))
            time = float(design.times[index])
            predicted, scores = y[rows] - innovation[rows], innovation[rows] / sd[rows]
            for row, log_predicted, score in zip(rows, predicted, scores, strict=True):
                series = int(design.series_index[row])
                by_series.append(Residual(series, time, y[row], log_predicted, sd[row], score))
            totals = np.logaddexp.reduce([y[rows], predicted], axis=1)
            score = scores.sum() / math.sqrt(rows.size)
            of_total.append(Residual(TOTAL, time, totals[0], totals[1], math.nan, score))
        return sorted(by_series, key=lambda residual: residual.unit) + of_total

    def _new_surface(self, kind: str) -> Surface:
        return JointSurface(self.binding, self.coordinates, kind, self.regression(kind))

    def _full_surface(self) -> MultistartSurface:
        """Return it for a search from given starts alone, since it has many axes."""
        surface = super()._full_surface()
        spike = surface.spike
        if not self.surface("ml").unbounded:
            spike = spike._replace(variances=())
        return replace(surface, random_starts=0, tries_edges=False, spike=spike)

    def _posterior_starts(self) -> list[Values]:
        """Return the highest peaks of REML, and any finite one of ML."""
        modes = self.surface("reml").finite_modes()[:3]
        with suppress(EstimationError):
            modes = [*modes, self.surface("ml").finite_modes()[0]]
        # A correlation's axis runs over its share of the way from -1 to 1.
        shares = {prior.on: name for name, prior in self.binding.priors.items() if prior.on}
        return [
            mode.values | {share: (mode.values[name] + 1) / 2 for share, name in shares.items()}
            for mode in modes
        ]
