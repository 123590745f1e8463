"""The path that keeps the series' shares steadiest.

It is the arithmetic repeat-sales index (Shiller 1991), over all pairs of times. With N(i, t) the
abundance of a series and k(t, u) a weight that falls as two times part, R solves, for each t,

    sum over u and i of k(t, u) (N(i, t) / R(t) - N(i, u) / R(u)) = 0

where i runs over the series that span both t and u. That is linear in 1 / R.
"""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.totals.coverage import Coverage, as_cells

# In steps: how far apart two times are when their weight is 1 / e. Near 0 the path is a chain of
# yearly ratios, which adds up the chance highs and lows of each series that joins or leaves. Far
# longer it is TRIM's, which jumps when a series with a trend of its own does so. The back-test's
# error is nearly level from 3 to 6.
_REACH = 5.0


class CommonPath:
    """`logs` is ln R, as (time,), for some amounts, which are 0 outside their series' counts.

    Over a step that no series spans, it follows the mean of the model's `typical` log abundances.
    """

    def __init__(self, coverage: Coverage, amounts: Floats, typical: Floats) -> None:
        times = coverage.times
        self._spanned = coverage.spanned.astype(float)
        self._pair_weights = np.exp(-abs(times[:, None] - times) / (_REACH * coverage.step))  # k
        np.fill_diagonal(self._pair_weights, 0)
        self._unspanned_steps = np.flatnonzero(~coverage.bridging.any(axis=0))
        self._mean_change = coverage.mean_change(np.sqrt(amounts[:, :-1] * amounts[:, 1:]))

        # R is a chain of mean changes times a correction, so that what is solved for is near 1.
        log_chain = np.cumsum(self._mean_change @ typical.ravel())
        right_side = np.eye(times.size)[0]
        inverse_correction = np.linalg.solve(
            self._equations(amounts / np.exp(log_chain)), right_side
        )
        self.logs = log_chain - np.log(inverse_correction)

        # What `moves` needs, to linearise the equations about their solution.
        self._shares = amounts / np.exp(self.logs)
        self._inverse_jacobian = np.linalg.inv(self._equations(self._shares))
        self._same_time_weights = self._shares * (self._spanned @ self._pair_weights)

    def moves(self, deviations: Floats) -> Floats:
        """Return how ln R moves, as (time, draw), with deviations of the log abundances.

        That is to first order, which keeps out the bias of a lognormal mean.
        """
        # What the deviations add to the equation of each time t, through N(i, t) and then N(i, u).
        residuals = np.einsum("it,itd->td", self._same_time_weights, deviations)
        share_changes = self._shares[..., None] * deviations
        residuals -= np.einsum(
            "it,iud,tu->td", self._spanned, share_changes, self._pair_weights, optimize=True
        )
        before = self._unspanned_steps
        change_across = self._mean_change[before + 1] @ as_cells(deviations)
        residuals[before] -= change_across
        residuals[before + 1] += change_across
        residuals[0] = 0
        return self._inverse_jacobian @ residuals

    def _equations(self, amounts: Floats) -> Floats:
        """Return their matrix. One is redundant, so the first instead fixes R at the first time."""
        links = self._pair_weights * (amounts.T @ self._spanned)
        before = self._unspanned_steps  # tie the two ends of each, so that no time is cut off
        links[before, before + 1] = 1.0
        links[before + 1, before] = 1.0
        equations = np.diag(links.sum(axis=1)) - links.T
        equations[0] = np.eye(1, len(links))
        return equations
