"""Parameters that vary: the bands of their paths, and the test that they are constant.

The series are simulated here, by plain loops, and not by the package.
"""

import itertools

import numpy as np
import pandas as pd
from scipy.stats import kendalltau

import bayes_ss as ss
from validation.limits import is_covered
from validation.study import compiles, on_all_cores

RESAMPLES, LENGTHS, COVERAGE, MOST_FALSE = 99, (30, 60, 120), 0.92, 0.07
# The model of each case, and the parameter that varies.
CASES = {
    "trend in sigma2": (ss.GSS(vary={"sigma2": "trend"}), "sigma2"),
    "trend in c": (ss.GSS(vary={"c": "trend"}), "c"),
    "walking effect": (ss.EGSS(growth="rain", vary={"growth": "walk"}), "growth[rain]"),
}


def population(case, length, rng, varies=True, error=0.01, tails=np.inf):
    """Return counts and the true path of the parameter.

    Over the series sigma2 grows fivefold, c rises from 0.2 to 0.8, or the effect wanders by 0.2.
    The equilibrium stays at a log abundance of 0.
    """
    share, rain = varies * np.linspace(0, 1, length), rng.normal(size=length)
    sigma2, c, effect = np.full(length, 0.04), np.full(length, 0.5), np.zeros(length)
    if case == "trend in sigma2":
        path = sigma2 = 0.04 * 5**share
    elif case == "trend in c":
        path = c = np.tanh(np.arctanh(0.2) + share * (np.arctanh(0.8) - np.arctanh(0.2)))
    else:
        steps = varies * rng.normal(0, 0.2 / np.sqrt(length), length - 1)
        path = effect = 0.1 + np.r_[0, steps.cumsum()]
        c, rain = np.ones(length), rain - rain[:-1].mean()
    states = [rng.normal(0, np.sqrt(sigma2[0] / (1 - c[0] ** 2)) if c[0] < 1 else 0)]
    for t in range(length - 1):
        states.append(rng.normal(c[t] * states[-1] + effect[t] * rain[t], np.sqrt(sigma2[t])))
    errors = rng.normal(size=length) if np.isinf(tails) else rng.standard_t(tails, length)
    counts = np.exp(states + np.sqrt(error) * errors)
    return ss.read(pd.DataFrame({"time": range(length), "count": counts, "rain": rain})), path


def share_covered(job):
    case, seed, options = job
    (model, name), rng = CASES[case], np.random.default_rng(seed)
    data, path = population(case, 60, rng, **options)
    band = ss.states(ss.fit(data, model), of=name)
    return np.mean((band["lower"] <= path[: len(band)]) & (path[: len(band)] <= band["upper"]))


def is_rejected(job):
    case, seed, length, options = job
    data, _ = population(case, length, np.random.default_rng(seed), **options)
    return ss.change_test(data, CASES[case][0], RESAMPLES, seed).p_value <= 0.05


@compiles
def bands(study):
    series = study.size(100, 2)
    truths = {"as fitted": {}, "constant": {"varies": False}, "heavy-tailed errors": {"tails": 4}}
    table = pd.DataFrame(index=list(CASES), columns=list(truths), dtype=float)
    for case, truth in itertools.product(CASES, truths):
        jobs = [(case, seed, truths[truth]) for seed in range(series)]
        table.loc[case, truth] = np.mean(on_all_cores(share_covered, jobs))
    study.show(
        f"% of the true path inside the 95% band, over {series} series of 60", 100 * table, 1
    )
    for case in CASES:
        study.check(f"{case}: the band covers the path", table.loc[case, "as fitted"] >= COVERAGE)


@compiles
def level(study):
    series = study.size(300, 2)
    for case in CASES:
        jobs = [(case, seed, LENGTHS[seed % 2], {"varies": False}) for seed in range(series)]
        rate = np.mean(on_all_cores(is_rejected, jobs))
        study.check(
            f"{case}: {rate:.1%} of {series} constant series are rejected", rate <= MOST_FALSE
        )


@compiles
def power(study):
    series = study.size(60, 2)
    table = pd.DataFrame(index=list(CASES), columns=LENGTHS, dtype=float)
    for case, length in itertools.product(CASES, LENGTHS):
        jobs = [(case, seed, length, {}) for seed in range(series)]
        table.loc[case, length] = np.mean(on_all_cores(is_rejected, jobs))
    study.show(f"% of {series} varying series that are rejected, by their length", 100 * table, 0)
    study.check("power grows with the length", (table[LENGTHS[-1]] > table[LENGTHS[0]]).all())


def rolling_alarms(logs):
    """Tell whether the variance, and the autocorrelation, of half-length windows rise.

    That is by Kendall's tau at the 5% level, as early-warning studies usually judge it.
    """
    windows = np.lib.stride_tricks.sliding_window_view(logs, logs.size // 2)
    centred = windows - windows.mean(axis=1, keepdims=True)
    variance = np.mean(centred**2, axis=1)
    correlation = np.mean(centred[:, 1:] * centred[:, :-1], axis=1) / variance
    order = np.arange(len(windows))
    return [
        kendalltau(order, x, alternative="greater").pvalue < 0.05 for x in (variance, correlation)
    ]


def rolling_windows(study):
    series, rng, rows = study.size(1000, 20), np.random.default_rng(1), {}
    for length in LENGTHS:
        counted = (
            population("trend in sigma2", length, rng, varies=False)[0] for _ in range(series)
        )
        rows[length] = np.mean([rolling_alarms(data.log_abundance) for data in counted], axis=0)
    table = pd.DataFrame(rows, index=["variance", "autocorrelation"])
    study.show(
        f"% of {series} constant series in which rolling windows raise an alarm", 100 * table, 0
    )


HARVESTED = {"a": 0.5, "b": -0.0005, "sigma2": 0.005, "tau2": 0.02, "x0": np.log(900)}


def harvest_estimates(seed):
    """Fit 40 years of duplicate counts. Up to a quarter is taken, in the middle years."""
    rng, (a, b, sigma2, tau2, x) = np.random.default_rng(seed), HARVESTED.values()
    rows = []
    for year in range(40):
        taken = round(np.exp(x) * rng.uniform(0.1, 0.25) * (10 <= year < 30))
        rows += [(year, count, taken) for count in rng.lognormal(x, np.sqrt(tau2), 2)]
        x = rng.normal(np.log(np.exp(x) - taken) + a + b * (np.exp(x) - taken), np.sqrt(sigma2))
    data = ss.read(pd.DataFrame(rows, columns=["year", "count", "taken"]), replicates=True)
    fit, blind = ss.fit(data, "ricker", removed="taken"), ss.fit(data, "ricker")
    return {
        "growth rate": fit.params["a"],
        "capacity": fit.derived["kappa"],
        "growth rate covered": is_covered(fit, "a", a),
        "growth rate, ignoring the harvest": blind.params["a"],
        "capacity, ignoring the harvest": blind.derived["kappa"],
    }


@compiles
def harvest(study):
    found = pd.DataFrame(on_all_cores(harvest_estimates, range(study.size(40, 2)))).astype(float)
    summary = {"median": found.median(), "mean": found.mean()}
    study.show(f"{len(found)} harvested populations; the truth is 0.5 and 1,000", summary)
    study.check("the growth rate is given back", abs(found["growth rate"].median() - 0.5) < 0.05)
    study.check("the capacity is given back", abs(found["capacity"].median() - 1000) < 30)


PARTS = (bands, level, power, rolling_windows, harvest)
