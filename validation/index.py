"""An index: the coverage of its intervals, its test of groups, TRIM's answers and NUTS."""

import itertools

import numpy as np
import pandas as pd

import bayes_ss as ss
from tests.reference.dense_scheme import simulated
from tests.reference.joint_references import REFERENCES
from validation.limits import within
from validation.study import compiles, field_file, on_all_cores

YEARS, AHEAD = 15, 5
CASES = {
    "poisson, 60 sites": {"sites": 60},
    "sparse poisson, 100 sites": {"sites": 100, "level": 0.0},
    "negbin, 12 sites": {"sites": 12, "observation": "negbin", "level": 2.5},
    "lognormal, 40 sites": {"observation": "lognormal"},
    "lognormal, 20 species": {"sites": 20, "observation": "lognormal", "shared": 0.12},
    "tweedie, 20 species": {"sites": 20, "observation": "tweedie", "level": 2.5},
}


def inside(table, truth, name=""):
    return np.mean((table[f"{name}lower"] <= truth) & (truth <= table[f"{name}upper"]))


def covered(job):
    seed, case = job
    data, states = simulated(np.random.default_rng([1, seed]), years=YEARS + AHEAD, **CASES[case])
    table = data.to_frame().query("time < @YEARS")
    is_mean, has_groups = "species" in case, seed % 2 == 1
    found = ss.index(
        table,
        "series",
        combine="geometric" if is_mean else "sum",
        group="half" if has_groups else None,
    )
    series = found.series.dropna(subset="realised")
    states = states[[int(name[1:]) for name in (series if is_mean else found.series).index]]
    truth = states.mean(axis=0) if is_mean else np.logaddexp.reduce(states, axis=0)
    times, slope = found.table["time"].to_numpy(int), np.polyfit(range(YEARS), truth[:YEARS], 1)[0]
    own = np.polyfit(times, states[:, times].T, 1)[0][
        found.series.index.isin(series.index) if not is_mean else ...
    ]
    ahead = ss.forecast(found, YEARS + AHEAD - 1, seed=seed)[-1:]
    rows = {
        "index": inside(found.table[1:], np.exp(truth[times[1:]] - truth[0])),
        "realised trend": within(found.realised, slope),
        "change": within(found.change, np.expm1(truth[times[-1]] - truth[0])),
        "total": inside(found.table, np.exp(truth[times]), "total_"),
        "trend of a series": inside(series, own, "realised_"),
        "forecast": inside(ahead, np.exp(truth[-1])),
    }
    if has_groups:
        rows["like groups pass"] = found.group_test.p_value > 0.05
    else:
        again = ss.trend(ss.read(found.to_frame(), se_log="se_log"))
        rows["trend of the written table"] = within(again.realised, slope)
    return [(case, *each) for each in rows.items()]


@compiles
def coverage(study):
    found = on_all_cores(covered, list(enumerate(x for x in CASES for _ in range(50))))
    rows = pd.DataFrame(itertools.chain(*found), columns=["case", "of", "holds"]).astype(
        {"holds": float}
    )
    study.show(
        "Coverage of the 95% intervals", rows.pivot_table("holds", "of", "case", margins=True).T, 2
    )
    for keys, allowed in ((["of"], 2), (["of", "case"], 3)):
        cells = rows.groupby(keys)["holds"].agg(["mean", "size"])
        least = 0.92 - allowed * np.sqrt(0.92 * 0.08 / cells["size"])
        claim = f"each covers 92% by {' and '.join(keys)}, within Monte Carlo error"
        study.check(claim.replace("by of", "by kind"), (cells["mean"] >= least).all())


def of_stable(seed):
    rng = np.random.default_rng([2, seed])
    counts = rng.poisson(rng.lognormal(rng.normal(2, 1.5, (40, 1)), 0.7, (40, 25)))
    species, time = np.nonzero(rng.random(counts.shape) < 0.7)
    found = ss.index(ss.SeriesSet(species, time, counts[species, time]), combine="geometric")
    return found.realised.estimate, found.trend_class == "stable"


def flat(study):
    slopes, are_stable = np.transpose(on_all_cores(of_stable, range(size := study.size(40, 4))))
    error = slopes.std(ddof=1) / size**0.5
    print(
        f"The mean trend is {slopes.mean():.5f} ({error:.5f}), and {are_stable.mean():.0%} are "
        "stable."
    )
    study.check("noise alone makes no decline", abs(slopes.mean()) < study.size(3, 6) * error)


def trim(study):
    rows = {}
    for name, case in REFERENCES["trim"].items():
        if path := field_file(case["data"]):
            options = {"series": "site", "weight": "weight" if case["weighted"] else None}
            alike = {"observation": "poisson", "fixed": {"sigma2_site": 0, "sigma2_trend": 0}}
            for model, more in (("default", {}), ("TRIM's model", alike)):
                found = ss.index(path, **options, **more)
                apart = (found.table["estimate"] - case["index"])[1:] / case["index_se"][1:]
                slope = (found.realised.estimate - case["slope"]) / case["slope_se"]
                rows[name, model] = (
                    apart.abs().max(),
                    *found.realised,
                    case["slope"],
                    slope,
                    found.fit.loglik,
                )
    if rows:
        columns = [
            "furthest year, in SEs",
            "trend",
            "lower",
            "upper",
            "TRIM's",
            "apart, in SEs",
            "loglik",
        ]
        table = pd.DataFrame(rows, columns).T
        study.show("Against TRIM", table, 4)
        for name, row in table.xs("default", level=1).iterrows():
            study.check(f"{name}: each year is within two of TRIM's errors", row.iloc[0] <= 2)
            holds = within([row["lower"], row["upper"]], row["TRIM's"])
            study.check(f"{name}: TRIM's slope is inside our interval", holds)


@compiles
def against_nuts(study):
    data = simulated(np.random.default_rng(3), 18, 10, "negbin", level=1.2)[0]
    model = ss.Scheme(observation="negbin")
    fits = {method: ss.fit(data, model, method, seed=1) for method in ("map", "bayes")}
    states = {method: ss.states(each) for method, each in fits.items()}
    table = pd.concat({name: x[["log_mean", "log_sd"]] for name, x in states.items()}, axis=1)
    study.show(
        "The log total of 18 sites with small counts, by Laplace's method and by NUTS", table
    )
    study.show(
        "Its realised trend", {name: ss.trend(x).realised._asdict() for name, x in fits.items()}, 4
    )
    apart = (table["map"] - table["bayes"]).abs().div(table["bayes", "log_sd"], axis=0).max()
    print(fits["bayes"].diagnostics, apart.to_dict())
    study.check("means agree to a third of a standard deviation", apart["log_mean"] < 1 / 3)
    study.check("standard deviations agree to 20%", apart["log_sd"] < 0.2)


PARTS = (coverage, flat, trim, against_nuts)
