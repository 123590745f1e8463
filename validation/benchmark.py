"""Time bayes-ss beside its peers, on the same series in one run. Use an idle machine."""

import itertools
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss._cores import on_threads, one_blas_thread, usable_cores
from bayes_ss.analysis.uncertainty.resampling import over_resamples
from bayes_ss.inference.result import engine_of, values_of
from bayes_ss.monitoring.plans import ONE_OFF_SHARES
from tests.reference import brute_force, dense_design
from validation.houessou2021 import GAMMAS, RHOS, SURVEY, VARIANCES
from validation.index_speed import crested_tit, many_sites
from validation.model_files import beside_tmb, chain_length
from validation.peers.refitting import PEERS
from validation.study import compiles, field_file, on_all_cores
from validation.timing import measured, present, seconds
from validation.vector_speed import covariates, length, many_series, seals
from validation.waiting import commands, counts, hard_fits, unit


def grid_maximum(data):
    return brute_force.highest("ouss", True, "reml", data)


def reml_at(data, theta, variance, tau2):
    if np.isnan(theta):  # the peer gave up
        return -np.inf
    theta = min(theta, 1e3)
    params = {"mu": 0, "theta": theta, "beta2": 2 * theta * variance, "tau2": tau2}
    return ss.loglik("ouss", data, params, "reml")


def refitting(study):
    resamples, shared = study.size((2000, 200), (250, 10))
    fit = ss.fit("example:bobcat_maine", "ouss")
    ours = seconds(lambda: ss.bootstrap(fit, resamples, seed=1)) / resamples
    chunks = over_resamples(
        engine_of(fit),
        values_of(fit),
        engine_of(fit).layout.schedule,
        resamples,
        1,
        lambda rows, paths, ys: ys,
    )
    ys, t = np.concatenate(chunks), fit.data.time - fit.data.time[0]
    likelihood = engine_of(fit).likelihood.surface("reml")
    reached = likelihood.refit(ys)[0]
    times = {
        "bayes-ss": ours,
        "bayes-ss, one core": seconds(lambda: likelihood.refit(ys)) / resamples,
    }
    heights = dict.fromkeys(times, reached)
    series = [ss.Observations(t, np.exp(y)) for y in ys[: 20 if study.quick else None]]
    for name, (elapsed, found) in present(PEERS, t, ys[:shared]):
        times[name] = elapsed / shared
        heights[name] = np.array(
            [reml_at(data, *row) for data, row in zip(series, found, strict=False)]
        )
    best = np.array(on_all_cores(grid_maximum, series))
    short = {name: best[: len(height)] - height[: len(best)] for name, height in heights.items()}
    table = pd.DataFrame(
        {
            "ms a refit": {name: 1000 * each for name, each in times.items()},
            "times ours": {name: each / ours for name, each in times.items()},
            "series": {name: each.size for name, each in short.items()},
            "% short by 1e-4": {
                name: 100 * np.mean(~(each < 1e-4)) for name, each in short.items()
            },
            "% short by 0.01": {
                name: 100 * np.mean(~(each < 0.01)) for name, each in short.items()
            },
        }
    )
    study.show(
        f"ouss REML refits of 40 points; ours on {usable_cores()} cores, peers on one", table
    )
    study.check("no refit is 1e-4 short of the grid", table["% short by 1e-4"]["bayes-ss"] == 0)
    if not study.quick and len(table) > 2:
        study.check("100 times the fastest peer", table["times ours"][2:].min() >= 100)


def effective_rates(runs):
    from bayes_ss.graph.compat import az

    table = pd.DataFrame(runs, index=["compile s", "run s", "draws"]).T
    table["least ESS"] = [min(az.ess(x[..., i]) for i in range(4)) for x in table.pop("draws")]
    table["ESS a second"] = table["least ESS"] / table["run s"]
    table["ours over it"] = table["ESS a second"].iloc[0] / table["ESS a second"]
    return table.astype(float)


@compiles
def sampling(study):
    from validation.peers import sampling as peers

    data, draws = ss.example("redstart"), 5000

    def ours():
        return ss.fit(data, "gss", "bayes", draws=draws, target_accept=0.9, seed=1)

    runs = {"bayes-ss": (0.0, seconds(ours, 3), peers.stacked(ours().idata["posterior"]))}
    runs |= present({"JAGS": peers.jags}, data, 20 * draws)
    runs |= present({"dense MvNormal": peers.dense_normal}, data, draws)
    table = effective_rates(runs)
    study.show("The posterior of gss for redstart, every program on all cores", table, 1)
    if len(table) > 1:
        study.check("10 times each peer", table["ours over it"][1:].min() >= 10)
    if "JAGS" in runs:
        study.check("30 times JAGS", table["ours over it"]["JAGS"] >= 30)


