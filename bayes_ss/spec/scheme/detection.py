"""What a scheme's covariates of detection multiply."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.files.names import is_in_season, is_kind
from bayes_ss.data.observations import row_name
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import as_names
from bayes_ss.spec.covariates import as_numbers, spare_column
from bayes_ss.spec.priors import Tensor, Values

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_EFFECTS = 2000
_MOST_FREE_KINDS = 5  # more, such as observers, are drawn about 0 with the variance of their own
_KNOTS = 7  # enough for the rise and fall of a season
_PRIOR_SD = 10.0  # of a free effect: a week out of season may have a millionth of the peak's count
_FEWEST_VISITS = 3  # in a year, to trace the curve of a season


class Term(NamedTuple):
    """The effects of one column. They are 0 for the first kind, or where most was counted."""

    column: str
    form: str  # "kinds", "many kinds" or "curve"
    matrix: "csr_array"  # (row, effect)
    shown: list[str]  # the values at which it is reported
    contrasts: Floats  # (shown, effect)


class Detection(NamedTuple):
    """All the terms, with their effects end to end."""

    terms: list[Term]
    matrix: "csr_array"  # (row, effect)
    is_pooled: np.ndarray  # (effect,)

    def variances(self, values: Values) -> Tensor:
        """Return the variance of each effect's normal prior."""
        pooled = values.get("sigma2_detection", 0.0)
        return pooled * self.is_pooled + _PRIOR_SD**2 * ~self.is_pooled


def detection_of(data: SeriesSet, columns: tuple[str, ...], rows: Integers) -> Detection | None:
    """Code some columns for the rows of the likelihood."""
    if not columns:
        return None
    terms = [_term(data, column, rows) for column in columns]
    is_pooled = np.concatenate([np.full(x.matrix.shape[1], x.form == "many kinds") for x in terms])
    if is_pooled.size > MOST_EFFECTS:
        raise DataError(
            f"An index takes at most {MOST_EFFECTS:,} effects of detection, and these columns have "
            f"{is_pooled.size:,}. Merge the rarer kinds."
        )
    _check_separable([x for x in terms if x.form != "many kinds"], data.series_index[rows])
    return Detection(terms, scipy.sparse.hstack([x.matrix for x in terms], "csr"), is_pooled)


def follows_season(data: SeriesSet, columns: tuple[str, ...]) -> bool:
    """Tell whether a covariate is the time of a season through which each site is visited."""
    cells = np.unique(data.series_index * data.times.size + data.time_index).size
    has_visits = len(data) >= _FEWEST_VISITS * cells
    return has_visits and any(map(is_in_season, columns))


def _term(data: SeriesSet, column: str, rows: Integers) -> Term:
    cells = data._others[spare_column(data, column)]
    numbers = None if is_kind(column) else as_numbers(data, column)
    values = np.array(as_names(cells), dtype=object) if numbers is None else numbers
    values = values[data._order][rows]
    for row in rows[pd.isna(values)][:1]:
        raise DataError(
            f"The detection covariate {column!r} is missing in {row_name(data, row)}. Give its "
            "value, or leave that abundance empty."
        )
    if pd.unique(values).size < 2:
        raise DataError(f"The covariate {column!r} never varies, so it has no effect to estimate.")
    if numbers is None:
        return _kinds(column, values)
    return _curve(column, values, data.abundance[rows])


def _kinds(column: str, values: np.ndarray) -> Term:
    index, kinds = pd.factorize(values)  # the rows are in order of time, so the earliest is first
    matrix = scipy.sparse.csr_array((np.ones(index.size), (np.arange(index.size), index)))
    if kinds.size > _MOST_FREE_KINDS:
        return Term(column, "many kinds", matrix, list(kinds), np.eye(kinds.size))
    return Term(column, "kinds", matrix[:, 1:], list(kinds), np.eye(kinds.size)[:, 1:])


def _curve(column: str, values: Floats, counts: Floats) -> Term:
    """Return a natural cubic spline, whose effects are its heights at the knots."""
    distinct = np.unique(values)
    knots = np.unique(np.quantile(distinct, np.linspace(0, 1, _KNOTS), method="nearest"))
    spline = scipy.interpolate.CubicSpline(knots, np.eye(knots.size)[:, 1:], bc_type="natural")
    basis = spline(values)
    # A 0 or 1 marks a condition, and is measured from its absence.
    origin = basis[values.argmin()] if knots.size == 2 else np.average(basis, 0, counts)
    shown = [f"{knot:g}" for knot in knots]
    return Term(
        column, "curve", scipy.sparse.csr_array(basis - origin), shown, spline(knots) - origin
    )


def _check_separable(terms: list[Term], site: Integers) -> None:
    """Refuse a term that the sites' own levels, or the terms before it, could stand in for."""
    within = np.empty((site.size, 0))
    for term in terms:
        own = pd.DataFrame(term.matrix.toarray())
        within = np.c_[within, own - own.groupby(site).transform("mean")]
        if np.linalg.eigvalsh(within.T @ within)[0] < 1e-8:
            raise DataError(
                f"The effect of {term.column!r} cannot be told from the series' own levels, or "
                "from another covariate. It has to vary within series. Leave it out."
            )
