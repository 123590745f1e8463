"""Measure the size and the power of the density-dependence test at the 5% level."""

import itertools

import numpy as np
import pandas as pd

import bayes_ss as ss
from validation.populations import population
from validation.study import compiles, on_all_cores
from validation.trend_coverage import RATIOS, egss_truth

RESAMPLES = 99  # (1 + 99) * 0.05 is whole, so a test with a known null would be exact


def rejection_rate(job):
    seed, (model, params, n), size = job
    rng = np.random.default_rng(seed)
    series = (ss.simulate(model, params, range(n), rng) for _ in range(size))
    return np.mean([ss.density_test(data, RESAMPLES, rng).p_value <= 0.05 for data in series])


def table(truths, names, size):
    rates = on_all_cores(rejection_rate, [(*job, size) for job in enumerate(truths.values())])
    return pd.Series(rates, pd.MultiIndex.from_tuples(truths, names=names)).unstack()


def false_alarms(study):
    size = study.size(2000, 30)
    nulls = {
        (drift, ratio): ("egss", egss_truth(ratio, drift), 30)
        for drift, ratio in itertools.product((0, -0.02), RATIOS)
    }
    rates = table(nulls, ["mu", "sigma2 / tau2"], size)
    study.show(f"True nulls rejected, n = 30, of {size} series each", rates)
    worst = rates.mean(axis=None) if study.quick else rates.max(axis=None)
    study.check("at most 7% of true nulls are rejected", worst <= 0.07)


def power(study):
    size = study.size(300, 10)
    regulated = {
        (n, error, c): ("gss", {"a": 1, "c": c, "sigma2": 0.02, "tau2": 0.02 * error}, n)
        for n, error, c in itertools.product((30, 60), (0, 1), (0.2, 0.5, 0.8))
    }
    rates = table(regulated, ["n", "tau2 / sigma2", "c"], size)
    study.show(f"Power, of {size} series each", rates, 2)
    study.check("regulation is detected more often than chance", rates.mean(axis=None) > 0.1)


def counts_rejected(job):
    seed, (observation, share) = job
    data, _ = population("egss", observation, 30, share, rng := np.random.default_rng(seed))
    p_value = ss.density_test(data, 19, rng, observation=observation).p_value
    return {"observation": observation, "share": share, "rejected": p_value <= 0.05}


@compiles
def false_alarms_of_counts(study):
    size = 100
    settings = [("poisson", 0.1), ("poisson", 1), ("negbin", 0.5)]
    rows = pd.DataFrame(on_all_cores(counts_rejected, list(enumerate(settings * size))))
    rates = rows.groupby(["observation", "share"]).mean()
    study.show(f"True nulls rejected, 30 counts, of {size} series each", rates)
    study.check("at most 7% are rejected", rows["rejected"].mean() <= 0.07)


PARTS = (false_alarms, power, false_alarms_of_counts)
