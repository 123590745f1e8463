"""The default answers on real series: how often they are decisive, and how well they foretell."""

import itertools
import math
import re

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import norm

import bayes_ss as ss
from bayes_ss.analysis.outlook.averaging import Calibration, average_of
from validation.study import field_file, on_all_cores

HELD_OUT, FOLDS, DRAWS = 10, 5, 8000
CANDIDATES = [
    Calibration(typical, pull, 0.4, regulated)
    for typical, pull, regulated in itertools.product((0.2, 0.3, 0.4), (0.15, 0.3), (1, 2))
] + [Calibration(pull=0), Calibration(spread=0)]


def annual_series(study):
    if not (path := field_file("gpdd_sample.csv")):
        return []
    tables = (rows.sort_values("time") for _, rows in pd.read_csv(path).groupby("series_id"))
    return [
        ss.Observations(rows["time"], rows["abundance"], unit="year")
        for rows in tables
        if (rows["abundance"] > 0).all()
        and (rows["time"] % 1 == 0).all()
        and rows["time"].is_unique
    ][:: study.size(1, 40)]


def headline_of(data):
    try:
        found = ss.trend(data)
    except ss.DataError:  # too few, or constant
        return None
    fall = found.since_peak.change.estimate if found.since_peak else found.change.estimate
    return {
        "realised trend leaves out 0": found.realised.lower * found.realised.upper > 0,
        "drift leaves out 0": found.lower * found.upper > 0,
        "headline gives the change": bool(re.search("changed by|fallen by", found.headline)),
        "fell by over 90%": fall < -0.9,
        **{name: name in found.flags for name in ss.check(found.fit).index},
    }


def decisiveness(study):
    if series := annual_series(study):
        rows = pd.DataFrame(filter(None, on_all_cores(headline_of, series)))
        study.show(f"Shares of {len(rows)} positive annual series", rows.mean().to_frame("share"))
        least = 0.5 - study.quick * 1.5 / math.sqrt(len(rows))
        study.check("half the realised trends are clear", rows.iloc[:, 0].mean() >= least)
        study.check("every headline gives the change", rows["headline gives the change"].all())


def log_score(parts, weights, logs, rng):
    """Return the mean log density of the held-out log counts, each forecast from the same year."""
    densities = []
    for name, weight in weights.items():
        part = parts[name].resized(DRAWS // 4)
        states = np.array([each[:, 0] for each in part.walk(np.arange(1.0, HELD_OUT + 1), rng)])
        # A small kernel stands in for the error where that is nearly 0. All forecasts get it.
        sd = np.sqrt(part.paths.values["tau2"] + 0.15**2 * states.var(axis=1, keepdims=True))
        densities.append(logsumexp(norm.logpdf(logs[:, None], states, sd), 1, weight / sd.shape[1]))
    return logsumexp(densities, axis=0).mean()


def foretold(data):
    rng, logs = np.random.default_rng(0), data.log_abundance[-HELD_OUT:]
    earlier = ss.Observations(data.time[:-HELD_OUT], data.abundance[:-HELD_OUT], unit="year")
    fit = ss.fit(earlier, "egss")
    threshold = 0.2 * ss.states(fit, variances="known")["estimate"].iloc[-1]
    average, steps = average_of(fit), np.arange(1.0, HELD_OUT + 1)
    outlooks = {each: average.calibrated(each) for each in CANDIDATES}
    outlooks |= {name: average._replace(weights={name: 1.0}) for name in average.parts}
    found = {}
    for name, outlook in outlooks.items():
        parts = {model: outlook.parts[model] for model in outlook.weights}
        paths = outlook._replace(parts=parts).resized(DRAWS).totals(earlier.times[-1] + steps, rng)
        chance = np.mean(paths.min(axis=1) <= math.log(threshold))
        found[name] = chance, log_score(parts, outlook.weights, logs, rng)
    # These series were chosen for never counting zero, so they cannot judge a risk in whole
    # animals, which rests on the chance of that. The study small_counts does.
    printed = ss.risk(earlier, threshold, HELD_OUT, observation="lognormal", seed=rng)
    found["as printed"] = printed.mean, found[Calibration()][1]
    found["its median"] = printed.estimate, math.nan
    return logs.min() <= math.log(threshold), found


def outlook(study):
    series = [
        data
        for data in annual_series(study)
        if len(data) >= 25 and np.ptp(data.time[-HELD_OUT - 1 :]) == HELD_OUT
    ]
    if not series:
        return
    events, found = zip(*on_all_cores(foretold, series), strict=True)
    events, fold = np.array(events), np.arange(len(series)) % FOLDS
    results = {name: np.array([each[name] for each in found]) for name in found[0]}
    learned = np.empty((len(series), 2))
    for held in range(FOLDS):
        best = max(CANDIDATES, key=lambda each: results[each][fold != held, 1].mean())
        learned[fold == held] = results[best][fold == held]
        print(f"Fold {held} takes {best}")
    results = {name: each for name, each in results.items() if isinstance(name, str)}
    results["cross-validated"] = learned
    rows = {
        name: {
            "Brier": np.mean((chance - events) ** 2),
            "over 40%": (high := chance > 0.4).sum(),
            "their chance": chance[high].sum() / max(high.sum(), 1),
            "came true": events[high].sum() / max(high.sum(), 1),
            "log score": score.mean(),
        }
        for name, (chance, score) in ((name, each.T) for name, each in results.items())
    }
    table = pd.DataFrame(rows).T
    study.show(
        f"{len(series)} series, with a base rate whose Brier score is {events.var():.4f}", table, 4
    )
    if study.quick:  # too few series to rank the forecasts
        study.check("the default has a score", np.isfinite(table["log score"]["as printed"]))
        return
    single = table["log score"][["egss", "random walk", "ouss"]].max()
    for name in ("cross-validated", "as printed"):
        row = table.loc[name]
        study.check(f"{name}: a better Brier score than the base rate", row["Brier"] < events.var())
        gap = abs(row["their chance"] - row["came true"])
        study.check(f"{name}: chances over 40% come true within 15 points", gap <= 0.15)
        study.check(f"{name}: a better log score than each model's", row["log score"] > single)


PARTS = (decisiveness, outlook)
