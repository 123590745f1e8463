"""Fit gss with Poisson counts to real series that hold zeros, and clone Gause's Paramecium."""

import math

import pandas as pd

import bayes_ss as ss
from validation.study import compiles, field_file, on_all_cores


def outcome(rows, model="gss"):
    try:
        fit = ss.fit(rows[["time", "abundance"]], model, observation="poisson")
    except (ss.DataError, ss.EstimationError) as error:
        if "whole steps" in str(error):  # follow the advice in the message
            return ["gss refused: fractional steps", *outcome(rows, "ouss")]
        return [f"{model} refused: {' '.join(str(error).split()[:5])}"]
    return [f"{model} fitted", *(f"{model} flag {name}" for name in fit.flags)]


def real_series(study):
    if not (path := field_file("gpdd_sample.csv")):
        return
    counts = [
        rows
        for _, rows in pd.read_csv(path).groupby("series_id")
        if rows["abundance"].min() == 0 and (rows["abundance"] % 1 == 0).all()
    ]
    size = study.size(100, 4)
    samples = {
        "first": counts[:size],
        "spread evenly": [counts[i * len(counts) // size] for i in range(size)],
    }
    table = pd.DataFrame(
        {
            name: pd.Series(on_all_cores(outcome, each)).explode().value_counts()
            for name, each in samples.items()
        }
    ).fillna(0)
    study.show(f"{size} of the {len(counts)} GPDD series of whole counts with a zero", table, 0)
    least = math.floor(0.95 * size)
    study.check("gss fits at least 95% of the first", table["first"]["gss fitted"] >= least)
    either = table["spread evenly"].filter(like="fitted").sum()
    study.check("gss, or ouss where steps are fractional, fits 95% of the others", either >= least)


@compiles
def paramecium(study):
    if not (path := field_file("paramecium.csv")):
        return
    for model in (ss.Ricker, ss.BevertonHolt):
        declared = model(fixed={"x0": math.log(2)}, observation="poisson")
        fit = ss.fit(path, declared, "clone", seed=1)
        check = fit.cloning.cross_check
        study.show(f"{model.name}, {fit.diagnostics['clones']} clones, flags {fit.flags}", check, 6)
        study.check(
            "cloning is within 3% of ML", (abs(check["difference"] / check["ml"]) < 0.03).all()
        )


PARTS = (real_series, paramecium)
