"""Totals and indicators where series come and go: on real tables, and under other models."""

import itertools
from functools import cache

import numpy as np
import pandas as pd

import bayes_ss as ss
from tests import schemes
from tests.schemes import YEARS, as_series, slope
from validation.limits import within
from validation.study import compiles, field_file, on_all_cores

# The file of each real table, and its columns of sites, years and counts.
FILES = {
    "crested tit": ("crested_tit.csv", "site", "year", "count"),
    "chalk hill blue": ("chalk_hill_blue.csv", "SITENO", "YEAR", "COUNT"),
    "greenfinch": ("greenfinch.csv", "site", "yr", "count"),
    "prairie chicken": ("prairie_chicken.csv", "Route", "Year", "Count"),
    "skylark": ("skylark.csv", "site", "year", "count"),
    "penguin": ("african_penguin_long.csv", "series", "time", "count"),
    "chinook": ("chinook.csv", "COMMON_POPULATION_NAME", "BROOD_YEAR", "NUMBER_OF_SPAWNERS"),
}
# The best-counted years of each, and the share of them in which a site must have a count.
BEST = {
    "crested tit": (1999, 2016, 0.85),
    "chalk hill blue": (1998, 2022, 0.85),
    "greenfinch": (0, 3000, 0.85),
    "prairie chicken": (1980, 2011, 0.85),
    "penguin": (1990, 2015, 0.7),
    "chinook": (1980, 2013, 0.85),
}
PATTERNS = ("chalk hill blue", "greenfinch", "skylark", "prairie chicken")
AHEAD = 5
LEAST_COVERAGE = 0.9


@cache
def real_table(name):
    """Return the mean count of each site and year."""
    file, site, year, count = FILES[name]
    rows = pd.read_csv(field_file(file)).query(f"{count} >= 0")
    rows = rows.query("RUN_TIMING == 'Fall-run'") if name == "chinook" else rows
    return rows.groupby([site, year])[count].mean().unstack()


def nearly_complete(name):
    first, last, share = BEST[name]
    table = real_table(name).loc[:, first:last]
    return table[(table.notna().mean(axis=1) >= share) & (table.sum(axis=1) > 0)].to_numpy()


def hidden(counts, pattern, rng):
    """Give each site the gaps of a site of a sparse scheme, stretched to the same years."""
    seen = real_table(pattern).notna().to_numpy()
    seen = seen[:, np.linspace(0, seen.shape[1] - 1, counts.shape[1]).round().astype(int)]
    seen = seen[seen.sum(axis=1) > 1]
    founders = np.flatnonzero(seen[:, 0])
    while True:  # until TRIM can be fitted: two sites in each year, and two years at each site
        rows = np.r_[rng.choice(founders, 3), rng.choice(len(seen), len(counts) - 3)]
        sparse = np.where(seen[rng.permutation(rows)], counts, np.nan)
        if np.sum(sparse > 0, axis=0).min() > 1 and np.sum(sparse >= 0, axis=1).min() > 1:
            return sparse


def filled_totals(counts):
    """Return the log totals of a nearly complete table, filled as TRIM would, by plain loops."""
    is_counted, known, years = ~np.isnan(counts), np.nan_to_num(counts), np.ones(counts.shape[1])
    for _ in range(200):
        sites = known.sum(axis=1) / (is_counted @ years)
        years = known.sum(axis=0) / (sites @ is_counted)
    return np.log(years * sites.sum())


def scored(found, truth, peer):
    """Score a trend against true log totals, beside a peer's trend."""
    true_slope, change = slope(truth), np.expm1(truth[-1] - truth[0])
    is_said = {"much_uncounted", "series_come_and_go", "change_withheld"} & set(found.flags)
    return {
        "error": found.realised.estimate - true_slope,
        "peer's error": peer[0] - true_slope,
        "trend held": within(found.realised, true_slope),
        "change held": within(found.change, change),
        "peer's held": within(peer, true_slope) if len(peer) > 1 else np.nan,
        "said": bool(is_said),
        "withheld": "change_withheld" in found.flags,
    }


def scored_index(counts, truth):
    found = ss.index(as_series(counts))
    if found.trim is None:
        return None
    totals = found.table[["total_lower", "total_upper"]].to_numpy().T
    held = np.mean((totals[0] <= np.exp(truth)) & (np.exp(truth) <= totals[1]))
    return scored(found, truth, found.trim.realised) | {"total held": held}


def scored_joint(counts, truth):
    data = as_series(np.where(counts > 0, counts, np.nan))
    trim = ss.index(data).trim
    return trim and scored(ss.trend(data, populations="each"), truth, trim.realised)


def summary(rows, by):
    """Give the root mean squared errors, in thousandths, and the shares of the rest."""
    rows = pd.concat([rows, rows.assign(**{by: "all"})]) if rows[by].nunique() > 1 else rows
    errors = ["error", "peer's error"]
    numbers = rows.select_dtypes(["number", "bool"]).astype(float)
    each = numbers.assign(**(numbers[errors] ** 2)).groupby(rows[by].to_numpy(), sort=False)
    table = each.mean()
    table[errors] = 1000 * np.sqrt(table[errors])
    return table.assign(n=each.size()).dropna(axis=1, how="all")


