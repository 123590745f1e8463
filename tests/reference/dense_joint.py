"""Several series as one multivariate normal, written from the model's equations alone."""

import numpy as np
import scipy

import bayes_ss as ss


def matrices(fit_or_values, names, noise):
    """Return B and Q from named parameters, with any correlations among them."""
    p, size = fit_or_values, len(names)
    slope = np.array([[p.get(f"b[{i},{j}]", float(i == j)) for j in names] for i in names])
    sd = np.sqrt([own(p, "sigma2", group) for group in noise])
    correlation = np.eye(size)
    for i, j in zip(*np.triu_indices(size, 1), strict=True):
        correlation[i, j] = correlation[j, i] = p.get(
            f"rho[{names[i]},{names[j]}]", p.get("rho", 0)
        )
    return slope, correlation * np.outer(sd, sd)


def own(p, variable, name):
    return p.get(f"{variable}[{name}]", p.get(variable, 0.0))


def groups(option, names):
    return names if isinstance(option, str | float) else [option[name] for name in names]


def state_moments(model, p, data, steps):
    """Return the mean as (step, population), and the covariance as two such pairs of axes."""
    given = model.structure
    owners = (
        ["all"] * len(data.series)
        if given.populations == "one"
        else groups(given.populations, data.series)
    )
    names = list(dict.fromkeys(owners))
    slope, noise = matrices(p, names, groups(given.noise, names))
    first, drift = (np.array([own(p, x, name) for name in names]) for x in ("x0", "mu"))
    drift, spread = drift + [own(p, "a", name) for name in names], noise * (given.start == "before")
    if model.stationary:
        first = np.array([own(p, "equilibrium", name) for name in names])
        drift, spread = first - slope @ first, scipy.linalg.solve_discrete_lyapunov(slope, noise)
    mean, size = [first], len(names)
    covariance = np.zeros((steps, size, steps, size))
    covariance[0, :, 0] = spread
    for t in range(1, steps):
        mean.append(slope @ mean[-1] + drift)
        covariance[t, :, :t] = np.tensordot(slope, covariance[t - 1, :, :t], 1)
        covariance[:t, :, t] = covariance[t, :, :t].transpose(1, 2, 0)
        covariance[t, :, t] = slope @ covariance[t - 1, :, t - 1] @ slope.T + noise
    elapsed = np.arange(steps)
    covariance += p.get("sigma2_trend", 0) * np.einsum(
        "s,t,ij->sitj", elapsed, elapsed, np.eye(size)
    )
    return np.array(mean), covariance, np.array([names.index(x) for x in owners])


def moments(model, p, data):
    mean, covariance, owner = state_moments(model, p, data, data.steps[-1] + 1)
    cells, errors = (
        (data.steps, owner[data.series_index]),
        groups(model.structure.error, data.series),
    )
    error = np.array([x if isinstance(x, float) else own(p, "tau2", x) for x in errors])
    error = error[data.series_index] + (0 if data.se_log is None else data.se_log**2)
    scale = np.array([p.get(f"scale[{name}]", 0) for name in data.series])[data.series_index]
    return mean[cells] + scale, covariance[cells][:, *cells] + np.diag(error)


def loglik(model, p, data, integrated=(), orthonormal=False):
    """Return the log-density, with some means integrated out under a flat prior."""
    mean, covariance = moments(model, p, data)
    root = np.linalg.cholesky(covariance)
    columns = [moments(model, p | {name: p[name] + 1}, data)[0] - mean for name in integrated]
    design = np.reshape(columns, (len(integrated), len(data))).T
    white = np.linalg.solve(root, np.c_[design, data.log_abundance - mean])
    sizes = abs(np.linalg.qr(white).R.diagonal())
    total = -0.5 * (len(data) - len(integrated)) * np.log(2 * np.pi) - np.log(root.diagonal()).sum()
    total += 0.5 * orthonormal * np.linalg.slogdet(design.T @ design)[1]
    return total - np.log(sizes[:-1]).sum() - 0.5 * sizes[-1] ** 2


def pattern(rng, series=3, years=14, **options):
    """Return counts of about 20 with gaps, a series that starts late, and one replicate."""
    cells = [(f"s{i}", t) for i in range(series) for t in range(3 * (i == 2), years)]
    cells = [x for x in cells if x[1] in (0, years - 1) or rng.random() > 0.15] + [("s1", 5)]
    names, times = zip(*cells, strict=True)
    return ss.SeriesSet(names, times, rng.lognormal(3, 0.4, len(cells)), **options)
