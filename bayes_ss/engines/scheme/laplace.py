"""The likelihood of a scheme, with every level, path and deviation integrated out.

Each cell's log-density is replaced by its quadratic at the mode, which is exact for lognormal rows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss.engines.scheme.effects import EffectLaw
from bayes_ss.kernels.sites.independent import absorb, information, weighed
from bayes_ss.spec.evaluation import COMPLEX_STEP
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Values
from bayes_ss.spec.scheme.detection import Detection
from bayes_ss.spec.scheme.layout import SchemeLayout
from bayes_ss.spec.scheme.model import POWER, Scheme, path_covariance, site_covariance

_MOST_STEPS, _LONGEST_MOVE, _STEP = 60, 1.5, 1e-5
_WIDE_STEP, _EXACT = 1e-4, 1e-9  # a difference of two modes must stand well above their error


@dataclass(frozen=True)
class Laplace:
    """A model and its table. `drift` is the prior standard deviation of a path's drift."""

    model: Scheme
    layout: SchemeLayout
    drift: float

    @cached_property
    def rough(self) -> Floats:
        """A log abundance for each cell, to start from."""
        layout = self.layout
        if not observer(self.model).counts:
            return self.summed(layout.y) / np.bincount(layout.cell_of)
        counts, effort, site = self.summed(layout.y), self.summed(layout.effort), layout.site_of
        usual = (np.bincount(site, counts) / np.bincount(site, effort))[site]
        return np.log((counts / effort + usual) / 2)

    def summed(self, by_row: Floats) -> Floats:
        """Add up the rows of each cell."""
        return np.asarray(np.bincount(self.layout.cell_of, by_row), float)

    def row_expansion(self, values: Values, states: Floats, effects: Floats) -> tuple[Floats, ...]:
        """Return each row's log-density but for `constant`, its slope and its sharpness."""
        layout, law = self.layout, observer(self.model)
        at = states[layout.cell_of]
        if layout.detection is not None:
            at = at + layout.detection.matrix @ effects
        if law.counts:
            counted: Any = law
            return tuple(counted.expansion(self._of_law(values), layout.y, at + self._log_effort))
        sharpness, miss = 1 / layout.known.log_variance(values["tau2"], values), layout.y - at
        value = 0.5 * (np.log(sharpness / (2 * np.pi)) - sharpness * miss**2)
        return value, sharpness * miss, sharpness

    def expansion(self, values: Values, states: Floats, effects: Floats) -> tuple[Floats, ...]:
        """Return the same for each cell."""
        return tuple(map(self.summed, self.row_expansion(values, states, effects)))

    def constant(self, values: Values) -> float:
        """Return the part of the rows' log-density that is free of the states."""
        law: Any = observer(self.model)
        if not law.counts:
            return 0.0
        amounts, repeats = self._distinct
        return float(law.constant(self._of_law(values), amounts) @ repeats)

    def covariances(self, values: Values) -> tuple[Floats, Floats]:
        """Return those of a site and of the paths."""
        times, groups = self.layout.times, len(self.layout.groups)
        own = site_covariance(values, times, self.layout.step, np)
        return own, path_covariance(values, times, groups, self.drift)

    def at(
        self, values: Values, start: Floats | None = None, tolerance: float = 1e-6
    ) -> "Approximation":
        """Find the mode of the states, and of any effects of detection, by Newton's method.

        `start` is the `position` of another approximation.
        """
        detection, cells = self.layout.detection, self.rough.size
        if start is None:
            start = np.r_[self.rough, np.zeros(detection.is_pooled.size if detection else 0)]
        position, covariances = start, self.covariances(values)
        for _ in range(_MOST_STEPS):
            mode = Approximation(self, values, covariances, position[:cells], position[cells:])
            move = mode.position - position
            if not observer(self.model).counts or np.sqrt(np.mean(move**2)) < tolerance:
                return mode
            if not np.isfinite(move).all():
                break
            # The effects offset one another, so their step has to keep its direction.
            move[cells:] /= max(abs(move[cells:]).max(initial=0) / _LONGEST_MOVE, 1)
            position = position + np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE)
        raise EstimationError(
            "The abundances did not settle. The counts may be too sparse for an index."
        )

    @cached_property
    def _log_effort(self) -> Floats:
        return np.log(self.layout.effort)

    @cached_property
    def _distinct(self) -> tuple[Floats, Floats]:
        """The amounts whose constants differ, and how often each occurs."""
        if self.layout.known.variance.any():
            return self.layout.y, np.ones(self.layout.y.size)
        amounts, repeats = np.unique(self.layout.y, return_counts=True)
        return amounts, repeats.astype(float)

    def _of_law(self, values: Values) -> Values:
        return self.layout.known.for_counts(observer(self.model), {**values, "power": POWER})


