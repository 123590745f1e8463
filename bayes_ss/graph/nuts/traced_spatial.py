"""Record the posterior of one stratum of sites, under the default priors.

These are the twins of `models.spatial` (`traced_target` says why there are twins). A tape of
scalars would be too long for the matrices over sites. So it holds the prior and the law of one site
over time, and a kernel of `kernels.sites` does the rest.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaln

from bayes_ss._arrays import Floats
from bayes_ss.data.sites import Sites
from bayes_ss.graph.approximations import (
    Locations,
    WorkingCounts,
    distinct_locations,
    working_counts,
)
from bayes_ss.graph.nuts.kernel_model import Density
from bayes_ss.graph.nuts.target import LATENT_SITES, SITES
from bayes_ss.graph.nuts.traced_priors import Anchor, prior_centre, sampled_names, traced_parameters
from bayes_ss.graph.nuts.traced_site_effects import mean_anchors, site_effects
from bayes_ss.graph.nuts.traced_target import Traced, TracedTarget
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.kernels.sites.counted import counted_density, counted_posterior
from bayes_ss.kernels.sites.pattern import correlations
from bayes_ss.kernels.sites.separable import separable_density
from bayes_ss.spec.priors import Prior, Tensor, Values
from bayes_ss.spec.series import every_step
from bayes_ss.spec.sites.model import Spatial, by_stratum, has_site_trends, with_range
from bayes_ss.spec.sites.paths import matrix_root
from bayes_ss.spec.sites.separable import SeparableDensity, traced_moments
from bayes_ss.spec.tracing import Recorder, log_rising

_EFFECTS = 2  # of each site: its level and its trend


class _Recording:
    """A recording that has the parameters and their prior, and awaits what its kernel needs."""

    def __init__(
        self, model: Spatial, priors: Mapping[str, Prior], anchors: Mapping[str, Anchor]
    ) -> None:
        self.recorder = Recorder()
        values, self._log_prior = traced_parameters(self.recorder, priors, model.fixed, anchors)
        self._names = sampled_names(model, priors)
        self._reader = self.recorder.tape([values[name] for name in self._names])
        self._centre = np.array(
            [0.0 if name in anchors else prior_centre(prior) for name, prior in priors.items()]
        )
        self.values = with_range(values)

    def finish(self, density: Density, outputs: list[Tensor], arrays: list[Any]) -> Traced:
        """Return the posterior, given a kernel and what it takes from the tape and the data."""
        return Traced(
            density=density,
            tape=self.recorder.tape([self._log_prior, *outputs]),
            arrays=arrays,
            centre=self._centre,
            names=self._names,
            reader=self._reader,
        )


class SeparableTarget(TracedTarget):
    """The marginal of lognormal sites. A position holds the parameters, as PyMC transforms them."""

    stopping = SITES
    low_rank = True  # its steps are so dear that it pays to learn the correlations

    def __init__(self, separable: SeparableDensity, priors: Mapping[str, Prior]) -> None:
        model = separable.density.model
        recording = _Recording(model, priors, anchors={})
        outputs = separable.outputs(recording.values)
        super().__init__(model, recording.finish(separable_density, outputs, separable.arrays))


class CountedTarget(TracedTarget):
    """The latent form of Poisson or negative binomial counts at sites.

    A clone's path holds standard normal shocks as (location, time), and then two coordinates for
    each site, which `traced_site_effects` turns into its level and trend.
    """

    form = "latent"
    stopping = LATENT_SITES

    def __init__(self, model: Spatial, data: Sites, priors: Mapping[str, Prior]) -> None:
        self._sites = list(data.sites.index)
        self._times = every_step(data.times)
        self._has_levels = model.fixed.get("sigma2_level") != 0
        self._has_trends = has_site_trends(model)
        times = self._times.size
        counts = working_counts(data, times)
        locations = distinct_locations(data)
        path_size = locations.first_site.size * times + _EFFECTS * len(self._sites)

        recording = _Recording(model, priors, mean_anchors(model, priors, counts))
        arrays = _counted_arrays(model, data, recording.values, locations, counts)
        constant = _constant_terms(data, recording.values, path_size)
        outputs = [constant, *_law_of_a_site(recording, model, times)]
        super().__init__(model, recording.finish(counted_density, outputs, arrays))
        self.path_size = path_size  # the kernel repeats the tape for each site, not each clone

    def read(self, positions: Floats) -> xr.Dataset:
        """Add the first clone's states, levels and trends, which only the kernel works out."""
        chains, draws, _ = positions.shape
        times = self._times.size
        block = self._block(clones=1)
        size = self.traced.centre.size + self.path_size
        unused_gradient = np.empty(size)
        by_site = np.empty((chains, draws, len(self._sites), times + _EFFECTS))
        for index in np.ndindex(chains, draws):
            counted_posterior(block, positions[index][:size], unused_gradient, by_site[index])

        dims = ("chain", "draw", "site")
        latent: dict[str, Any] = {"X": ((*dims, "time"), by_site[..., :times])}
        if self._has_levels:
            latent["level"] = dims, by_site[..., times]
        if self._has_trends:
            latent["eta"] = dims, by_site[..., times + 1]
        coords = {"site": self._sites, "time": self._times}
        return super().read(positions).assign(latent).assign_coords(coords)


