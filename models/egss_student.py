"""Exponential growth whose observation error has heavy tails, so that it resists outliers.

X(t + s) = X(t) + mu s + N(0, sigma2 s),    y = X + sqrt(tau2) t, with 4 degrees of freedom
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, elapsed = data.log_abundance, data.times - data.times[0]
    coords = {"clone": range(clones), "time": data.times, "later": data.times[1:]}
    with pm.Model(coords=coords) as model:
        x0 = pm.Normal("x0", y.mean(), 5)
        mu = pm.Normal("mu", 0, 10 / elapsed[-1])
        sigma2 = pm.Exponential("sigma2", np.diff(elapsed).mean())
        tau2 = pm.Exponential("tau2", 1)

        # Sampling standard shocks, not X itself, copes with a small sigma2.
        shocks = pm.Normal("shocks", dims=("clone", "later"))
        walk = pt.cumsum(shocks * pt.sqrt(sigma2 * np.diff(elapsed)), axis=1)
        walk = pt.concatenate([pt.zeros((clones, 1)), walk], axis=1)
        X = pm.Deterministic("X", x0 + mu * elapsed + walk, dims=("clone", "time"))

        pm.StudentT(
            "y",
            nu=4,
            mu=X[:, data.time_index],
            sigma=pt.sqrt(tau2),
            observed=np.tile(y, (clones, 1)),
        )
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""
    x = draws["X"][:, -1]
    for gap in np.diff(times, prepend=data.times[-1]):
        x = rng.normal(x + draws["mu"] * gap, np.sqrt(draws["sigma2"] * gap))
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return np.exp(x + draws["tau2"] ** 0.5 * rng.standard_t(4, x.shape))