class Approximation:
    """A Gaussian model that touches the real one. Its mode is `states` and `effects`."""

    def __init__(
        self,
        laplace: Laplace,
        values: Values,
        covariances: tuple[Floats, Floats],
        at: Floats,
        effects: Floats,
    ) -> None:
        self.laplace, self.values, self._cells = laplace, values, laplace.layout.cells
        self.covariance, prior = covariances
        _, slope, sharpness = laplace.row_expansion(values, at, effects)
        self.error, self._total = 1 / laplace.summed(sharpness), np.zeros(prior.shape)
        self.seen = at + laplace.summed(slope) * self.error
        self.precisions, self.weights, volume = absorb(
            self._cells, self.covariance, self.error, self._total
        )
        sizes, ways = np.linalg.eigh(prior)
        root = ways * np.sqrt(np.maximum(sizes, 0))  # a path is certain at its first time
        inner = np.linalg.cholesky(np.eye(len(root)) + root.T @ self._total @ root)
        self.root = scipy.linalg.solve_triangular(inner, root.T, lower=True, check_finite=False).T
        self._volume = volume + 2 * np.log(inner.diagonal()).sum() - np.log(self.error).sum()
        self._pull = self.explained(self.seen)[0]
        self.states, self.effects = self.seen - self.error * self._pull, effects
        self.effect_law: EffectLaw | None = None
        if laplace.layout.detection is not None:
            left = slope - sharpness * (self.states - at)[laplace.layout.cell_of]
            self._move_effects(laplace.layout.detection, left, sharpness)

    @property
    def position(self) -> Floats:
        """The states and then the effects."""
        return np.r_[self.states, self.effects]

    def _move_effects(self, detection: Detection, slope: Floats, sharpness: Floats) -> None:
        """Take them to their mode, given each row's slope at that of the states, and follow."""
        prior = detection.variances(self.values)
        law = EffectLaw.of(self.laplace.layout, sharpness, self.precisions, self.root, prior)
        step = law.root @ (law.root.T @ (detection.matrix.T @ slope - self.effects / prior))
        self.effect_law, self.effects = law, self.effects + step
        self.seen = self.seen - law.by_cell @ step
        self._pull = self.explained(self.seen)[0]
        self.states = self.seen - self.error * self._pull
        self._volume += np.sum(self.effects**2 / prior + np.log(prior / law.root.diagonal() ** 2))

    def explained(self, values: Floats) -> tuple[Floats, Floats]:
        """Multiply the cells' values by their precision, and return the paths that they suggest."""
        cells = self._cells
        paths = self.root @ (self.root.T @ self._by_path(weighed(cells, self.precisions, values)))
        return weighed(cells, self.precisions, values - paths[cells.place]), paths

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood, with the levels under flat priors."""
        rows = self.laplace.expansion(self.values, self.states, self.effects)[0].sum()
        levels = (self._cells.firsts.size - 1) * math.log(2 * math.pi)
        total = rows + 0.5 * (levels - self._pull @ self.states - self._volume)
        return float(total + self.laplace.constant(self.values))

    @property
    def variances(self) -> Floats:
        """The variance of each state."""
        return self._spread[0]

    @cached_property
    def skew(self) -> Floats:
        """The slope, in each state, of what the curvature adds to the log-likelihood.

        Adding it to the slope of the rows moves the mode of the states to their mean.
        """
        near = self.laplace.expansion(self.values, self.states + _STEP, self.effects)[2]
        here = self.laplace.expansion(self.values, self.states, self.effects)[2]
        return -0.5 * self._spread[0] * (near - here) / _STEP

    def gradient(self, names: list[str]) -> Floats:
        """Return the derivatives in the logs of some parameters, with the move of the mode."""
        if self.effect_law is not None:
            return self._differences(names)
        laplace, (variances, by_time), pull = self.laplace, self._spread, self._pull
        bent = self.explained(self.error * self.skew)[0]
        shift, both = self.error * (self.skew - bent), pull + 2 * bent
        by_site = self._by_site(both).T @ self._by_site(pull) - by_time
        moved = self._total @ self.root
        by_path = np.outer(self._by_path(both), self._by_path(pull)) - self._total + moved @ moved.T
        gradient = np.empty(len(names))
        for i, name in enumerate(names):
            up, down = ({**self.values, name: self.values[name] * (1 + x)} for x in (_STEP, -_STEP))
            if name in ("tau2", "tau2_unknown", "dispersion", "phi"):
                above, below = (laplace.expansion(x, self.states, self.effects) for x in (up, down))
                value, slope, sharpness = np.subtract(above, below)
                rise = value.sum() + shift @ slope - 0.5 * variances @ sharpness
                gradient[i] = (rise + laplace.constant(up) - laplace.constant(down)) / (2 * _STEP)
            else:
                stepped = {**self.values, name: self.values[name] * (1 + 1j * COMPLEX_STEP)}
                own, paths = (np.imag(x) / COMPLEX_STEP for x in laplace.covariances(stepped))
                gradient[i] = 0.5 * (np.sum(by_site * own) + np.sum(by_path * paths))
        return gradient

    def _differences(self, names: list[str]) -> Floats:
        """Return the gradient by forward differences, since the closed form has no effects."""
        here = self.laplace.at(self.values, self.position, _EXACT)
        rises = []
        for name in names:
            values = {**self.values, name: self.values[name] * math.exp(_WIDE_STEP)}
            rises.append(self.laplace.at(values, here.position, _EXACT).loglik - here.loglik)
        return np.array(rises) / _WIDE_STEP

    @cached_property
    def _spread(self) -> tuple[Floats, Floats]:
        """The variance of each state, and the information of the sites summed by time."""
        by_time = np.zeros(self.covariance.shape)
        diagonal = information(self._cells, self.precisions, self.root @ self.root.T, by_time)
        return self.error * (1 - self.error * diagonal), by_time

    def _by_path(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self._cells.place, values, len(self.root)), float)

    def _by_site(self, values: Floats) -> Floats:
        table = np.zeros((self._cells.firsts.size - 1, len(self.covariance)))
        table[self.laplace.layout.site_of, self._cells.time] = values
        return table
