"""What a scheme's covariates of detection multiply."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.files.names import is_in_season, is_kind
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import as_names
from bayes_ss.spec.columns import as_numbers, cells_of, missing_detection, never_varies
from bayes_ss.spec.priors import Tensor, Values

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_EFFECTS = 2000  # their information is a dense matrix, factored at every Newton step
_MOST_FREE_KINDS = 5  # more, such as observers, are drawn about 0 with the variance of their own
_KNOTS = 7  # enough for the rise and fall of a season
_PRIOR_SD = 10.0  # of a free effect: a week out of season may have a millionth of the peak's count
_FEWEST_VISITS = 3  # in a year, to trace the curve of a season
_LEAST_EIGENVALUE = 1e-8  # of the terms' cross-products within sites. Below it they are collinear


class Term(NamedTuple):
    """The effects of one column. They are 0 for the first kind, or where most was counted."""

    column: str
    form: str  # "kinds", "many kinds" or "curve"
    matrix: "csr_array"  # (row, effect)
    shown: list[str]  # the values at which it is reported
    contrasts: Floats  # (shown, effect)

    @property
    def is_pooled(self) -> bool:
        """Whether its effects are drawn about 0, with the variance `sigma2_detection`."""
        return self.form == "many kinds"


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
    is_pooled = np.concatenate([np.full(term.matrix.shape[1], term.is_pooled) for term in terms])
    if is_pooled.size > MOST_EFFECTS:
        raise DataError(
            f"An index takes at most {MOST_EFFECTS:,} effects of detection, and these columns have "
            f"{is_pooled.size:,}. Merge the rarer kinds."
        )
    _check_separable([term for term in terms if not term.is_pooled], data.series_index[rows])
    matrix = scipy.sparse.hstack([term.matrix for term in terms], format="csr")
    return Detection(terms, matrix, is_pooled)


def follows_season(data: SeriesSet, columns: tuple[str, ...]) -> bool:
    """Tell whether a covariate is the time of a season through which each site is visited."""
    cells = np.unique(data.series_index * data.times.size + data.time_index).size
    has_visits = len(data) >= _FEWEST_VISITS * cells
    return has_visits and any(map(is_in_season, columns))


def _term(data: SeriesSet, column: str, rows: Integers) -> Term:
    """Code one column: numbers as a curve, and anything else as kinds."""
    cells = cells_of(data, column)
    numbers = None if is_kind(column) else as_numbers(data, column)
    values = np.array(as_names(cells), dtype=object) if numbers is None else numbers
    values = values[data._order][rows]
    if (is_missing := pd.isna(values)).any():
        raise missing_detection(data, column, row=rows[is_missing.argmax()])
    if pd.unique(values).size < 2:
        raise never_varies(column)
    if numbers is None:
        return _kinds(column, values)
    return _curve(column, values, counts=data.abundance[rows])


def _kinds(column: str, values: np.ndarray) -> Term:
    """Return an indicator of each kind. Unless they are pooled, the first is the reference."""
    index, kinds = pd.factorize(values)  # the rows are in order of time, so the earliest is first
    indicators = scipy.sparse.csr_array((np.ones(index.size), (np.arange(index.size), index)))
    identity = np.eye(kinds.size)
    if kinds.size > _MOST_FREE_KINDS:
        return Term(column, "many kinds", indicators, shown=list(kinds), contrasts=identity)
    return Term(column, "kinds", indicators[:, 1:], shown=list(kinds), contrasts=identity[:, 1:])


def _curve(column: str, values: Floats, counts: Floats) -> Term:
    """Return a natural cubic spline, whose effects are its values at the knots after the first."""
    distinct = np.unique(values)
    knots = np.unique(np.quantile(distinct, np.linspace(0, 1, _KNOTS), method="nearest"))
    spline = scipy.interpolate.CubicSpline(knots, np.eye(knots.size)[:, 1:], bc_type="natural")
    basis = spline(values)
    if knots.size == 2:  # a 0 or 1 marks a condition, and is measured from its absence
        origin = basis[values.argmin()]
    else:
        origin = np.average(basis, axis=0, weights=counts)
    return Term(
        column=column,
        form="curve",
        matrix=scipy.sparse.csr_array(basis - origin),
        shown=[f"{knot:g}" for knot in knots],
        contrasts=spline(knots) - origin,
    )


def _check_separable(terms: list[Term], site: Integers) -> None:
    """Refuse a term that the sites' own levels, or the terms before it, could stand in for."""
    within_sites = np.empty((site.size, 0))
    for term in terms:
        columns = pd.DataFrame(term.matrix.toarray())
        within_sites = np.c_[within_sites, columns - columns.groupby(site).transform("mean")]
        if np.linalg.eigvalsh(within_sites.T @ within_sites)[0] < _LEAST_EIGENVALUE:
            raise DataError(
                f"The effect of {term.column!r} cannot be told from the series' own levels, or "
                "from another covariate. It has to vary within series. Leave it out."
            )
