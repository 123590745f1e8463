"""The change of variables from the sampler's position to a model's values.

NUTS needs a density over all real vectors, and is quickest where that is near a standard normal.
So it moves in coordinates u, and the values are theta = T(u). The density that it is given is

    ln p(u) = ln p(theta = T(u)) + ln |det dT/du|

With that log Jacobian, T(u) has exactly the posterior of theta. T changes only the speed.

T is built in turn: each value depends on its own coordinate and on the values before it. So dT/du
is triangular, and the log Jacobian is a sum with a term for each map:

    what                 value                                  log Jacobian
    any real number      u                                      0
    a positive number    exp(u)                                 u
    a bounded number     low + (high - low) s,  s = expit(u)    ln[(high - low) s (1 - s)]
    an anchored mean     centre + width u                       ln(width)
    a latent state       mean + sd u                            ln(sd)

The first three are PyMC's usual transforms. The last two remove funnels. The posterior of a mean
narrows as the variances shrink, so an **anchor** says roughly where the data put it and how
tightly, given those variances. A state is measured likewise, against the state before it and its
own rows.

In logs, the process variance and the error variance tau2 lie along an L-shaped ridge, since the
data tell their sum far better than their shares. In the marginal of one population they are
therefore mapped as a **pair**. Half the variance of the change between two surveys is

    total = q variance + tau2,    q = noise / (1 + slope) of a usual step, when variance = 1

and the two coordinates are `size` = ln(total / its value in the data) and `split` =
logit(q variance / total). The map from these to the two logs has a determinant of -1, so the log
Jacobian is ln(variance) + ln(tau2).

Each T is written for PyMC in `graph.models`, and for the tape in the `traced_` modules. This
module has the parts that need neither, and the inverse of T.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from bayes_ss._arrays import Floats
from bayes_ss.spec.parameters import Domain
from bayes_ss.spec.priors import Tensor

# Small, so that the middle of a range keeps nearly the plain logit and only the tails are drawn in.
_STRETCH = 0.06


class Mapped(NamedTuple):
    """The image of a coordinate under one map."""

    value: Tensor
    log_jacobian: Tensor  # ln |d value / d coordinate|


def is_bounded(domain: Domain) -> bool:
    """Tell whether a range has two ends, so that a sampler moves in a logit of it."""
    return domain.high - domain.low < float("inf")


def stretched_logit(coordinate: Tensor, xp: ModuleType) -> Mapped:
    """Return the logit ``u sqrt(1 + k u^2)`` at a coordinate u, where k is `_STRETCH`.

    A posterior that reaches an edge has an exponential tail in the logit, which NUTS crosses
    slowly. Far out the logit grows like the square of u, so in u that tail is normal.
    """
    root = xp.sqrt(1 + _STRETCH * coordinate * coordinate)
    return Mapped(value=coordinate * root, log_jacobian=xp.log(2 * root - 1 / root))


def solve_for_coordinates(
    values_at: Callable[[Floats], Floats],
    wanted: Floats,
    is_positive: NDArray[np.bool_],
    guess: Floats,
) -> Floats:
    """Invert T by least squares: return the coordinates at which `values_at` gives `wanted`.

    Every array is (parameter,). A positive parameter is matched in logs, since it may be tiny.
    """

    def residuals(coordinates: Floats) -> Floats:
        values = values_at(coordinates)
        with np.errstate(all="ignore"):  # the log is also taken of those that do not use it
            return np.where(is_positive, np.log(values / wanted), values - wanted)

    return scipy.optimize.least_squares(residuals, guess, x_scale="jac").x
