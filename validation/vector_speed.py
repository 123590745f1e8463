"""The parts of the benchmark that time the vector engine."""

import math
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_ss as ss
from tests.reference.joint_references import REFERENCES, data_of, model_of
from validation.peers.vector import several_series, with_covariates
from validation.study import compiles, field_file
from validation.terms import simulated
from validation.timing import best_time, measured, present


@compiles
def covariates(study):
    rows = []
    for seed in range(10):
        model, _, data = simulated("covariates", np.random.default_rng([6, seed]))
        ours = best_time(partial(ss.fit, data, model, "ml"), 20)
        for _, peer in present({"statsmodels": with_covariates}, data):
            theirs = best_time(partial(with_covariates, data), 3)
            gain = ss.fit(data, model, "ml").loglik - peer.llf
            rows.append((1e3 * ours, 1e3 * theirs, theirs / ours, gain))
        if not rows:
            return
    table = pd.DataFrame(rows, columns=["ours, ms", "statsmodels, ms", "ratio", "higher by"])
    study.show("40 counts, two covariates and known errors", table.agg(["min", "median", "max"]))
    study.check("at least 10 times as fast as statsmodels", table["ratio"].median() >= 10)
    study.check("and never lower", table["higher by"].min() > -1e-5)


@compiles
def length(study):
    seconds, rng = {}, np.random.default_rng(7)
    truth = {"x0": 5.0, "mu0": 0.0, "sigma2": 1e-3, "sigma2_rate": 1e-12, "tau2": 0.02}
    for size in (1000, 10_000, 100_000):
        data = ss.simulate("smooth-trend", truth, range(size), rng)
        known = ss.Observations(data.time, data.abundance, se_log=np.full(size, 0.05))
        seconds[size] = {
            "smooth-trend likelihood": best_time(lambda: ss.loglik("smooth-trend", data, truth), 3),  # noqa: B023
            "whole fit with known errors": best_time(lambda: ss.fit(known, "egss"), 1),  # noqa: B023
        }
    table = pd.DataFrame(seconds).T
    study.show("Seconds, by the number of counts", table, 4)
    power = math.log10((table.iloc[-1] / table.iloc[-2]).max())
    study.check(f"the cost is linear in the length (its power is {power:.2f})", power < 1.3)


@compiles
def seals(study):
    rows = {}
    for name, case in REFERENCES["joint"].items():
        if "seal" in case["data"] and (path := field_file(case["data"])):
            data, model = data_of(case, path.parent), model_of(case, "ml_t0")
            fit = ss.fit(data, model, "ml")
            for _, peer in present({"statsmodels": several_series}, data, fit.model.layout):
                ours = best_time(partial(ss.fit, data, model, "ml"), 5)
                theirs = best_time(partial(several_series, data, fit.model.layout), 1)
                rows[name] = 1e3 * ours, 1e3 * theirs, theirs / ours, fit.loglik - peer.llf
    if rows:
        table = pd.DataFrame(rows, ["ours, ms", "statsmodels, ms", "ratio", "higher by"]).T
        ratio = table["statsmodels, ms"].sum() / table["ours, ms"].sum()
        study.show("Our whole search, and one fit by statsmodels", table)
        study.check(f"at least 10 times as fast over all ({ratio:.0f})", ratio >= 10)
        study.check("and never lower", table["higher by"].min() > -1e-5)


@compiles
def many_series(study):
    rows, rng = {}, np.random.default_rng(8)
    with tempfile.TemporaryDirectory() as folder:
        for steps in (50, 50, 500):  # the first run may have to compile
            shocks = rng.normal(0, 0.07, (steps, 30)) + rng.normal(0, 0.05, (steps, 1))
            counts = np.exp(6 + shocks.cumsum(axis=0) + rng.normal(0, 0.1, shocks.shape))
            table = pd.DataFrame(counts).add_prefix("colony ").rename_axis("time")
            table.to_csv(path := Path(folder) / "in.csv")
            data = ss.read(path, series=True)
            rows[steps] = {
                f"{noise}, s": best_time(partial(ss.fit, data, ss.Joint(noise=noise)), 1)
                for noise in ("equal", "correlated")
            }
        memory = measured("fit", path, "--series", "columns", "--interval", "wald")
    table = pd.DataFrame(rows).T
    study.show("REML for 30 series, by the number of steps", table)
    print(f"The command fit takes {memory['seconds']:.0f} s and {memory['MB']:.0f} MB for 500.")
    study.check("the cost is linear in the years", (table.loc[500] < 15 * table.loc[50]).all())
    study.check("it takes under 1 GB", memory["MB"] < 1000)
