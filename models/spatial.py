"""The stationary spatial Gompertz model, for sites at distinct positions, in one stratum.

X(i, t) = mu + level_i + (r + eta_i) t + e(i, t),    y = X - tau2 / 2 + N(0, tau2)
e(i, t) = (1 - gamma) e(i, t - 1) - r - eta_i - sigma2 / 2 + noise of covariance sigma2 rho^distance

Read the data with site= and coords=, so that it is `ss.Sites`.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def build(data: ss.Sites, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(i, t) at every site for each clone of the data."""
    y, t = data.log_abundance, np.arange(data.steps[-1] + 1)
    coords = {"clone": range(clones), "site": data.sites.index, "time": data.times[0] + t}
    with pm.Model(coords=coords) as model:
        mu, r = pm.Normal("mu", y.mean(), 5), pm.Normal("r", 0, 0.2)
        gamma, rho = pm.Uniform("gamma"), pm.Uniform("rho")
        sigma2, tau2 = pm.Exponential("sigma2", 1), pm.Exponential("tau2", 1)
        sigma2_level = pm.Exponential("sigma2_level", 1)
        sigma2_trend = pm.Exponential("sigma2_trend", 100)

        level = pt.sqrt(sigma2_level) * pm.Normal("level_shocks", dims=("clone", "site"))
        trend = r + pt.sqrt(sigma2_trend) * pm.Normal("trend_shocks", dims=("clone", "site"))
        # The covariance of e is a product, so one root spreads shocks in space and one in time.
        in_space = pt.linalg.cholesky(rho**data.distances)
        in_time = pt.linalg.cholesky((1 - gamma) ** np.abs(t[:, None] - t))
        shocks = pm.Normal("shocks", dims=("clone", "site", "time"))
        noise = pt.sqrt(sigma2 / (gamma * (2 - gamma))) * (in_space @ shocks @ in_time.T)
        start = mu + level - (trend + sigma2 / 2) / gamma
        X = start[..., None] + trend[..., None] * t + noise
        X = pm.Deterministic("X", X, dims=("clone", "site", "time"))

        expected = X[:, data.site_index, data.steps] - tau2 / 2
        pm.Normal("y", expected, pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Sites, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at every site, at each of the times to come."""
    mu, r, gamma, sigma2 = (draws[name][:, None] for name in ("mu", "r", "gamma", "sigma2"))
    level = np.sqrt(draws["sigma2_level"])[:, None] * draws["level_shocks"]
    trend = r + np.sqrt(draws["sigma2_trend"])[:, None] * draws["trend_shocks"]
    rhos, which = np.unique(draws["rho"], return_inverse=True)  # draws come many times over
    roots = np.linalg.cholesky(rhos[:, None, None] ** data.distances)[which]
    x = draws["X"][..., -1]
    for t in times - data.times[0]:
        noise = np.sqrt(sigma2) * np.einsum("dij,dj->di", roots, rng.standard_normal(x.shape))
        x = x + gamma * (mu + level + trend * (t - 1) - x) - sigma2 / 2 + noise
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    tau2 = draws["tau2"][:, None]
    return rng.lognormal(x - tau2 / 2, tau2**0.5)
