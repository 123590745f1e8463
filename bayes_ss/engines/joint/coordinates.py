"""The coordinates in which a joint model is searched and sampled.

Each parameter that is no mean has one, fixed ones included. They have no bounds, and every edge of
the model is an ordinary point in them, so a plain BFGS can end on one:

    kind      parameter              value at the coordinate u    edges
    ROOT      a variance             (unit u)**2                  u = 0
    ANGLE     one with two ends      middle - unit cos(u)         u = 0 and u = pi
    LINEAR    an interaction         unit u                       none

Here `unit` is a unit of measurement, which is taken from the default prior.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.joint.binding import JointBinding
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.vector.means import Means
from bayes_ss.kernels.joint.matrices import ANGLE, LINEAR, ROOT, Wiring
from bayes_ss.kernels.joint.objective import Problem
from bayes_ss.spec.parameters import REAL, Parameter
from bayes_ss.spec.priors import Scales, Values


class _Coordinate(NamedTuple):
    """One of them, with its default prior in the form that the kernel takes. See `Problem`."""

    kind: int
    unit: float
    middle: float = 0.0
    prior_weight: float = 0.0
    prior_centre: float = 0.0


class Coordinates:
    """Goes between values and a position, which is an array with an entry for each coordinate.

    Attributes
    ----------
    names
        The parameter of each coordinate.
    free
        The indices of those that are estimated.
    fixed
        A position that has the values of all the others.
    wiring
        Where each acts in the matrices.
    """

    def __init__(self, binding: JointBinding) -> None:
        self._model = model = binding.model
        self._structure = binding.structure
        self.names = [name for name in model.parameters if not model.quantities[name].in_mean]
        table = [_coordinate_of(model.quantities[name], binding.scales) for name in self.names]
        self.kind = np.array([row.kind for row in table], np.int64)
        self.unit = np.array([row.unit for row in table], float)
        self.middle = np.array([row.middle for row in table], float)
        self.prior_weight = np.array([row.prior_weight for row in table], float)
        self.prior_centre = np.array([row.prior_centre for row in table], float)
        self.free = self.indices_of(binding.shapes)
        self.fixed = self.with_values(np.zeros(len(self.names)), binding.constants)
        self.wiring = self._wired(binding)

    def indices_of(self, names: Sequence[str | None]) -> Integers:
        """Return the index of each name's coordinate, or -1 if it has none."""
        index_of = {name: index for index, name in enumerate(self.names)}
        return np.array([index_of.get(name or "", -1) for name in names], np.int64)

    def with_values(self, position: Floats, values: Values) -> Floats:
        """Return a position with the coordinates of any of these values."""
        position = position.copy()
        for k, name in enumerate(self.names):
            if name not in values:
                continue
            in_units = (values[name] - self.middle[k]) / self.unit[k]
            if self.kind[k] == ROOT:
                position[k] = math.sqrt(values[name]) / self.unit[k]
            elif self.kind[k] == ANGLE:
                position[k] = math.acos(np.clip(-in_units, -1, 1))
            else:
                position[k] = in_units
        return position

    def values(self, positions: Floats) -> Draws:
        """Return the parameters of a position, or of each row of several."""
        in_units = np.where(self.kind == ANGLE, -np.cos(positions), positions)
        linear = self.middle + self.unit * in_units
        columns = np.where(self.kind == ROOT, linear**2, linear).T
        values = dict(zip(self.names, columns, strict=True))
        for k in np.flatnonzero(self.kind == ANGLE):  # rounding must not move a value off its edge
            low, high = self._model.quantities[self.names[k]].domain
            value = values[self.names[k]]
            value = np.where(value <= low + 1e-15, low, value)
            values[self.names[k]] = np.where(value >= high - 1e-15, high, value)
        return values

    def is_on_edge(self, position: Floats, k: int) -> bool:
        """Tell whether a coordinate of a canonical position is exactly on an edge."""
        if self.kind[k] == ANGLE:
            return position[k] in (0, math.pi)
        return self.kind[k] == ROOT and position[k] == 0

    def canonical(self, position: Floats) -> Floats:
        """Return the position of the same matrices that has no negative root, and angles up to pi.

        Where the noise has partial correlations, a change of sign passes along its Cholesky
        factor. So build the factor, make its diagonal positive, and read the angles off it. No
        partial correlation is ever fixed, so all of those angles may change.
        """
        canonical = np.where(self.kind == ROOT, abs(position), position)
        canonical = np.where(self.kind == ANGLE, np.arccos(np.cos(position)), canonical)
        partials, index = self._structure.partials, self.wiring.noise_at
        if partials:
            factor = np.diag(position[index.diagonal()])
            for i, j in partials:
                factor[i, j] = -factor[i, i] * math.cos(position[index[i, j]])
                factor[i, i] *= math.sin(position[index[i, j]])
            factor *= np.where(factor.diagonal() < 0, -1, 1)
            for i, j in partials:
                rest_of_row = np.linalg.norm(factor[i, j + 1 :])
                canonical[index[i, j]] = math.atan2(rest_of_row, -factor[i, j])
        return canonical

    def problem(
        self,
        binding: JointBinding,
        means: Means,
        *,
        held: int = 0,
        is_orthonormal: bool = False,
        under_priors: bool = False,
    ) -> Problem:
        """Return what the kernel maximises for a binding's rows.

        The last `held` of the means are held at their centre. The system is that with every
        coordinate at 0, which the kernel completes for each position.
        """
        zeros = binding.constants | dict.fromkeys(self.names, 0.0)
        batch = means.system(binding.design, zeros, binding.y)
        intercept, observed = batch.intercept[0], batch.observed[0]
        if binding.structure.start == "stationary":
            # Measured from the equilibrium, no mean depends on the interactions.
            observed = observed - intercept[0][binding.design.unit_index]
            intercept = intercept - intercept[0]
        system = batch._replace(
            transition=batch.transition[0],
            intercept=intercept,
            process_covariance=0 * batch.transition[0],
            observed=observed,
            error_variance=batch.error_variance[0],
        )
        prior = np.zeros((2, len(self.names)))
        if under_priors:
            prior[:, self.free] = self.prior_weight[self.free], self.prior_centre[self.free]
        return Problem(
            system=system,
            wiring=self.wiring,
            means=np.array([means.integrated, held, is_orthonormal], np.int64),
            precision=means.precision,
            clones=1.0,
            prior=prior,
        )

    def _wired(self, binding: JointBinding) -> Wiring:
        structure, design = binding.structure, binding.design
        noise_at = np.full((structure.size, structure.size), -1, np.int64)
        slope_at = noise_at.copy()
        np.fill_diagonal(noise_at, self.indices_of(structure.noises))
        for pair, name in structure.partials.items():
            noise_at[pair] = self.names.index(name)
        for pair, name in structure.slopes.items():
            slope_at[pair] = self.names.index(name)
        return Wiring(
            kind=self.kind,
            unit=self.unit,
            middle=self.middle,
            noise_at=noise_at,
            slope_at=slope_at,
            error_at=self.indices_of(design.error_names),
            others=np.r_[self.indices_of(["rho", "sigma2_trend"]), structure.start == "stationary"],
            steps=design.noise_multiples,
        )


def _coordinate_of(parameter: Parameter, scales: Scales) -> _Coordinate:
    """Take the unit of a coordinate from the parameter's default prior."""
    assert parameter.prior is not None
    prior = parameter.prior(scales).arguments
    if parameter.is_variance:  # exponential, so that its log-density is -u**2
        return _Coordinate(ROOT, unit=prior["lam"] ** -0.5, prior_weight=2)
    if parameter.domain == REAL:  # normal
        centre = prior["mu"] / prior["sigma"]
        return _Coordinate(LINEAR, unit=prior["sigma"], prior_weight=1, prior_centre=centre)
    low, high = parameter.domain  # uniform, or a symmetric beta, whose density is a power of sin(u)
    power = 2 * (prior.get("alpha", 1) - 1)
    return _Coordinate(ANGLE, unit=(high - low) / 2, middle=(high + low) / 2, prior_weight=power)
