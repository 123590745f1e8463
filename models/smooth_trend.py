"""Growth at a rate that is a random walk, at any times: `smooth-trend`, in plain PyMC.

dX = rate dt + N(0, sigma2 dt),    d rate = N(0, sigma2_rate dt),    y = X + N(0, tau2)
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, gaps, zero = data.log_abundance, np.diff(data.times), pt.zeros((clones, 1))
    with pm.Model(
        coords={"clone": range(clones), "time": data.times, "later": data.times[1:]}
    ) as model:
        x0, mu0 = pm.Normal("x0", y.mean(), 5), pm.Normal("mu0", 0, 2 / gaps.mean())
        sigma2 = pm.Exponential("sigma2", gaps.mean())
        sigma2_rate = pm.Exponential("sigma2_rate", gaps.mean() ** 3)
        tau2 = pm.Exponential("tau2", 1)

        turns = pm.Normal("turns", dims=("clone", "later")) * pt.sqrt(sigma2_rate * gaps)
        rate = mu0 + pt.concatenate([zero, turns.cumsum(axis=1)], axis=1)
        pm.Deterministic("rate", rate, dims=("clone", "time"))
        # Given the rate at both ends of a gap, its mean over the gap is still a little uncertain.
        sd = pt.sqrt(sigma2 * gaps + sigma2_rate * gaps**3 / 12)
        steps = gaps * (rate[:, :-1] + turns / 2) + sd * pm.Normal(
            "shocks", dims=("clone", "later")
        )
        X = x0 + pt.concatenate([zero, steps.cumsum(axis=1)], axis=1)
        pm.Deterministic("X", X, dims=("clone", "time"))

        pm.Normal("y", X[:, data.time_index], pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""
    x, rate = draws["X"][:, -1], draws["rate"][:, -1]
    for gap in np.diff(times, prepend=data.times[-1]):
        turn = rng.normal(0, np.sqrt(draws["sigma2_rate"] * gap))
        variance = draws["sigma2"] * gap + draws["sigma2_rate"] * gap**3 / 12
        x, rate = rng.normal(x + gap * (rate + turn / 2), np.sqrt(variance)), rate + turn
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.lognormal(x, draws["tau2"] ** 0.5)
