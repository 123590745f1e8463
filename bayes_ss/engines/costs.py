"""What work on a model costs, so that a caller can decide how much of it to ask for."""

import math
from typing import NamedTuple

# The longest that a caller should spend on refits that the user did not ask for.
_UNNOTICED_SECONDS = 1.0
MANY_REFITS = 1000  # about as many as a bootstrap, a fine profile or a design needs


class Costs(NamedTuple):
    """Orders of magnitude for a series of ordinary length. They choose effort, never a method.

    Attributes
    ----------
    refit_seconds
        The time of one whole search for the maximum.
    most_draws
        The draws of the parameters that a summary can afford to condition on.
    most_weighed
        The dimensions beyond which NUTS does better than importance sampling.
    """

    refit_seconds: float
    most_draws: int = 1000
    most_weighed: float = math.inf

    def affords(self, refits: int) -> bool:
        """Tell whether so many refits take too little time to notice."""
        return refits * self.refit_seconds <= _UNNOTICED_SECONDS


# The time of a refit, by how it is made.
EXHAUSTIVE_SEARCH = 1e-4
LOCAL_SEARCH = 0.05
SIMULATED_LIKELIHOOD = 1.0
