"""The slow twin: every model as one dense multivariate normal, sharing no code with the package."""

import numpy as np
from scipy.linalg import null_space
from scipy.stats import multivariate_normal


def state_moments(name, stationary, p, t):
    """Return the mean and covariance of X at times t, which are counted from the start."""
    lag, earlier = np.abs(t[:, None] - t), np.minimum(t[:, None], t)
    if name in ("egoe", "egpn", "egss"):
        return p["x0"] + p["mu"] * t, p.get("sigma2", 0.0) * earlier
    if name == "gss":
        c, mu, variance = p["c"], p["a"] / (1 - p["c"]), p["sigma2"] / (1 - p["c"] ** 2)
        lag, earlier, t = (np.round(x) for x in (lag, earlier, t))
    else:
        c, mu, variance = np.exp(-p["theta"]), p["mu"], p["beta2"] / (2 * p["theta"])
    if stationary:
        return np.full(t.size, mu), variance * c**lag
    return mu + (p["x0"] - mu) * c**t, variance * c**lag * (1 - c ** (2 * earlier))


def rows(model, data, params):
    """Return the elapsed times and log counts in the likelihood, and the full set of values."""
    t, y = data.time - data.time[0], np.log(data.abundance)
    p = {"x0": y[0], "tau2": 0.0, **params, **model.fixed}
    keep = t > 0 if model.name == "egpn" or "x0" in model.fixed else t >= 0
    return t[keep], y[keep], p


def moments(model, data, params):
    t, y, p = rows(model, data, params)
    mean, covariance = state_moments(model.name, model.stationary, p, t)
    shared = p.get("omega2", 0) * (t[:, None] == t)
    return y, mean, covariance + shared + p["tau2"] * np.eye(t.size)


def normal(x, covariance):
    root = np.linalg.cholesky(covariance)
    z = np.linalg.solve(root, x)
    return -0.5 * (x.size * np.log(2 * np.pi) + z @ z) - np.log(np.diag(root)).sum()


def design(model, data, params):
    """Return the derivative of the mean in each free mean parameter."""
    base = moments(model, data, params)[1]
    names = [name for name in model.free if name in ("x0", "mu", "a")]
    columns = [moments(model, data, params | {n: params[n] + 1})[1] - base for n in names]
    if model.stationary:
        columns = [np.ones(base.size) for _ in names]
    return np.reshape(columns, (len(names), base.size)).T


def loglik(model, data, params, kind="ml"):
    y, mean, covariance = moments(model, data, params)
    if kind == "ml":
        return normal(y - mean, covariance)
    if kind == "differences":
        x, precision = design(model, data, params), np.linalg.inv(covariance)
        mean = mean + x @ np.linalg.solve(x.T @ precision @ x, x.T @ precision @ (y - mean))
        if model.name == "egpn":
            return normal(y - mean, covariance)
        contrasts, constant = np.diff(np.eye(y.size), axis=0), 0.0
    elif kind == "reml2010":
        index = data.time_index
        before = (index[:, None] - 1 == index).astype(float)
        contrasts, constant = (np.diag(before.sum(axis=1)) - before)[index > 0], 0.0
    else:
        x = design(model, data, params)
        contrasts = null_space(x.T).T if x.size else np.eye(y.size)
        orthonormal = model.name in ("gss", "ouss") and not model.stationary
        constant = 0.0 if orthonormal else -0.5 * np.linalg.slogdet(x.T @ x)[1]
    return constant + multivariate_normal.logpdf(
        contrasts @ (y - mean), cov=contrasts @ covariance @ contrasts.T
    )


def conditional(model, data, params, time, use):
    """Return the mean and variance of X(time) given the rows whose time passes `use`."""
    t, y, p = rows(model, data, params)
    used = use(t + data.time[0])
    mean, covariance = state_moments(
        model.name, model.stationary, p, np.r_[time - data.time[0], t[used]]
    )
    weights = np.linalg.solve(
        covariance[1:, 1:] + p["tau2"] * np.eye(used.sum()), covariance[0, 1:]
    )
    return mean[0] + weights @ (y[used] - mean[1:]), covariance[0, 0] - weights @ covariance[0, 1:]
