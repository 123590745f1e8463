"""How to spread a budget over sites and years."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._cores import on_threads, one_blas_thread
from bayes_ss._errors import DataError, EstimationError, check_count, check_level, check_positive
from bayes_ss.data.sites import Sites
from bayes_ss.inference.display import Readable
from bayes_ss.inference.result import Fit
from bayes_ss.monitoring.assumptions import assumed_values, checked, region_of
from bayes_ss.monitoring.plans import ONE_OFF_SHARES, Plan, Region, affordable_plans, describe
from bayes_ss.monitoring.precision import Timing, strata_variances, variances_on
from bayes_ss.spec.simulation import Seed, repeatable
from bayes_ss.spec.sites.model import Spatial, stratum_names, with_range


@dataclass(frozen=True)
class _Survey:
    model: Spatial
    values: dict[str, float]
    region: Region
    plans: list[Plan]
    years: int
    layouts: int
    rate: float  # of the decline to be detected
    level: float
    seed: int


@dataclass(frozen=True, repr=False, eq=False)
class SiteDesign(Readable):
    """Candidate surveys of many sites, and the best.

    Attributes
    ----------
    designs : pandas.DataFrame
        A row for each: the mean `visits` to a site, the `one_off_share` of the sites, the numbers
        of `sites`, `permanent_sites` and `permanent_visits`, the `cost`, the standard error `se`
        of the trend, and the `power` to detect the decline. `se_change` is that of a regression
        on each permanent plot's change since its first visit.
    best : pandas.Series
        The row with the smallest standard error.
    left_out : dict
        The reason for each candidate that is absent.
    decline : float
        The share lost over the survey, which the power refers to.
    seed : int
    """

    designs: pd.DataFrame
    left_out: dict[str, str]
    decline: float
    seed: int
    _survey: _Survey = field(repr=False)

    @property
    def best(self) -> pd.Series:
        """The design with the smallest standard error."""
        return self.designs.astype(object).loc[self.designs["se"].idxmin()]


def design_sites(
    params: Mapping[str, float] | Fit,
    *,
    budget: float,
    years: int,
    side: float | None = None,
    sites: pd.DataFrame | Sites | str | os.PathLike[str] | None = None,
    strata: Mapping[str, float] | None = None,
    visit_cost: float = 1.0,
    site_cost: float = 0.0,
    visits: Sequence[float] | None = None,
    one_off_shares: Sequence[float] = ONE_OFF_SHARES,
    decline: float = 0.3,
    level: float = 0.95,
    layouts: int = 20,
    seed: Seed = None,
) -> SiteDesign:
    """Compare surveys by the standard error of the trend, taking the variances as known.

    Parameters
    ----------
    params : mapping or Fit
        `gamma`, `rho`, `sigma2` and `tau2`; any of `sigma2_trend` and `sigma2_level`; for a start
        that is not stationary, `start_scale` or `start_slope`; for strata, names such as
        ``gamma[A]``. Or a pilot fit of the spatial model.
    budget : float
        What the whole survey may cost.
    years : int
        The number of yearly steps at which a visit is possible.
    side : float, optional
        The side of the square in which sites fall at random.
    sites : pandas.DataFrame, Sites or path, optional
        In place of a square, the possible sites: `x` and `y`, or `lon` and `lat`, and any
        `stratum`. The default for a pilot fit is its own.
    strata : mapping, optional
        Each stratum's share of the square. The default is equal shares. The trend is the mean of
        the strata's trends, weighted by their shares.
    visit_cost, site_cost : float
        The cost of each visit, and the further cost of each site.
    visits, one_off_shares : sequence of float, optional
        The candidates. The default visits are 2, 3, 5, 6, 10, 15, 30 and every year.
    decline : float
        The share of the population that is lost from the first year to the last.
    level : float
        The decline is detected if an interval of this level leaves out 0.
    layouts : int
        The number of random layouts that the variance is averaged over.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    SiteDesign

    Examples
    --------
    >>> params = {"gamma": 0.2, "rho": 0.4, "sigma2": 1, "tau2": 0.1}
    >>> design = ss.design_sites(params, budget=100, years=10, side=10, layouts=2, seed=1)
    >>> float(design.best["se"]) == float(design.designs["se"].min())
    True
    """
    check_positive("The budget", budget)
    check_positive("The cost of a visit", visit_cost)
    check_count("years", years, 2)
    check_count("layouts", layouts)
    check_level(level)
    if not (0 <= site_cost < math.inf and 0 < decline < 1 and len(one_off_shares)):
        raise DataError(
            "The cost of a site cannot be negative, the decline must be a share such as 0.3, and "
            "there must be a share of one-off plots, if only 0."
        )
    if (
        isinstance(params, Fit)
        and side is None
        and sites is None
        and isinstance(params.data, Sites)
    ):
        sites = params.data
    model, values = assumed_values(params)
    region = region_of(model, side, sites, strata)
    costs = visit_cost, site_cost
    plans, left_out = affordable_plans(region, budget, years, costs, visits, one_off_shares)
    rate, seed = math.log1p(-decline) / (years - 1), repeatable(seed)
    survey = _Survey(model, values, region, plans, years, layouts, rate, level, seed)
    designs = _table(survey, _mean_variances(survey, [values], [values["range"]])[0, :, 0])
    for row in designs[np.isinf(designs["se"])].itertuples():
        left_out[describe(row.visits, row.one_off_share)] = (
            "it cannot tell the trend from the start"
        )
    if np.isinf(designs["se"]).all():
        raise EstimationError("No design can tell the trend from the start. Allow more visits.")
    designs = designs[np.isfinite(designs["se"])].reset_index(drop=True)
    return SiteDesign(designs, left_out, decline, seed, survey)


def design_map(
    design: SiteDesign,
    gamma: Sequence[float] = (0.8, 0.6, 0.4, 0.2),
    rho: Sequence[float] = (0.0, 0.2, 0.4, 0.6, 0.8),
) -> pd.DataFrame:
    """Judge the same candidates over a grid of temporal and spatial correlations.

    Parameters
    ----------
    design : SiteDesign
        From `design_sites`.
    gamma, rho : sequence of float
        The grid. Each gamma applies to every stratum.

    Returns
    -------
    pandas.DataFrame
        `gamma`, `rho` and the columns of ``design.designs``. Pass it to `plot.design_map`.

    Examples
    --------
    >>> params = {"gamma": 0.2, "rho": 0.4, "sigma2": 1, "tau2": 0.1}
    >>> design = ss.design_sites(params, budget=100, years=10, side=10, layouts=2, seed=1)
    >>> table = ss.design_map(design, gamma=[0.2, 0.8], rho=[0.1, 0.6])
    >>> table.groupby(["gamma", "rho"]).ngroups
    4
    """
    survey, names = design._survey, stratum_names(design._survey.model, "gamma")
    if not len(gamma) or not len(rho):
        raise DataError("Give at least one gamma and one rho.")
    each = [checked(survey.model, survey.values | dict.fromkeys(names, value)) for value in gamma]
    declared = survey.model.quantities["rho"]
    reaches = [with_range({"rho": declared.check(value)})["range"] for value in rho]
    variances = _mean_variances(survey, each, reaches)
    tables = {
        (memory, correlation): _table(survey, variances[j, :, i])
        for i, memory in enumerate(gamma)
        for j, correlation in enumerate(rho)
    }
    return pd.concat(tables, names=["gamma", "rho"]).reset_index([0, 1]).reset_index(drop=True)


@one_blas_thread
def _mean_variances(survey: _Survey, each: list[dict[str, float]], reaches: list[float]) -> Floats:
    """Average over layouts. The axes are range, plan, values, and the two regressions."""
    model, plans, years, region = survey.model, survey.plans, survey.years, survey.region

    def on_layout(stream: np.random.SeedSequence) -> Floats:
        placed = region.place(max(p.sites for p in plans), years, np.random.default_rng(stream))
        if timings:
            return np.array([variances_on(placed, plans, timings, reach) for reach in reaches])
        found = [
            strata_variances(model, values | {"range": reach}, region.shares, plan, years, placed)
            for reach in reaches
            for plan in plans
            for values in each
        ]
        return np.reshape(found, (len(reaches), len(plans), len(each), 2))

    try:
        timings = [
            [Timing(model, values, years, plan.schedule(years)) for values in each]
            for plan in (() if model.strata else plans)
        ]
        streams = np.random.SeedSequence(survey.seed).spawn(survey.layouts)
        return np.mean(on_threads("Laying out sites", on_layout, streams), axis=0)
    except np.linalg.LinAlgError as error:
        raise DataError("At these values some counts have no variance. Raise tau2.") from error


def _table(survey: _Survey, variances: Floats) -> pd.DataFrame:
    se, se_change = np.sqrt(variances.T)
    reach, size = scipy.special.ndtri((1 + survey.level) / 2), abs(survey.rate) / se
    power = scipy.special.ndtr(size - reach)
    return pd.DataFrame(survey.plans).assign(se=se, power=power, se_change=se_change)
