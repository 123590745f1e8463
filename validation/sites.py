"""The spatial model on simulated surveys, and on the Swiss crested tit counts."""

import time

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.analysis.uncertainty.profiles import cutoff
from tests.reference.dense_sites import random_sites
from validation.limits import within
from validation.study import compiles, field_file, on_all_cores

MODEL = ss.Spatial(stationary=False)
TRUTH = {"mu": 3, "r": -0.03, "gamma": 0.3, "rho": 0.6, "sigma2": 0.2, "tau2": 0.1}
TRUTH |= {"sigma2_trend": 0.004, "sigma2_level": 0.3}
TRUTH |= {"start_mean": -1, "start_scale": 0.5, "start_slope": 2}
COLUMNS = {"site": "site", "coords": ("coordx", "coordy")}


def survey(seed):
    return ss.simulate(MODEL, TRUTH, range(20), seed, sites=random_sites(30, seed))


def covers(seed):
    fit = ss.fit(survey(seed), MODEL)
    drop = ss.profile(fit, "r", values=[TRUTH["r"]])["drop"][0]
    return {
        "profile": drop < cutoff(0.95),
        "wald": abs(fit.params["r"] - TRUTH["r"]) < 1.96 * fit.se["r"],
    }


def coverage(study):
    size = study.size(100, 6)
    shares = pd.DataFrame(on_all_cores(covers, range(size))).mean()
    study.show(f"Coverage of the 95% REML interval for r, in {size} surveys", shares)
    least = study.size(0.9, 0.6)
    study.check(f"the profile interval covers at least {least:.0%}", shares["profile"] >= least)


def sampled(study, data, model):
    started = time.perf_counter()
    fit = ss.fit(data, model, "bayes", seed=1)
    print(fit, f"{time.perf_counter() - started:.0f} s", sep="\n")
    found = fit.diagnostics
    study.check(
        "R-hat is under 1.01, with no divergences",
        found["rhat_max"] < 1.01 and not found["divergences"],
    )


def answers_hold(seed):
    """Judge the total of eight sites, whose last five years and true states are withheld."""
    rng, places = np.random.default_rng([1, seed]), random_sites(8, seed)
    params = {name: TRUTH[name] for name in ss.Spatial().free if name in TRUTH}
    params |= {"tau2": 0}
    rows = ss.simulate("spatial", params, range(20), rng, sites=places).to_frame()
    truth = np.log(rows.groupby("time")["abundance"].sum())
    seen = rows[rows["time"] < 15]
    counts = seen["abundance"] * rng.lognormal(-0.05, 0.1**0.5, len(seen))
    fit = ss.fit(ss.read(seen.assign(abundance=counts), site="site"), "spatial")
    trend, ahead = ss.trend(fit), ss.forecast(fit, 19, seed=seed).iloc[-1]
    states = ss.states(fit).merge(seen, on=["site", "time"])
    return {
        "states": states.eval("lower <= abundance <= upper").mean(),
        "change of the total": within(trend.change, np.expm1(truth[14] - truth[0])),
        "its realised trend": within(trend.realised, np.polyfit(range(15), truth[:15], 1)[0]),
        "its forecast": ahead["lower"] <= np.exp(truth[19]) <= ahead["upper"],
    }


@compiles
def answers(study):
    shares = pd.DataFrame(on_all_cores(answers_hold, range(size := 40))).mean()
    study.show(f"Coverage of the 95% intervals, in {size} surveys", shares)
    least = 0.92 - 2 * np.sqrt(0.92 * 0.08 / size)
    study.check("each covers 92%, within Monte Carlo error", shares.min() >= least)


@compiles
def posterior(study):
    sampled(study, survey(1), MODEL)


def crested_tit(study):
    if path := field_file("crested_tit.csv"):
        table = pd.read_csv(path)
        data = ss.read(table[table.groupby("site")["count"].transform("min") > 0], **COLUMNS)
        started = time.perf_counter()
        fit = ss.fit(data, "spatial")
        summary, elapsed = str(fit), time.perf_counter() - started
        print(summary, f"{elapsed:.1f} s, with profile intervals", sep="\n")
        study.check("67 sites converge", len(data.sites) == 67 and "not_converged" not in fit.flags)
        if not study.quick:
            study.check("within a minute", elapsed < 60)


def with_zeros(path):
    table = pd.read_csv(path)
    ranges = table.groupby("site")["count"].agg(["min", "max"])
    rows = table[table["site"].isin(ranges.query("min == 0 and max > 0").index[:40])]
    return ss.read(rows, **COLUMNS)


@compiles
def crested_tit_zeros(study):
    if path := field_file("crested_tit.csv"):
        sampled(study, with_zeros(path), ss.Spatial(observation="poisson"))


PARTS = (coverage, answers, posterior, crested_tit, crested_tit_zeros)
