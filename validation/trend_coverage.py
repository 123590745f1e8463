"""Measure how often the 95% trend interval covers the true trend, and how wide it is."""

import itertools
import math

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from validation.study import on_all_cores

RATIOS = (0, 0.01, 0.1, 1, 10, math.inf)
TREND = -0.02


def egss_truth(ratio, mu):
    share = 1.0 if ratio == math.inf else ratio / (1 + ratio)
    return {"x0": 5, "mu": mu, "sigma2": 0.02 * share, "tau2": 0.02 * (1 - share)}


def cell(job):
    seed, (n, missing, ratio), size = job
    rng, limits = np.random.default_rng(seed), []
    for _ in range(size):
        time = rng.choice(n, n - round(n / 3), replace=False) if missing else np.arange(n)
        data = ss.simulate("egss", egss_truth(ratio, TREND), time, rng)
        limits.append([bind(m, data).drift_interval().at(0.95) for m in (ss.EGSS(), ss.EGPN())])
    lower, upper = np.transpose(limits)
    width = (upper - lower).mean(axis=1)
    covers = np.mean((lower[0] <= TREND) & (upper[0] >= TREND))
    return {
        "n": n,
        "missing": missing,
        "ratio": ratio,
        "covers": covers,
        "width": width[0] / width[1],
    }


def coverage(study):
    size = study.size(5000, 200)
    settings = itertools.product((10, 30, 50), (False, True), RATIOS)
    rows = pd.DataFrame(on_all_cores(cell, [(*job, size) for job in enumerate(settings)]))
    for column, title in (("covers", "Coverage"), ("width", "Mean width over that of egpn")):
        table = rows.pivot_table(column, ["n", "missing"], "ratio")
        study.show(f"{title}, by sigma2 / tau2, of {size} series each", table)
    # A quick run can only show that a cell is not far off.
    noise = 3 * math.sqrt(0.93 * 0.07 / size) if study.quick else 0
    study.check("every cell covers at least 93%", rows["covers"].min() >= 0.93 - noise)
    study.check("no cell is wider than egpn", rows["width"].max() <= 1 + noise)
    narrow = rows.query("n == 30 and ratio == 0")["width"].max()
    study.check("at most half as wide at n = 30 without process noise", narrow <= 0.5 + noise)


PARTS = (coverage,)