def _counted_arrays(
    model: Spatial, data: Sites, values: Values, locations: Locations, counts: WorkingCounts
) -> list[Any]:
    """Return the data of `counted_density`, in the order in which it numbers them."""
    sites, times = counts.rows.shape
    sizes = np.array([locations.first_site.size, times, "rho" in model.free], np.int64)
    # At a fixed range the correlations are factored once, here, and not for every gradient.
    distances_or_root = locations.distances
    if "rho" in model.fixed:
        distances_or_root = matrix_root(correlations(locations.distances, values["range"]))
    covariate = np.asarray(data.sites.get("covariate", np.zeros(sites)), float)
    # The kernel gives a cell the precision expected / (1 + dispersion * expected_per_row).
    expected_per_row = counts.expected / np.maximum(counts.rows, 1)
    approximation = np.stack([counts.expected, expected_per_row, counts.response], axis=-1)
    by_site = np.argsort(data.site_index, kind="stable")
    first_rows = np.searchsorted(data.site_index[by_site], np.arange(sites + 1))
    is_empty = np.bincount(data.site_index, weights=data.abundance) == 0
    return [
        sizes,
        distances_or_root,
        locations.of_site,
        covariate,
        approximation,
        first_rows,
        data.steps[by_site].astype(np.int64),
        data.abundance[by_site],
        data.effort[by_site],
        is_empty.astype(float),
    ]


def _constant_terms(data: Sites, values: Values, path_size: int) -> Tensor:
    """Return the part of a clone's log-density that does not depend on its path."""
    y = data.abundance
    constant = np.sum(y * np.log(data.effort) - gammaln(y + 1)) - path_size * LOG_2PI / 2
    if "dispersion" in values:
        shape = 1 / values["dispersion"]
        distinct, repeats = np.unique(y, return_counts=True)
        constant += sum(
            rows * log_rising(count, shape) for count, rows in zip(distinct, repeats, strict=True)
        )
    return constant


def _law_of_a_site(recording: _Recording, model: Spatial, times: int) -> list[Tensor]:
    """Return what `counted_density` takes from the tape, in the order in which it numbers them.

    With shocks e[t] that the kernel correlates among the sites, a site's states are

        deviation[t] = slope[t] deviation[t - 1] + sd[t] e[t]
        X[t] = mean[t] + omega covariate + level + trend loading[t] + deviation[t]
    """
    values = recording.values
    terms, covariance = traced_moments(model, values, np.arange(times, dtype=float))
    level_variance, trend_variance = covariance.variance[0]
    effects = site_effects(recording.recorder, np.sqrt(level_variance), np.sqrt(trend_variance))
    rate = by_stratum(model, values, "r")[0]
    start_mean = values.get("start_mean", 0.0)
    means = [
        values["mu"] + rate * trend + start_mean * memory + offset
        for trend, memory, offset in np.hstack(terms)
    ]
    slopes = covariance.slope.ravel()
    sds = [np.sqrt(noise) for noise in covariance.noise.ravel()]
    trend_loadings = covariance.loading[:, 0, 1]
    return [
        *effects,
        values["range"],
        values.get("omega", 0.0),
        values.get("dispersion", 0.0),
        *means,
        *slopes,
        *sds,
        *trend_loadings,
    ]
