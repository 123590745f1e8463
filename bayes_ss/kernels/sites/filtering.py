"""Any pattern: a Kalman filter whose state is each site's deviation, level and trend.

The state holds all the deviations, then all the levels, then all the trends. Its transition T is
diagonal. The cells of one time are taken together, with the loading Z:

    predict:  P = T P T + R * noise, the last among the deviations
    update:   F = Z P Z' + errors,    K = P Z' inv(F),    P -= K F K'
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.sites.pattern import Adjoints, Covariance, Pattern, Solver, whitening

_PARTS = 3  # of the state, for each site
# Costs, against one operation of a Cholesky factoring. The first two are for each pair of sites.
_COST_OF_A_CELL = 60
_COST_OF_A_TIME = 4000
_COST_OF_PYTHON = 3e6  # at each time


class _Loading(NamedTuple):
    """Z, which has three entries in the row of each cell."""

    entries: Integers  # (part, cell): what each cell reads of the state
    weights: Floats  # (part, cell, 1): and how much

    def times(self, states: Floats) -> Floats:
        """Return ``Z @ states``."""
        return (self.weights * states[self.entries]).sum(axis=0)

    def add_transposed(self, states: Floats, by_cell: Floats) -> None:
        """Do ``states += Z' @ by_cell``."""
        states[self.entries] += self.weights * by_cell


class _Survey(NamedTuple):
    """What the filter keeps of one time."""

    cells: slice
    loading: _Loading
    transition: Floats  # (state, 1): the diagonal of T
    precision: Floats  # (cell, cell): inv(F)
    gain: Floats  # (state, cell): K
    covariance: Floats  # (state, state): P after the update


class Innovations(NamedTuple):
    """The one-step prediction errors of one time."""

    cells: slice
    errors: Floats  # (cell,)
    precision: Floats  # (cell, cell)