def judge(study, title, rows, by, peer="TRIM's"):
    """Check the whole outright, and each part within two standard errors."""
    study.show(title, summary(rows, by), 2)
    excess = rows["error"] ** 2 - rows["peer's error"] ** 2
    slack = study.size(0, 2)  # a quick run is too small for more
    study.check(f"the error is no larger than {peer}", excess.mean() <= slack * excess.sem())
    parts = excess.groupby(rows[by])
    study.check(
        f"nor is it clearly so for any {by}", (parts.mean() <= (2 + slack) * parts.sem()).all()
    )
    for name in ("trend held", "change held"):
        held = rows[name].astype(float)
        least = LEAST_COVERAGE - slack * 0.3 / np.sqrt(len(held))
        study.check(f"{name} at least 90% of the time", held.mean() >= least)
        parts = held.groupby(rows[by])
        least = LEAST_COVERAGE - (2 + slack) * 0.3 / np.sqrt(parts.size())
        study.check(f"and for each {by}, within Monte Carlo error", (parts.mean() >= least).all())


def gathered(function, cases, repeats, names):
    jobs = list(enumerate(case for case in cases for _ in range(repeats)))
    found = zip(jobs, on_all_cores(function, jobs), strict=True)
    return pd.DataFrame(dict(zip(names, case, strict=True)) | x for (_, case), x in found if x)


def of_hidden(job):
    seed, (model, name, pattern) = job
    counts = nearly_complete(name)
    sparse = hidden(counts, pattern, np.random.default_rng([1, seed]))
    return (scored_index if model == "index" else scored_joint)(sparse, filled_totals(counts))


def hidden_counts(study):
    if field_file("crested_tit.csv"):
        cases = itertools.product(["index"], BEST, PATTERNS)
        rows = gathered(of_hidden, cases, study.size(25, 1), ("model", "table", "pattern"))
        judge(study, "An index of real tables with counts hidden", rows, "table")
        study.show("The same by the pattern of the gaps", summary(rows, "pattern"), 2)


def of_scheme(job):
    seed, (model, kind) = job
    rng = np.random.default_rng([2, seed])
    if model == "joint":
        return scored_joint(*schemes.scheme(kind, rng, sites=8, level=6.0))
    counts, truth = schemes.scheme(kind.removesuffix(" with zeros"), rng)
    if kind.endswith("with zeros"):
        rows = as_series(counts).to_frame()
        filled = ss.read(rows, series="series", fill_zeros="outside").to_frame()
        counts = filled.pivot(index="series", columns="time", values="abundance").to_numpy()
    return scored_index(counts, truth)


def other_models(study):
    cases = [("index", kind) for kind in (*schemes.KINDS, "turnover with zeros")]
    rows = gathered(of_scheme, cases, study.size(100, 3), ("model", "kind"))
    is_unknowable = rows["kind"] == "turnover"
    judge(study, "An index of 40 simulated sites", rows[~is_unknowable], "kind")
    study.show("Where absences are not listed", summary(rows[is_unknowable], "kind"), 2)
    study.check("there the headline says so", rows["said"][is_unknowable].mean() >= 0.9)


@compiles
def colonies(study):
    cases = [("joint", kind) for kind in schemes.KINDS if kind != "turnover"]
    rows = gathered(of_scheme, cases, 30, ("model", "kind"))
    judge(study, "The total of 8 simulated colonies, by joint", rows, "kind")
    if field_file("chinook.csv"):
        cases = itertools.product(["joint"], ("penguin", "chinook"), PATTERNS[1:])
        rows = gathered(of_hidden, cases, 12, ("model", "table", "pattern"))
        judge(study, "The total of real colonies with counts hidden, by joint", rows, "table")


def on_a_map(counts, rng):
    site, year = np.nonzero(counts > 0)
    x, y = rng.uniform(0, 10, (2, len(counts)))
    return ss.Sites(site, x[site], y[site], 2000 + year, counts[site, year])


def of_map(job):
    seed, (kind,) = job
    rng = np.random.default_rng([3, seed])
    counts, truth = schemes.scheme(kind, rng, sites=12, level=6.0, ahead=AHEAD)
    fit, trim = ss.fit(on_a_map(counts, rng), "spatial"), ss.index(as_series(counts)).trim
    return trim and scored(ss.trend(fit), truth[:YEARS], trim.realised) | ahead(fit, truth, seed)


def ahead(source, truth, seed, **options):
    last = ss.forecast(source, 2000 + YEARS + AHEAD - 1, seed=seed, **options).iloc[-1]
    return {
        "forecast held": within([last["lower"], last["upper"]], np.exp(truth[-1])),
        "forecast's bias": np.log(last["median"]) - truth[-1],
    }


@compiles
def sites_on_a_map(study):
    cases = [(kind,) for kind in schemes.KINDS if kind != "turnover"]
    rows = gathered(of_map, cases, 20, ("kind",))
    judge(study, "The total of 12 simulated sites, by the spatial model", rows, "kind")
    study.check("its forecast holds 90% of the time", rows["forecast held"].mean() >= 0.9)


