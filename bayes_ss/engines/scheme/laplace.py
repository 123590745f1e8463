"""The likelihood of a scheme, with every level, path and deviation integrated out.

A cell is one site at one time. Its log-density is replaced by its quadratic at the mode, which is
exact for lognormal rows. That is the density of a normal working value z:

    z = state + slope / curvature = level(site) + path(time) + deviation + N(0, 1 / curvature)

Given the paths, the sites are independent, and each has a precision P with its level taken out.
With Z the map from the paths to the cells and G the paths' prior covariance, the working values
have the precision

    inv(V) = P - P Z S S' Z' P,   where S S' = inv(inv(G) + Z' P Z)
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss.engines.scheme.effects import EffectLaw
from bayes_ss.engines.scheme.rows import RowDensity
from bayes_ss.kernels.sites.independent import absorb, information, times_precision
from bayes_ss.spec.evaluation import COMPLEX_STEP
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Values
from bayes_ss.spec.scheme.detection import Detection
from bayes_ss.spec.scheme.layout import SchemeLayout
from bayes_ss.spec.scheme.model import Scheme, path_covariance, site_covariance
from bayes_ss.spec.sites.paths import matrix_root

_MOST_NEWTON_STEPS = 60  # a mode that is not found by then is taken not to exist
_LONGEST_MOVE = 1.5  # in log abundance. Far from the mode, a full step on exp(state) overshoots
_STEP = 1e-5  # of a difference of closed forms, which balances truncation against rounding
# A difference of two modes must stand well above their error.
_STEP_BETWEEN_MODES = 1e-4
_TIGHT_TOLERANCE = 1e-9
# The parameters of the rows. The rest act through the covariances.
_ROW_PARAMETERS = ("tau2", "tau2_unknown", "dispersion", "phi")


class Covariances(NamedTuple):
    """The prior covariances, or derivatives in their entries."""

    site: Floats  # (time, time): of a site's own trend and deviation
    paths: Floats  # (path entry, path entry): G


class Solution(NamedTuple):
    """The solution of the Gaussian model for some working values z."""

    weighted: Floats  # (cell,): inv(V) z
    paths: Floats  # (path entry,): their mean given z


class _Information(NamedTuple):
    """What the gradient and the variances need of inv(V)."""

    diagonal: Floats  # (cell,)
    by_time: Floats  # (time, time): its blocks within sites, summed


@dataclass(frozen=True)
class Laplace:
    """A model and its table. `drift` is the prior standard deviation of a path's drift."""

    model: Scheme
    layout: SchemeLayout
    drift: float

    @cached_property
    def rows(self) -> RowDensity:
        """The log-density of the rows."""
        return RowDensity(observer(self.model), self.layout)

    @cached_property
    def rough(self) -> Floats:
        """A log abundance for each cell, to start from."""
        layout = self.layout
        totals = self.rows.summed(layout.y)
        if not self.rows.law.counts:
            return totals / np.bincount(layout.cell_of)
        # Halfway to the mean of its site, so that a zero has a log.
        effort = self.rows.summed(layout.effort)
        site_means = np.bincount(layout.site_of, totals) / np.bincount(layout.site_of, effort)
        return np.log((totals / effort + site_means[layout.site_of]) / 2)

    def covariances(self, values: Values) -> Covariances:
        """Return those of a site and of the paths."""
        layout = self.layout
        return Covariances(
            site=site_covariance(values, layout.times, layout.step, np),
            paths=path_covariance(values, layout.times, len(layout.groups), drift_sd=self.drift),
        )

    def at(
        self, values: Values, start: Floats | None = None, tolerance: float = 1e-6
    ) -> "Approximation":
        """Find the mode of the states, and of any effects of detection, by Newton's method.

        `start` is the `position` of another approximation. The search ends when the root mean
        square of a step is under `tolerance`.
        """
        cells = self.rough.size
        if start is None:
            detection = self.layout.detection
            start = np.r_[self.rough, np.zeros(detection.is_pooled.size if detection else 0)]
        position = start
        covariances = self.covariances(values)
        is_exact = not self.rows.law.counts
        for _ in range(_MOST_NEWTON_STEPS):
            approximation = Approximation(
                self, values, covariances, states=position[:cells], effects=position[cells:]
            )
            step = approximation.position - position
            if is_exact or np.sqrt(np.mean(step**2)) < tolerance:
                return approximation
            if not np.isfinite(step).all():
                break
            # The effects offset one another, so their step has to keep its direction.
            step[cells:] /= max(abs(step[cells:]).max(initial=0) / _LONGEST_MOVE, 1)
            position = position + np.clip(step, -_LONGEST_MOVE, _LONGEST_MOVE)
        raise EstimationError(
            "The abundances did not settle. The counts may be too sparse for an index."
        )