class FilterSolver(Solver):
    """Costs times * sites**3."""

    def __init__(self, pattern: Pattern, covariance: Covariance) -> None:
        super().__init__(pattern, covariance)
        sites, times = pattern.shape
        stratum = pattern.stratum
        first_cell = np.searchsorted(pattern.time, np.arange(times + 1))
        state_covariance = np.diag(np.r_[np.zeros(sites), covariance.variance[stratum].T.ravel()])
        self.logdet = 0.0
        self._surveys: list[_Survey] = []
        for time in range(times):
            transition = np.ones((_PARTS * sites, 1))
            transition[:sites, 0] = covariance.slope[time, stratum]
            noise = self.space * covariance.noise[time][stratum][:, stratum]
            state_covariance = state_covariance * transition * transition.T
            state_covariance[:sites, :sites] += noise

            cells = slice(first_cell[time], first_cell[time + 1])
            loading = self._loading(time, pattern.site[cells])
            cross = loading.times(state_covariance)  # Z P
            errors = np.diag(covariance.tau2 / pattern.count[cells])
            whitener, logdet = whitening(loading.times(cross.T) + errors)
            whitened = whitener @ cross
            state_covariance = state_covariance - whitened.T @ whitened
            self.logdet += logdet
            self._surveys.append(
                _Survey(
                    cells=cells,
                    loading=loading,
                    transition=transition,
                    precision=whitener.T @ whitener,
                    gain=whitened.T @ whitener,
                    covariance=state_covariance,
                )
            )

    def _loading(self, time: int, counted_sites: Integers) -> _Loading:
        sites, _ = self.pattern.shape
        weights = np.ones((_PARTS, counted_sites.size, 1))
        weights[1:, :, 0] = self.covariance.loading[time, self.pattern.stratum[counted_sites]].T
        return _Loading(counted_sites + sites * np.arange(_PARTS)[:, None], weights)

    @staticmethod
    def cost(pattern: Pattern) -> float:
        """Return roughly the operations in a likelihood with its gradient."""
        sites, times = pattern.shape
        updates = _COST_OF_A_CELL * sites**2 * pattern.site.size
        return updates + times * (_COST_OF_A_TIME * sites**2 + _COST_OF_PYTHON)

    def _filter(self, columns: Floats) -> Iterator[tuple[_Survey, Floats]]:
        """Filter some columns. Yield each survey with its innovations, as (cell, column)."""
        mean = np.zeros((_PARTS * self.pattern.shape[0], columns.shape[1]))
        for survey in self._surveys:
            mean *= survey.transition
            innovations = columns[survey.cells] - survey.loading.times(mean)
            mean += survey.gain @ innovations
            yield survey, innovations

    def solve(self, columns: Floats) -> Floats:
        """Multiply by the inverse of the covariance, which gives the smoother's row scores u.

        Backward in time, ``u = inv(F) v - K' r``, and then ``r = T (r + Z' u)``.
        """
        solved = np.empty(columns.shape)
        for survey, innovations in self._filter(columns):
            solved[survey.cells] = survey.precision @ innovations
        score = np.zeros((_PARTS * self.pattern.shape[0], columns.shape[1]))
        for survey in reversed(self._surveys):
            solved[survey.cells] -= survey.gain.T @ score
            survey.loading.add_transposed(score, solved[survey.cells])
            score *= survey.transition
        return solved

    def innovations(self, residual: Floats) -> Iterator[Innovations]:
        """Yield each time's one-step prediction errors."""
        for survey, errors in self._filter(residual[:, None]):
            yield Innovations(survey.cells, errors[:, 0], survey.precision)

    def adjoints(self, vectors: Floats) -> Adjoints:
        """Differentiate ``trace(vectors' covariance vectors) - logdet``.

        The derivative of logdet in the state's covariance is the smoother's information N, and that
        in the errors is D. Backward in time,

            D = inv(F) + K' N K,    N += Z' D Z - Z' K' N - N K Z,    and then N = T N T
        """
        pattern = self.pattern
        covariance = self.covariance
        sites, times = pattern.shape
        strata = np.arange(len(pattern.members))
        in_stratum = (pattern.stratum == strata[:, None]).astype(float)  # (stratum, site)
        adjoints = self._cell_adjoints(vectors)
        by_slope = np.zeros(covariance.slope.shape)
        by_noise = np.zeros(covariance.noise.shape)
        by_loading = np.zeros(covariance.loading.shape)

        information = np.zeros((_PARTS * sites, _PARTS * sites))
        for time in reversed(range(times)):
            survey = self._surveys[time]
            cross = survey.gain.T @ information  # K' N
            cell_information = survey.precision + cross @ survey.gain
            adjoints["tau2"] -= np.sum(cell_information.diagonal() / pattern.count[survey.cells])
            counted_sites = survey.loading.entries[0]
            effects = survey.loading.entries[1:]
            by_weights = survey.gain[effects, np.arange(counted_sites.size)]
            by_weights -= np.einsum("ecs,cs->ec", survey.covariance[effects], cross)
            by_loading[time] -= 2 * in_stratum[:, counted_sites] @ by_weights.T

            # N gains Z' (D Z / 2 - K' N), and the transpose of that.
            factor = -cross.T
            survey.loading.add_transposed(factor, cell_information / 2)
            half_change = np.zeros(information.shape)
            survey.loading.add_transposed(half_change, factor.T)
            information += half_change + half_change.T

            among_deviations = information[:sites, :sites]
            by_noise[time] -= in_stratum @ (among_deviations * self.space) @ in_stratum.T
            noise_slope = in_stratum @ (among_deviations * self._space_slope) @ in_stratum.T
            adjoints["range"] -= np.vdot(noise_slope, covariance.noise[time])
            if time > 0:
                before = self._surveys[time - 1].covariance[:sites]
                by_site = (information[:sites] * before) @ survey.transition[:, 0]
                by_slope[time] -= 2 * in_stratum @ by_site
            information *= survey.transition * survey.transition.T

        among_effects = information.diagonal()[sites:].reshape(2, sites)
        return adjoints | {
            "slope": by_slope,
            "noise": by_noise,
            "loading": by_loading,
            "variance": -in_stratum @ among_effects.T,
        }
