"""Any pattern: a Kalman filter whose state is each site's deviation, level and trend."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.sites.pattern import Adjoints, Covariance, Pattern, Solver, inverse_root


class _Survey(NamedTuple):
    cells: slice
    entries: Integers  # (3, cell): what each cell reads of the state
    weights: Floats  # (3, cell, 1): and how much
    slope: Floats  # of the whole state, from the time before
    precision: Floats  # of the innovations
    gain: Floats
    filtered: Floats  # the covariance of the state afterwards

    def read(self, states: Floats) -> Floats:
        return (self.weights * states[self.entries]).sum(axis=0)

    def add_back(self, states: Floats, amounts: Floats) -> None:
        states[self.entries] += self.weights * amounts


class FilterSolver(Solver):
    """Costs times * sites**3."""

    def __init__(self, pattern: Pattern, covariance: Covariance) -> None:
        super().__init__(pattern, covariance)
        (sites, times), stratum = pattern.shape, pattern.stratum
        state = np.diag(np.r_[np.zeros(sites), covariance.variance[stratum].T.ravel()])
        ends = np.searchsorted(pattern.time, np.arange(times + 1))
        self.logdet, self._surveys = 0.0, []
        for time in range(times):
            cells = slice(ends[time], ends[time + 1])
            seen, slope = pattern.site[cells], np.ones((3 * sites, 1))
            slope[:sites, 0] = covariance.slope[time, stratum]
            state = state * slope * slope.T
            state[:sites, :sites] += self.space * covariance.noise[time][stratum][:, stratum]
            weights = np.ones((3, seen.size, 1))
            weights[1:, :, 0] = covariance.loading[time, stratum[seen]].T
            entries = seen + sites * np.arange(3)[:, None]
            survey = _Survey(cells, entries, weights, slope, state, state, state)
            crossed, errors = survey.read(state), covariance.tau2 / pattern.count[cells]
            whitener, logdet = inverse_root(survey.read(crossed.T) + np.diag(errors))
            whitened = whitener @ crossed
            state = state - whitened.T @ whitened
            self.logdet += logdet
            self._surveys.append(
                survey._replace(
                    precision=whitener.T @ whitener, gain=whitened.T @ whitener, filtered=state
                )
            )

    @staticmethod
    def cost(pattern: Pattern) -> float:
        """Return roughly the operations in a likelihood with its gradient."""
        sites, times = pattern.shape
        return 60 * sites**2 * pattern.site.size + times * (4000 * sites**2 + 3e6)

    def solve(self, columns: Floats) -> Floats:
        """Multiply by the inverse of the covariance."""
        solved = np.empty(columns.shape)
        mean, pull = np.zeros((2, 3 * self.pattern.shape[0], columns.shape[1]))
        for survey in self._surveys:
            mean *= survey.slope
            innovations = columns[survey.cells] - survey.read(mean)
            mean += survey.gain @ innovations
            solved[survey.cells] = survey.precision @ innovations
        for survey in reversed(self._surveys):
            solved[survey.cells] -= survey.gain.T @ pull
            survey.add_back(pull, solved[survey.cells])
            pull *= survey.slope
        return solved

    def innovations(self, residual: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield each time's cells, their one-step prediction errors, and the precision of those."""
        mean = np.zeros((3 * self.pattern.shape[0], 1))
        for survey in self._surveys:
            mean *= survey.slope
            errors = residual[survey.cells, None] - survey.read(mean)
            mean += survey.gain @ errors
            yield survey.cells, errors[:, 0], survey.precision

    def adjoints(self, vectors: Floats) -> Adjoints:
        """Differentiate ``trace(vectors' covariance vectors) - logdet``."""
        pattern, covariance, sites = self.pattern, self.covariance, self.pattern.shape[0]
        found = self._cell_adjoints(vectors)
        found |= {n: np.zeros(getattr(covariance, n).shape) for n in ("slope", "noise", "loading")}
        stratum = pattern.stratum
        belongs = 1.0 * (stratum == np.arange(len(pattern.members))[:, None])
        later = np.zeros(
            (3 * sites, 3 * sites)
        )  # the derivative of logdet in the state's covariance
        for time, survey in reversed(list(enumerate(self._surveys))):
            carried = survey.gain.T @ later
            by_errors = survey.precision + carried @ survey.gain
            found["tau2"] -= np.sum(by_errors.diagonal() / pattern.count[survey.cells])
            effects = survey.entries[1:]
            by_weights = survey.gain[effects, np.arange(len(carried))]
            by_weights -= np.einsum("ecs,cs->ec", survey.filtered[effects], carried)
            found["loading"][time] -= 2 * belongs[:, survey.entries[0]] @ by_weights.T

            half = -carried.T
            survey.add_back(half, by_errors / 2)
            one_side = np.zeros(later.shape)
            survey.add_back(one_side, half.T)
            later += one_side + one_side.T
            deviations = later[:sites, :sites]
            found["noise"][time] -= belongs @ (deviations * self.space) @ belongs.T
            moved = belongs @ (deviations * self._by_range) @ belongs.T
            found["range"] -= np.vdot(moved, covariance.noise[time])
            if time:
                before = self._surveys[time - 1].filtered[:sites]
                found["slope"][time] -= (
                    2 * belongs @ ((later[:sites] * before) @ survey.slope[:, 0])
                )
            later *= survey.slope * survey.slope.T
        return found | {"variance": -belongs @ later.diagonal()[sites:].reshape(2, sites).T}
