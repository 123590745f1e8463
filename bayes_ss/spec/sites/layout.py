"""The spatial model's view of the data, checked against it."""

import numpy as np

from bayes_ss._arrays import Integers
from bayes_ss._errors import DataError
from bayes_ss.data.sites import Sites
from bayes_ss.kernels.sites.pattern import Pattern
from bayes_ss.spec.priors import Scales
from bayes_ss.spec.series import observed_values, rough_log_abundance, scales_of
from bayes_ss.spec.sites.model import SiteLayout, Spatial, stratum_names

Rows = slice | np.ndarray  # of the data: all of them, or a mask


def layout_of(data: Sites) -> SiteLayout:
    """Measure what the sites add to a model."""
    covariate, distances = None, data.distances
    if "covariate" in data.sites:
        values = data.sites["covariate"].to_numpy()
        covariate = float(values.mean()), float(values.std()) or 1.0
    if not distances.any():
        return SiteLayout(data._strata, covariate)
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    return SiteLayout(
        data._strata,
        covariate,
        float(np.median(nearest)),
        float(np.median(distances[distances > 0])),
    )


def pattern_of(data: Sites, rows: Rows = slice(None)) -> tuple[Pattern, Integers]:
    """Return the cells, and the cell of each row."""
    sites, (steps, time) = len(data.sites), np.unique(data.steps[rows], return_inverse=True)
    cells, cell_of_row, count = np.unique(
        time * sites + data.site_index[rows], return_inverse=True, return_counts=True
    )
    placement = data._stratum_index, data.distances, steps.astype(float)
    return Pattern(cells % sites, cells // sites, count, *placement), cell_of_row


def site_scales(data: Sites) -> Scales:
    """Measure the sizes on which default priors rest, with change taken within each site."""
    scales, order = scales_of(data), np.argsort(data.site_index, kind="stable")
    changes = np.diff(rough_log_abundance(data)[order])[np.diff(data.site_index[order]) == 0]
    return scales._replace(change=np.mean(changes**2) if changes.any() else 2 * scales.spread**2)


def check_sites(model: Spatial, data: Sites) -> None:
    """Refuse sites that cannot inform the free parameters."""
    observed_values(model, data)
    pattern, free = pattern_of(data)[0], set(model.free)
    if model.fixed.get("tau2") == 0 and (pattern.count.max() > 1 or model.fixed.get("sigma2") == 0):
        raise DataError("With tau2 = 0 the model needs process noise, and cannot take replicates.")
    if not free:
        return
    needed = 3 if model.stationary else 4
    has_memory = bool(free & set(stratum_names(model, "gamma")))
    # The level and the trend take two observations. With no more left than parameters, some mix
    # of the variances passes exactly through the rest.
    least = len(free) + 1 + min(sum(model.quantities[name].in_mean for name in free), 2)
    if len(data) < least or data.times.size < (needed if has_memory else 2):
        raise DataError(
            f"Too few points: spatial has {len(free)} free parameters and needs {least} "
            f"observations at {needed} or more times, but there are {len(data)} at "
            f"{data.times.size}."
        )
    own = zip(*(stratum_names(model, name) for name in ("r", "gamma", "sigma2_trend")), strict=True)
    for g, (stratum, names) in enumerate(zip(data._strata, own, strict=False)):
        cells = pattern.stratum[pattern.site] == g
        sites, times = (np.unique(each[cells]).size for each in (pattern.site, pattern.time))
        if free & set(names) and (sites < 2 or times < 3 or cells.sum() < 6):
            raise DataError(
                f"The stratum {stratum} is too small to estimate: it has {cells.sum()} surveys of "
                f"{sites} sites at {times} times, and needs 6 surveys of 2 sites at 3 times. Merge "
                "it with another, or fix its parameters."
            )
    refusals = {
        "All sites are at one position, so rho cannot be estimated. Fix it, or for one site use "
        "gss.": "rho" in free and not data.distances.any(),
        "The covariate is the same at every site, so omega cannot be estimated. Leave it "
        "out.": "omega" in free and np.ptp(data.sites["covariate"]) == 0,
        "No site is counted twice, so sigma2_level cannot be told from tau2. Fix one of them.": {
            "sigma2_level",
            "tau2",
        }
        <= free
        and len(data) == len(data.sites),
        "Every abundance is the same, so there is no variation to model.": not np.ptp(
            data.abundance / data.effort
        ),
    }
    for message in (message for message, applies in refusals.items() if applies):
        raise DataError(message)
