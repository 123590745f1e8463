"""The maximum likelihood by exhaustive grids over dense matrices, independent of the search."""

import numpy as np
from scipy.special import expit

import bayes_ss as ss

_SHARES = np.linspace(-22, 22, 221)


def _structure(name, stationary, t, memory):
    """Return the process covariance, up to scale, and the design of the mean."""
    lag, earlier = np.abs(t[:, None] - t), np.minimum(t[:, None], t)
    if name == "egss":
        return earlier / t[-1], np.c_[np.ones(t.size), t]
    if name == "gss":
        c, lag, earlier, t = np.tanh(memory / 2), np.round(lag), np.round(earlier), np.round(t)
        correlation, decay, grown = c**lag, c**t, 1 - c ** (2 * earlier)
    else:
        theta = np.exp(memory)
        correlation, decay = np.exp(-theta * lag), np.exp(-theta * t)
        grown = -np.expm1(-2 * theta * earlier)
    if stationary:
        return correlation, np.ones((t.size, 1))
    x = np.c_[np.ones(t.size), 1 - decay]
    return correlation * grown / grown.max(), np.linalg.qr(x)[0]


def _along_shares(name, stationary, kind, t, y, memory):
    """Return the function from logit shares of process noise to profiled log-likelihoods."""
    process, x = _structure(name, stationary, t, memory)
    constant = 0.0
    if kind == "reml":  # as contrasts, so that a start without noise is not singular
        contrasts = np.linalg.svd(x)[0][:, x.shape[1] :]
        constant = -0.5 * np.linalg.slogdet(x.T @ x)[1]
        process, y, x = contrasts.T @ process @ contrasts, contrasts.T @ y, None
    spectrum, basis = np.linalg.eigh(process)
    spectrum = np.maximum(spectrum / spectrum.max(), 0)
    y = basis.T @ y
    ones = None if x is None else basis.T @ x[:, 0]

    def loglik(shares):
        variances = expit(shares)[:, None] * spectrum + expit(-shares)[:, None]
        squares = (y * y / variances).sum(axis=1)
        if ones is not None:
            squares -= (y * ones / variances).sum(axis=1) ** 2 / (ones**2 / variances).sum(axis=1)
        deviance = y.size * (np.log(2 * np.pi * squares / y.size) + 1)
        return constant - 0.5 * (deviance + np.log(variances).sum(axis=1))

    return loglik


def _zoom(function, grid, rounds, points):
    """Return the highest value, refining the grid around each of its three highest peaks."""
    values = function(grid)
    padded = np.r_[-np.inf, values, -np.inf]
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    best = values.max()
    for peak in peaks[np.argsort(-values[peaks])[:3]]:
        local, at = grid, peak
        for _ in range(rounds if values[peak] > best - 0.5 else 0):
            local = np.linspace(local[max(at - 1, 0)], local[min(at + 1, local.size - 1)], points)
            found = function(local)
            at, best = found.argmax(), max(best, found.max())
    return best


def highest(name, stationary, kind, data):
    """Return the maximum of REML, or of ML for a stationary model."""
    t, y = data.time - data.time[0], np.log(data.abundance)

    def profile(memories):
        curves = (_along_shares(name, stationary, kind, t, y - y.mean(), m) for m in memories)
        return np.array([_zoom(curve, _SHARES, 2, 41) for curve in curves])

    if name == "egss":
        return profile([0.0])[0]
    if name == "gss":
        return _zoom(profile, np.r_[-19, -15, -12, np.linspace(-10, 10, 80), 12, 15, 19], 3, 9)
    slowest, fastest = np.log(0.01 / t[-1]), np.log(30 / np.diff(np.unique(t)).min())
    return _zoom(profile, np.r_[slowest - [12, 8, 4, 2], np.linspace(slowest, fastest, 60)], 3, 9)


def simulated_case(seed):
    """Return a model, a likelihood and a series of 8 to 100 points, often from an edge."""
    rng = np.random.default_rng(seed)
    name, stationary, kind = [
        ("ouss", True, "reml"),
        ("ouss", True, "ml"),
        ("gss", True, "reml"),
        ("gss", True, "ml"),
        ("egss", False, "reml"),
        ("ouss", False, "reml"),
        ("gss", False, "reml"),
    ][seed % 7]
    n = round(8 * (100 / 8) ** rng.random())
    time = [
        np.arange(n),
        rng.choice(3 * n // 2, n, replace=False),
        rng.uniform(0, n, n) if name != "gss" else np.arange(n),
        np.r_[np.arange(n - n // 4), rng.choice(n - n // 4, n // 4)],
    ][rng.integers(4)]
    share = rng.choice([0, 0.1, 0.5, 0.9, 1 if np.unique(time).size == n else 0.99])
    theta = rng.choice([0, 0.03, 0.3, 1, 10])
    if theta == 0:
        truth = "egss", {"x0": 3, "mu": rng.choice([0, 0.05]), "sigma2": 0.1 * share}
    elif name == "gss" and rng.random() < 0.4:
        truth = "gss", {"a": 3, "c": -np.exp(-theta), "sigma2": 0.1 * share}
    else:
        truth = "ouss", {"mu": 3, "theta": theta, "beta2": 0.2 * theta * share}
    data = ss.simulate(truth[0], truth[1] | {"tau2": 0.1 * (1 - share)}, time, rng)
    return name, stationary, kind, data
