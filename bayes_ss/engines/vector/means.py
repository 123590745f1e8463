"""The parameters in which the mean is linear, as the columns of a system.

The filter is linear, so one pass serves the data and a column for each coefficient. The last column
is the system at the centre, and each other is what a unit of its coefficient adds to that.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.vector.likelihood import Regressions, regress_each
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.priors import Prior, Tensor, Values
from bayes_ss.spec.system import Design, as_batch, unconditional


class Means(NamedTuple):
    """Some means, as ``centre + coefficients @ basis``, with the first few integrated out.

    A mean whose prior is on another quantity is measured in that, as `a` is in `mu`.
    """

    priors: Mapping[str, Prior | None]
    centre: Floats  # (mean,)
    basis: Floats  # (coefficient, mean)
    integrated: int = 0
    precision: float = 0.0  # of each coefficient's prior

    @classmethod
    def flat(cls, priors: Mapping[str, Prior | None], integrated: int) -> "Means":
        """Make each mean a coefficient without a prior."""
        return cls(priors, np.zeros(len(priors)), np.eye(len(priors)), integrated)

    @classmethod
    def under(cls, priors: Mapping[str, Prior]) -> "Means":
        """Make each a standard normal coefficient of its normal prior, and integrate all out."""
        centre = np.array([prior.arguments["mu"] for prior in priors.values()])
        sd = np.array([prior.arguments["sigma"] for prior in priors.values()])
        return cls(priors, centre, np.diag(sd), integrated=len(priors), precision=1.0)

    def units(self, values: Values) -> list[Tensor]:
        """Return what one unit of each is, given the other parameters."""
        units: list[Tensor] = []
        for prior in self.priors.values():
            if prior and prior.on and prior.convert:
                units.append(prior.convert({**values, prior.on: 1.0}))
            else:
                units.append(1.0)
        return units

    def by_column(self, values: Values) -> dict[str, Tensor]:
        """Add each mean as (column, 1): a step along each coefficient, and then the centre."""
        columns = np.concatenate([self.basis + self.centre, self.centre[None]]).T[..., None]
        return {**values, **self._in_own_units(values, columns)}

    def system(self, design: Design, draws: Values, y: Tensor) -> System:
        """Return a system for each draw of the other parameters."""
        values, size = as_batch(draws)
        y = y if np.ndim(y) < 2 else y[:, None]
        system = design.system(self.by_column(values), y, size, len(self.basis) + 1)
        for columns in (system.intercept, system.observed):
            columns[..., :-1] -= columns[..., -1:]
        return system

    def regress(self, system: System, clones: int = 1) -> Regressions:
        """Filter such systems, and solve for the coefficients."""
        return regress_each(system, self.integrated, self.precision, float(clones))

    def named(self, draws: Values, coefficients: Floats) -> dict[str, Floats]:
        """Return the means for coefficients of the shape (draw, coefficient)."""
        return self._in_own_units(draws, (self.centre + coefficients @ self.basis).T)

    def _in_own_units(self, values: Values, amounts: Floats) -> dict[str, Tensor]:
        named = zip(self.priors, self.units(values), amounts, strict=True)
        return {name: unit * amount for name, unit, amount in named}


NO_MEANS = Means.flat({}, integrated=0)


def regressors(system: System) -> Floats:
    """Return what each coefficient adds to the mean of each row, as (draw, row, coefficient)."""
    return -unconditional(system)[1][..., :-1]


def log_volume(columns: Floats, least: float = 0.0) -> Floats:
    """Return half the log-determinant of the cross-products.

    It is NaN if under the share `least` of a column lies outside the earlier ones.
    """
    triangle = abs(np.linalg.qr(columns).R)
    diagonal = triangle.diagonal(0, -2, -1)
    is_lost = diagonal < least * triangle.max(-2, initial=0)
    with np.errstate(divide="ignore"):
        return np.log(np.where(is_lost, np.nan, diagonal)).sum(-1)


def draw_coefficients(regressions: Regressions, normals: Floats) -> Floats:
    """Turn standard normals into coefficients, as (draw, coefficient)."""
    return regressions.estimates + np.einsum("dij,dj->di", regressions.covariance_root, normals)
