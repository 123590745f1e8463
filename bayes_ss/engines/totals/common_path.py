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
    """`logs` is ln R for some amounts, which are 0 outside their series' counts.

    Over a step that no series spans, it follows the mean of the model's `typical` log abundances.
    """

    def __init__(self, coverage: Coverage, amounts: Floats, typical: Floats) -> None:
        times, self._spanned = coverage.times, 1.0 * coverage.spanned
        self._nearness = np.exp(-abs(times[:, None] - times) / (_REACH * coverage.step))
        np.fill_diagonal(self._nearness, 0)
        self._breaks = np.flatnonzero(~coverage.bridging.any(axis=0))
        self._chain = coverage.mean_change(np.sqrt(amounts[:, :-1] * amounts[:, 1:]))
        guess = np.cumsum(self._chain @ typical.ravel())  # so that what is solved for is near 1
        inverse = np.linalg.solve(self._equations(amounts / np.exp(guess)), np.eye(times.size)[0])
        self.logs = guess - np.log(inverse)
        self._shares = amounts / np.exp(self.logs)
        self._solver = np.linalg.inv(self._equations(self._shares))
        self._own_weights = self._shares * (self._spanned @ self._nearness)

    def moves(self, deviations: Floats) -> Floats:
        """Return how ln R moves, as (time, draw), with deviations of the log abundances.

        That is to first order, which keeps out the bias of a lognormal mean.
        """
        weighed = self._shares[..., None] * deviations
        residuals = np.einsum("it,itd->td", self._own_weights, deviations)
        residuals -= np.einsum(
            "it,iud,tu->td", self._spanned, weighed, self._nearness, optimize=True
        )
        across = self._chain[self._breaks + 1] @ as_cells(deviations)
        residuals[self._breaks] -= across
        residuals[self._breaks + 1] += across
        residuals[0] = 0
        return self._solver @ residuals

    def _equations(self, amounts: Floats) -> Floats:
        """Return their matrix. One is redundant, so the first instead fixes R at the first time."""
        pairs = self._nearness * (amounts.T @ self._spanned)
        pairs[self._breaks, self._breaks + 1] = pairs[self._breaks + 1, self._breaks] = 1.0
        equations = np.diag(pairs.sum(axis=1)) - pairs.T
        equations[0] = np.eye(1, len(pairs))
        return equations
