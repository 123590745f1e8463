"""The spatial model as one linear map of its shocks, by running the recursion on matrices."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import bayes_ss as ss


def by_site(data, params, name):
    strata = data.sites.get("stratum", [None] * len(data.sites))
    return np.array([params.get(f"{name}[{each}]", params.get(name)) for each in strata], float)


def joint(data, params):
    """Return the mean and covariance of X, as (time, site) flattened, followed by eta."""
    sites, times = len(data.sites), data.steps[-1] + 1
    r, gamma, trend = (by_site(data, params, name) for name in ("r", "gamma", "sigma2_trend"))
    phi, sigma2 = 1 - gamma, params["sigma2"]
    noise = sigma2 * params["rho"] ** data.distances
    shocks = block_diag(
        params["sigma2_level"] * np.eye(sites),
        np.diag(trend),
        noise / (1 - np.outer(phi, phi)),
        *[noise] * (times - 1),
    )
    level, eta, z, *later = np.eye(len(shocks)).reshape(-1, sites, len(shocks))
    mean = params.get("start_mean", -(r + sigma2 / 2) / gamma) + np.zeros(sites)
    slope = params.get("start_slope", -1 / gamma) + np.zeros(sites)
    e = params.get("start_scale", 1) * z + slope[:, None] * eta
    capacity = params["mu"] + params.get("omega", 0) * np.asarray(data.sites.get("covariate", 0))
    means, maps = [], []
    for t in range(times):
        if t:
            mean, e = phi * mean - r - sigma2 / 2, phi[:, None] * e + later[t - 1] - eta
        means.append(capacity + r * t + mean)
        maps.append(level + eta * t + e)
    whole = np.vstack([*maps, eta])
    return np.r_[np.concatenate(means), np.zeros(sites)], whole @ shocks @ whole.T


def rows_of(data):
    return data.steps * len(data.sites) + data.site_index


def moments(data, params):
    (mean, covariance), rows = joint(data, params), rows_of(data)
    errors = params["tau2"] * np.eye(len(data))
    return mean[rows] - params["tau2"] / 2, covariance[np.ix_(rows, rows)] + errors


def loglik(data, params):
    return multivariate_normal(*moments(data, params)).logpdf(data.log_abundance)


def design(data, params, means):
    base = moments(data, params)[0]
    return np.transpose([moments(data, params | {m: params[m] + 1})[0] - base for m in means])


def reml(data, params, means, orthonormal):
    (mean, covariance), x = moments(data, params), design(data, params, means)
    solved = np.linalg.solve(covariance, x)
    best = np.linalg.solve(x.T @ solved, solved.T @ (data.log_abundance - mean))
    value = multivariate_normal(mean + x @ best, covariance).logpdf(data.log_abundance)
    value += 0.5 * (len(means) * np.log(2 * np.pi) - np.linalg.slogdet(x.T @ solved)[1])
    return value + 0.5 * orthonormal * np.linalg.slogdet(x.T @ x)[1]


def random_sites(count, seed, side=10, **columns):
    x, y = np.random.default_rng(seed).uniform(0, side, (2, count))
    return pd.DataFrame({"x": x, "y": y, **columns})


def thinned(data, keep):
    frame = data.to_frame()[keep]
    named = {name: name for name in ("stratum", "covariate") if name in frame}
    return ss.read(frame, site="site", coords=("x", "y"), **named)
