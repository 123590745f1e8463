"""Ricker growth, counted with Poisson error: nonlinear, and not Gaussian.

X(t + 1) = X(t) + a - b exp(X(t)) + N(0, sigma^2),    X(0) ~ N(x0, sigma^2),    y ~ Poisson(exp(X))

The states themselves are the variables, and each depends only on the one before. So the likelihood
takes a time in proportion to their number.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, step = data.abundance, data.steps
    steps = np.arange(step[-1] + 1)
    near_counts = np.interp(steps, step, np.log((y + 0.5) / data.effort))
    with pm.Model(coords={"clone": range(clones), "time": data.times[0] + steps}) as model:
        a = pm.Normal("a", 0.3, 1)
        b = pm.HalfNormal("b", 1 / np.exp(near_counts.mean()))
        sigma = pm.HalfNormal("sigma", 1)
        x0 = pm.Normal("x0", near_counts[0], 2)

        # X has no density of its own: the two potentials are its start and its transitions.
        X = pm.Flat("X", dims=("clone", "time"), initval=np.tile(near_counts, (clones, 1)))
        expected = X[:, :-1] + a - b * pt.exp(X[:, :-1])
        pm.Potential("start", pm.logp(pm.Normal.dist(x0, sigma), X[:, 0]))
        pm.Potential("transitions", pm.logp(pm.Normal.dist(expected, sigma), X[:, 1:]))

        pm.Poisson("y", data.effort * pt.exp(X[:, step]), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""
    x = draws["X"][:, -1]
    for _ in times:
        x = rng.normal(x + draws["a"] - draws["b"] * np.exp(x), draws["sigma"])
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.poisson(np.exp(x))
