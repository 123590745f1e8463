"""The Ornstein-Uhlenbeck state-space model, starting from x0 and away from equilibrium.

dX = theta (mu - X) dt + beta dW,    X(0) = x0,    y = X + N(0, tau2)
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, gaps = data.log_abundance, np.diff(data.times)
    coords = {"clone": range(clones), "time": data.times, "later": data.times[1:]}
    with pm.Model(coords=coords) as model:
        x0 = pm.Normal("x0", y.mean(), 5)
        mu = pm.Normal("mu", y.mean(), 5)
        theta = pm.Exponential("theta", gaps.mean())
        beta2 = pm.Exponential("beta2", gaps.mean())
        tau2 = pm.Exponential("tau2", 1)

        # x0 is a parameter, so every clone starts from the same value.
        guess = np.full((clones, gaps.size), y.mean())
        later = pm.Flat("X_later", dims=("clone", "later"), initval=guess)
        path = pt.concatenate([pt.full((clones, 1), x0), later], axis=1)
        X = pm.Deterministic("X", path, dims=("clone", "time"))
        kept = pt.exp(-theta * gaps)
        step_sd = pt.sqrt(beta2 / (2 * theta) * (1 - kept**2))
        step = pm.Normal.dist(mu + kept * (X[:, :-1] - mu), step_sd)
        pm.Potential("transitions", pm.logp(step, later))

        pm.Normal("y", X[:, data.time_index], pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""
    x, mu, theta = draws["X"][:, -1], draws["mu"], draws["theta"]
    for gap in np.diff(times, prepend=data.times[-1]):
        variance = -draws["beta2"] / (2 * theta) * np.expm1(-2 * theta * gap)
        x = rng.normal(mu + np.exp(-theta * gap) * (x - mu), np.sqrt(variance))
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.lognormal(x, draws["tau2"] ** 0.5)
