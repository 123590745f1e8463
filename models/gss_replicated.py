"""The Gompertz model with replicated sampling (Dennis, Ponciano and Taper 2010).

X(t + 1) = a + c X(t) + N(0, sigma2),    y[t, j] = X(t) + N(0, tau2) for each sample j

The states are one multivariate normal here, as in the paper, so the gaps need none.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y = data.log_abundance
    surveys = np.unique(data.steps)
    lags = np.abs(surveys[:, None] - surveys)
    with pm.Model(coords={"clone": range(clones), "time": data.times}) as model:
        c = pm.Uniform("c", -1, 1)
        a = pm.Normal("a", y.mean() * (1 - c), 2)
        sigma2 = pm.Exponential("sigma2", 1)
        tau2 = pm.Exponential("tau2", 1)

        mean = pt.full(surveys.size, a / (1 - c))
        X = pm.MvNormal("X", mean, sigma2 / (1 - c**2) * c**lags, dims=("clone", "time"))

        # Replicates have the same time_index, so they share a state and differ by error alone.
        pm.Normal("y", X[:, data.time_index], pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""
    x = draws["X"][:, -1]
    for _ in times:
        x = rng.normal(draws["a"] + draws["c"] * x, np.sqrt(draws["sigma2"]))
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.lognormal(x, draws["tau2"] ** 0.5)
