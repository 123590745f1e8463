"""The start, trend and level of each site, in coordinates that NUTS can follow.

The counts fix a site's mean and slope far better than they fix any one of these terms, so with
plain shocks NUTS would have to move them all in step. Instead each is measured against its law
given the counts and the effects before it, under a normal approximation to the counts. The
Jacobian leaves the posterior exact, however rough that approximation is.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss.data.sites import Sites
from bayes_ss.graph.approximations import cell_totals, working_counts
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.sites.model import Spatial


class Effect(NamedTuple):
    """A term of X: a random number for each site, which is spread over time by `loading`."""

    scale: Tensor  # of its standard shocks: (), (site,), or (site, shock) if it mixes the sites
    loading: Tensor  # (time,) or (site, time)
    dims: tuple[str, ...]  # of the shocks

    @property
    def mixes_sites(self) -> bool:
        """Whether a shock moves several sites."""
        return self.scale.ndim == 2

    def of(self, shocks: Tensor) -> Tensor:
        """Return each site's number, given the shocks."""
        return shocks @ self.scale.T if self.mixes_sites else self.scale * shocks


def add_plain_effects(effects: dict[str, Effect]) -> dict[str, Tensor]:
    """Add the shocks of each effect as its prior has them. Return each site's numbers."""
    return {
        name: effect.of(pm.Normal(f"{name}_shocks", dims=effect.dims))
        for name, effect in effects.items()
    }


def add_guided_effects(
    model: Spatial, data: Sites, values: Values, effects: dict[str, Effect], other_terms: Tensor
) -> dict[str, Tensor]:
    """Add a coordinate for each shock of each effect in turn. Return each site's numbers.

    `other_terms` is X without these effects. Only the first effect may mix the sites.
    """
    cells = _normal_cells(model, data, values)
    estimators = _estimators(effects, cells.precision)
    residual = cells.response - other_terms
    by_site = {}
    for name, effect in effects.items():
        weights, information = estimators[name]
        score = (weights * residual).sum(axis=-1)
        coordinates = pm.Flat(f"{name}_shocks", dims=effect.dims)
        shocks, root_diagonal = _guided_shocks(effect, coordinates, information, score)
        pm.Potential(f"{name}_prior", -0.5 * shocks**2 - pt.log(root_diagonal))
        by_site[name] = effect.of(shocks)
        residual -= by_site[name][..., None] * effect.loading
    return by_site


class _NormalCells(NamedTuple):
    """The rows as normal observations of X. Each field is (site, time)."""

    precision: Tensor  # 0 where there are no rows
    response: Tensor


def _normal_cells(model: Spatial, data: Sites, values: Values) -> _NormalCells:
    times = data.steps[-1] + 1
    if not observer(model).counts:
        rows = cell_totals(data, times)
        mean = cell_totals(data, times, data.log_abundance) / np.maximum(rows, 1)
        return _NormalCells(precision=rows / values["tau2"], response=mean)
    counts = working_counts(data, times)
    has_rows = counts.rows > 0
    poisson_variance = 1 / np.where(has_rows, counts.expected, 1.0)
    variance = poisson_variance + values.get("dispersion", 0.0) / np.maximum(counts.rows, 1)
    return _NormalCells(precision=has_rows / variance, response=counts.response)


class _Estimator(NamedTuple):
    """What measures an effect once the later effects have absorbed what they can."""

    weights: Tensor  # (site, time). Their product with the residuals, over time, is the score
    information: Tensor  # (site,)


def _estimators(effects: dict[str, Effect], precision: Tensor) -> dict[str, _Estimator]:
    """Integrate out the effects from the last to the first, by Gaussian elimination.

    Integrating out one with the weights w, the information i and the variance v changes the weights
    of an earlier one, whose loading is h, by ``-w (w . h) v / (1 + v i)``.
    """
    weights = {name: precision * effect.loading for name, effect in effects.items()}
    remaining = list(effects)
    estimators = {}
    while remaining:
        name = remaining.pop()
        effect = effects[name]
        information = (weights[name] * effect.loading).sum(axis=-1)
        estimators[name] = _Estimator(weights[name], information)
        for earlier in remaining:
            posterior_variance = effect.scale**2 / (1 + effect.scale**2 * information)
            overlap = (weights[name] * effects[earlier].loading).sum(axis=-1)
            weights[earlier] -= (posterior_variance * overlap)[:, None] * weights[name]
    return estimators


class _GuidedShocks(NamedTuple):
    """An effect's shocks as functions of their coordinates."""

    shocks: Tensor
    root_diagonal: Tensor  # (shock,): the Jacobian is 1 over its product


def _guided_shocks(
    effect: Effect, coordinates: Tensor, information: Tensor, score: Tensor
) -> _GuidedShocks:
    """Map coordinates z to an effect's shocks.

    With the effect's scale S, and L lower triangular,

        L L' = I + S' diag(information) S,    shocks = L'^-1 (z + L^-1 S' score)
    """
    scale = effect.scale
    if not effect.mixes_sites:  # then L is diagonal
        root = pt.sqrt(1 + scale**2 * information)
        return _GuidedShocks((coordinates + scale * score / root) / root, root_diagonal=root)
    size = len(pm.modelcontext(None).coords[effect.dims[-1]])
    root = pt.linalg.cholesky(np.eye(size) + (scale.T * information) @ scale)
    shifted = coordinates.T + pt.linalg.solve_triangular(root, (score @ scale).T, lower=True)
    shocks = pt.linalg.solve_triangular(root.T, shifted, lower=False).T
    return _GuidedShocks(shocks, root_diagonal=pt.diag(root))
