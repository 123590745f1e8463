"""A scheme as one dense model, and schemes whose true abundances are known."""

import numpy as np
import scipy

import bayes_ss as ss


def simulated(
    rng,
    sites=40,
    years=15,
    observation="poisson",
    level=1.5,
    trend_sd=0.03,
    drift=-0.02,
    shared=0.06,
    missing=0.5,
):
    """Return counts and log abundances as (site, year). A third of the sites are small and late."""
    times, is_late = np.arange(years), np.arange(sites) % 3 == 2
    own = rng.normal(0, 0.25, (sites, years))
    for year in times[1:]:
        own[:, year] = 0.6 * own[:, year - 1] + 0.8 * own[:, year]
    states = (
        rng.normal(level - 1.2 * is_late, 0.7)[:, None] + rng.normal(drift, shared, years).cumsum()
    )
    states += own + np.outer(rng.normal(0, trend_sd, sites), times - times.mean())
    is_seen = (rng.random(states.shape) > missing * 0.8) & ~(
        is_late[:, None] & (times < years * missing)
    )
    is_seen[:, -1] |= ~is_seen.any(axis=1)
    is_seen[0, [0, -1]] = True
    site, time = np.nonzero(is_seen)
    means = np.exp(states[is_seen])
    counts = {
        "poisson": lambda: rng.poisson(means),
        "negbin": lambda: rng.poisson(means * rng.gamma(8, 1 / 8, means.size)),
        "lognormal": lambda: means * rng.lognormal(0, 0.25, means.size),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * np.sqrt(means)), np.sqrt(means) / 2),
    }[observation]()
    columns = {"half": np.where(site % 2, "odd", "even")}
    return ss.SeriesSet([f"s{i}" for i in site], time, counts, columns=columns), states


def state_covariance(values, sites, years, drift, groups=None):
    """Return that of every site at every year, less their levels."""
    times, groups = np.arange(years), np.zeros(sites) if groups is None else groups
    walk, is_same = np.minimum.outer(times, times), groups[:, None] == groups
    own = (
        values["sigma2_site"] / (1 - values["c"] ** 2) * values["c"] ** abs(times[:, None] - times)
    )
    own += values["sigma2_trend"] * np.outer(times - times.mean(), times - times.mean())
    of_group = values.get("sigma2_group", 0) * walk + drift**2 * np.outer(times, times)
    common = np.kron(np.ones((sites, sites)), values["sigma2"] * walk)
    return common + np.kron(is_same, of_group) + np.kron(np.eye(sites), own)


def precision(values, data, drift, groups=None):
    """Return that of the states under flat levels, and the log of its density's constant."""
    sites, years = len(data.series), data.steps[-1] + 1
    inverse = np.linalg.inv(state_covariance(values, sites, years, drift, groups))
    levels = np.kron(np.eye(sites), np.ones((years, 1)))
    about = levels.T @ inverse @ levels
    constant = (
        np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(about)[1] + sites * np.log(2 * np.pi)
    )
    return inverse - inverse @ levels @ np.linalg.solve(about, levels.T @ inverse), constant / 2


def laplace(values, data, drift, observation, groups=None):
    """Return the log-likelihood, and the mode and the covariance of the states."""
    prior, constant = precision(values, data, drift, groups)
    cells = np.eye(len(prior))[data.series_index * (data.steps[-1] + 1) + data.steps]

    def rows(states):
        means = data.effort * np.exp(states)
        if observation == "lognormal":
            sd = np.sqrt(values["tau2"] + (0 if data.se_log is None else data.se_log**2))
            return scipy.stats.norm.logpdf(data.log_abundance, states, sd)
        if observation == "poisson":
            return scipy.stats.poisson.logpmf(data.abundance, means)
        size = 1 / values["dispersion"]
        return scipy.stats.nbinom.logpmf(data.abundance, size, size / (size + means))

    mode = np.full(len(prior), np.log(data.abundance.max()))
    for _ in range(40):
        low, here, high = (rows(cells @ mode + step) for step in (-1e-3, 0, 1e-3))
        information = prior + cells.T * ((2 * here - low - high) / 1e-6) @ cells
        mode += np.clip(
            np.linalg.solve(information, cells.T @ (high - low) / 2e-3 - prior @ mode), -1, 1
        )
    height = here.sum() + constant - (mode @ prior @ mode + np.linalg.slogdet(information)[1]) / 2
    return height, mode, np.linalg.inv(information)
