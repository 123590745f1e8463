"""How far each survey fell from what the surveys before it predicted."""

import pandas as pd

from bayes_ss.data.observations import with_labels
from bayes_ss.engines.layout import and_total
from bayes_ss.engines.residuals import Residual
from bayes_ss.inference.result import Fit, engine_of, fit_of, posterior_of, values_of


def residuals(fit: Fit) -> pd.DataFrame:
    """Compute standardised one-step residuals: independent standard normals, if the model holds.

    A time with replicates gives one residual, of their mean. A gap gives none, and nor does the
    first time unless a stationary law predicts it. With counts or nonlinear growth, a residual is
    the normal score of the survey's rank among simulated predictions, with ties broken at random
    under a fixed seed. Sites each have their own, which are correlated within a time, and so has
    the total of the sites that were counted.

    A model without a likelihood has no one-step prediction. Its counts are ranked among those that
    one posterior draw of the states would give, which checks the observation and not the process.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    pandas.DataFrame
        Any `site` or `series`; then `time`, `log_observed`, `log_predicted`, the `sd` of the
        prediction error (for counts, of the state), and `residual`.

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> bool(ss.residuals(fit)["residual"].abs().max() < 3)
    True
    """
    fit = fit_of(fit)
    engine = engine_of(fit)
    rows = engine.residuals(values_of(fit), posterior_of(fit))
    table = pd.DataFrame(rows, columns=list(Residual._fields))
    units = table.pop("unit")
    if engine.layout.series:
        names = and_total(engine.layout.series)
        table.insert(0, engine.layout.series_name, [names[x] for x in units])
    return with_labels(table, fit.data)
