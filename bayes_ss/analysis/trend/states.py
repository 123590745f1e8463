"""The true abundance through time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice, check_level
from bayes_ss.analysis.trend.trajectories import trajectory_table
from bayes_ss.data.files.columns import to_numbers
from bayes_ss.data.observations import with_labels
from bayes_ss.engines.costs import MANY_REFITS
from bayes_ss.engines.paths import Mixture, Paths, median_and_limits, thinned
from bayes_ss.inference.ensemble import ensemble_of, plausible
from bayes_ss.inference.result import Fit, engine_of, fit_of, posterior_of, values_of

_PATHS_AT_ESTIMATES = 4000
_MOST_DRAWS = 2000


def states(
    fit: Fit,
    kind: str = "smoothed",
    *,
    level: float = 0.95,
    times: ArrayLike | None = None,
    variances: str = "averaged",
    of: str | None = None,
) -> pd.DataFrame:
    """Estimate the true abundance, with an interval. Repeated calls give the same numbers.

    Parameters
    ----------
    fit : Fit
    kind : {"smoothed", "filtered", "leave_one_out"}
        Use all counts, those up to each time, or those at all other times. The parameters are
        estimated from all counts in each case.
    level : float
    times : array_like, optional
        The default is every survey, every empty row, and every survey missing from a regular
        schedule.
    variances : {"averaged", "known"}
        Average over the plausible parameters, as `forecast` does. Or take the estimated variances
        as known, which gives the textbook smoother and intervals that are too narrow: a Gaussian
        model then adds the uncertainty of its means, and any other takes those as known too.
    of : str, optional
        In place of the abundance: a parameter that varies, another state of a `LinearModel`, such
        as the "rate" of smooth-trend, or a variable of your own PyMC model.

    Returns
    -------
    pandas.DataFrame
        `time`; `observed`, the geometric mean of the counts there, per unit of effort (or, with
        zeros or sites, their mean); `estimate`, `lower` and `upper`, as abundance; `log_mean` and
        `log_sd`, of X(t). Dates and seasons add their `label`, a spatial fit the `site`, and
        a joint one any `population`, to whose scale its counts are brought.
        With `of`: `time`, `of`, `estimate`, `lower`, `upper`, `mean` and `sd`, on its own scale.
        ``attrs`` has any `flags`.

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> ss.states(fit)["estimate"].round().tolist()[-2:]
    [8.0, 7.0]
    """
    fit = fit_of(fit)
    check_choice("kind of state", kind, ("smoothed", "filtered", "leave_one_out"))
    check_level(level)
    engine, averages = engine_of(fit), is_averaged(fit, variances)
    if of is not None:
        if kind != "smoothed" or times is not None:
            raise DataError(f"The path of {of} is smoothed, and is at the model's own times.")
        paths = ensemble_of(fit).paths if averages else own_paths(fit)
        table = trajectory_table(fit, of, paths, level)
        table.attrs["flags"] = plausible(fit).flags if averages else []
        return table
    wanted = engine.layout.schedule if times is None else _checked_times(fit, times)
    if engine.samples_states and kind == "smoothed":
        paths = ensemble_of(fit).paths if averages else own_paths(fit)
        wanted = paths.times if times is None and not engine.layout.units else wanted
        if not np.isin(wanted, paths.times).all():
            raise DataError("This fit has states only at the times of its own X.")
        law = Mixture(paths.at(wanted))
    elif not averages:
        law = engine.marginal.states(values_of(fit), wanted, kind)
    elif (
        kind == "smoothed"
        and not engine.costs.affords(MANY_REFITS)
        and wanted[-1] <= fit.data.times[-1]
    ):
        law = Mixture(ensemble_of(fit, wanted).paths.at(wanted))
    else:
        law = engine.marginal.states(thinned(plausible(fit).draws, _MOST_DRAWS), wanted, kind)
    limits = law.quantiles(median_and_limits(level))
    table = state_table(fit, wanted, dict(zip(("estimate", "lower", "upper"), limits, strict=True)))
    table["log_mean"], table["log_sd"] = (each.T.ravel() for each in law.moments())
    table.attrs["flags"] = plausible(fit).flags if averages else []
    return table


def is_averaged(fit: Fit, variances: str) -> bool:
    """Tell whether to average over the parameters. With none to draw, nothing is gained."""
    check_choice("treatment of the variances", variances, ("averaged", "known"))
    engine = engine_of(fit)
    can_draw = fit.method == "bayes" or (engine.can_refit and engine.marginal.has_unknowns)
    return variances == "averaged" and can_draw


def own_paths(fit: Fit) -> Paths:
    """Return the paths that a sampled fit holds, or else draw some at the estimates."""
    engine, posterior, rng = engine_of(fit), posterior_of(fit), np.random.default_rng(0)
    if posterior is None:
        draws = {name: np.full(_PATHS_AT_ESTIMATES, x) for name, x in values_of(fit).items()}
        return engine.marginal.paths(draws, fit.data.times, rng)
    return engine.posterior_paths(posterior, fit.data.times, rng)


def state_table(fit: Fit, times: Floats, logs: Mapping[str, Floats]) -> pd.DataFrame:
    """Set estimates of log abundance, each as (time, unit), beside the counts, as abundance."""
    engine, data = engine_of(fit), fit.data
    units, scale = max(len(engine.layout.units), 1), engine.binding.scale_of_rows(values_of(fit))
    rows = pd.DataFrame({"count": data.abundance, "effort": data.effort * scale})
    cells = [engine.layout.unit_index, data.time]
    if data.abundance.min() > 0 and (engine.layout.population_of or not engine.layout.units):
        observed = np.exp(pd.Series(data.log_abundance - np.log(scale)).groupby(cells).mean())
    else:
        observed = rows["count"].groupby(cells).sum() / rows["effort"].groupby(cells).sum(
            min_count=1
        )
    table = (
        {engine.layout.unit_name: np.repeat(engine.layout.units, times.size)}
        if engine.layout.units
        else {}
    )
    table["time"] = np.tile(times, units)
    table["observed"] = observed.reindex(
        pd.MultiIndex.from_product([range(units), times])
    ).to_numpy()
    with np.errstate(over="ignore"):
        table |= {name: np.exp(each.T.ravel()) for name, each in logs.items()}
    return with_labels(pd.DataFrame(table), data)


def _checked_times(fit: Fit, times: ArrayLike) -> Floats:
    wanted = np.unique(to_numbers(np.atleast_1d(times), "time"))
    if wanted.size == 0 or not np.all(wanted >= fit.data.times[0]):
        raise DataError(f"Give times from the first survey, {fit.data.times[0]:.10g}, onward.")
    return wanted
