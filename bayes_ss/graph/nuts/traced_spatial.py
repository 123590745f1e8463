"""The posteriors of one stratum of sites under the default priors, recorded without PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaln

from bayes_ss._arrays import Floats
from bayes_ss.data.sites import Sites
from bayes_ss.graph.nuts.sampler import LATENT_SITES, SITES
from bayes_ss.graph.nuts.traced_scalar import (
    Anchor,
    Traced,
    centre_of,
    sampled_names,
    traced_parameters,
)
from bayes_ss.graph.nuts.traced_target import TracedTarget
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.kernels.sites.counted import counted_density, counted_posterior
from bayes_ss.kernels.sites.pattern import correlations
from bayes_ss.kernels.sites.separable import separable_density
from bayes_ss.spec.priors import Prior, Tensor, Values
from bayes_ss.spec.series import every_step
from bayes_ss.spec.sites.model import (
    Spatial,
    by_stratum,
    has_site_trends,
    stratum_names,
    with_range,
)
from bayes_ss.spec.sites.paths import matrix_root
from bayes_ss.spec.sites.separable import SeparableDensity, traced_moments
from bayes_ss.spec.tracing import Recorder, log_rising, softplus


class _Parameters:
    """The parameters on a recorder, to which a density then adds its own outputs."""

    def __init__(
        self, model: Spatial, priors: Mapping[str, Prior], anchors: Mapping[str, Anchor]
    ) -> None:
        self.recorder, self._names = Recorder(), sampled_names(model, priors)
        named, self._log_prior = traced_parameters(self.recorder, priors, model.fixed, anchors)
        self._reader = self.recorder.tape([named[name] for name in self._names])
        self._centre = np.array([0.0 if n in anchors else centre_of(x) for n, x in priors.items()])
        self.values = with_range(named)

    def traced(self, density: Any, outputs: list[Tensor], arrays: list[Any]) -> Traced:
        tape = self.recorder.tape([self._log_prior, *outputs])
        return Traced(density, tape, arrays, self._centre, self._names, self._reader)


class SeparableTarget(TracedTarget):
    """The marginal, whose steps are so dear that it pays to learn the correlations."""

    stopping, low_rank = SITES, True

    def __init__(self, separable: SeparableDensity, priors: Mapping[str, Prior]) -> None:
        model = separable.density.model
        given = _Parameters(model, priors, {})
        outputs = separable.outputs(given.values)
        super().__init__(model, given.traced(separable_density, outputs, separable.arrays))


class CountedTarget(TracedTarget):
    """The latent form of counts. See `kernels.sites.counted` for its coordinates."""

    form, stopping = "latent", LATENT_SITES

    def __init__(self, model: Spatial, data: Sites, priors: Mapping[str, Prior]) -> None:
        self._data, self._times = data, every_step(data.times)
        times, sites = self._times.size, len(data.sites)
        guide = _guide(data, times)
        given = _Parameters(model, priors, _anchors(model, priors, guide))
        values = given.values
        # Sites at one position share their shocks, which keeps the correlation matrix regular.
        firsts, position = np.unique(np.argmax(data.distances == 0, axis=1), return_inverse=True)
        matrix = data.distances[np.ix_(firsts, firsts)]
        if "rho" in model.fixed:
            matrix = matrix_root(correlations(matrix, values["range"]))
        order, y = np.argsort(data.site_index, kind="stable"), data.abundance
        arrays = [
            np.array([firsts.size, times, "rho" in model.free], np.int64),
            matrix,
            position,
            np.asarray(data.sites.get("covariate", np.zeros(sites)), float),
            guide,
            np.searchsorted(data.site_index[order], np.arange(sites + 1)),
            *(data.steps[order].astype(np.int64), y[order], data.effort[order]),
            1.0 * (np.bincount(data.site_index, y) == 0),
        ]
        size, dispersion = firsts.size * times + 2 * sites, values.get("dispersion", 0.0)
        constant = np.sum(y * np.log(data.effort) - gammaln(y + 1)) - size * LOG_2PI / 2
        if "dispersion" in values:
            counts = zip(*np.unique(y, return_counts=True), strict=True)
            constant += sum(rows * log_rising(count, 1 / dispersion) for count, rows in counts)
        terms, law = traced_moments(model, values, np.arange(times, dtype=float))
        rate, start = by_stratum(model, values, "r")[0], values.get("start_mean", 0.0)
        outputs = [
            constant,
            *_effects(given.recorder, *(np.sqrt(x) for x in law.variance[0])),
            *(values["range"], values.get("omega", 0.0), dispersion),
            *(values["mu"] + rate * x + start * kept + rest for x, kept, rest in np.hstack(terms)),
            *law.slope.ravel(),
            *(np.sqrt(x) for x in law.noise.ravel()),
            *law.loading[:, 0, 1],
        ]
        self._has = model.fixed.get("sigma2_level") != 0, has_site_trends(model)
        super().__init__(model, given.traced(counted_density, outputs, arrays))
        self.path_size = size

    def read(self, positions: Floats) -> xr.Dataset:
        """Add the first clone's states, levels and trends."""
        block, size = self.block(1), self.traced.centre.size + self.path_size
        drawn = np.empty((*positions.shape[:2], len(self._data.sites), self._times.size + 2))
        for at in np.ndindex(positions.shape[:2]):
            counted_posterior(block, positions[at][:size], np.empty(size), drawn[at])
        dims = "chain", "draw", "site"
        latent: dict[str, Any] = {"X": ((*dims, "time"), drawn[..., :-2])}
        for i, name in enumerate(("level", "eta")):
            latent |= {name: (dims, drawn[..., i - 2])} if self._has[i] else {}
        coords = {"site": list(self._data.sites.index), "time": self._times}
        return super().read(positions).assign(latent).assign_coords(coords)


