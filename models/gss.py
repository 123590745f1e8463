"""The stationary Gompertz state-space model, with a state for every step, counted or not.

X(t + 1) = a + c X(t) + N(0, sigma2),    y = X + N(0, tau2)
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, step = data.log_abundance, data.steps
    coords = {"clone": range(clones), "time": data.times[0] + np.arange(step[-1] + 1)}
    with pm.Model(coords=coords) as model:
        c = pm.Uniform("c", -1, 1)
        a = pm.Normal("a", y.mean() * (1 - c), 2)
        sigma2 = pm.Exponential("sigma2", 1)
        tau2 = pm.Exponential("tau2", 1)

        X = pm.AR(
            "X",
            rho=pt.stack([a, c]),
            sigma=pt.sqrt(sigma2),
            init_dist=pm.Normal.dist(a / (1 - c), pt.sqrt(sigma2 / (1 - c**2))),
            constant=True,
            ar_order=1,
            dims=("clone", "time"),
        )
        pm.Normal("y", X[:, step], pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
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
