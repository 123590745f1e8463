"""The slow twin of the vector engine: every moment from a closed form, as one dense matrix."""

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ss as ss


def joint_moments(slope, shift, noise):
    """Return the mean and covariance of all states of a system, end to end."""
    times, size = shift.shape
    recursion, shocks = np.eye(times * size), np.zeros((times * size,) * 2)
    for t in range(times):
        own = slice(t * size, (t + 1) * size)
        shocks[own, own] = noise[t]
        if t:
            recursion[own, (t - 1) * size : t * size] = -slope[t]
    inverse = np.linalg.inv(recursion)
    return inverse @ shift.ravel(), inverse @ shocks @ inverse.T


def table(rng, times, **columns):
    """Return data with two covariates, a kind and known errors, whose abundances are all 1."""
    times = np.asarray(times, float)
    distinct, index = np.unique(times, return_inverse=True)
    usual = {
        "rain": rng.normal(500, 100, distinct.size)[index],
        "wind": rng.normal(3, 1, times.size),
        "method": np.resize(["adults", "nests", "nests"], times.size),
        "se": rng.uniform(0.03, 0.2, times.size),
    }
    return pd.DataFrame({"time": times, "abundance": 1.0} | usual | columns)


def observations(frame, known=True):
    others = frame.drop(columns=["time", "abundance", "se"])
    se_log = frame["se"] if known else None
    return ss.Observations(frame["time"], frame["abundance"], se_log=se_log, columns=others)


def state_moments(name, p, data, times, change_at=None):
    """Return the mean and covariance of the log abundance at some times."""
    t = times - data.times[0]
    earlier, apart = np.minimum.outer(t, t), abs(np.subtract.outer(t, t))
    theta = p.get("theta", 0.0)

    def response(start, end):
        """To a unit of growth from one time to another."""
        start, end = np.minimum(start, t), np.minimum(end, t)
        if not theta:
            return end - start
        return (np.exp(-theta * (t - end)) - np.exp(-theta * (t - start))) / theta

    if theta:
        mean = p["mu"] + p.get("trend", 0.0) * t
        covariance = p["beta2"] / (2 * theta) * np.exp(-theta * apart)
        if "x0" in p:
            mean = mean + (p["x0"] - p["mu"]) * np.exp(-theta * t)
            covariance = covariance * -np.expm1(-2 * theta * earlier)
    else:
        mean = p["x0"] + p["mu0" if name == "smooth-trend" else "mu"] * t
        covariance = p["sigma2"] * earlier
        covariance += p.get("sigma2_rate", 0.0) * earlier**2 * (earlier / 3 + apart / 2)
    if "growth[rain]" in p:
        knots = data.times - data.times[0]
        rain = data.columns["rain"].groupby(data.time).first().to_numpy()[:-1]
        rain = rain - np.average(rain, weights=np.diff(knots))
        for start, end, amount in zip(knots, knots[1:], rain, strict=False):
            mean = mean + p["growth[rain]"] * amount * response(start, end)
    if "change" in p:
        when = p.get("change_time", change_at) - data.times[0]
        mean = mean + p["change"] * (theta or 1) * response(when, np.inf)
    return mean, covariance


def offsets(p, data):
    wind, phase = data.columns["wind"].to_numpy(), 2 * np.pi * data.time
    return (
        p.get("detection[wind]", 0.0) * (wind - wind.mean())
        + p.get("detection[method=nests]", 0.0) * (data.columns["method"] == "nests").to_numpy()
        + p.get("season[cos1]", 0.0) * np.cos(phase)
        + p.get("season[sin1]", 0.0) * np.sin(phase)
    )


def row_moments(name, p, data, change_at=None):
    mean, covariance = state_moments(name, p, data, data.time, change_at)
    known = 0.0 if data.se_log is None else data.se_log**2
    return mean + offsets(p, data), covariance + np.eye(len(data)) * (p.get("tau2", 0.0) + known)


def loglik(name, p, data, change_at=None):
    return stats.multivariate_normal(*row_moments(name, p, data, change_at)).logpdf(
        data.log_abundance
    )


def reml(name, p, data, means, orthonormal, change_at=None):
    """Return the density of orthonormal contrasts, or that with nlme's constant."""
    zero = p | dict.fromkeys(means, 0.0)
    base, covariance = row_moments(name, zero, data, change_at)
    design = np.transpose(
        [row_moments(name, zero | {n: 1}, data, change_at)[0] - base for n in means]
    )
    contrasts = np.linalg.qr(design, "complete").Q[:, len(means) :]
    law = stats.multivariate_normal(cov=contrasts.T @ covariance @ contrasts)
    volume = 0.0 if orthonormal else np.linalg.slogdet(design.T @ design)[1] / 2
    return law.logpdf(contrasts.T @ (data.log_abundance - base)) - volume
