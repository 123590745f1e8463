"""The joint model of a question that names none: what several series are taken to share."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.data.observations import with_abundances
from bayes_ss.data.reading.choices import mean_span_if_short
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Fit, engine_of, values_of
from bayes_ss.spec.registry import as_model

_ALIKE = 0.01  # means that agree this closely have been scaled to do so
_WORTH_TRYING = 0.1  # the p-value of equal variances under which unequal ones are fitted
_CLEARLY_BETTER = 2.0  # in AIC


def joint_fit(
    data: SeriesSet,
    observation: str,
    options: Mapping[str, Any],
    method: str | None = None,
    seed: int = 1,
) -> Fit:
    """Fit joint, with whatever `options` leave open chosen to suit the data.

    Drifts are pooled, so that a short series borrows from the others. Variances are equal unless
    the data clearly ask for unequal ones. The noise is not correlated, even where the years are
    shared: that would lend the boom of a tiny colony to a large one between its counts.
    """
    if "populations" not in options:
        check_can_be_added(data)
    options = {"drift": "pooled", **options} if options.get("populations") != "one" else options
    if observation == "lognormal":
        chosen = _by_aic(data, options)
        return (
            chosen
            if method in (None, chosen.method)
            else fit(data, chosen.model, method, seed=seed)
        )
    # Without a likelihood to compare, the counts above zero choose the noise.
    with contextlib.suppress(DataError, EstimationError):
        positive = with_abundances(data, np.where(data.abundance > 0, data.abundance, np.nan))
        noise = _by_aic(positive, options).model.structure.noise  # type: ignore[attr-defined]
        options = {"noise": noise, **options}
    return fit(data, as_model("joint", observation=observation, **options), method, seed=seed)


def check_can_be_added(data: SeriesSet) -> None:
    """Refuse series that look like indices of one population, and not like its parts."""
    means = pd.Series(data.abundance / data.effort).groupby(data.series_index).mean()
    if (span := mean_span_if_short(data.time, data.series_index)) is not None:
        cause = f"hardly overlap: on average one spans {span:.0%} of the period"
    elif len(means) > 1 and np.all(abs(means - 1) < _ALIKE):
        cause = "each have a mean of 1"
    else:
        return
    as_one = Remedy("If they are indices of one population", {"populations": "one"})
    as_sites = Remedy("If they are sites, for their index", {}, "index")
    apart = Remedy("For their total all the same", {"populations": "each"}, is_likely=False)
    raise DataError(
        f"The {len(means)} series {cause}, so their sum would mean little.",
        *((as_sites, as_one) if data._are_places else (as_one, as_sites)),
        apart,
    )


def _by_aic(data: SeriesSet, options: Mapping[str, Any]) -> Fit:
    """Compare REML fits, which have the same means, with a variance for each series or not."""
    plain = fit(data, as_model("joint", **options))
    kinds = ("noise", "error") if engine_of(plain).layout.units else ("error",)
    open_kinds = [kind for kind in kinds if kind not in options]
    if not open_kinds or _p_of_equal_variances(plain) > _WORTH_TRYING:
        return plain
    best = plain
    trials = [[kind] for kind in open_kinds] + ([open_kinds] if len(open_kinds) > 1 else [])
    for unequal in trials:
        tried: dict[str, Any] = {**options, **dict.fromkeys(unequal, "unequal")}
        with contextlib.suppress(DataError, EstimationError):  # too many variances for the counts
            other = fit(data, as_model("joint", **tried))
            if _aic(other) < _aic(best) - _CLEARLY_BETTER:
                best = other
    return best


def _aic(fitted: Fit) -> float:
    return 2 * (len(fitted.model.free) - fitted.loglik)


def _p_of_equal_variances(fitted: Fit) -> float:
    """Apply Bartlett's test to the series' residuals, which costs no further fit."""
    rows = pd.DataFrame(engine_of(fitted).residuals(values_of(fitted), None)).query("unit >= 0")
    samples = [own for _, own in rows.groupby("unit")["residual"] if own.std() > 0]
    return float(scipy.stats.bartlett(*samples).pvalue) if len(samples) > 1 else 1.0
