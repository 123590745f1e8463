"""How often a constant population is called rising or falling, under errors of several kinds."""

import itertools
import math

import numpy as np
import pandas as pd
import scipy

import bayes_ss as ss
from validation.study import on_all_cores

SD, TENURE = 0.2, 6


def counts_of(kind, n, rng):
    errors, log_abundance = rng.normal(0, SD, n), np.full(n, 5.0)
    if kind == "Poisson, mean 6":
        return rng.poisson(6, n)
    if kind == "autocorrelated by 0.5":
        for t in range(1, n):
            errors[t] = 0.5 * errors[t - 1] + math.sqrt(0.75) * errors[t]
    if "observer" in kind:
        errors = errors / 2 + rng.normal(0, SD, n)[np.arange(n) // TENURE]
    if kind == "a true fall of 2% a year":
        log_abundance -= 0.02 * np.arange(n)
    if kind == "a true fall, with process noise":
        log_abundance += np.cumsum(rng.normal(-0.02, 0.1, n))
    return np.exp(log_abundance + errors)


def verdict(job):
    seed, (kind, n) = job
    counts, years = counts_of(kind, n, np.random.default_rng(seed)), 1990 + np.arange(n)
    data = ss.Observations(years, counts, columns={"observer": np.arange(n) // TENURE})
    found = ss.trend(data, **({"detection": "observer"} if "covariate" in kind else {}))
    is_called = found.realised.lower * found.realised.upper > 0
    return {
        "errors": kind,
        "n": n,
        "called": is_called,
        "and with no caution": is_called and "persistent_errors" not in found.flags,
        "by a regression": scipy.stats.linregress(years, np.log(counts + 0.5)).pvalue < 0.05,
        "outlier named": "outlier" in found.flags,
    }


def false_trends(study):
    jobs = [*itertools.product(["independent"], (10, 20, 30, 50))] * study.size(2000, 10)
    jobs += [("Poisson, mean 6", 20)] * study.size(600, 2)
    others = (
        "autocorrelated by 0.5",
        "a new observer every 6 years",
        "the same, with the observer as a covariate",
        "a true fall of 2% a year",
        "a true fall, with process noise",
    )
    jobs += [(kind, 30) for kind in others] * study.size(300, 2)
    rows = pd.DataFrame(on_all_cores(verdict, list(enumerate(jobs))))
    table = rows.groupby(["errors", "n"], sort=False).mean()
    study.show("The share that is called rising or falling", table)
    if study.quick:
        called = rows.query("errors == 'independent'")["called"]
        study.check("few constant populations are called", called.mean() <= 0.2)
        return
    worst = table.loc[["independent", "Poisson, mean 6"], "called"].max()
    study.check("with independent errors, at most 6% of constant populations are", worst <= 0.06)
    unwarned = table.loc["autocorrelated by 0.5", "and with no caution"].max()
    study.check("with autocorrelated errors, at most 11% are with no caution", unwarned <= 0.11)


PARTS = (false_trends,)
