"""The evidence that some parameters vary, for hundreds of series at once.

As in changes.py, all series share one grid of the parameters that are no means, and one pass of the
filter whitens them all at each node. The likelihood is REML for the means of the constant model.
Any means that the variation adds are maximised over, so that the contrasts stay the same.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.engines.vector.changes import has_free_scale, variance_nodes
from bayes_ss.engines.vector.means import Means, log_volume, regressors
from bayes_ss.kernels.vector.filtering import filter_each
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.priors import with_converted
from bayes_ss.spec.variation import is_coefficient, is_time_of_change

# The nodes along each axis, by how many axes there are. Each count is odd, so that 0 is a node.
_NODES, _TIME_NODES = (1, 17, 11, 7, 5), (1, 29, 17, 9, 5)
_VARIANCE_NODES = (1, 2, 9, 6, 4)
_FURTHEST_SCORE, _FURTHEST_OF_COEFFICIENT = 2.5, 4.0  # of a node, under its prior
_DISTINCT = 1e-8  # the least share of a regressor that must lie outside the earlier ones


def constancy_statistics(binding: VectorBinding, ys: Floats) -> Floats:
    """Return twice the gain in log-likelihood, for each row of `ys` in place of the data."""
    added = [name for name in binding.model.free if is_coefficient(name)]
    own = [name for name in binding.means if name not in added]
    means = Means.flat(binding.priors_of(sorted(binding.means, key=added.__contains__)), 0)
    variances = [name for name in binding.shapes if binding.model.quantities[name].is_variance]
    is_scale_free = has_free_scale(binding, variances)
    inner = variance_nodes(
        binding, variances, is_scale_free, _VARIANCE_NODES if is_scale_free else None
    )

    constant, varying = np.full((2, len(ys)), -np.inf)
    for node in _nodes(binding, [name for name in binding.shapes if name not in variances]):
        draws = binding.constants | node | inner
        system = means.system(binding.design, draws, 0.0)
        if "x0" in own:  # REML ignores a variance along a mean, and this spares a 0
            along = system.intercept[0, 0, :, own.index("x0")]
            system.process_covariance[:, 0] += binding.scales.change * np.outer(along, along)
        without, with_added = _logliks(system, ys, len(own), is_scale_free)
        is_constant = np.ones(len(without), bool)
        for name in set(added) & set(binding.shapes):
            is_constant &= is_time_of_change(name) | (draws[name] == 0)
        constant = np.fmax.reduce([constant, *without[is_constant]])
        varying = np.fmax.reduce([varying, *with_added])
    return 2 * (varying - constant)


def _logliks(system: System, ys: Floats, own: int, is_scale_free: bool) -> tuple[Floats, Floats]:
    """Return it as (node, series), without and with the means that come after the first few."""
    means = system.intercept.shape[-1] - 1
    columns = np.r_[:means, np.full(len(ys), means)]
    observed = np.ascontiguousarray(system.observed[..., columns])
    observed[..., means:] += ys.T
    intercept = np.ascontiguousarray(system.intercept[..., columns])
    filtered = filter_each(system._replace(intercept=intercept, observed=observed))

    variance = filtered.innovation_variance
    is_usable = (variance > 0).all(axis=1, keepdims=True)
    variance = np.where(is_usable, variance, 1.0)
    whitened = np.nan_to_num(filtered.innovation / np.sqrt(variance)[..., None])
    of_means, series = whitened[..., :means], whitened[..., means:]
    basis, triangle = np.linalg.qr(of_means)
    is_distinct = abs(triangle.diagonal(0, 1, 2)) > _DISTINCT * np.linalg.norm(of_means, axis=1)
    explained = (basis.swapaxes(1, 2) @ series) ** 2 * is_distinct[..., None]
    total, degrees = np.einsum("nrs,nrs->ns", series, series), variance.shape[1] - own
    volume = log_volume(of_means[..., :own]) - log_volume(regressors(system)[..., :own])
    volume = np.where(is_usable, (volume + 0.5 * np.log(variance).sum(axis=1))[:, None], np.nan)

    def loglik(squares: Floats) -> Floats:
        with np.errstate(all="ignore"):  # a node without a likelihood is passed over
            return -volume - 0.5 * (degrees * np.log(squares) if is_scale_free else squares)

    return loglik(total - explained[:, :own].sum(axis=1)), loglik(total - explained.sum(axis=1))


def _nodes(binding: VectorBinding, names: list[str]) -> Iterator[dict[str, float]]:
    """Yield a grid of quantiles of the priors. Times of change are evenly spaced."""
    priors, lines = binding.priors_of(names), {}
    size = min(len(names), len(_NODES) - 1)
    for name, prior in priors.items():
        if is_time_of_change(name):
            line = np.linspace(
                prior.arguments["lower"], prior.arguments["upper"], _TIME_NODES[size]
            )
        else:
            half = _NODES[size] // 2
            furthest = _FURTHEST_OF_COEFFICIENT if is_coefficient(name) else _FURTHEST_SCORE
            line = prior.from_normal(np.arange(-half, half + 1) * furthest / half)
        lines[prior.on or name] = line
    for node in itertools.product(*lines.values()):
        yield with_converted(priors, dict(zip(lines, node, strict=True)))
