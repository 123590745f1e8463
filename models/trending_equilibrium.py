"""A Gompertz population that tracks an equilibrium which itself rises or falls.

X(t) = level + trend (t - middle) + e(t),    e(t + 1) = c e(t) + N(0, sigma2)
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, t = data.log_abundance, np.arange(data.steps[-1] + 1)
    with pm.Model(coords={"clone": range(clones), "time": data.times[0] + t}) as model:
        level = pm.Normal("level", y.mean(), 5)
        trend = pm.Normal("trend", 0, 10 / t.size)
        c = pm.Uniform("c", -0.9, 0.9)  # near 1 there is no equilibrium to speak of
        sigma2 = pm.Exponential("sigma2", 1 / np.diff(y).var())
        # A prior that is flat at 0 would lead NUTS into a funnel, where it diverges.
        tau2 = pm.Gamma("tau2", 3, 6 / np.diff(y).var())

        # Each shock fades as c**lag, and the first has the stationary variance.
        fading = np.tri(t.size) * c ** np.abs(t[:, None] - t)
        sd = pt.sqrt(sigma2 / pt.where(t == 0, 1 - c**2, 1))
        shocks = sd * pm.Normal("shocks", dims=("clone", "time"))
        equilibrium = level + trend * (t - t.mean())
        X = pm.Deterministic("X", equilibrium + shocks @ fading.T, dims=("clone", "time"))

        pm.Normal("y", X[:, data.steps], pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""

    def equilibrium(time):
        return draws["level"] + draws["trend"] * (time - (data.times[0] + data.times[-1]) / 2)

    deviation = draws["X"][:, -1] - equilibrium(data.times[-1])
    for time in times:
        deviation = rng.normal(draws["c"] * deviation, np.sqrt(draws["sigma2"]))
        yield equilibrium(time) + deviation


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.lognormal(x, draws["tau2"] ** 0.5)
