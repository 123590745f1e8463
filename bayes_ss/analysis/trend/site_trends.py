"""Each site's own trend, given the counts at all of them."""

import pandas as pd

from bayes_ss._errors import DataError, check_level
from bayes_ss.analysis.trend.states import is_averaged, own_paths
from bayes_ss.engines.engine import SiteEffects
from bayes_ss.engines.paths import median_and_limits
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.result import Fit, engine_of, fit_of, values_of


def site_trends(fit: Fit, *, level: float = 0.95, variances: str = "averaged") -> pd.DataFrame:
    """Estimate each site's own trend, r + eta, given all the counts.

    Parameters
    ----------
    fit : Fit
        A fit of the spatial model.
    level : float
    variances : {"averaged", "known"}
        As for `states`.

    Returns
    -------
    pandas.DataFrame
        A row for each site: its position, and `estimate`, `se`, `lower` and `upper`.

    Examples
    --------
    >>> fit = ss.fit(ss.read("example:spatial_small", site="site", coords=("x", "y")), "spatial")
    >>> len(ss.site_trends(fit))
    6
    """
    fit = fit_of(fit)
    check_level(level)
    effects = site_effects_of(fit)
    if is_averaged(fit, variances):
        law = effects.trends(ensemble_of(fit).paths)
    else:
        law = effects.trends(own_paths(fit) if engine_of(fit).samples_states else values_of(fit))
    estimate, lower, upper = law.quantiles(median_and_limits(level))
    return effects.sites.assign(estimate=estimate, se=law.moments()[1], lower=lower, upper=upper)


def site_effects_of(fit: Fit) -> SiteEffects:
    """Return what a fit says of its sites, or refuse one that has none."""
    if (effects := engine_of(fit).site_effects) is None:
        raise DataError(f"This needs the spatial model, not {fit.model.name}.")
    return effects
