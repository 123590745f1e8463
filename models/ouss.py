"""The stationary Ornstein-Uhlenbeck state-space model, at any times.

dX = theta (mu - X) dt + beta dW,    y = X + N(0, tau2)
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, gaps = data.log_abundance, np.diff(data.times)
    with pm.Model(coords={"clone": range(clones), "time": data.times}) as model:
        mu = pm.Normal("mu", y.mean(), 5)
        theta = pm.Exponential("theta", gaps.mean())
        beta2 = pm.Exponential("beta2", gaps.mean())
        tau2 = pm.Exponential("tau2", 1)

        # X has no density of its own: the two potentials are its start and its transitions.
        X = pm.Flat("X", dims=("clone", "time"), initval=np.full((clones, gaps.size + 1), y.mean()))
        variance, kept = beta2 / (2 * theta), pt.exp(-theta * gaps)
        step = pm.Normal.dist(mu + kept * (X[:, :-1] - mu), pt.sqrt(variance * (1 - kept**2)))
        pm.Potential("start", pm.logp(pm.Normal.dist(mu, pt.sqrt(variance)), X[:, 0]))
        pm.Potential("transitions", pm.logp(step, X[:, 1:]))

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