def of_future(job):
    seed, (kind,) = job
    counts, truth = schemes.scheme(kind, np.random.default_rng([4, seed]), 8, 6.0, AHEAD)
    data = as_series(np.where(counts > 0, counts, np.nan))
    sources = {"index": ss.index(data), "joint": ss.fit(data, "joint")}
    sources["joint, pooled"] = ss.fit(data, ss.Joint(drift="pooled"))
    found = {name: ahead(source, truth, seed) for name, source in sources.items()}
    found["default"] = ahead(data, truth, seed, populations="each")
    return {(name, key): x for name, each in found.items() for key, x in each.items()}


@compiles
def futures(study):
    cases = [(kind,) for kind in schemes.KINDS if kind != "turnover"]
    table = gathered(of_future, cases, 20, ("kind",)).drop(columns="kind").astype(float).mean()
    table = table.set_axis(pd.MultiIndex.from_tuples(table.index)).unstack()
    study.show("The total of 8 colonies, five years on", table, 2)
    study.check("each forecast holds 90%, within error", table["forecast held"].min() >= 0.84)


def chained(counts):
    """Return the log index that a user would chain from the counts above zero."""
    logs = pd.DataFrame(np.log(np.where(counts > 0, counts, np.nan)))
    changes = logs.interpolate(axis=1, limit_area="inside").diff(axis=1)
    return changes.mean().fillna(0).cumsum().to_numpy()


def of_indicator(job):
    seed, (kind,) = job
    counts, truth = schemes.indicator(kind, np.random.default_rng([5, seed]))
    found = ss.index(as_series(counts), combine="geometric")
    return scored(found, truth, [slope(chained(counts))])


def indicators(study):
    cases = [(kind,) for kind in schemes.KINDS_OF_INDICATOR]
    rows = gathered(of_indicator, cases, study.size(100, 3), ("kind",))
    judge(study, "An indicator of 30 simulated species", rows, "kind", "a plain chain's")


def of_detection(job):
    """Methods change from site to site, and observers come and go, over a scheme that wanders."""
    seed, _ = job
    rng = np.random.default_rng([6, seed])
    logs = schemes.abundances("wander", rng, 20, 3.0, YEARS)
    site, year = np.nonzero(schemes.spans(rng, 20))
    is_new = year >= rng.integers(5, 20, 20)[site]
    observer = (site + 20 * ((year + site) // 6)) % 31
    means = np.exp(logs[site, year] + 0.5 * is_new + rng.normal(0, 0.3, 31)[observer])
    columns = {"method": np.where(is_new, "new", "old"), "observer": observer}
    data = ss.SeriesSet(site, 2000 + year, rng.poisson(means), columns=columns)
    found = ss.index(data, detection=list(columns))
    effect = found.detection.set_index("value").loc["new", ["lower", "upper"]]
    truth = np.logaddexp.reduce(logs, axis=0)
    held = float(within(list(effect), np.exp(0.5)))
    return found.trim and scored(found, truth, found.trim.realised) | {"effect held": held}


def of_seasons(job):
    """Overdispersed weekly counts, in seasons that come early or late and are ever earlier."""
    seed, _ = job
    rng = np.random.default_rng([7, seed])
    logs = schemes.abundances("wander", rng, 20, 3.0, YEARS)
    is_visited = schemes.spans(rng, 20)[..., None] & (rng.random((20, YEARS, 12)) < 0.7)
    site, year, week = np.nonzero(is_visited)
    peak = rng.normal(6 - 0.04 * np.arange(YEARS), 0.7)[year]
    means = np.exp(logs[site, year] - 0.5 * ((week - peak) / 1.5) ** 2)
    counts = rng.poisson(means * rng.gamma(3, 1 / 3, means.size))
    data = ss.SeriesSet(site, 2000 + year, counts, columns={"week": week})
    found = ss.index(data, detection="week")
    return found.trim and scored(found, np.logaddexp.reduce(logs, axis=0), found.trim.realised)


@compiles
def detection(study):
    rows = gathered(of_detection, [("method and observer",)], 60, ("kind",))
    rows = pd.concat([rows, gathered(of_seasons, [("week",)], 60, ("kind",))], ignore_index=True)
    judge(study, "An index with covariates of detection", rows, "kind")
    study.check("the effect's interval holds 90%", rows["effect held"].mean() >= 0.9)


def of_penguins(colony):
    rows = pd.read_csv(field_file(FILES["penguin"][0]))
    rows = rows[(rows["series"] != colony) | (rows["time"] <= 1996)]
    return ss.trend(ss.read(rows, series="series")).change._asdict()


@compiles
def penguins(study):
    if field_file(FILES["penguin"][0]):
        names = ["none", *real_table("penguin").index]
        table = pd.DataFrame(on_all_cores(of_penguins, names), names)
        study.show("The penguins' change, with one colony hidden after 1996", table, 2)
        study.check("each holds -59%", table.eval("lower < -0.59 < upper").all())


PARTS = (
    hidden_counts,
    other_models,
    indicators,
    colonies,
    sites_on_a_map,
    futures,
    detection,
    penguins,
)
