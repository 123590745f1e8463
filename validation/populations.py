"""Simulated populations whose true abundance is known, before and after the surveys too."""

import math

import numpy as np

import bayes_ss as ss

# The share of the variance that is process noise. The rest is observation error.
SHARES = (0, 0.1, 0.5, 0.9, 1)
FIRST_YEAR, MARGIN = 1980, 30
DRIFT, THETA, LEVEL, VARIANCE = -0.02, 0.3, math.log(30), 0.05


def population(model, observation, n, share, rng, variance=VARIANCE):
    """Return n annual surveys, and the true log abundance by year, with a margin either side.

    It is written without the package's simulator. Poisson counts have their own error alone.
    """
    years = np.arange(FIRST_YEAR - MARGIN, FIRST_YEAR + n + MARGIN)
    noise = rng.normal(0, math.sqrt(variance * share), years.size)
    if model == "egss":
        states = np.cumsum(DRIFT + noise)
        states += LEVEL - states[MARGIN + n // 2]
    elif model == "ricker":
        states = noise + LEVEL
        for year in range(1, years.size):
            before = states[year - 1]
            states[year] = before + THETA * -math.expm1(before - LEVEL) + noise[year]
    else:
        states, kept = noise.copy(), math.exp(-THETA)
        for year in range(1, years.size):
            states[year] += kept * states[year - 1]
        states += LEVEL
    means, error = np.exp(states[MARGIN : MARGIN + n]), variance * (1 - share)
    counts = count(means, observation, error, rng)
    data = ss.Observations(years[MARGIN : MARGIN + n], counts, unit="year")
    return data, dict(zip(years, states, strict=True))


def count(means, observation, error, rng):
    if observation == "lognormal":
        return means * rng.lognormal(0, math.sqrt(error), np.shape(means))
    if observation == "student":
        return means * np.exp(math.sqrt(error) * rng.standard_t(4, np.shape(means)))
    if observation == "tweedie":  # with the power 1.5, each piece is exponential
        piece = _phi(error) * np.sqrt(means) / 2
        return rng.gamma(rng.poisson(means / piece), piece)
    if observation == "negbin" and error:
        means = means * rng.gamma(1 / error, error, np.shape(means))
    return rng.poisson(means)


def parameters_of(model, observation, share):
    """Return the true value of what a fit prints."""
    noise, error, kept = VARIANCE * share, VARIANCE * (1 - share), math.exp(-THETA)
    spread = noise / (1 - kept**2)
    truths = {
        "egss": {"mu": DRIFT, "sigma2": noise},
        "ouss": {"mu": LEVEL, "beta2": 2 * THETA * spread} | ({"theta": THETA} if share else {}),
        "gss": {"sigma2": noise} | ({"a": LEVEL * (1 - kept), "c": kept} if share else {}),
        "ricker": {"a": THETA, "b": -THETA / math.exp(LEVEL), "sigma2": noise},
    }[model]
    if (model, observation) == ("ouss", "lognormal"):
        truths |= {"total_variance": spread + error, "kappa": math.exp(LEVEL + spread)}
    errors = {"poisson": {}, "negbin": {"dispersion": error}}
    errors["tweedie"] = {"phi": _phi(error), "power": 1.5}
    return truths | errors.get(observation, {"tau2": error})


def _phi(error):
    """Return the Tweedie dispersion that gives a squared CV at the usual abundance."""
    return error * math.exp(LEVEL / 2)
