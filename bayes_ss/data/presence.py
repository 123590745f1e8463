"""When a series was counted, and whether it came from nothing or went to it."""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.data.observations import is_fractional

_NEAREST = 5  # surveys, which show what a run of zeros would have counted
# Animals that it would have counted. Chance gives none of 6 in 0.25% of Poisson counts. One zero
# needs more, since real counts vary more.
_FEWEST_MISSED, _FEWEST_MISSED_ONCE = 6.0, 10.0


class Presence(NamedTuple):
    """The times of the first and last survey, and of any arrival or loss.

    `arrival` is the first time that any were counted after none, and `loss` the first time of
    the zeros with which the counts end. Each is NaN where there is none.
    """

    first: float
    last: float
    arrival: float
    loss: float

    def within(self, start: float, end: float) -> tuple[float, float]:
        """Narrow a period to the surveys, and to any arrival or loss, if some of it is left."""
        first = self.arrival if self.arrival < min(end, self.last) else self.first
        # After a loss the counts say nothing of how fast a path falls.
        last = self.loss if self.loss > max(start, first) else self.last
        narrowed = max(start, first), min(end, last)
        return narrowed if narrowed[0] < narrowed[1] else (start, end)


def presence_of(time: Floats, abundance: Floats) -> Presence:
    """Read some rows, of which those that share a time are added up."""
    times, index = np.unique(time, return_inverse=True)
    counts = np.asarray(np.bincount(index, abundance), float)
    before, after = _absence(counts), _absence(counts[::-1])
    arrival, loss = times[before] if before else math.nan, times[-after] if after else math.nan
    return Presence(float(times[0]), float(times[-1]), float(arrival), float(loss))


def presence_in(times: Floats, table: Floats) -> list[Presence]:
    """Read each row of a table of series by time, which has NaN where there is no count."""
    return [presence_of(times[~np.isnan(row)], row[~np.isnan(row)]) for row in table]


def _absence(counts: Floats) -> int:
    """Return the length of a first run of zeros, or 0 if chance could well explain it."""
    seen = np.flatnonzero(counts)
    if not seen.size or seen[0] <= np.diff(seen).max(initial=1) - 1:  # as long a run comes later
        return 0
    run = int(seen[0])
    if is_fractional(counts).any():  # amounts have no unit by which to judge
        return run
    missed = run * counts[run : min(run + _NEAREST, seen[-1] + 1)].mean()
    return run if missed >= (_FEWEST_MISSED if run > 1 else _FEWEST_MISSED_ONCE) else 0
