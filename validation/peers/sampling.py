"""Peers for sampling gss. Each returns compile seconds, run seconds and (chain, draw, 4) draws."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pymc as pm

from bayes_ss._cores import usable_cores
from bayes_ss.graph.nuts.sampler import Sampler
from bayes_ss.graph.nuts.target import Settings
from bayes_ss.spec.series import scales_of
from validation.peers.refitting import r_output, run_r

NAMES = ["a", "c", "sigma2", "tau2"]


def stacked(posterior):
    return np.stack([posterior[name].to_numpy() for name in NAMES], axis=-1)


def jags(data, iterations, clones=1):
    """Run a chain on each core at once."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "y"
        np.savetxt(path, data.log_abundance)
        chains = [run_r("jags.R", path, clones, iterations, 1 + i) for i in range(usable_cores())]
        seconds, draws = zip(*map(r_output, chains), strict=True)
    return np.nan, max(seconds), np.array(draws)


def dense_normal(data, draws):
    """Sample a dense pm.MvNormal with nutpie, under the same priors and settings as ours."""
    scales, lag = scales_of(data), np.abs(data.steps[:, None] - data.steps)
    started = time.perf_counter()
    with pm.Model() as model:
        mu, c = pm.Normal("mu", scales.centre, 5 * scales.spread), pm.Uniform("c", -1, 1)
        sigma2, tau2 = (pm.Exponential(name, 1 / scales.change) for name in NAMES[2:])
        pm.Deterministic("a", mu * (1 - c))
        covariance = sigma2 / (1 - c * c) * c**lag + tau2 * np.eye(len(data))
        pm.MvNormal("y", mu * np.ones(len(data)), covariance, observed=data.log_abundance)
    sampler = Sampler(model, NAMES)
    compiled = time.perf_counter()
    run = sampler.run(Settings(draws, 1000, 4, 0.9), np.random.default_rng(1))
    return compiled - started, time.perf_counter() - compiled, stacked(run.posterior)
