"""The likelihood of a scheme, with every level, path and deviation integrated out.

Each cell's log-density is replaced by its quadratic at the mode, which is exact for lognormal rows.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bayes_ss._errors import EstimationError
from bayes_ss.kernels.jit import Floats
from bayes_ss.kernels.scheme import absorb, information, weighed
from bayes_ss.spec.evaluation import COMPLEX_STEP
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Values
from bayes_ss.spec.scheme.layout import Layout
from bayes_ss.spec.scheme.model import POWER, Scheme, path_covariance, site_covariance

_MOST_STEPS, _LONGEST_MOVE, _STEP = 60, 1.5, 1e-5


@dataclass(frozen=True)
class Laplace:
    """A model and its table. `drift` is the prior standard deviation of a path's drift."""

    model: Scheme
    layout: Layout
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

    def expansion(self, values: Values, states: Floats) -> tuple[Floats, ...]:
        """Return each cell's log-density but for `constant`, its slope and its sharpness."""
        layout, law = self.layout, observer(self.model)
        at = states[layout.cell_of]
        if law.counts:
            counted: Any = law
            terms = counted.expansion({**values, "power": POWER}, layout.y, at + self._log_effort)
        else:
            sharpness, miss = 1 / (values["tau2"] + layout.known), layout.y - at
            terms = (
                0.5 * (np.log(sharpness / (2 * np.pi)) - sharpness * miss**2),
                sharpness * miss,
                sharpness,
            )
        return tuple(map(self.summed, terms))

    def constant(self, values: Values) -> float:
        """Return the part of the rows' log-density that is free of the states."""
        law: Any = observer(self.model)
        amounts, repeats = self._distinct
        return (
            float(law.constant({**values, "power": POWER}, amounts) @ repeats)
            if law.counts
            else 0.0
        )

    def covariances(self, values: Values) -> tuple[Floats, Floats]:
        """Return those of a site and of the paths."""
        times, groups = self.layout.times, len(self.layout.groups)
        own = site_covariance(values, times, self.layout.step, np)
        return own, path_covariance(values, times, groups, self.drift)

    def at(
        self, values: Values, start: Floats | None = None, tolerance: float = 1e-6
    ) -> "Approximation":
        """Find the mode of the states by Newton's method."""
        states, covariances = self.rough if start is None else start, self.covariances(values)
        for _ in range(_MOST_STEPS):
            mode = Approximation(self, values, covariances, states)
            move = mode.states - states
            if not observer(self.model).counts or np.sqrt(np.mean(move**2)) < tolerance:
                return mode
            if not np.isfinite(move).all():
                break
            states = states + np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE)
        raise EstimationError(
            "The abundances did not settle. The counts may be too sparse for an index."
        )

    @cached_property
    def _log_effort(self) -> Floats:
        return np.log(self.layout.effort)

    @cached_property
    def _distinct(self) -> tuple[Floats, Floats]:
        amounts, repeats = np.unique(self.layout.y, return_counts=True)
        return amounts, repeats.astype(float)


class Approximation:
    """The Gaussian model that touches the real one at some states, and its own mode `states`."""

    def __init__(
        self, laplace: Laplace, values: Values, covariances: tuple[Floats, Floats], at: Floats
    ) -> None:
        self.laplace, self.values, self._cells = laplace, values, laplace.layout.cells
        self.covariance, prior = covariances
        _, slope, sharpness = laplace.expansion(values, at)
        self.error, self._total = 1 / sharpness, np.zeros(prior.shape)
        self.seen = at + slope * self.error
        self.precisions, self.weights, volume = absorb(
            self._cells, self.covariance, self.error, self._total
        )
        sizes, ways = np.linalg.eigh(prior)
        root = ways * np.sqrt(np.maximum(sizes, 0))  # a path is certain at its first time
        inner = np.linalg.cholesky(np.eye(len(root)) + root.T @ self._total @ root)
        self.root = scipy.linalg.solve_triangular(inner, root.T, lower=True, check_finite=False).T
        self._volume = volume + 2 * np.log(inner.diagonal()).sum() - np.log(self.error).sum()
        self._pull = self.explained(self.seen)[0]
        self.states = self.seen - self.error * self._pull

    def explained(self, values: Floats) -> tuple[Floats, Floats]:
        """Multiply the cells' values by their precision, and return the paths that they suggest."""
        cells = self._cells
        paths = self.root @ (self.root.T @ self._by_path(weighed(cells, self.precisions, values)))
        return weighed(cells, self.precisions, values - paths[cells.place]), paths

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood, with the levels under flat priors."""
        rows = self.laplace.expansion(self.values, self.states)[0].sum()
        levels = (self._cells.firsts.size - 1) * math.log(2 * math.pi)
        total = rows + 0.5 * (levels - self._pull @ self.states - self._volume)
        return float(total + self.laplace.constant(self.values))

    @cached_property
    def skew(self) -> Floats:
        """The slope, in each state, of what the curvature adds to the log-likelihood.

        Adding it to the slope of the rows moves the mode of the states to their mean.
        """
        near = self.laplace.expansion(self.values, self.states + _STEP)[2]
        here = self.laplace.expansion(self.values, self.states)[2]
        return -0.5 * self._spread[0] * (near - here) / _STEP

    def gradient(self, names: list[str]) -> Floats:
        """Return the derivatives in the logs of some parameters, with the move of the mode."""
        laplace, (variances, by_time), pull = self.laplace, self._spread, self._pull
        bent = self.explained(self.error * self.skew)[0]
        shift, both = self.error * (self.skew - bent), pull + 2 * bent
        by_site = self._by_site(both).T @ self._by_site(pull) - by_time
        moved = self._total @ self.root
        by_path = np.outer(self._by_path(both), self._by_path(pull)) - self._total + moved @ moved.T
        gradient = np.empty(len(names))
        for i, name in enumerate(names):
            up, down = ({**self.values, name: self.values[name] * (1 + x)} for x in (_STEP, -_STEP))
            if name in ("tau2", "dispersion", "phi"):
                above, below = (laplace.expansion(x, self.states) for x in (up, down))
                value, slope, sharpness = np.subtract(above, below)
                rise = value.sum() + shift @ slope - 0.5 * variances @ sharpness
                gradient[i] = (rise + laplace.constant(up) - laplace.constant(down)) / (2 * _STEP)
            else:
                stepped = {**self.values, name: self.values[name] * (1 + 1j * COMPLEX_STEP)}
                own, paths = (np.imag(x) / COMPLEX_STEP for x in laplace.covariances(stepped))
                gradient[i] = 0.5 * (np.sum(by_site * own) + np.sum(by_path * paths))
        return gradient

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
