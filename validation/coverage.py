"""One table of how often each kind of 95% interval holds the truth.

It draws the paths as every answer does, but without first finding the maximum of a likelihood,
which for counts would take most of the time and changes none of these intervals.
"""

import itertools
import math

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayes_ss as ss
from bayes_ss.analysis.outlook.basis import Basis
from bayes_ss.analysis.outlook.red_list import Windows, red_list
from bayes_ss.analysis.trend.realised import period_of, since_peak
from bayes_ss.engines.choice import bind
from bayes_ss.inference.ensemble import weighed_ensemble
from bayes_ss.spec.registry import as_model
from validation.populations import DRIFT, LEVEL, SHARES, THETA, VARIANCE, count, population
from validation.study import on_all_cores

SIZES, AHEAD, GENERATION, TARGET = (10, 20, 40), 5, 10, 0.92


def holds(draws, truth):
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return np.mean((lower <= truth) & (truth <= upper))


def within(limits, truth):
    return limits[-2] - 1e-9 <= truth <= limits[-1] + 1e-9


def past(ensemble, truth):
    paths, years = ensemble.paths, ensemble.engine.schedule
    whole = period_of(paths, years, years[0], years[-1], 0.95)
    recent = period_of(paths, years, max(years[0], years[-1] - 10), years[-1], 0.95)
    found = {"states": holds(paths.states[..., 0], [truth[year] for year in years])}
    for name, period in (("", whole), ("recent ", recent)):
        span = years[years >= period.start]
        logs = [truth[year] for year in span]
        found[f"{name}realised trend"] = within(period.realised, np.polyfit(span, logs, 1)[0])
        found[f"{name}change"] = within(period.change, math.expm1(logs[-1] - logs[0]))
    if fall := since_peak(paths, years, whole, 0.95):
        found["fall since peak"] = within(fall.change, math.expm1(logs[-1] - truth[fall.start]))
    return found


def future(outlook, truth, observation, error, rng):
    engine = outlook.engine
    state = truth[engine.data.times[-1] + AHEAD]
    ((states, counts),) = outlook.resized(8000).surveys(np.array([float(AHEAD)]), rng)
    found = {
        "forecast abundance": holds(states, state),
        "forecast count": holds(counts, count(math.exp(state), observation, error, rng)),
    }
    declines = red_list(outlook, Windows.of(engine, GENERATION), 0.95, rng)
    for name, row in declines.drop("A1").iterrows():  # A1 has the interval of A2
        decline = -math.expm1(truth[row["end"]] - truth[row["start"]])
        found[f"Red List {name}"] = within([row["lower"], row["upper"]], decline)
    return found


def risk_of_trend(ensemble, truth, sigma2, rng):
    """Judge the chance of falling to 15 in ten years, to the 0.1% that is printed."""
    height, spread = truth[ensemble.paths.times[-1]] - math.log(15), math.sqrt(10 * sigma2)
    chance = float(height + 10 * DRIFT <= 0)
    if sigma2 and height > 0:
        returned = norm.logcdf((10 * DRIFT - height) / spread) - 2 * DRIFT * height / sigma2
        chance = norm.cdf(-(height + 10 * DRIFT) / spread) + math.exp(returned)
    chances = ensemble.passage(np.log([15.0]), np.array([10.0]), rng)
    lower, upper = np.quantile(chances, [0.025, 0.975])
    return within([lower - 0.001, upper + 0.001], chance)


def parameters(data, model, share):
    """Judge the intervals that a REML fit prints."""
    noise, error = VARIANCE * share, VARIANCE * (1 - share)
    truths = {"mu": DRIFT, "sigma2": noise, "tau2": error}
    if model == "ouss":
        spread = noise / -math.expm1(-2 * THETA)
        truths = {"mu": LEVEL, "beta2": 2 * THETA * spread, "tau2": error}
        truths |= {"theta": THETA} if share else {}
        truths |= {"total_variance": spread + error, "kappa": math.exp(LEVEL + spread)}
    table = ss.intervals(ss.fit(data, model))[["lower", "upper"]]
    return {name: within(table.loc[name].to_numpy(), x) for name, x in truths.items()}


def covered(job):
    seed, (model, observation, n, share) = job
    rng, error = np.random.default_rng(seed), VARIANCE * (1 - share)
    data, truth = population(model, observation, n, share, rng)
    ensemble = weighed_ensemble(bind(as_model(model, observation=observation), data))
    found = past(ensemble, truth) | future(ensemble, truth, observation, error, rng)
    if model == "egss":
        found["risk"] = risk_of_trend(ensemble, truth, VARIANCE * share, rng)
    if observation == "lognormal":
        found |= parameters(data, model, share)
    elif model == "egss":
        found["mu"] = holds(ensemble.paths.values["mu"], DRIFT)
    rows = [(model, name, holding) for name, holding in found.items()]
    if seed % 3 == 0:  # the average takes three times as long
        averaged = future(Basis.of(data, observation).outlook(), truth, observation, error, rng)
        rows += [("average", name, holding) for name, holding in averaged.items()]
    return [(*row, observation, n, share) for row in rows]


def intervals(study):
    models, size = ("egss", "ouss"), study.size(200, 1)
    jobs = [*itertools.product(models, ["lognormal"], SIZES, SHARES)] * size
    counted = itertools.product(models, ("poisson", "negbin"), SIZES, (0, 0.5, 1))
    jobs += [*counted] * study.size(60, 1)
    order = np.random.default_rng(0).permutation(len(jobs))
    found = on_all_cores(covered, [(seed, jobs[place]) for seed, place in enumerate(order)])
    rows = pd.DataFrame(
        itertools.chain(*found), columns=["model", "interval", "holds", "observation", "n", "share"]
    ).astype({"holds": float})
    kinds, settings = ["model", "interval"], ["observation", "n"]
    study.show("Coverage over all shares", rows.pivot_table("holds", kinds, settings), 2)
    for title, keys, allowed in (
        ("setting", [*kinds, *settings], 3.0),
        ("share of process noise in each setting", [*kinds, *settings, "share"], 3.5),
    ):
        cells = rows.groupby(kinds if study.quick else keys)["holds"].agg(["mean", "size"])
        # The allowance is that of the lowest of several hundred cells.
        cells["errors"] = (cells["mean"] - TARGET) / np.sqrt(TARGET * (1 - TARGET) / cells["size"])
        study.show(f"The cells furthest under 92%, by {title}", cells.nsmallest(12, "errors"))
        study.check(
            f"each {title} covers 92%, within Monte Carlo error", cells["errors"].min() > -allowed
        )


PARTS = (intervals,)
