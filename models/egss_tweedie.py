"""Exponential growth of biomass or area, which can truly be zero.

X(t + s) = X(t) + mu s + N(0, sigma2 s),    y ~ Tweedie(exp(X), phi, power)

An amount is a Poisson number of gamma pieces. Its density sums over that number, here up to 200,
which is enough for a CV of about 15% or more.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def log_density(y, mean, phi, power):
    """Return the log-density of an amount, or the log-probability of a zero."""
    pieces, shape = np.arange(1.0, 201), (2 - power) / (power - 1)
    amount = pt.where(y > 0, y, 1)
    each = shape * pt.log(amount / (phi * (power - 1))) - pt.log(phi * (2 - power))
    terms = each[..., None] * pieces - pt.gammaln(pieces + 1) - pt.gammaln(pieces * shape)
    main = y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
    return main / phi + pt.where(y > 0, pm.math.logsumexp(terms, -1, False) - pt.log(amount), 0)


def draw(mean, phi, power, rng=None, size=None):
    """Draw the number of pieces, and then their sum."""
    pieces = rng.poisson(mean ** (2 - power) / (phi * (2 - power)), size)
    return rng.gamma(pieces * (2 - power) / (power - 1), phi * (power - 1) * mean ** (power - 1))


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, elapsed = data.abundance, data.times - data.times[0]
    coords = {"clone": range(clones), "time": data.times, "later": data.times[1:]}
    with pm.Model(coords=coords) as model:
        x0 = pm.Normal("x0", np.log(y.mean()), 5)
        mu = pm.Normal("mu", 0, 10 / elapsed[-1])
        sigma2 = pm.Exponential("sigma2", np.diff(elapsed).mean())
        phi = pm.Exponential("phi", y.mean() ** -0.5)
        power = pm.Uniform("power", 1.1, 1.9)

        # Sampling standard shocks, not X itself, copes with a small sigma2.
        shocks = pm.Normal("shocks", dims=("clone", "later"))
        walk = pt.cumsum(shocks * pt.sqrt(sigma2 * np.diff(elapsed)), axis=1)
        walk = pt.concatenate([pt.zeros((clones, 1)), walk], axis=1)
        X = pm.Deterministic("X", x0 + mu * elapsed + walk, dims=("clone", "time"))

        mean = data.effort * pt.exp(X[:, data.time_index])
        rows = np.tile(y, (clones, 1))
        pm.CustomDist("y", mean, phi, power, logp=log_density, random=draw, observed=rows)
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""
    x = draws["X"][:, -1]
    for gap in np.diff(times, prepend=data.times[-1]):
        x = rng.normal(x + draws["mu"] * gap, np.sqrt(draws["sigma2"] * gap))
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return draw(np.exp(x), draws["phi"], draws["power"], rng)
