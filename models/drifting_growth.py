"""Exponential growth at a rate that itself drifts as a random walk.

X(t + 1) = X(t) + rate(t) + N(0, sigma2),    rate(t + 1) = rate(t) + N(0, drift2)
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, t = data.log_abundance, np.arange(data.steps[-1] + 1)
    with pm.Model(coords={"clone": range(clones), "time": data.times[0] + t}) as model:
        x0 = pm.Normal("x0", y[0], 5)
        rate0 = pm.Normal("rate0", 0, 0.5)
        drift2 = pm.Exponential("drift2", t.size / np.diff(y).var())
        # A prior that is flat at 0 would lead NUTS into a funnel, where it diverges.
        sigma2 = pm.Gamma("sigma2", 3, 10 / np.diff(y).var())
        tau2 = pm.Exponential("tau2", 1 / np.diff(y).var())

        model.add_coord("later", data.times[0] + t[1:])
        guess = np.tile(np.interp(t[1:], data.steps, y), (clones, 1))
        later = pm.Flat("X_later", dims=("clone", "later"), initval=guess)
        path = pt.concatenate([pt.full((clones, 1), x0), later], axis=1)
        # The rates mix badly, so integrate them out: in the eigenvectors of a random walk's
        # covariance, the changes of X are independent.
        spectrum, basis = np.linalg.eigh(np.minimum(t[:-1, None], t[:-1]))
        law = pm.Normal.dist(0, pt.sqrt(sigma2 + drift2 * np.abs(spectrum)))
        pm.Potential("changes", pm.logp(law, (pt.diff(path, axis=1) - rate0) @ basis))
        X = pm.Deterministic("X", path, dims=("clone", "time"))

        pm.Normal("y", X[:, data.steps], pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""
    x, sigma2, drift2 = draws["X"][:, -1], draws["sigma2"], draws["drift2"]
    # The rates were integrated out, so a Kalman filter over the changes of X recovers the latest.
    rate, variance = draws["rate0"], 0 * sigma2
    for change in np.diff(draws["X"], axis=1).T:
        gain = variance / (variance + sigma2)
        rate, variance = rate + gain * (change - rate), gain * sigma2 + drift2
    for _ in times:
        rate, variance = rng.normal(rate, np.sqrt(variance)), drift2
        x = rng.normal(x + rate, np.sqrt(sigma2))
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.lognormal(x, draws["tau2"] ** 0.5)
