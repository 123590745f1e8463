"""The parameters in which the mean is linear, as the columns of a system."""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.vector.filtering import System
from bayes_ss.spec.priors import Prior, Tensor, Values
from bayes_ss.spec.system import Design, as_batch, unconditional


class Means(NamedTuple):
    """Some means, as ``centre + coefficients @ basis``, with the first few integrated out.

    A mean whose prior is on another quantity is measured in that, as `a` is in `mu`.
    """

    priors: dict[str, Prior | None]
    centre: Floats  # (mean,)
    basis: Floats  # (coefficient, mean)
    integrated: int = 0
    precision: float = 0.0  # of each coefficient's prior

    @classmethod
    def flat(cls, priors: dict[str, Prior | None], integrated: int) -> "Means":
        """Make each mean a coefficient without a prior."""
        return cls(priors, np.zeros(len(priors)), np.eye(len(priors)), integrated)

    @classmethod
    def under(cls, priors: dict[str, Prior]) -> "Means":
        """Make each a standard normal coefficient of its normal prior, and integrate all out."""
        centre, sd = (np.array([x.arguments[n] for x in priors.values()]) for n in ("mu", "sigma"))
        return cls(dict(priors), centre, np.diag(sd), len(priors), 1.0)

    def units(self, values: Values) -> list[Tensor]:
        """Return what one unit of each is, given the other parameters."""
        return [
            prior.convert({**values, prior.on: 1.0})
            if prior and prior.on and prior.convert
            else 1.0
            for prior in self.priors.values()
        ]

    def by_column(self, values: Values) -> dict[str, Tensor]:
        """Add each mean as (column, 1): a step along each coefficient, and then the centre."""
        places = np.concatenate([self.basis + self.centre, self.centre[None]]).T[..., None]
        named = zip(self.priors, self.units(values), places, strict=True)
        return {**values, **{name: unit * place for name, unit, place in named}}

    def system(self, design: Design, draws: Values, y: Tensor) -> System:
        """Return a system for each draw of the other parameters."""
        values, size = as_batch(draws)
        y = y if np.ndim(y) < 2 else y[:, None]
        system = design.system(self.by_column(values), y, size, len(self.basis) + 1)
        for each in (system.intercept, system.observed):
            each[..., :-1] -= each[..., -1:]
        return system

    def named(self, draws: Values, coefficients: Floats) -> dict[str, Floats]:
        """Return the means for coefficients of the shape (draw, coefficient)."""
        places = (self.centre + coefficients @ self.basis).T
        named = zip(self.priors, self.units(draws), places, strict=True)
        return {name: unit * place for name, unit, place in named}


def regressors(system: System) -> Floats:
    """Return what each coefficient adds to the mean of each row, as (draw, row, coefficient)."""
    return -unconditional(system)[1][..., :-1]


def log_volume(columns: Floats, least: float = 0.0) -> Floats:
    """Return half the log-determinant of the cross-products.

    It is NaN if under the share `least` of a column lies outside the earlier ones.
    """
    triangle = abs(np.linalg.qr(columns).R)
    own = triangle.diagonal(0, -2, -1)
    with np.errstate(divide="ignore"):
        return np.log(np.where(own < least * triangle.max(-2, initial=0), np.nan, own)).sum(-1)


def drawn(solved: Floats, normals: Floats) -> Floats:
    """Turn standard normals into coefficients, under the laws that `regress_each` gives."""
    return solved[:, :-1, -1] + np.einsum("dij,dj->di", solved[:, :-1, :-1], normals)
