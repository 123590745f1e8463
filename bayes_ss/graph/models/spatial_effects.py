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
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.sites.model import Spatial


class Effect(NamedTuple):
    """Standard normal shocks times `scale` give a number for each site, which `loading` spreads."""

    scale: Tensor  # a matrix if it mixes the sites
    loading: Tensor  # over time
    dims: tuple[str, ...]

    def of(self, shocks: Tensor) -> Tensor:
        """Return the effect of some shocks."""
        return shocks @ self.scale.T if self.scale.ndim == 2 else self.scale * shocks


def plain_effects(effects: dict[str, Effect]) -> dict[str, Tensor]:
    """Add each effect as its prior has it."""
    return {n: each.of(pm.Normal(f"{n}_shocks", dims=each.dims)) for n, each in effects.items()}


def guided_effects(
    model: Spatial, data: Sites, values: Values, effects: dict[str, Effect], rest: Tensor
) -> dict[str, Tensor]:
    """Add each effect in turn. Only the first may mix the sites."""
    precision, response = _approximation(model, data, values)
    # Weights that measure each effect once the later ones have absorbed what they can.
    weights = {name: precision * effect.loading for name, effect in effects.items()}
    names, information = list(effects), {}
    for position, name in reversed(list(enumerate(names))):
        information[name] = (weights[name] * effects[name].loading).sum(axis=-1)
        for earlier in names[:position]:
            share = effects[name].scale ** 2 / (1 + effects[name].scale ** 2 * information[name])
            overlap = (weights[name] * effects[earlier].loading).sum(axis=-1)
            weights[earlier] -= (share * overlap)[:, None] * weights[name]
    drawn, residual = {}, response - rest
    for name, effect in effects.items():
        scale, score = effect.scale, (weights[name] * residual).sum(axis=-1)
        place = pm.Flat(f"{name}_shocks", dims=effect.dims)
        if scale.ndim == 2:
            size = len(pm.modelcontext(None).coords[effect.dims[-1]])
            root = pt.linalg.cholesky(np.eye(size) + (scale.T * information[name]) @ scale)
            place = place.T + pt.linalg.solve_triangular(root, (score @ scale).T, lower=True)
            shocks, sharpness = (
                pt.linalg.solve_triangular(root.T, place, lower=False).T,
                pt.diag(root),
            )
        else:
            sharpness = pt.sqrt(1 + scale**2 * information[name])
            shocks = (place + scale * score / sharpness) / sharpness
        pm.Potential(f"{name}_prior", -0.5 * shocks**2 - pt.log(sharpness))
        drawn[name] = effect.of(shocks)
        residual -= drawn[name][..., None] * effect.loading
    return drawn


def _approximation(model: Spatial, data: Sites, values: Values) -> tuple[Tensor, Tensor]:
    """Return a precision and a log abundance for each site and time."""
    shape = len(data.sites), data.steps[-1] + 1

    def total(rows: Tensor) -> Tensor:
        cells = data.site_index * shape[1] + data.steps
        return np.bincount(cells, rows, shape[0] * shape[1]).reshape(shape)

    count = total(None)
    if not observer(model).counts:
        return count / values["tau2"], total(data.log_abundance) / np.maximum(count, 1)
    # Straightened at each site's own mean, which unlike a single count is never 0.
    seen, effort = total(data.abundance), total(data.effort)
    rate = (seen.sum(axis=1, keepdims=True) + 0.5) / effort.sum(axis=1, keepdims=True)
    expected = np.where(count > 0, rate * effort, 1.0)
    variance = 1 / expected + values.get("dispersion", 0.0) / np.maximum(count, 1)
    return (count > 0) / variance, np.log(rate) + seen / expected - 1