def _effects(recorder: Recorder, level_sd: Tensor, trend_sd: Tensor) -> list[Tensor]:
    """Return the log-density of a site's two numbers, and the level and trend that they give."""
    *given, is_empty = (recorder.input(is_own=True) for _ in range(8))
    found = _about_counts(level_sd, trend_sd, *given)
    if not level_sd == trend_sd == 0:
        pairs = zip(found, _below_ceiling(level_sd, trend_sd, *given), strict=True)
        found = [(1 - is_empty) * counted + is_empty * empty for counted, empty in pairs]
    level, trend, log_jacobian = found
    return [log_jacobian - 0.5 * (level**2 + trend**2), level_sd * level, trend_sd * trend]


def _about_counts(level_sd: Tensor, trend_sd: Tensor, *given: Tensor) -> list[Tensor]:
    """Return the standardised effects and the log Jacobian, under the normal approximation."""
    weight, tilt, tilt2, miss, tilted_miss, one, other = given
    # The Cholesky factor of their precision.
    first = np.sqrt(1 + level_sd**2 * weight)
    cross = level_sd * trend_sd * tilt / first
    second = np.sqrt(1 + trend_sd**2 * tilt2 - cross**2)
    pull = level_sd * miss / first
    trend = (other + (trend_sd * tilted_miss - cross * pull) / second) / second
    return [(one + pull - cross * trend) / first, trend, -np.log(first * second)]


def _below_ceiling(level_sd: Tensor, trend_sd: Tensor, *given: Tensor) -> list[Tensor]:
    """Return the same for a site where none were seen, which puts only a ceiling on its mean.

    NUTS would diverge against that ceiling, so the first number nears it only logarithmically.
    """
    weight, tilt, _, miss, _, one, other = given
    lift = trend_sd * tilt / weight
    variance = level_sd**2 + lift**2
    sd = np.sqrt(variance)
    free = sd * one - miss / weight + np.log(variance / (1 + sd))
    excess = softplus(free)
    along = one + (np.log1p(excess) - excess) / sd
    log_jacobian = np.log1p(excess * np.exp(-excess)) - np.log1p(excess)
    return [
        (level_sd * along - lift * other) / sd,
        (lift * along + level_sd * other) / sd,
        log_jacobian,
    ]


def _anchors(model: Spatial, priors: Mapping[str, Prior], guide: Floats) -> dict[str, Anchor]:
    """Anchor the mean level and trend, which narrow like funnels as the sites become alike."""
    (weight, _, response), times = guide.transpose(2, 0, 1), guide.shape[1]
    rate, total = stratum_names(model, "r")[0], weight.sum(axis=1)
    middle = weight @ np.arange(times) / total
    steps = np.arange(times) - middle[:, None]
    # Each site's own mean and slope, as a precision and its product with the estimate.
    means = total, (weight * response).sum(axis=1)
    slopes = (weight * steps**2).sum(axis=1), (weight * steps * response).sum(axis=1)

    def pooled(name: str, sites: list[Any], noise: Tensor) -> tuple[Tensor, Tensor]:
        """Weigh the prior and the sites, which have their own variances and share some noise."""
        terms = [(x, y, 1 / (1 + x * (variance + noise))) for x, y, variance in sites]
        precision, score = (sum(each[i] * each[2] for each in terms) for i in (0, 1))
        kept, prior = 1 / (1 + precision * noise / 2), priors[name].arguments
        precision = precision * kept + prior["sigma"] ** -2
        return (score * kept + prior["mu"] / prior["sigma"] ** 2) / precision, precision**-0.5

    def dynamics(values: Values) -> tuple[Tensor, Tensor, Tensor]:
        gamma, trend = (by_stratum(model, values, n)[0] for n in ("gamma", "sigma2_trend"))
        return gamma, trend, values["sigma2"] / (times + gamma**2 * times**3 / 12)

    def slope(values: Values) -> tuple[Tensor, Tensor]:
        _, trend, noise = dynamics(values)
        return pooled(rate, [(x, y, trend) for x, y in zip(*slopes, strict=True)], noise)

    def level(values: Values) -> tuple[Tensor, Tensor]:
        (gamma, trend, noise), sites = dynamics(values), []
        for size, score, x, y, time in zip(*means, *slopes, middle, strict=True):
            # A site trails its own trend by 1 / gamma steps, which moves its level.
            tilt, share = time - 1 / gamma, trend / (1 + x * (trend + noise))
            rise = tilt * share * (y - x * values[rate]) + values[rate] * (time - (times - 1) / 2)
            variance = values["sigma2_level"] + tilt**2 * trend * (1 - share * x)
            sites.append((size, score - size * rise, variance))
        return pooled("mu", sites, values["sigma2"] / (gamma * (2 + gamma * times)))

    both = {rate: slope, "mu": level} if model.stationary else {}
    return {name: anchor for name, anchor in both.items() if name in priors}


def _guide(data: Sites, times: int) -> Floats:
    """Return each cell's precision, what dispersion multiplies in its loss, and log abundance."""
    cells, shape = data.site_index * times + data.steps, (len(data.sites), times)
    rows, seen, effort = (
        np.bincount(cells, each, shape[0] * times).reshape(shape)
        for each in (None, data.abundance, data.effort)
    )
    # Straightened at each site's own mean, which unlike a single count is never 0.
    rate = (seen.sum(axis=1, keepdims=True) + 0.5) / effort.sum(axis=1, keepdims=True)
    expected = rate * effort
    response = np.log(rate) + seen / np.where(rows > 0, expected, 1.0) - 1
    return np.stack([expected, expected / np.maximum(rows, 1), response], axis=-1)
