"""Risks in whole animals: on simulated populations of animals, and on real counts."""

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.analysis.trend.defaults import default_observation
from validation.study import field_file, on_all_cores
from validation.terms import allowance

YEARS, AHEAD = 25, 10
BINS = [0, 0.1, 0.3, 0.6, 1]


def animals(rng):
    """Return whole animals under Ricker growth, with demographic and environmental noise."""
    capacity = np.exp(rng.uniform(np.log(4), np.log(25)))
    rate, noise = rng.uniform(0.2, 0.8), rng.uniform(0.1, 0.35)
    numbers = [max(round(capacity), 2)]
    for _ in range(YEARS + AHEAD - 1):
        growth = rate * (1 - numbers[-1] / capacity) + noise * rng.standard_normal()
        numbers.append(rng.poisson(numbers[-1] * np.exp(growth) + 0.2))  # a few immigrate
    return np.array(numbers, float)


def simulated_risk(seed):
    rng = np.random.default_rng(seed)
    while (numbers := animals(rng))[YEARS - 1] <= 1:
        pass
    data = ss.Observations(np.arange(YEARS) + 1990, numbers[:YEARS])
    named = ss.fit(data, "ouss", observation="negbin")
    return {
        "happened": numbers[YEARS:].min() <= 1,
        "default": ss.risk(data, 1, AHEAD, seed=rng).mean,
        "ouss, of the mean abundance": ss.risk(named, 1, AHEAD, seed=rng).mean,
        "the share of past decades": past_share(numbers[:YEARS], 1),
    }


def past_share(counts, threshold):
    """Return how often the threshold was reached in as many years of the past, as a user might."""
    windows = np.lib.stride_tricks.sliding_window_view(counts, AHEAD)
    return (np.sum(windows.min(axis=1) <= threshold) + 1) / (len(windows) + 2)


def scored(study, title, rows):
    happened, chances = rows["happened"].astype(float), rows.drop(columns="happened")
    table = pd.DataFrame(
        {"mean chance": chances.mean(), "Brier": chances.sub(happened, axis=0).pow(2).mean()}
    )
    table.loc["base rate"] = happened.mean(), happened.var(ddof=0)
    study.show(f"{title}: {len(rows)} series", table)
    bins = pd.cut(rows["default"], BINS, include_lowest=True)
    by_bin = rows.groupby(bins, observed=True).agg(
        series=("default", "size"), given=("default", "mean"), happened=("happened", "mean")
    )
    study.show("By the chance that was given", by_bin)
    return table["Brier"]


def simulated(study):
    rows = pd.DataFrame(on_all_cores(simulated_risk, range(study.size(400, 6))))
    brier = scored(study, "At most one animal within ten years", rows)
    margin = 0.25 if study.quick else 0
    study.check(
        "the Brier score beats the base rate", brier["default"] < brier["base rate"] + margin
    )


def real_risk(rows):
    counts = rows["abundance"].to_numpy()
    earlier = ss.Observations(rows["time"][:-AHEAD], counts[:-AHEAD], unit="year")
    if not earlier.abundance.any() or default_observation(earlier) != "negbin":
        return None
    risk = ss.risk(earlier, horizon=AHEAD, seed=1)
    if counts[-AHEAD - 1] <= risk.threshold:  # it is there already
        return None
    return {
        "happened": counts[-AHEAD:].min() <= risk.threshold,
        "default": risk.mean,
        "the share of past decades": past_share(counts[:-AHEAD], risk.threshold),
        "has a zero": not earlier.abundance.all(),
    }


def real(study):
    if not (path := field_file("gpdd_sample.csv")):
        return
    tables = (rows.sort_values("time") for _, rows in pd.read_csv(path).groupby("series_id"))
    series = [
        rows
        for rows in tables
        if len(rows) >= 2 * AHEAD
        and (rows[["time", "abundance"]] % 1 == 0).all(axis=None)
        and (rows["abundance"] >= 0).all()
        and rows["time"].is_unique
        and np.ptp(rows["time"][-AHEAD - 1 :]) == AHEAD
    ][:: study.size(1, 25)]
    rows = pd.DataFrame(filter(None, on_all_cores(real_risk, series)))
    has_zero = rows.pop("has a zero")
    brier = scored(study, "A count of a fifth of the present, within ten years", rows)
    if not study.quick:
        scored(study, "Those with a zero", rows[has_zero])
    margin = 0.25 if study.quick else 0
    study.check(
        "the Brier score beats the base rate", brier["default"] < brier["base rate"] + margin
    )


CHANGES = {
    "steady, about 4": (4, 0.0, 0.0),
    "a steady fall from 25 to 1": (25, -0.14, 0.0),
    "25, and then a fall of 30% a year": (25, 0.0, -0.35),
}


def one_test(job):
    seed, case = job
    rng, (first, drift, change) = np.random.default_rng(seed), CHANGES[case]
    time, when = np.arange(24), rng.uniform(10, 15)
    logs = drift * time + change * np.maximum(time - when, 0) + np.cumsum(rng.normal(0, 0.07, 24))
    counts = rng.poisson(first * np.exp(logs) * rng.gamma(20, 1 / 20, 24))
    found = ss.change_test(ss.Observations(time, counts), "egss", 199, rng, observation="negbin")
    covers = found.time.lower <= when <= found.time.upper if change else np.nan
    return {"case": case, "rejected": found.p_value <= 0.05, "its time is covered": float(covers)}


def change_test(study):
    size = study.size(150, 1)
    rows = pd.DataFrame(on_all_cores(one_test, list(enumerate([*CHANGES] * size))))
    table = rows.groupby("case", sort=False).mean()
    study.show(f"The test for a change in 24 counts, of {size} series each", table)
    most = 0.07 + study.quick * 2 * allowance(0.07, size)
    study.check("no null is rejected more than 7% of the time", table["rejected"][:2].max() <= most)
    least = 0.92 - study.quick * 2 * allowance(0.92, size)
    study.check("the interval of the time covers 92%", table.iloc[2, 1] >= least)


PARTS = (simulated, real, change_test)
