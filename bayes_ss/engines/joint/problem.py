"""Lays a joint model out for the kernels, and names what they return."""

import math
from collections.abc import Sequence

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.joint.common import JointEngine
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.vector.means import Means
from bayes_ss.kernels.joint.matrices import ANGLE, LINEAR, ROOT, Wiring
from bayes_ss.kernels.joint.objective import Problem
from bayes_ss.kernels.vector.filtering import System
from bayes_ss.spec.parameters import REAL
from bayes_ss.spec.priors import Values


class Coordinates:
    """One coordinate without units for each parameter that is no mean, fixed ones included."""

    def __init__(self, engine: JointEngine) -> None:
        self._engine, self._layout = engine, engine.model.layout
        declared = [engine.model.quantities[name] for name in engine.model.parameters]
        declared = [each for each in declared if not each.in_mean]
        self.names = [each.name for each in declared]
        self.free: Integers = self.places_of(engine.shapes)
        rows: list[tuple[float, ...]] = []
        for each in declared:
            assert each.prior is not None
            given, (low, high) = each.prior(engine.scales).arguments, each.domain
            if each.is_variance:
                rows.append((ROOT, given["lam"] ** -0.5, 0, 2, 0))
            elif each.domain == REAL:
                rows.append((LINEAR, given["sigma"], 0, 1, given["mu"] / given["sigma"]))
            else:
                weight = 2 * (given.get("alpha", 1) - 1)
                rows.append((ANGLE, (high - low) / 2, (high + low) / 2, weight, 0))
        kind, self.unit, self.middle, *prior = np.reshape(rows, (-1, 5)).T.astype(float, order="C")
        self.kind, self.prior = kind.astype(np.int64), np.array(prior)
        self.wiring = self._wired()

    def places_of(self, names: Sequence[str | None]) -> Integers:
        """Return the position of each name, or -1 if it has none."""
        found = {name: k for k, name in enumerate(self.names)}
        return np.array([found.get(name or "", -1) for name in names], np.int64)

    def moved(self, place: Floats, values: Values) -> Floats:
        """Return a place with the coordinates of any of these values."""
        place = place.copy()
        for k, name in enumerate(self.names):
            if name in values and self.kind[k] == ROOT:
                place[k] = math.sqrt(values[name]) / self.unit[k]
            elif name in values:
                own = (values[name] - self.middle[k]) / self.unit[k]
                place[k] = math.acos(np.clip(-own, -1, 1)) if self.kind[k] == ANGLE else own
        return place

    def values(self, places: Floats) -> Draws:
        """Return the parameters of a place, or of each row of several."""
        own = self.middle + self.unit * np.where(self.kind == ANGLE, -np.cos(places), places)
        found = dict(zip(self.names, np.where(self.kind == ROOT, own**2, own).T, strict=True))
        for name in (self.names[k] for k in np.flatnonzero(self.kind == ANGLE)):
            found[name] = np.clip(found[name], *self._engine.model.quantities[name].domain)
            ends = np.array(self._engine.model.quantities[name].domain)
            near = np.isclose(found[name][..., None], ends, 0, 1e-15)
            found[name] = np.where(near.any(-1), ends[near.argmax(-1)], found[name])
        return found

    def canonical(self, place: Floats) -> Floats:
        """Return the place of the same matrices that has no negative root, and angles up to pi."""
        at, found = self.wiring.noise_at, np.where(self.kind == ROOT, abs(place), place)
        found = np.where(self.kind == ANGLE, np.arccos(np.cos(place)), found)
        if self._layout.partials:
            root = np.diag(place[at.diagonal()])
            for i, j in self._layout.partials:
                root[i, j] = -root[i, i] * math.cos(place[at[i, j]])
                root[i, i] *= math.sin(place[at[i, j]])
            root *= np.where(root.diagonal() < 0, -1, 1)
            for i, j in self._layout.partials:
                found[at[i, j]] = math.atan2(np.linalg.norm(root[i, j + 1 :]), -root[i, j])
        return found

    def problem(
        self,
        means: Means,
        held: int = 0,
        is_orthonormal: bool = False,
        under_priors: bool = False,
    ) -> Problem:
        """Return the problem of some means, of which the last few are held at their centre."""
        engine, layout = self._engine, self._layout
        values = dict.fromkeys(self.names, 0.0)
        values |= {n: x for n, x in engine.constants.items() if n not in self.names}
        system = means.system(engine.design, values, engine.y)
        slope, shift, _, target, error = (each[0] for each in system[2:])
        if layout.start == "stationary":  # measured from the equilibrium, no mean depends on B
            target, shift = target - shift[0][engine.design.unit_index], shift - shift[0]
        plain = System(*system[:2], slope, shift, 0 * slope, target, error)
        counts = np.array([means.integrated, held, is_orthonormal], np.int64)
        prior = self.prior * (under_priors & np.isin(np.arange(len(self.names)), self.free))
        return Problem(plain, self.wiring, counts, means.precision, 1.0, prior)

    def _wired(self) -> Wiring:
        layout, design = self._layout, self._engine.design
        noise_at, slope_at = np.full((2, layout.size, layout.size), -1, np.int64)
        np.fill_diagonal(noise_at, self.places_of(layout.noises))
        for matrix, pairs in ((noise_at, layout.partials), (slope_at, layout.slopes)):
            for pair, name in pairs.items():
                matrix[pair] = self.names.index(name)
        others = np.r_[self.places_of(["rho", "sigma2_trend"]), layout.start == "stationary"]
        error_at = self.places_of(design.error_names)
        return Wiring(
            self.kind, self.unit, self.middle, noise_at, slope_at, error_at, others, design.lengths
        )
