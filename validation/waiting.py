"""The parts of the benchmark that time what a user waits for.

Where there is no peer, the unit is the whole command for a Gaussian ML fit on the same machine.
"""

import os
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.analysis.uncertainty.resampling import over_resamples
from bayes_ss.inference.result import engine_of, values_of
from validation import sites
from validation.peers.refitting import glmmtmb
from validation.study import compiles, field_file
from validation.timing import command, present, seconds, timed

FIT = "fit", "example:redstart", "--model", "gss", "--method"
POISSON = ss.OUSS(observation="poisson")


@cache
def unit():
    return seconds(lambda: command(*FIT, "ml"))


def show_waits(study, title, rows):
    table = pd.DataFrame(rows, index=["seconds", "limit"]).T
    table.insert(1, "times ML", table["seconds"] / unit())
    study.show(f"{title}, where the ML command takes {unit():.2f} s", table, 1)
    for name, row in table.iterrows():
        study.check(f"{name}: within {row['limit']:g} times ML", row["times ML"] <= row["limit"])


@compiles
def commands(study):
    with tempfile.TemporaryDirectory() as folder:
        report = "report", "example:redstart", "-o", Path(folder) / "report.html"
        jobs = {"bayes": ((*FIT, "bayes"), 4), "clone": ((*FIT, "clone"), 5), "report": (report, 7)}
        rows = {
            name: (seconds(partial(command, *words, "--seed", 1), 2), limit)
            for name, (words, limit) in jobs.items()
        }
        cold = os.environ | {"NUMBA_CACHE_DIR": folder}
        rows["the first trend"] = (
            timed(lambda: command("trend", "example:redstart", env=cold))[0],
            6,
        )
    show_waits(study, "Whole commands for redstart", rows)


def count_loglik(data, mu, theta, variance):
    if np.isnan(theta):  # the peer gave up
        return -np.inf
    theta = np.clip(theta, 1e-4, 1e3)  # the grid cannot follow it to 0
    return ss.loglik(POISSON, data, {"mu": mu, "theta": theta, "beta2": 2 * theta * variance})


@compiles
def counts(study):
    fit, rng = ss.fit("example:redstart", POISSON), np.random.default_rng(1)
    engine, t = engine_of(fit), fit.data.time - fit.data.time[0]
    ys = engine.likelihood.simulate(values_of(fit), engine.layout.schedule, 50, rng)[1]
    series = [ss.Observations(t, y) for y in ys]
    elapsed, reached = timed(lambda: [ss.fit(data, POISSON).loglik for data in series])
    times, heights = {"bayes-ss": elapsed}, {"bayes-ss": reached}
    for name, (times[name], found) in present({"glmmTMB": glmmtmb}, t, ys):
        heights[name] = [count_loglik(data, *row) for data, row in zip(series, found, strict=True)]
    heights, times = pd.DataFrame(heights), pd.Series(times)
    short = heights.rsub(heights.max(axis=1), axis=0)
    table = pd.DataFrame({"ms a fit": 1000 * times / len(ys), "times ours": times / elapsed})
    for gap in (1e-4, 0.01):
        table[f"% short by {gap:g}"] = 100 * (short > gap).mean()
    study.show(f"ouss ML for {len(ys)} series of 30 Poisson counts, each on one core", table, 1)
    if len(table) > 1:
        study.check("no fit is 1e-4 short of glmmTMB's", short["bayes-ss"].max() <= 1e-4)
        study.check("10 times glmmTMB", table["times ours"]["glmmTMB"] >= 10)

    def refit(rows, paths, ys):
        return engine.likelihood.surface("ml").refit(ys)[0]

    given = engine, values_of(fit), engine.layout.schedule, 2000, 1
    elapsed, found = timed(lambda: np.concatenate(over_resamples(*given, refit)))
    print(f"2,000 resamples: {elapsed:.1f} s, and {np.isnan(found).sum()} with no maximum")
    study.check("they take under a minute", elapsed < 60)


def one_empty_site():
    """Return 55 counts at five sites, one of which never has any."""
    frame = pd.DataFrame(
        [(site, year) for site in range(5) for year in range(12) if year != 5],
        columns=["site", "year"],
    )
    mean = np.array([20, 24, 28, 40, 0])[frame["site"]] * np.exp(0.05 * frame["year"])
    frame = frame.assign(x=1.3 * frame["site"], y=2.1 * frame["site"] % 5)
    frame["count"] = np.random.default_rng(1).poisson(mean)
    return ss.read(frame, site="site", coords=("x", "y"))


@compiles
def hard_fits(study):
    counted, rows = ss.Spatial(observation="poisson"), {}
    jobs = {
        "NUTS for 30 sites in 20 years": (sites.survey(1), sites.MODEL, 7),
        "NUTS for counts with an empty site": (one_empty_site(), counted, 19),
    }
    if path := field_file("crested_tit.csv"):
        jobs["NUTS for counts at 40 sites"] = sites.with_zeros(path), counted, 27
    for name, (data, model, limit) in jobs.items():
        ss.fit(data, model, "bayes", draws=4, tune=4, target_accept=0.9)  # loads the kernels
        elapsed, fit = timed(partial(ss.fit, data, model, "bayes", seed=1))
        rows[name] = elapsed, limit
        study.check(f"{name}: it converges", "not_converged" not in fit.flags)
    if path := field_file("gpdd_sample.csv"):
        data = pd.read_csv(path).query("series_id == 1763")[["time", "abundance"]]
        job = partial(ss.fit, data, "theta-ricker", observation="negbin")
        rows["theta-ricker with negbin, GPDD 1763"] = seconds(job, 1), 3.8
    show_waits(study, "The hardest fits", rows)
