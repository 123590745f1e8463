"""Populations that share their good and bad years: Joint(noise="correlated"), in plain PyMC.

X(i, t + s) = X(i, t) + mu(i) s + N(0, Q s),    y = X + N(0, tau2)

Q has sigma2 on its diagonal, and rho sigma2 elsewhere. Read the data with `series`.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def mixed(shocks, rho, size):
    """Correlate standard shocks, whose second axis is the population, by rescaling their mean."""
    mean = shocks.mean(axis=1, keepdims=True)
    return (1 - rho) ** 0.5 * (shocks - mean) + (1 + (size - 1) * rho) ** 0.5 * mean


def build(data: ss.SeriesSet, clones: int = 1) -> pm.Model:
    """Return the model, with paths X(i, t) for each clone of the data."""
    y, elapsed, size = data.log_abundance, data.times - data.times[0], len(data.series)
    coords = {"clone": range(clones), "population": data.series, "time": data.times}
    with pm.Model(coords=coords | {"later": data.times[1:]}) as model:
        x0 = pm.Normal("x0", y.mean(), 10, dims="population")
        mu = pm.Normal("mu", 0, 10 / elapsed[-1], dims="population")
        sigma2 = pm.Exponential("sigma2", np.diff(elapsed).mean())
        rho = pm.Uniform("rho", -1 / (size - 1), 1)
        tau2 = pm.Exponential("tau2", 1)

        shocks = pm.Normal("shocks", dims=("clone", "population", "later"))
        walk = pt.cumsum(mixed(shocks, rho, size) * pt.sqrt(sigma2 * np.diff(elapsed)), axis=2)
        walk = pt.concatenate([pt.zeros((clones, size, 1)), walk], axis=2)
        X = x0[:, None] + mu[:, None] * elapsed + walk
        pm.Deterministic("X", X, dims=("clone", "population", "time"))

        signal = X[:, data.series_index, data.time_index]
        pm.Normal("y", signal, pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.SeriesSet, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundances at each of the times to come."""
    x = draws["X"][..., -1]
    for gap in np.diff(times, prepend=data.times[-1]):
        shocks = mixed(rng.standard_normal(x.shape), draws["rho"][:, None], x.shape[1])
        x = x + draws["mu"] * gap + np.sqrt(draws["sigma2"][:, None] * gap) * shocks
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.lognormal(x, draws["tau2"][:, None] ** 0.5)
