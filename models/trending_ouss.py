"""Return toward an equilibrium that moves, at any times: `trending-ouss`, in plain PyMC.

X(t) = mu + trend t + e(t),    de = -theta e dt + N(0, beta2 dt),    y = X + N(0, tau2)
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, t = data.log_abundance, data.times - data.times[0]
    with pm.Model(coords={"clone": range(clones), "time": data.times}) as model:
        mu, trend = pm.Normal("mu", y.mean(), 5), pm.Normal("trend", 0, 10 / t[-1])
        theta, beta2 = (pm.Exponential(name, np.diff(t).mean()) for name in ("theta", "beta2"))
        tau2 = pm.Exponential("tau2", 1)

        # Each shock fades with the time since, and the first has the stationary variance.
        fading = np.tri(t.size) * pt.exp(-theta * np.abs(t[:, None] - t))
        renewed = pt.where(t == 0, 1, -pt.expm1(-2 * theta * np.diff(t, prepend=-1)))
        shocks = pt.sqrt(beta2 / (2 * theta) * renewed) * pm.Normal(
            "shocks", dims=("clone", "time")
        )
        X = pm.Deterministic("X", mu + trend * t + shocks @ fading.T, dims=("clone", "time"))

        pm.Normal("y", X[:, data.time_index], pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""
    before = data.times[-1]
    away = draws["X"][:, -1] - draws["mu"] - draws["trend"] * (before - data.times[0])
    for time in times:
        kept, before = np.exp(-draws["theta"] * (time - before)), time
        away = rng.normal(
            kept * away, np.sqrt(draws["beta2"] / (2 * draws["theta"]) * (1 - kept**2))
        )
        yield draws["mu"] + draws["trend"] * (time - data.times[0]) + away


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.lognormal(x, draws["tau2"] ** 0.5)
