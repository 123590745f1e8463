"""Terms, known errors, moving trends and the newer observations: coverage and cloning."""

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.result import engine_of
from bayes_ss.spec.registry import as_model
from validation.limits import is_covered
from validation.study import compiles, on_all_cores

TREND = {"x0": 5.0, "mu": -0.03, "sigma2": 0.01}
ERROR = {"tau2": 0.02}
# The model, its options, the truth, and the times.
CASES = {
    "covariates": (
        "egss",
        {"growth": "rain", "detection": "wind"},
        TREND | {"growth[rain]": 0.001, "detection[wind]": -0.1} | ERROR,
        np.arange(40),
    ),
    "season": (
        "egss",
        {"season": 1},
        TREND | {"season[cos1]": 0.5, "season[sin1]": -0.2} | ERROR,
        np.arange(60) / 4,
    ),
    "change": ("egss", {"change_point": 20}, TREND | {"change": -0.15} | ERROR, np.arange(40)),
    "unknown change": (
        "egss",
        {"change_point": "auto"},
        TREND | {"change": -0.3, "change_time": 22.3} | ERROR,
        np.arange(40),
    ),
    "smooth-trend": (
        "smooth-trend",
        {},
        {"x0": 5.0, "mu0": 0.05, "sigma2": 0.01, "sigma2_rate": 0.002} | ERROR,
        np.arange(40),
    ),
    "trending-ouss": (
        "trending-ouss",
        {},
        {"mu": 5.0, "trend": -0.03, "theta": 0.4, "beta2": 0.05} | ERROR,
        np.arange(40),
    ),
    "student": ("egss", {"observation": "student"}, TREND | ERROR, np.arange(40)),
    "tweedie": (
        "egss",
        {"observation": "tweedie"},
        TREND | {"x0": 1.0, "phi": 1.0, "power": 1.4},
        np.arange(30).repeat(3),
    ),
    "counts": (
        "egss",
        {"observation": "poisson", "detection": "wind"},
        TREND | {"x0": 4.0, "detection[wind]": -0.1},
        np.arange(40),
    ),
}
SLOW = ("student", "tweedie", "counts")


def simulated(case, rng, times=None):
    name, options, truth, usual = CASES[case]
    times = usual if times is None else times
    columns = {"rain": rng.normal(500, 100, times.size), "wind": rng.normal(3, 1, times.size)}
    se_log = rng.uniform(0.03, 0.2, times.size) if case == "covariates" else None
    like = ss.Observations(times, np.ones(times.size), se_log=se_log, columns=columns)
    model = as_model(name, **options)
    return model, truth, ss.simulate(model, truth, like, rng)


def one_recovery(job):
    case, seed = job
    model, truth, data = simulated(case, np.random.default_rng([1, seed]))
    fit = ss.fit(data, model)
    return [
        (case, name, value, fit.params[name], is_covered(fit, name, value))
        for name, value in truth.items()
    ]


def allowance(rate, size):
    """Two standard errors of a rate that is measured on so many series."""
    return 2 * np.sqrt(rate * (1 - rate) / size)


def recovery(study):
    sizes = {x: study.size(40, 1) if x in SLOW else study.size(150, 8) for x in CASES}
    found = on_all_cores(one_recovery, [(x, seed) for x in CASES for seed in range(sizes[x])])
    columns = ["case", "name", "truth", "estimate", "covers"]
    rows = pd.DataFrame([row for each in found for row in each], columns=columns)
    table = rows.groupby(["case", "name"], sort=False).agg(
        truth=("truth", "first"),
        median=("estimate", "median"),
        covers=("covers", "mean"),
        series=("covers", "size"),
    )
    study.show("Estimates, and the coverage of their 95% intervals", table, 4)
    if study.quick:
        study.check("over all, at least 88% cover", rows["covers"].mean() >= 0.88)
        return
    for case, covers in rows.groupby("case", sort=False)["covers"].mean().items():
        study.check(f"{case}: its intervals cover at least 92% ({covers:.1%})", covers >= 0.92)
    is_short = table["covers"] < 0.92 - allowance(0.92, table["series"])
    study.check("no parameter is clearly under 92%", not is_short.any())


def one_outlook(job):
    """Cover the true state at the last survey, and five steps on."""
    case, seed = job
    rng = np.random.default_rng([2, seed, list(CASES).index(case)])
    model, truth, data = simulated(case, rng)
    engine, times = engine_of(ss.fit(data, model)), data.times[-1] + np.array([0, 5])
    states, rows = engine.likelihood.simulate(truth, times, 1, rng)
    counts = rows[0] if engine.binding.law.counts else np.exp(rows[0])
    fit = ss.fit(ss.Observations(data.time, counts, columns=data.columns), model)
    ensemble = ensemble_of(fit)
    drawn = np.c_[ensemble.paths.states[:, -1], next(ensemble.walk(np.array([5.0]), rng))]
    lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0)
    return case, *((lower <= states.ravel()) & (states.ravel() <= upper))


