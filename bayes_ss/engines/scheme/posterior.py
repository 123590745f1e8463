"""The variances of a scheme: the mode of their posterior on the log scale, and draws about it.

A position has ``ln(variance / prior mean)`` for each variance, and the logit of c. The priors are
exponential and uniform, so with the Jacobian each coordinate u adds ``u - exp(u)`` to the
log-likelihood, and that of c adds ``u - 2 ln(1 + exp(u))``.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._cores import on_threads, one_blas_thread
from bayes_ss._errors import EstimationError
from bayes_ss._progress import progress
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.scheme.laplace import Approximation, Laplace
from bayes_ss.engines.search.delta_method import standard_errors
from bayes_ss.engines.search.surface import Maximum, Mode
from bayes_ss.spec.priors import Prior, Values

# How closely the states settle: for the search and its gradients, and for a weight.
_FINE, _COARSE = 1e-4, 1e-2
_START = -2.5  # each variance at a twelfth of its prior mean
_MOST_STEPS, _MOST_BACKTRACKS, _LONGEST_MOVE = 80, 10, 1.5
_SETTLED = 2e-3  # a gain under which the search ends
_NEAR_TOP = 0.2  # the squared distance to the peak, in standard errors
_STEP = 0.02  # of the differences of the gradient
_LEAST_CURVATURE = 0.2  # taken wherever the posterior is flatter, or is not curved downward

# Nodes are as many as this much arithmetic allows. Much data need few, being nearly normal.
_BUDGET, _FEWEST_NODES, _MOST_NODES = 4e7, 16, 256
_COST_OF_AN_ENTRY = 10  # of the sparse matrix of the covariates of detection
_DEGREES = 6  # of the t distribution of the nodes
_FEWEST_EFFECTIVE = 2.5


class _Point(NamedTuple):
    """The posterior at a position, with the Gaussian model of the states there."""

    position: Floats
    log_density: float
    states: Approximation


class _Peak(NamedTuple):
    position: Floats
    log_density: float
    converged: bool
    start: Floats  # the mode of the states there, from which that at any other position is found


class SchemePosterior(Maximum):
    """It has one mode. Each point costs a pass over every site, so few are taken."""

    kind = "map"

    def __init__(self, laplace: Laplace, priors: dict[str, Prior]) -> None:
        self._laplace = laplace
        self._names = list(priors)
        self._is_share = np.array([name == "c" for name in priors], bool)
        self._prior_means = np.array([1 / x.arguments.get("lam", 1.0) for x in priors.values()])

    def values(self, position: Floats) -> dict[str, float]:
        """Return the parameters at a position."""
        variances = self._prior_means * np.exp(position)
        free = np.where(self._is_share, scipy.special.expit(position), variances)
        return dict(zip(self._names, free.tolist(), strict=True)) | self._laplace.model.fixed

    def approximation(self, values: Values, tolerance: float = 1e-3) -> Approximation:
        """Return the Gaussian model of the states, starting from those at the peak."""
        return self._laplace.at(values, self._peak.start, tolerance)

    def finite_modes(self) -> list[Mode]:
        """Return the one mode."""
        peak = self._peak
        return [Mode(peak.log_density, self.values(peak.position), peak.converged)]

    def standard_errors(self) -> dict[str, float]:
        """Apply the delta method, along the columns of a root of the covariance."""
        gradients = {}
        for index, name in enumerate(self._names):
            value = self.values(self._peak.position)[name]
            slope = value * (1 - value) if self._is_share[index] else value
            gradients[name] = slope * self._root[index]
        return standard_errors(np.empty((0, 0)), gradients)

    @one_blas_thread
    def draws(self, size: int, rng: np.random.Generator) -> tuple[Draws, bool]:
        """Weigh nodes about the mode, and repeat each by its weight. Also say if enough count."""
        peak, dimensions = self._peak, len(self._names)
        nodes = self._affordable_nodes() if dimensions else 1
        uniforms = scipy.stats.qmc.Sobol(max(dimensions, 1), seed=rng).random(nodes)[:, :dimensions]
        # Where there are nodes to spare, they go into the long lower tail of a small variance.
        proposal = scipy.stats.t(_DEGREES) if nodes > 2 * _FEWEST_NODES else scipy.stats.norm()
        scores = proposal.ppf(uniforms)
        positions = peak.position + scores @ self._root.T

        def log_density(position: Floats) -> float:
            point = self._point(position, peak.start, _COARSE)
            return point.log_density if point else -math.inf

        logs = np.array(on_threads("Weighing the variances", log_density, list(positions)))
        weights = scipy.special.softmax(logs - proposal.logpdf(scores).sum(axis=1))
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size)
        by_node = [self.values(position) for position in positions]
        draws = {name: np.array([node[name] for node in by_node])[chosen] for name in by_node[0]}
        effective = 1 / np.sum(weights**2)
        return draws, bool(effective >= min(_FEWEST_EFFECTIVE, nodes)) and peak.converged

    def _affordable_nodes(self) -> int:
        """Return a power of two, as a Sobol sequence needs."""
        layout = self._laplace.layout
        of_sites = np.sum(np.diff(layout.cells.first_cell) ** 3.0)
        cost = of_sites + (layout.times.size * len(layout.groups)) ** 3
        if (detection := layout.detection) is not None:
            cost += detection.is_pooled.size**3 + _COST_OF_AN_ENTRY * detection.matrix.nnz
        return 2 ** round(math.log2(np.clip(_BUDGET / cost, _FEWEST_NODES, _MOST_NODES)))

    def _point(self, position: Floats, start: Floats | None, tolerance: float) -> _Point | None:
        """Return the posterior at a position, unless it is 0 or the states do not settle."""
        try:
            with np.errstate(all="ignore"):  # the far tails end with no weight
                states = self._laplace.at(self.values(position), start, tolerance)
                priors = np.where(self._is_share, -2 * np.logaddexp(0, position), -np.exp(position))
                log_density = states.loglik + float(np.sum(position + priors))
        except (EstimationError, np.linalg.LinAlgError):
            return None
        return _Point(position, log_density, states) if math.isfinite(log_density) else None

    def _gradient(self, position: Floats, states: Approximation) -> Floats:
        by_log = states.gradient(self._names)
        share = scipy.special.expit(position)
        of_share = by_log * (1 - share) + 1 - 2 * share
        return np.where(self._is_share, of_share, by_log + 1 - np.exp(position))

    def _covariance_root(self, position: Floats, gradient: Floats, start: Floats) -> Floats:
        """Return a root of the inverse of minus the Hessian."""

        def row(moved: Floats) -> Floats:
            states = self._laplace.at(self.values(moved), start, _FINE)
            return (gradient - self._gradient(moved, states)) / _STEP

        size = position.size
        rows = on_threads("Measuring the curvature", row, list(position + _STEP * np.eye(size)))
        information = np.reshape(rows, (size, size))
        eigenvalues, eigenvectors = np.linalg.eigh((information + information.T) / 2)
        return eigenvectors / np.sqrt(np.maximum(abs(eigenvalues), _LEAST_CURVATURE))

    @cached_property
    @one_blas_thread
    def _root(self) -> Floats:
        position, start = self._peak.position, self._peak.start
        states = self._laplace.at(self.values(position), start, _FINE)
        return self._covariance_root(position, self._gradient(position, states), start)

    @cached_property
    @one_blas_thread
    def _peak(self) -> _Peak:
        first = self._point(np.where(self._is_share, 0.0, _START), None, _FINE)
        if first is None:
            raise EstimationError(
                "The counts are too sparse for an index: the abundances do not settle."
            )
        with progress("Searching for the maximum"):
            end, converged = self._bfgs(first)
        return _Peak(end.position, end.log_density, converged, end.states.position)

    def _bfgs(self, point: _Point) -> tuple[_Point, bool]:
        """Ascend from the measured curvature. Return the end, and whether it is the peak.

        The states settle only roughly, so the objective has noise. A library's line search fails
        on that, and would take the costly gradient at every trial.
        """
        gradient = self._gradient(point.position, point.states)
        root = self._covariance_root(point.position, gradient, point.states.position)
        inverse = root @ root.T
        for _ in range(_MOST_STEPS):
            step = inverse @ gradient
            distance = step @ gradient
            if distance < _SETTLED:
                return point, True
            higher = self._backtrack(point, step / max(abs(step).max() / _LONGEST_MOVE, 1))
            if higher is None:
                return point, bool(distance < _NEAR_TOP)
            if higher.log_density - point.log_density < _SETTLED and distance < _NEAR_TOP:
                return higher, True  # or it would only creep
            new_gradient = self._gradient(higher.position, higher.states)
            step, change = higher.position - point.position, gradient - new_gradient
            if (curvature := step @ change) > 0:
                turn = np.eye(step.size) - np.outer(step, change) / curvature
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / curvature
            point, gradient = higher, new_gradient
        return point, False

    def _backtrack(self, point: _Point, step: Floats) -> _Point | None:
        for _ in range(_MOST_BACKTRACKS):
            trial = self._point(point.position + step, point.states.position, _FINE)
            if trial is not None and trial.log_density > point.log_density:
                return trial
            step = step / 3
        return None
