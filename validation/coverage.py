"""How often each kind of 95% interval holds the truth."""

import contextlib
import itertools
import math

import numpy as np
import pandas as pd
from scipy.stats import norm

import bayes_ss as ss
from bayes_ss.analysis.outlook.basis import Basis
from bayes_ss.analysis.outlook.extinction import chances_of
from bayes_ss.analysis.outlook.red_list import Windows, red_list
from bayes_ss.analysis.trend.realised import period_of, since_peak
from bayes_ss.engines.choice import bind
from bayes_ss.inference.ensemble import ensemble_of, weighed_ensemble
from bayes_ss.output.fit_summary import runs_narrow
from bayes_ss.spec.registry import as_model
from validation.limits import holds, is_covered, within
from validation.populations import DRIFT, SHARES, VARIANCE, count, parameters_of, population
from validation.study import compiles, on_all_cores

SIZES, AHEAD, GENERATION, TARGET = (10, 20, 40), 5, 10, 0.92
AVERAGED, PLAIN = ("egss", "ouss"), ("lognormal", "poisson", "negbin")


def past(ensemble, truth):
    paths, years = ensemble.paths, ensemble.engine.layout.schedule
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
    ((states, counted),) = outlook.resized(8000).surveys(np.array([float(AHEAD)]), rng)
    found = {
        "forecast abundance": holds(states, state),
        "forecast count": holds(counted, count(math.exp(state), observation, error, rng)),
    }
    declines = red_list(outlook, Windows.of(engine, GENERATION), 0.95, rng)
    for name, row in declines.drop("A1").iterrows():  # A1 has the interval of A2
        decline = -math.expm1(truth[row["end"]] - truth[row["start"]])
        found[f"Red List {name}"] = within([row["lower"], row["upper"]], decline)
    return found


def risk_of_trend(ensemble, fit, truth, sigma2, rng):
    """Judge the chance of falling to 15 in ten years, to the 0.1% that is printed."""
    height, spread = truth[ensemble.paths.times[-1]] - math.log(15), math.sqrt(10 * sigma2)
    chance = float(height + 10 * DRIFT <= 0)
    if sigma2 and height > 0:
        returned = norm.logcdf((10 * DRIFT - height) / spread) - 2 * DRIFT * height / sigma2
        chance = norm.cdf(-(height + 10 * DRIFT) / spread) + math.exp(returned)
    found = chances_of(Basis.of(fit, None), ensemble, [15.0], np.array([10.0]), 0.95, rng)
    return within([found["lower"].item() - 0.001, found["upper"].item() + 0.001], chance)


def parameters(data, model, observation, share):
    """Judge the intervals of the default fit. One with no finite maximum prints none."""
    try:
        fit = ss.fit(data, model, observation=observation)
    except ss.EstimationError:
        return weighed_ensemble(bind(as_model(model, observation=observation), data)), None, {}
    truths = parameters_of(model, observation, share)
    return ensemble_of(fit), fit, {name: is_covered(fit, name, x) for name, x in truths.items()}


def covered(job):
    seed, (model, observation, n, share) = job
    rng, error = np.random.default_rng(seed), VARIANCE * (1 - share)
    data, truth = population(model, observation, n, share, rng)
    ensemble, fit, found = parameters(data, model, observation, share)
    found |= past(ensemble, truth) | future(ensemble, truth, observation, error, rng)
    if model == "egss" and fit:
        found["risk"] = risk_of_trend(ensemble, fit, truth, VARIANCE * share, rng)
    rows = [(model, name, holding) for name, holding in found.items()]
    if seed % 3 == 0 and model in AVERAGED and observation in PLAIN:  # it takes thrice as long
        averaged = future(Basis.of(data, observation).outlook(), truth, observation, error, rng)
        rows += [("average", name, holding) for name, holding in averaged.items()]
    return [(*row, observation, n, share) for row in rows]


def lognormal(study):
    judge(
        study,
        (AVERAGED, ["lognormal"], SHARES, study.size(200, 1)),
        (["gss"], ["lognormal"], SHARES, study.size(50, 0)),
    )


def counts(study):
    judge(study, (AVERAGED, ["poisson", "negbin"], (0, 0.5, 1), study.size(50, 1)))


@compiles
def other_models(study):
    judge(
        study,
        (AVERAGED, ["student", "tweedie"], (0, 0.5, 0.9), 10),
        (["ricker"], ["lognormal", "poisson"], (0.1, 0.5, 1), 7),
    )


def judge(study, *groups):
    jobs = []
    for models, observations, shares, size in groups:
        jobs += [*itertools.product(models, observations, SIZES, shares)] * size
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


def by_other_methods(job):
    seed, (model, n, share) = job
    data, truth = population(model, "lognormal", n, share, np.random.default_rng([1, seed]))
    truths, fit, rows = parameters_of(model, "lognormal", share), ss.fit(data, model), []
    makers = {
        "Wald, REML": lambda: ss.intervals(fit, "wald"),
        "bootstrap, REML": lambda: ss.intervals(fit, "bootstrap", resamples=400, seed=seed),
        "profile, ML": lambda: ss.intervals(ss.fit(data, model, "ml")),
    }
    if seed % 4 == 0:
        makers["default, MAP"] = lambda: ss.intervals(ss.fit(data, model, "map"))
        makers["posterior"] = lambda: ss.intervals(ss.fit(data, model, "bayes", seed=seed))
    for kind, make in makers.items():
        with contextlib.suppress(ss.EstimationError):
            table = make().dropna(subset=["lower", "upper"])
            for name in table.index.intersection(fit.model.free).intersection(truths):
                limits = table.loc[name, ["lower", "upper"]].to_numpy()
                rows.append((kind, model, name, within(limits, truths[name]), runs_narrow(table)))
    known, resampled = ss.states(fit, variances="known"), ss.bootstrap(fit, 200, seed).states
    for kind, table in (("known variances", known), ("bootstrap, REML", resampled)):
        inside = np.exp(table["time"].map(truth)).between(table["lower"], table["upper"])
        rows.append((kind, model, "states", inside.mean(), True))
    return rows


def other_methods(study):
    """Measure the textbook intervals, which a user has to ask for, off the edges."""
    jobs = [*itertools.product(AVERAGED, SIZES, SHARES[1:-1])] * study.size(31, 0)
    if not jobs:
        return
    found = itertools.chain(*on_all_cores(by_other_methods, list(enumerate(jobs))))
    rows = pd.DataFrame(found, columns=["kind", "model", "of", "holds", "warns"])
    rows = rows.astype({"holds": float})
    study.show("Coverage", rows.pivot_table("holds", ["model", "of"], "kind"), 2)
    cells = rows[~rows["warns"]].groupby(["kind", "model", "of"])["holds"].agg(["mean", "size"])
    least = TARGET - 3 * np.sqrt(TARGET * (1 - TARGET) / cells["size"])
    study.check("each that is printed without a warning covers 92%", (cells["mean"] > least).all())


PARTS = (lognormal, counts, other_models, other_methods)