def outlook(study):
    cases = ["season", "unknown change", "smooth-trend", "trending-ouss"]
    sizes = dict.fromkeys(cases, study.size(40, 3)) | dict.fromkeys(SLOW, study.size(10, 0))
    found = on_all_cores(one_outlook, [(x, seed) for x in sizes for seed in range(sizes[x])])
    rows = pd.DataFrame(found, columns=["case", "state", "forecast"]).set_index("case")
    table = rows.groupby("case", sort=False).mean().assign(series=pd.Series(sizes))
    study.show("Coverage of the 95% intervals of abundance", table)
    least = 0.92 - study.quick * allowance(0.92, len(rows))
    study.check("states and forecasts each cover at least 92%", rows.mean().min() >= least)


NULLS = {
    "no process noise, 30": ("egss", TREND | {"sigma2": 0.0} | ERROR, 30),
    "little process noise, 30": ("egss", TREND | {"sigma2": 0.002} | ERROR, 30),
    "both, 15": ("egss", TREND | ERROR, 15),
    "no error, 30": ("egss", TREND | {"tau2": 0.0}, 30),
    "ouss, 30": ("ouss", {"mu": 5.0, "theta": 0.3, "beta2": 0.03} | ERROR, 30),
}


def one_null(job):
    case, seed = job
    (name, truth, size), rng = NULLS[case], np.random.default_rng([3, seed])
    return case, ss.change_test(ss.simulate(name, truth, range(size), rng), name, 99, rng).p_value


def one_change(job):
    size, seed = job
    rng, truth = np.random.default_rng([4, seed]), TREND | ERROR | {"change": size}
    when = rng.uniform(8, 22)
    data = ss.simulate(ss.EGSS(change_point=when), truth, range(30), rng)
    result = ss.change_test(data, "egss", 199, rng)
    _, lower, upper = result.time
    return size, result.p_value <= 0.05, lower <= when <= upper, upper - lower


def change_test(study):
    size = study.size(400, 8)
    jobs = [(x, seed) for x in NULLS for seed in range(size)]
    rows = pd.DataFrame(on_all_cores(one_null, jobs), columns=["null", "p"])
    rejected = (rows["p"] <= 0.05).groupby(rows["null"], sort=False).mean()
    study.show(f"True nulls rejected at 5%, of {size} series each", rejected.rename("rejected"))
    most = 0.07 + study.quick * 2 * allowance(0.07, size)
    study.check("no null is rejected more than 7% of the time", rejected.max() <= most)
    size = study.size(100, 3)
    found = on_all_cores(one_change, [(x, seed) for x in (-0.1, -0.3) for seed in range(size)])
    table = pd.DataFrame(found, columns=["change", "power", "covers", "width"]).groupby("change")
    study.show(f"A true change in 30 counts, and its time, of {size} series each", table.mean())
    least = 0.92 - study.quick * 2 * allowance(0.92, size)
    study.check("the interval of the time covers 92%", table.mean()["covers"].min() >= least)


def one_cloning(case):
    """Clone a series long enough, or replicated enough, that its maximum is off the edges."""
    times = (
        CASES[case][3]
        if case in SLOW
        else np.arange(CASES[case][3].size * 2) / (1 + 3 * (case == "season"))
    )
    model, _, data = simulated(
        case, np.random.default_rng(5), times.repeat(2) if case == "student" else times
    )
    fit = ss.fit(data, model, "clone", clones=[8, 32] if case in SLOW else None, seed=1, draws=500)
    check = fit.cloning.cross_check
    apart = abs(check["difference"]) / pd.Series(ss.fit(data, model, "ml").se)
    return case, fit.diagnostics["clones"], apart.max(), " ".join(fit.flags)


@compiles
def cloning(study):
    rows = on_all_cores(one_cloning, list(CASES))
    table = pd.DataFrame(rows, columns=["case", "clones", "apart", "flags"]).set_index("case")
    study.show("Cloning against the exact ML: the largest difference, in standard errors", table)
    study.check(
        "every estimate is within a quarter of a standard error", table["apart"].max() < 0.25
    )
    study.check("no fit says that they disagree", not table["flags"].str.contains("disagree").any())


PARTS = (recovery, outlook, change_test, cloning)