class Approximation:
    """The Gaussian model that touches the real one at some states and effects.

    Its attributes `states` and `effects` are its own mode, which is one Newton step from those.
    """

    def __init__(
        self,
        laplace: Laplace,
        values: Values,
        covariances: Covariances,
        states: Floats,
        effects: Floats,
    ) -> None:
        self.laplace = laplace
        self.values = values
        self.site_covariance = covariances.site
        layout = laplace.layout
        self._cells = layout.cells
        self._site_count = layout.cells.first_cell.size - 1

        # The working values z and the variances of their errors, as (cell,).
        rows = laplace.rows.by_row(values, states, effects)
        self.working_variance = 1 / laplace.rows.summed(rows.curvature)
        self.working_values = states + laplace.rows.summed(rows.slope) * self.working_variance

        # Each site's P, and the weights that estimate its level. The kernel also fills in Z' P Z.
        self._path_information = np.zeros(covariances.paths.shape)
        self.site_precisions, self.level_weights, site_logdet = absorb(
            self._cells, self.site_covariance, self.working_variance, self._path_information
        )

        # S, by way of a root of G. A path is certain at its first time, so G has no inverse.
        prior_root = matrix_root(covariances.paths)
        whitened = prior_root.T @ self._path_information @ prior_root
        lower = np.linalg.cholesky(np.eye(len(whitened)) + whitened)
        self.path_root = scipy.linalg.solve_triangular(
            lower, prior_root.T, lower=True, check_finite=False
        ).T
        # What -2 ln L has beside the rows and the states' prior: the log-determinants, and later
        # the prior of the effects.
        path_logdet = 2 * np.log(lower.diagonal()).sum()
        self._penalty = site_logdet + path_logdet - np.log(self.working_variance).sum()

        self.effects = effects
        self.effect_law: EffectLaw | None = None
        self._update_states()
        if layout.detection is not None:
            slope_at_mode = rows.slope - rows.curvature * (self.states - states)[layout.cell_of]
            self._update_effects(layout.detection, slope_at_mode, rows.curvature)
            self._update_states()

    def _update_states(self) -> None:
        """Take the states to their mode: ``z - working_variance inv(V) z``."""
        self._weighted = self.solve(self.working_values).weighted
        self.states = self.working_values - self.working_variance * self._weighted

    def _update_effects(self, detection: Detection, slope: Floats, curvature: Floats) -> None:
        """Take the effects to their mode, from each row's slope at the mode of the states."""
        prior_variances = detection.variances(self.values)
        law = EffectLaw.of(
            self.laplace.layout,
            curvature=curvature,
            site_precisions=self.site_precisions,
            path_root=self.path_root,
            prior_variances=prior_variances,
        )
        gradient = detection.matrix.T @ slope - self.effects / prior_variances
        step = law.root @ (law.root.T @ gradient)
        self.effect_law = law
        self.effects = self.effects + step
        self.working_values = self.working_values - law.by_cell @ step
        log_ratios = np.log(prior_variances / law.root.diagonal() ** 2)
        self._penalty += np.sum(self.effects**2 / prior_variances + log_ratios)

    @property
    def position(self) -> Floats:
        """The states and then the effects."""
        return np.r_[self.states, self.effects]

    def solve(self, working_values: Floats) -> Solution:
        """Multiply by inv(V), and return too the paths that the working values suggest."""
        cells = self._cells
        by_path = self._sum_by_path(times_precision(cells, self.site_precisions, working_values))
        paths = self.path_root @ (self.path_root.T @ by_path)
        weighted = times_precision(
            cells, self.site_precisions, working_values - paths[cells.path_entry]
        )
        return Solution(weighted, paths)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood, with the levels under flat priors."""
        rows = self.laplace.rows
        of_rows = rows.by_cell(self.values, self.states, self.effects).value.sum()
        of_levels = self._site_count * math.log(2 * math.pi)
        prior_quadratic = self._weighted @ self.states
        loglik = of_rows + 0.5 * (of_levels - prior_quadratic - self._penalty)
        return float(loglik + rows.constant(self.values))

    @cached_property
    def variances(self) -> Floats:
        """The variance of each state."""
        return self.working_variance * (1 - self.working_variance * self._information.diagonal)

    @cached_property
    def skew(self) -> Floats:
        """The slope, in each state, of what the curvature adds to the log-likelihood.

        Adding it to the slope of the rows moves the mode of the states to their mean.
        """
        rows = self.laplace.rows
        above = rows.by_cell(self.values, self.states + _STEP, self.effects).curvature
        at_mode = rows.by_cell(self.values, self.states, self.effects).curvature
        return -0.5 * self.variances * (above - at_mode) / _STEP

    def gradient(self, names: list[str]) -> Floats:
        """Return the derivatives of `loglik` in the logs of some parameters.

        A parameter acts directly, and also by moving the mode, which changes the curvature.
        """
        if self.effect_law is not None:
            return self._gradient_by_differences(names)
        weighted_skew = self.solve(self.working_variance * self.skew).weighted
        # The covariance of the states times the skew: the gain from a change in the rows' slope.
        slope_adjoint = self.working_variance * (self.skew - weighted_skew)
        adjoints = self._covariance_adjoints(weighted_skew)
        gradient = np.empty(len(names))
        for i, name in enumerate(names):
            if name in _ROW_PARAMETERS:
                gradient[i] = self._derivative_through_rows(name, slope_adjoint)
            else:
                gradient[i] = self._derivative_through_covariances(name, adjoints)
        return gradient

    def _covariance_adjoints(self, weighted_skew: Floats) -> Covariances:
        """Return the derivatives of 2 ln L in the entries of the two covariances.

        That in V is ``(w + 2 weighted_skew) w' - inv(V)``, for w = inv(V) z. Each entry of theirs
        gathers the entries of V that it is part of.
        """
        right = self._weighted
        left = right + 2 * weighted_skew
        site = self._as_table(left).T @ self._as_table(right) - self._information.by_time
        explained = self._path_information @ self.path_root
        paths = np.outer(self._sum_by_path(left), self._sum_by_path(right))
        return Covariances(site, paths=paths - self._path_information + explained @ explained.T)

    def _derivative_through_covariances(self, name: str, adjoints: Covariances) -> float:
        stepped = self.laplace.covariances(self._scaled(name, 1 + 1j * COMPLEX_STEP))
        site = np.imag(stepped.site) / COMPLEX_STEP
        paths = np.imag(stepped.paths) / COMPLEX_STEP
        return 0.5 * (np.sum(adjoints.site * site) + np.sum(adjoints.paths * paths))

    def _derivative_through_rows(self, name: str, slope_adjoint: Floats) -> float:
        """Take central differences of the rows' expansion, with the states held at their mode."""
        rows = self.laplace.rows
        higher = self._scaled(name, 1 + _STEP)
        lower = self._scaled(name, 1 - _STEP)
        above = rows.by_cell(higher, self.states, self.effects)
        below = rows.by_cell(lower, self.states, self.effects)
        rise = (
            (above.value - below.value).sum()
            + slope_adjoint @ (above.slope - below.slope)
            - 0.5 * self.variances @ (above.curvature - below.curvature)
        )
        return (rise + rows.constant(higher) - rows.constant(lower)) / (2 * _STEP)

    def _gradient_by_differences(self, names: list[str]) -> Floats:
        """Return the gradient by forward differences, since the closed form has no effects."""
        base = self.laplace.at(self.values, start=self.position, tolerance=_TIGHT_TOLERANCE)
        rises = []
        for name in names:
            values = self._scaled(name, math.exp(_STEP_BETWEEN_MODES))
            moved = self.laplace.at(values, start=base.position, tolerance=_TIGHT_TOLERANCE)
            rises.append(moved.loglik - base.loglik)
        return np.array(rises) / _STEP_BETWEEN_MODES

    def _scaled(self, name: str, factor: complex) -> Values:
        """Return the values with one of them multiplied."""
        return {**self.values, name: self.values[name] * factor}

    @cached_property
    def _information(self) -> _Information:
        by_time = np.zeros(self.site_covariance.shape)  # the kernel fills it in
        paths_given_data = self.path_root @ self.path_root.T
        diagonal = information(self._cells, self.site_precisions, paths_given_data, by_time)
        return _Information(diagonal, by_time)

    def _sum_by_path(self, by_cell: Floats) -> Floats:
        """Multiply by Z'."""
        sums = np.bincount(self._cells.path_entry, by_cell, minlength=len(self.path_root))
        return np.asarray(sums, float)

    def _as_table(self, by_cell: Floats) -> Floats:
        """Lay the cells out as (site, time), with 0 where there is none."""
        layout = self.laplace.layout
        table = np.zeros((self._site_count, layout.times.size))
        table[layout.site_of, self._cells.time] = by_cell
        return table
