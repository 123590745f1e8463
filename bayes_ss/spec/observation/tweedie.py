"""Amounts with true zeros: a Poisson number of gamma pieces, of variance ``phi * mean**power``.

    ln p(y) = (y m**(1 - p) / (1 - p) - m**(2 - p) / (2 - p)) / phi + ln W(y, phi, p)

Here m is the mean and p the power. W is a series over the number of pieces, and is free of m.
"""

import math
from collections.abc import Callable
from types import ModuleType

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.kernels.counts.tweedie import log_series_each
from bayes_ss.spec.observation.contract import Expanded, Expansion
from bayes_ss.spec.parameters import POSITIVE, Domain, Parameter
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, step_variance_prior
from bayes_ss.spec.terms import bounded_parameter

# The terms of W fall away from their peak like a normal curve. This many on each side are summed,
# at a stride of this many standard deviations, so that the cost is fixed.
_HALF_WINDOW = 24
_STRIDE = 0.8
# Beyond this many pieces their number is its mean to seven digits, and too large to draw.
_MOST_PIECES = 1e15
# Nearer 1 the law is a comb, and any rounding of the data gives its likelihood spikes. At 2 it has
# no zeros.
_POWERS = Domain(1.1, 1.9)


def _phi_prior(scales: Scales) -> Prior:
    """Put it on the squared CV at the typical abundance, which has no units."""

    def phi(values: Values) -> Tensor:
        return values["scatter"] * math.e ** (scales.centre * (2 - values["power"]))

    return step_variance_prior(scales)._replace(on="scatter", convert=phi)


class Tweedie(Expanded):
    """The amount has the mean effort * exp(state)."""

    name = "tweedie"
    title = "Tweedie"
    scale = "amount"
    parameters = (
        Parameter("phi", POSITIVE, "variance of an amount whose mean is 1", _phi_prior),
        bounded_parameter("power", "how that variance rises with the mean", *_POWERS),
    )
    _takes_known_errors = True

    def draw(self, values: Values, log_mean: Floats, rng: np.random.Generator) -> Floats:
        """Draw amounts."""
        return draw_tweedie(np.exp(log_mean), values["phi"], values["power"], rng)

    def squared_cv(self, values: Values, mean: Tensor) -> Tensor:
        """Return that of an amount."""
        return values["phi"] * mean ** (values["power"] - 2)

    def expansion(self, values: Values, y: Floats, log_mean: Floats) -> Expansion:
        """Return the terms that have the mean."""
        phi = values["phi"]
        power = values["power"]
        # The amount and its mean, each times m**(1 - p).
        observed = y * np.exp((1 - power) * log_mean)
        expected = np.exp((2 - power) * log_mean)
        return Expansion(
            value=(observed / (1 - power) - expected / (2 - power)) / phi,
            slope=(observed - expected) / phi,
            curvature=((power - 1) * observed + (2 - power) * expected) / phi,
        )

    def constant(self, values: Values, y: Floats) -> Floats:
        """Return ln W. The kernel takes phi as (draw, row), and one power for each draw."""
        phi, _, _ = np.broadcast_arrays(values["phi"], values["power"], y)
        draws = math.prod(phi.shape[:-1])
        phi_by_draw = np.array(phi, float).reshape(draws, y.size)
        powers = np.resize(np.asarray(values["power"], float), draws)
        return log_series_each(np.array(y, float), phi_by_draw, powers).reshape(phi.shape)

    def _distribution(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        return "Tweedie", {"mu": effort * xp.exp(state), **self._own(values)}

    def _with_added_error(self, values: Values, squared_cv: Tensor, amounts: Floats) -> Values:
        return {**values, "phi": values["phi"] + squared_cv * amounts ** (2 - values["power"])}

    def _check_fixed(self, fixed: Values) -> None:
        if fixed.get("phi") == 0:
            raise DataError("phi must be fixed above 0.")


def draw_tweedie(mean: Floats, phi: Floats, power: Floats, rng: np.random.Generator) -> Floats:
    """Draw the number of pieces, and then their sum."""
    expected_pieces = mean ** (2 - power) / (phi * (2 - power))
    pieces = rng.poisson(np.minimum(expected_pieces, _MOST_PIECES))
    pieces = pieces * np.maximum(expected_pieces / _MOST_PIECES, 1)
    return rng.gamma(
        shape=pieces * (2 - power) / (power - 1), scale=phi * (power - 1) * mean ** (power - 1)
    )


def log_series(
    y: Tensor, phi: Tensor, power: Tensor, xp: ModuleType, gammaln: Callable[[Tensor], Tensor]
) -> Tensor:
    """Return ln W, as `log_series_each` does, for any array module.

    ``W = (sum over n of z**n / (n! Gamma(n shape))) / y``, and W is 1 at y = 0. `phi` and `power`
    need a last axis, for the terms, that y lacks.
    """
    positive_y = xp.where(y > 0, y, 1.0)
    amount = positive_y[..., None]
    shape = (2 - power) / (power - 1)  # of one gamma piece
    peak = amount ** (2 - power) / (phi * (2 - power))  # the n of the largest term
    stride = xp.maximum(xp.floor(_STRIDE * xp.sqrt(peak * (power - 1))), 1)
    fewest = xp.maximum(xp.floor(peak) - _HALF_WINDOW * stride, 1)
    pieces = fewest + stride * np.arange(2.0 * _HALF_WINDOW + 1)
    log_z = shape * xp.log(amount / (phi * (power - 1))) - xp.log(phi * (2 - power))
    log_terms = pieces * log_z - gammaln(pieces + 1) - gammaln(pieces * shape) + xp.log(stride)
    largest = log_terms.max(axis=-1)
    relative_sum = xp.exp(log_terms - largest[..., None]).sum(axis=-1)
    return xp.where(y > 0, largest + xp.log(relative_sum / positive_y), 0)
