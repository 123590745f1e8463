"""What the known error of each row adds to a law of observation."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.parameters import POSITIVE, Parameter
from bayes_ss.spec.priors import Tensor, Values, step_variance_prior

UNKNOWN_ERROR = Parameter(
    "tau2_unknown",
    POSITIVE,
    "error variance of a row with no known error",
    step_variance_prior,
    is_variance=True,
)


class KnownErrors(NamedTuple):
    """Each field has a value for each row.

    A zero has no error on the log scale, so it is given that of a typical row. Left to a parameter
    of their own, the zeros would be explained away as error.
    """

    variance: Floats  # of the log abundance, or 0 where it is not known
    is_unknown: np.ndarray  # though that of others is, so that the row has `tau2_unknown`
    amounts: Floats  # the abundance that the error is of

    @classmethod
    def of(cls, data: Observations, groups: np.ndarray | None = None) -> "KnownErrors":
        """Take the errors of some data. The rows of a group share the law's own parameter.

        In a group with no known error at all, that parameter is the whole error.
        """
        is_zero = data.abundance == 0
        if data.se_log is None or np.all(is_zero | np.isnan(data.se_log)):
            return cls(
                variance=np.zeros(len(data)),
                is_unknown=np.zeros(len(data), bool),
                amounts=data.abundance,
            )
        if groups is None:
            groups = np.zeros(len(data))
        is_known = ~(is_zero | np.isnan(data.se_log))
        is_among_known = pd.Series(is_known).groupby(groups).transform("any").to_numpy()
        variance = np.where(is_known, data.se_log**2, 0)
        variance[is_zero & is_among_known] = np.median(variance[is_known])
        return cls(
            variance=variance,
            is_unknown=is_among_known & ~is_known & ~is_zero,
            amounts=np.where(is_zero, np.median(data.abundance[is_known]), data.abundance),
        )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameter that they add to a model, if any."""
        return (UNKNOWN_ERROR,) if self.is_unknown.any() else ()

    def take(self, rows: Integers) -> "KnownErrors":
        """Return those of some rows."""
        return KnownErrors(self.variance[rows], self.is_unknown[rows], self.amounts[rows])

    def log_variance(self, tau2: Tensor, values: Values) -> Tensor:
        """Return the error variance of each log abundance: tau2 + known, or `tau2_unknown`."""
        if not self.is_unknown.any():
            return tau2 + self.variance
        unknown = values.get(UNKNOWN_ERROR.name, 0.0)
        return (tau2 + self.variance) * ~self.is_unknown + unknown * self.is_unknown

    def for_counts(self, law: Observation, values: Values) -> Values:
        """Give each row, along a last axis, the values of the law that add its squared CV."""
        if not (self.variance.any() or self.is_unknown.any()):
            return values
        # A lognormal error of variance v has the squared CV exp(v) - 1.
        squared_cv = np.expm1(self.variance) + values.get(UNKNOWN_ERROR.name, 0.0) * self.is_unknown
        return law._with_added_error(values, squared_cv, self.amounts)

    def typical(self) -> "KnownErrors":
        """Return one row that stands for them all, as in a count that is still to be made."""
        is_unknown = self.is_unknown.mean(keepdims=True) > 0.5
        variance = np.median(self.variance[self.is_unknown == is_unknown], keepdims=True)
        return KnownErrors(variance, is_unknown, np.median(self.amounts, keepdims=True))

    def for_one_count(self, law: Observation, draws: Values) -> Values:
        """Return the values under which each draw observes a typical row."""
        row = self.typical()
        values = by_draw(draws)
        if law.counts:
            return row.for_counts(law, values)
        return {**draws, "tau2": np.ravel(row.log_variance(values.get("tau2", 0.0), values))}


def by_draw(values: Values) -> dict[str, Floats]:
    """Give each value the axes (draw, row)."""
    return {name: np.reshape(value, (-1, 1)) for name, value in values.items()}


def check_law(law: Observation, data: Observations) -> None:
    """Refuse known errors for a law that has no size of error to add them to."""
    if data.se_log is not None and not law._takes_known_errors:
        raise DataError(
            f"The error of a {law.title} count follows from its mean, so no other can be known.",
            Remedy("", {"observation": "negbin"}),
        )
