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


# A stratum with free parameters needs sites to compare, and times to tell trend from memory.
_FEWEST_SITES = 2
_FEWEST_TIMES = 3
_FEWEST_SURVEYS = _FEWEST_SITES * _FEWEST_TIMES


def layout_of(data: Sites) -> SiteLayout:
    """Measure what the sites add to a model."""
    covariate = None
    if "covariate" in data.sites:
        values = data.sites["covariate"].to_numpy()
        covariate = float(values.mean()), float(values.std()) or 1.0
    distances = data.distances
    if not distances.any():
        return SiteLayout(strata=data._strata, covariate=covariate)
    to_nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    return SiteLayout(
        strata=data._strata,
        covariate=covariate,
        nearest=float(np.median(to_nearest)),
        across=float(np.median(distances[distances > 0])),
    )


def pattern_of(data: Sites, rows: Rows = slice(None)) -> tuple[Pattern, Integers]:
    """Return the cells, and the cell of each row."""
    sites = len(data.sites)
    steps, time_of_row = np.unique(data.steps[rows], return_inverse=True)
    keys, cell_of_row, count = np.unique(
        time_of_row * sites + data.site_index[rows], return_inverse=True, return_counts=True
    )
    pattern = Pattern(
        site=keys % sites,
        time=keys // sites,
        count=count,
        stratum=data._stratum_index,
        distances=data.distances,
        steps=steps.astype(float),
    )
    return pattern, cell_of_row


def site_scales(data: Sites) -> Scales:
    """Measure the sizes on which default priors rest, with change taken within each site."""
    scales = scales_of(data)
    order = np.argsort(data.site_index, kind="stable")
    is_same_site = np.diff(data.site_index[order]) == 0
    changes = np.diff(rough_log_abundance(data)[order])[is_same_site]
    if not changes.any():  # take the change to be that between two independent rows
        return scales._replace(change=2 * scales.spread**2)
    return scales._replace(change=np.mean(changes**2))


def check_sites(model: Spatial, data: Sites) -> None:
    """Refuse sites that cannot inform the free parameters."""
    observed_values(model, data)  # refuses fractional counts
    pattern, _ = pattern_of(data)
    if model.fixed.get("tau2") == 0 and (pattern.count.max() > 1 or model.fixed.get("sigma2") == 0):
        raise DataError("With tau2 = 0 the model needs process noise, and cannot take replicates.")
    if model.free:
        _check_size(model, data)
        _check_strata(model, data, pattern)
        _check_variation(set(model.free), data)


def _check_size(model: Spatial, data: Sites) -> None:
    free = set(model.free)
    times_for_gamma = 3 if model.stationary else 4  # a free start uses up the first time
    times_needed = times_for_gamma if free & set(stratum_names(model, "gamma")) else 2
    # The level and the trend take two observations. With no more left than parameters, some mix
    # of the variances passes exactly through the rest.
    free_means = sum(model.quantities[name].in_mean for name in free)
    rows_needed = len(free) + 1 + min(free_means, 2)
    if len(data) < rows_needed or data.times.size < times_needed:
        raise DataError(
            f"Too few points: spatial has {len(free)} free parameters and needs {rows_needed} "
            f"observations at {times_for_gamma} or more times, but there are {len(data)} at "
            f"{data.times.size}."
        )


def _check_strata(model: Spatial, data: Sites, pattern: Pattern) -> None:
    for number, stratum in enumerate(data._strata):
        names = {stratum_names(model, name)[number] for name in ("r", "gamma", "sigma2_trend")}
        if names.isdisjoint(model.free):
            continue
        is_in_stratum = pattern.stratum[pattern.site] == number
        surveys = is_in_stratum.sum()
        sites = np.unique(pattern.site[is_in_stratum]).size
        times = np.unique(pattern.time[is_in_stratum]).size
        if sites < _FEWEST_SITES or times < _FEWEST_TIMES or surveys < _FEWEST_SURVEYS:
            raise DataError(
                f"The stratum {stratum} is too small to estimate: it has {surveys} surveys of "
                f"{sites} sites at {times} times, and needs {_FEWEST_SURVEYS} surveys of "
                f"{_FEWEST_SITES} sites at {_FEWEST_TIMES} times. Merge it with another, or fix "
                "its parameters."
            )


def _check_variation(free: set[str], data: Sites) -> None:
    """Refuse a free parameter that acts through something which never varies."""
    if "rho" in free and not data.distances.any():
        raise DataError(
            "All sites are at one position, so rho cannot be estimated. Fix it, or for one site "
            "use gss."
        )
    if "omega" in free and np.ptp(data.sites["covariate"]) == 0:
        raise DataError(
            "The covariate is the same at every site, so omega cannot be estimated. Leave it out."
        )
    if {"sigma2_level", "tau2"} <= free and len(data) == len(data.sites):
        raise DataError(
            "No site is counted twice, so sigma2_level cannot be told from tau2. Fix one of them."
        )
    if np.ptp(data.abundance / data.effort) == 0:
        raise DataError("Every abundance is the same, so there is no variation to model.")
