"""Check the global search against exhaustive grids over dense matrices."""

import pandas as pd

import bayes_ss as ss
from bayes_ss.inference.result import engine_of
from tests.reference import brute_force
from validation.study import field_file, on_all_cores

REAL_FITS = [
    ("egss", False, "reml"),
    ("ouss", True, "reml"),
    ("ouss", True, "ml"),
    ("gss", True, "ml"),
]


def shortfall(case):
    name, stationary, kind, data = case
    row = {"fit": f"{name} {kind}" + ("" if stationary or name == "egss" else " nonstationary")}
    try:
        fit = ss.fit(data, name, kind, stationary=stationary)
    except (ss.DataError, ss.EstimationError) as error:
        return row | {"refused": " ".join(str(error).split()[:3])}
    if "unbounded_likelihood" in fit.flags:
        return row | {"refused": "(unbounded, so a grid finds only the spike)"}
    highest = brute_force.highest(name, stationary, kind, data)
    refit = engine_of(fit).likelihood.surface(kind).refit(engine_of(fit).binding.y[None])[0][0]
    edge = bool(set(fit.flags) - {"multiple_modes"})
    return row | {
        "short": highest - fit.loglik,
        "refit_short": highest - refit,
        "edge": edge,
        "series": data.name,
    }


def report(study, title, cases):
    rows = pd.DataFrame(on_all_cores(shortfall, cases))
    if "refused" in rows:
        study.show(f"{title}: not compared", rows["refused"].value_counts())
        rows = rows[rows["refused"].isna()]
    table = rows.groupby("fit").agg(
        series=("short", "size"),
        on_an_edge=("edge", "sum"),
        most_below_grid=("short", "max"),
        most_above_grid=("short", lambda short: -short.min()),
        refit_most_below=("refit_short", "max"),
    )
    study.show(title, table, 8)
    missed = rows[~(rows[["short", "refit_short"]].abs() < 1e-4).all(axis=1)]
    if len(missed):
        study.show("Misses", missed, 6)
    study.check(f"each of {len(rows)} fits and refits is within 1e-4 of the grid", missed.empty)


def simulated(study):
    seeds = range(1000, study.size(2000, 1028))
    report(study, "Simulated", [brute_force.simulated_case(seed) for seed in seeds])


def real(study):
    if path := field_file("gpdd_sample.csv"):
        series = [
            ss.Observations(rows["time"], rows["abundance"], name=str(name))
            for name, rows in pd.read_csv(path).groupby("series_id")
            if (rows["abundance"] > 0).all() and rows["time"].notna().all()
        ][:: study.size(1, 100)]
        cases = [(*fit, data) for data in series for fit in REAL_FITS]
        report(study, f"{len(series)} GPDD series", cases)


PARTS = (simulated, real)
