"""Harvests, culls and releases: animals that are taken after a count, and before growth."""

from collections.abc import Sequence

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.data.times.labels import label_at
from bayes_ss.spec.series import half_the_least

# The log abundance of a population that a removal has wiped out. It stays there.
GONE = -30.0
_MOST_TIMES_THE_COUNTS = 5  # no error of counting is so large

Planned = float | Sequence[float] | None


def check_plausible(data: Observations, column: str, times: Floats, removed: Floats) -> None:
    """Refuse a past removal that is far above the counts at its time and on either side."""
    highest = np.zeros(data.times.size)
    np.maximum.at(highest, data.time_index, (data.abundance + half_the_least(data)) / data.effort)
    for time, taken in zip(times, removed, strict=True):
        after = np.searchsorted(data.times, time)
        near = highest[max(after - 1, 0) : after + 2].max(initial=0)
        if taken > _MOST_TIMES_THE_COUNTS * near:
            raise DataError(
                f"The removal {column!r} is {taken:g} at time {label_at(data, time)}, when no "
                f"more than {near:.3g} were counted. It must be in the units of the abundance, "
                "and the counts must be of the whole population, not an index."
            )


def checked_plan(planned: Planned) -> Floats:
    """Return the removal of each step to come. The last holds from then on."""
    try:
        plan = np.array(planned, float, ndmin=1)
    except (TypeError, ValueError):
        plan = np.empty(0)
    if plan.ndim != 1 or not plan.size or not np.isfinite(plan).all():
        raise DataError(f"A planned removal is a number, or one for each step, not {planned!r}.")
    return plan


def after_removal(log_abundance: Floats, removed: float) -> Floats:
    """Take some animals, or all that there are."""
    if removed == 0:
        return log_abundance
    with np.errstate(all="ignore"):  # nothing may be left, or too much for a float
        share_left = 1 - removed * np.exp(-log_abundance)
        return np.where(share_left > 0, log_abundance + np.log(share_left), GONE)
