"""Amounts with true zeros: a Poisson number of gamma pieces, of variance ``phi * mean**power``."""

import math
from collections.abc import Callable
from types import ModuleType

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.kernels.counts.tweedie import log_series_each
from bayes_ss.spec.observation.contract import Expanded, Expansion
from bayes_ss.spec.parameters import POSITIVE, Parameter
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, exponential_prior
from bayes_ss.spec.terms import bounded_parameter

_HALF_WINDOW = 24


def _phi_prior(scales: Scales) -> Prior:
    """Put it on the squared CV at the typical abundance, which has no units."""
    return exponential_prior(scales.change)._replace(
        on="scatter",
        convert=lambda values: (
            values["scatter"] * math.e ** (scales.centre * (2 - values["power"]))
        ),
    )


class Tweedie(Expanded):
    """The amount has the mean effort * exp(state)."""

    name = "tweedie"
    title = "Tweedie"
    scale = "amount"
    parameters = (
        Parameter("phi", POSITIVE, "variance of an amount whose mean is 1", _phi_prior),
        # Nearer 1 the law is a comb, and any rounding of the data gives its likelihood spikes.
        bounded_parameter("power", "how that variance rises with the mean", 1.1, 1.9),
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
        phi, power = values["phi"], values["power"]
        seen, expected = y * np.exp((1 - power) * log_mean), np.exp((2 - power) * log_mean)
        return Expansion(
            value=(seen / (1 - power) - expected / (2 - power)) / phi,
            slope=(seen - expected) / phi,
            curvature=((power - 1) * seen + (2 - power) * expected) / phi,
        )

    def constant(self, values: Values, y: Floats) -> Floats:
        """Return the rest of the log-density."""
        phi = np.broadcast_arrays(values["phi"], values["power"], y)[0]
        phis = np.array(phi, float).reshape(math.prod(phi.shape[:-1]), y.size)
        powers = np.resize(np.asarray(values["power"], float), len(phis))
        return log_series_each(np.array(y, float), phis, powers).reshape(phi.shape)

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
    # Beyond 1e15 pieces their number is its mean to seven digits, and too large to draw.
    expected = mean ** (2 - power) / (phi * (2 - power))
    pieces = rng.poisson(np.minimum(expected, 1e15)) * np.maximum(expected / 1e15, 1)
    return rng.gamma(pieces * (2 - power) / (power - 1), phi * (power - 1) * mean ** (power - 1))


def log_series(
    y: Tensor, phi: Tensor, power: Tensor, xp: ModuleType, gammaln: Callable[[Tensor], Tensor]
) -> Tensor:
    """Do what `log_series_each` does, for any array module, along a last axis that y lacks."""
    positive, shape = xp.where(y > 0, y, 1.0), (2 - power) / (power - 1)
    amount = positive[..., None]
    peak = amount ** (2 - power) / (phi * (2 - power))
    stride = xp.maximum(xp.floor(0.8 * xp.sqrt(peak * (power - 1))), 1)
    first = xp.maximum(xp.floor(peak) - _HALF_WINDOW * stride, 1)
    pieces = first + stride * np.arange(2.0 * _HALF_WINDOW + 1)
    each = shape * xp.log(amount / (phi * (power - 1))) - xp.log(phi * (2 - power))
    terms = pieces * each - gammaln(pieces + 1) - gammaln(pieces * shape) + xp.log(stride)
    top = terms.max(axis=-1)
    return xp.where(y > 0, top + xp.log(xp.exp(terms - top[..., None]).sum(axis=-1) / positive), 0)
