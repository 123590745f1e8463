"""Negative binomial counts, with the mean m and the variance m + d m^2, for the dispersion d.

    ln p(y) = y ln m - (y + 1/d) ln(1 + d m) + ln[Gamma(y + 1/d) d^y / (Gamma(1/d) y!)]

Each term is written so that it is the Poisson one at d = 0.
"""

from types import ModuleType

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.spec.observation.contract import Expanded, Expansion
from bayes_ss.spec.observation.poisson import poisson_log_variance
from bayes_ss.spec.parameters import POSITIVE, Parameter
from bayes_ss.spec.priors import Tensor, Values, step_variance_prior


class NegativeBinomial(Expanded):
    """A Poisson count about a mean that is itself a gamma variable."""

    name = "negbin"
    title = "negative binomial"
    parameters = (
        Parameter(
            "dispersion", POSITIVE, "squared CV of a count beyond Poisson's", step_variance_prior
        ),
    )
    _has_kernels = True
    _takes_known_errors = True

    def expansion(self, values: Values, y: Floats, log_mean: Floats) -> Expansion:
        """Return the terms that have the mean."""
        mean = np.exp(log_mean)
        dispersion = values["dispersion"]
        damping = 1 / (1 + dispersion * mean)
        # ln(1 + d m) / d, which tends to m.
        divisor = np.where(dispersion > 0, dispersion, 1)
        damped_mean = np.where(dispersion > 0, np.log1p(dispersion * mean) / divisor, mean)
        return Expansion(
            value=y * log_mean - (1 + dispersion * y) * damped_mean,
            slope=(y - mean) * damping,
            curvature=mean * (1 + dispersion * y) * damping**2,
        )

    def constant(self, values: Values, y: Floats) -> Floats:
        """Return the last term, by the beta function, which keeps its digits as d goes to 0."""
        dispersion = values["dispersion"]
        # Where y or d is 0, a 1 stands in for it, and the result is not used.
        count = np.maximum(y, 1)
        shape = 1 / np.where(dispersion > 0, dispersion, 1)
        log_rising = scipy.special.gammaln(count) - scipy.special.betaln(shape, count)
        beyond_poisson = np.where((dispersion > 0) & (y > 0), log_rising - y * np.log(shape), 0)
        return beyond_poisson - scipy.special.gammaln(y + 1)

    def draw(self, values: Values, log_mean: Floats, rng: np.random.Generator) -> Floats:
        """Draw counts."""
        mean = np.exp(log_mean)
        dispersion = np.asarray(values["dispersion"])
        if dispersion.all():
            mean = mean * rng.gamma(1 / dispersion, dispersion, mean.shape)
        return rng.poisson(mean).astype(float)

    def squared_cv(self, values: Values, mean: Tensor) -> Tensor:
        """Return that of a count."""
        return 1 / mean + values["dispersion"]

    def _distribution(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        return "NegativeBinomial", {"mu": effort * xp.exp(state), "alpha": 1 / values["dispersion"]}

    def _log_variance(self, values: Values, count: Tensor, total: Tensor) -> Tensor:
        return poisson_log_variance(total) + values.get("dispersion", 0.0) / count

    def _with_added_error(self, values: Values, squared_cv: Tensor, amounts: Floats) -> Values:
        return {**values, "dispersion": values["dispersion"] + squared_cv}

    def _check_fixed(self, fixed: Values) -> None:
        if fixed.get("dispersion") == 0:
            raise DataError("A dispersion of 0 is the observation 'poisson'. Use that.")