@compiles
def cloning(study):
    from validation.peers import sampling as peers

    data, draws = ss.example("redstart"), 5000

    def ours():
        return ss.fit(data, "gss", "clone", clones=[64], draws=draws, target_accept=0.9, seed=1)

    runs = {"bayes-ss": (np.nan, seconds(ours, 3), peers.stacked(ours().idata["posterior"]))}
    runs |= present({"JAGS": peers.jags}, data, draws // 2, 64)
    table = effective_rates(runs).drop(columns="compile s")
    study.show("The same at 64 clones", table, 1)
    if "JAGS" in runs:
        study.check("100 times JAGS", table["ours over it"]["JAGS"] >= 100)


def scaling(study):
    whole = unit()
    print(f"\nThe whole command, gss ML for redstart: {whole:.2f} s")
    params, rows = {"mu": 2, "theta": 0.3, "beta2": 0.1, "tau2": 0.2}, {}
    for n in (10**4, 10**5, 10**6):
        data = ss.simulate("ouss", params, np.arange(n), seed=1)
        elapsed = seconds(lambda data=data: ss.loglik("ouss", data, params))
        tracemalloc.start()
        ss.loglik("ouss", data, params)
        rows[n] = {
            "ns a point": 1e9 * elapsed / n,
            "bytes a point": tracemalloc.get_traced_memory()[1] / n,
        }
        tracemalloc.stop()
    table = pd.DataFrame(rows).T
    study.show("One likelihood", table, 0)
    if not study.quick:
        study.check("the command takes under 2 s", whole < 2)
        study.check("cost is in proportion to n", (table.iloc[-1] < 2 * table.iloc[0]).all())


def design(study):
    layouts = usable_cores()
    options = SURVEY | {"budget": study.size(1500, 120), "layouts": layouts, "seed": 1}
    rows = {}
    for name, shares in (("every design", ONE_OFF_SHARES), ("permanent plots", [0])):
        base = ss.design_sites(
            VARIANCES | {"gamma": 0.5, "rho": 0}, one_off_shares=shares, **options
        )
        ours = seconds(lambda base=base: ss.design_map(base, GAMMAS, RHOS), 1)
        started = time.perf_counter()
        theirs = np.mean(dense_grid(base._survey), axis=0) ** 0.5
        dense = time.perf_counter() - started
        rows[name] = {"ours s": ours, "dense s": dense, "times ours": dense / ours}
        study.check(
            f"{name}: the two agree", np.allclose(ss.design_map(base, GAMMAS, RHOS)["se"], theirs)
        )
    table = pd.DataFrame(rows).T
    study.show(f"The grid of designs on {layouts} layouts, both on all cores", table, 2)
    if not study.quick:
        study.check("5 and 20 times the dense Cholesky", (table["times ours"] >= [5, 20]).all())


@one_blas_thread
def dense_grid(survey):
    def on_layout(stream):
        most = max(plan.sites for plan in survey.plans)
        placed = survey.region.place(most, survey.years, np.random.default_rng(stream))
        return [
            dense_design.stationary_variance(plan, survey.years, placed, gamma, rho, **VARIANCES)
            for gamma, rho, plan in itertools.product(GAMMAS, RHOS, survey.plans)
        ]

    return on_threads("", on_layout, np.random.SeedSequence(survey.seed).spawn(survey.layouts))


def batch(study):
    if not (path := field_file("gpdd_sample.csv")):
        return
    rows, series = {}, pd.read_csv(path).query(f"series_id < {study.size(10**9, 100)}")
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder) / "in.csv", Path(folder) / "out.csv"
        for copies in (1, 1, 10)[: study.size(3, 1)]:  # the first run may have to compile
            ids = (series["series_id"] + 10**6 * i for i in range(copies))
            pd.concat(series.assign(series_id=each) for each in ids).to_csv(source, index=False)
            used = measured("batch", source, "--by", "series_id", "--model", "ouss", "-o", output)
            status = pd.read_csv(output)["status"]
            rows[len(status)] = used | {"ok": np.sum(status == "ok")}
    table = pd.DataFrame(rows).T
    study.show("The batch command, ouss for the GPDD series and ten copies of them", table, 1)
    study.check("every series has a row", table.index[0] == series["series_id"].nunique())
    if not study.quick:
        study.check("it takes under 10 s", table["seconds"].iloc[0] < 10)
        study.check(
            "ten times the series cost no more", (table.iloc[1] <= 10 * table.iloc[0]).all()
        )


PARTS = (refitting, sampling, cloning, scaling, design, batch, commands, counts, hard_fits)
PARTS += (covariates, length, seals, many_series, crested_tit, many_sites, beside_tmb, chain_length)
