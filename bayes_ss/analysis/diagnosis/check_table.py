"""The checks of fit, as a table."""

import pandas as pd

from bayes_ss._errors import check_level
from bayes_ss._spellings import also_called
from bayes_ss.analysis.diagnosis.checks import checks_of
from bayes_ss.analysis.trend.defaults import trend_fit
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.inference.result import Answer, Fit, fit_of


@also_called(data="fit")
def check(fit: Fit | Answer | Source, *, level: float = 0.95) -> pd.DataFrame:
    """Check a fit for an outlier, a change of trend, cycles, seasons and a run of final zeros.

    Parameters
    ----------
    fit : Fit, Observations, pandas.DataFrame or path
        Data are fitted as by `trend`, but with no season, so that one is found.
    level : float
        Of the interval of the trend without an outlier.

    Returns
    -------
    pandas.DataFrame
        A row for each of `outlier`, `changing_trend`, `autocorrelated_residuals`, `seasonal` and
        `none_seen`: whether it is `flagged`; its `p_value`, which is NaN where the data are too few
        or it is no test; and, if it is flagged, any `time` that it concerns and a `message`.
        Several series add `shared_years` and `never_overlap`.
        ``attrs`` has the `flags`.

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> ss.check(fit).attrs["flags"]
    []
    """
    check_level(level)
    fit = fit_of(fit) if isinstance(fit, Fit | Answer) else trend_fit(read(fit))
    table = pd.DataFrame(checks_of(fit, level)).set_index("name").rename_axis("check")
    table.attrs["flags"] = list(table.index[table["flagged"]])
    return table
