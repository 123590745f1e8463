"""How often the checks of a fit cry wolf, and how often they name a count that is ten times off."""

import itertools
import math

import numpy as np
import pandas as pd

import bayes_ss as ss
from validation.populations import SHARES, population
from validation.study import on_all_cores


def flags_by_chance(job):
    seed, (model, observation, n, share) = job
    data, _ = population(model, observation, n, share, np.random.default_rng(seed))
    flagged = ss.check(ss.fit(data, model, observation=observation))["flagged"]
    setting = {"model": model, "observation": observation, "n": n, "share": share}
    return {**setting, **flagged, "any": flagged.any()}


def false_alarms(study):
    size = study.size(500, 4)
    jobs = [*itertools.product(("egss", "ouss"), ["lognormal"], (10, 20, 40), SHARES)] * size
    jobs += [*itertools.product(["egss"], ("poisson", "negbin"), [20], [0.5])] * (size // 4)
    rows = pd.DataFrame(on_all_cores(flags_by_chance, list(enumerate(jobs))))
    settings = ["model", "observation", "n"]
    study.show(
        "Flags on series from the model", rows.groupby(settings).mean().drop(columns="share")
    )
    cells = rows.groupby([*settings, "share"])["any"].agg(["mean", "size"])
    study.show("Any flag, by the share of process noise", cells["mean"].unstack())
    worst = rows["any"].mean() if study.quick else cells["mean"].max()
    study.check("at most 10% are flagged", worst <= 0.1)


def is_named(job):
    seed, (n, share, place) = job
    rng = np.random.default_rng(seed)
    data, _ = population("egss", "lognormal", n, share, rng, variance=0.2**2)
    row = {"first": 0, "second": 1, "last": n - 1}.get(place, rng.integers(2, n - 1))
    counts = data.abundance * np.where(np.arange(n) == row, rng.choice([0.1, 10]), 1)
    found = ss.check(ss.fit(ss.Observations(data.time, counts), "egss")).loc["outlier"]
    return {"n": n, "share": share, "place": place, "named": found["time"] == data.time[row]}


def power(study):
    size = study.size(100, 1)
    settings = itertools.product((10, 20, 40), (0, 0.5, 1), ("first", "second", "inside", "last"))
    rows = pd.DataFrame(on_all_cores(is_named, list(enumerate([*settings] * size))))
    table = rows.pivot_table("named", "n", "place")
    study.show(f"A tenfold error is named, with noise of 20%, of {3 * size} series each", table)
    worst = table.mean(axis=None) + math.sqrt(0.05 / 9) if study.quick else table.min(axis=None)
    study.check("it is named at least 95% of the time, wherever it stands", worst >= 0.95)


PARTS = (false_alarms, power)
