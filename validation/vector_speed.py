"""The parts of the benchmark that time the vector engine."""

import math
from functools import partial

import numpy as np
import pandas as pd

import bayes_ss as ss
from validation.peers.vector import with_covariates
from validation.study import compiles
from validation.terms import simulated
from validation.timing import best_time, present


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
