"""How populations act on one another, and how stable they are together."""

from dataclasses import dataclass

import pandas as pd

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError
from bayes_ss.analysis.uncertainty.confidence import intervals
from bayes_ss.inference.display import Readable
from bayes_ss.inference.result import Fit, engine_of, fit_of

_STABILITY = ["persistence", "variance_share", "reactivity"]


@dataclass(frozen=True, repr=False, eq=False)
class Interactions(Readable):
    """The matrix B of a joint model, and the measures of stability of Ives et al. (2003).

    Attributes
    ----------
    matrix, lower, upper : pandas.DataFrame
        The effect of each column's log abundance on each row's, one step later, and its interval.
        The limits of an entry that is not free are NaN.
    stability : pandas.DataFrame
        The `estimate`, `lower` and `upper` of the `persistence`, the largest modulus of an
        eigenvalue of B; of the `variance_share`, ``|det B|**(2 / m)``; and of the `reactivity`,
        ``-tr Q / tr V``, where V is the stationary covariance.
    level : float
    fit : Fit
    """

    matrix: pd.DataFrame
    lower: pd.DataFrame
    upper: pd.DataFrame
    stability: pd.DataFrame
    level: float
    fit: Fit


def interactions(fit: Fit, *, level: float = 0.95) -> Interactions:
    """Set out the interactions of a fit, with their intervals and the measures of stability.

    Parameters
    ----------
    fit : Fit
        A fit of `Joint` with interactions.
    level : float

    Returns
    -------
    Interactions

    Examples
    --------
    >>> fit = ss.fit(ss.read("example:colonies", series="colony"), ss.Joint(interactions="self"))
    >>> ss.interactions(fit).stability.index.tolist()
    ['persistence', 'variance_share', 'reactivity']
    """
    fit = fit_of(fit)
    engine = engine_of(fit)
    if not engine.binding.interactions:
        raise DataError(
            "This needs the model joint, with interactions.", Remedy("", {"interactions": "full"})
        )
    table, columns = intervals(fit, level=level), ["estimate", "lower", "upper"]
    names = engine.layout.units or [on for on, _ in engine.binding.interactions]
    matrix, lower, upper = (
        pd.DataFrame(float("nan"), pd.Index(names, name="on"), pd.Index(names, name="of"))
        for _ in columns
    )
    for on in names:
        matrix.loc[on] = [float(on == of) for of in names]
    for pair, name in engine.binding.interactions.items():
        matrix.loc[pair], lower.loc[pair], upper.loc[pair] = table.loc[name, columns]
    return Interactions(matrix, lower, upper, table.loc[_STABILITY, columns], level, fit)
