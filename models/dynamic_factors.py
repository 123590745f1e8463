"""Dynamic factor analysis: a few common trends behind many series (Zuur et al. 2003).

z(i, t) = sum over k of Z(i, k) x(k, t) + effect(i) . covariates(t) + error(i, t)
x(k, t) = x(k, t - 1) + N(0, 1),    x(k, 0) ~ N(0, 5), one step before the first survey

z is each series' log abundance, less its mean and over its standard deviation. Read the data with
`series`. For other settings than these, give ``functools.partial(build, trends=3)`` as the model.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss

TRENDS = 2
ERRORS = "unequal"  # or "equal", or "unconstrained" for errors that are correlated among series
COVARIATES = ()  # the names of columns


def build(data, clones=1, trends=TRENDS, errors=ERRORS, covariates=COVARIATES) -> pm.Model:
    """Return the model, with the trends x and the log abundances X for each clone of the data."""
    if not isinstance(data, ss.SeriesSet) or not 0 < trends < len(data.series):
        raise ss.DataError(f"{trends} trends need more series than that. Read them with `series`.")
    if errors not in ("equal", "unequal", "unconstrained"):
        raise ss.DataError(f"The errors are equal, unequal or unconstrained, not {errors!r}.")
    series, step, size = data.series_index, data.steps, len(data.series)
    mean, sd = standardising(data)
    coords = {
        "clone": range(clones),
        "series": data.series,
        "trend": range(trends),
        "time": data.times[0] + np.arange(step[-1] + 1),
    }
    with pm.Model(coords=coords) as model:
        Z = pm.Deterministic("Z", triangle("loading", size, trends), dims=("series", "trend"))
        start = pm.Normal.dist(0, np.sqrt(5 + 1))
        x = pm.GaussianRandomWalk("x", init_dist=start, dims=("clone", "trend", "time"))
        common = Z @ x
        pm.Deterministic(
            "X", mean[:, None] + sd[:, None] * common, dims=("clone", "series", "time")
        )

        expected = common[:, series, step]
        for name in covariates:
            effect = pm.Normal(f"effect_{name}", dims="series")
            expected += effect[series] * data.columns[name].to_numpy(float)
        if errors == "unequal":
            variance = pm.Exponential("tau2", 2, dims="series")[series]
        else:
            variance = pm.Exponential("tau2", 2)
        if errors == "unconstrained":
            # Any covariance is tau2 I + W W'. As latent values, its shared part allows for gaps.
            model.add_coord("source", range(size - 1))
            W = pm.Deterministic("W", triangle("shared", size, size - 1), dims=("series", "source"))
            expected += (W @ pm.Normal("w", dims=("clone", "source", "time")))[:, series, step]

        z = (data.log_abundance - mean[series]) / sd[series]
        pm.Normal("y", expected, pt.sqrt(variance), observed=np.tile(z, (clones, 1)))
    return model


def standardising(data):
    """Return the mean and the standard deviation of each series' log abundance."""
    logs = [data.log_abundance[data.series_index == i] for i in range(len(data.series))]
    for name, each in zip(data.series, logs, strict=True):
        if np.ptp(each) == 0:
            raise ss.DataError(f"The series {name} never changes, so it cannot be standardised.")
    return np.array([each.mean() for each in logs]), np.array([each.std(ddof=1) for each in logs])


def triangle(name, rows, columns):
    """Return a lower triangular matrix with a positive diagonal, which no rotation leaves so."""
    below = np.tril_indices(rows, -1, columns)
    diagonal = np.diag_indices(columns)
    matrix = pt.zeros((rows, columns))[below].set(pm.Normal(name, 0, 0.5, shape=below[0].size))
    return matrix[diagonal].set(pm.HalfNormal(f"{name}_diagonal", 0.5, shape=columns))


def loadings(fit: ss.Fit) -> pd.DataFrame:
    """Return the estimate of Z, with a row for each series and a column for each trend."""
    below = [x for name, x in fit.params.items() if name.startswith("loading[")]
    diagonal = [x for name, x in fit.params.items() if name.startswith("loading_diagonal[")]
    Z = np.eye(len(fit.data.series), len(diagonal)) * diagonal
    Z[np.tril_indices(len(Z), -1, len(diagonal))] = below
    return pd.DataFrame(Z, fit.data.series, [f"x[{k}]" for k in range(len(diagonal))])


def forward(data, draws, times, rng):
    """Yield each draw's log abundances at each of the times to come, at covariates of 0."""
    mean, sd = standardising(data)
    x = draws["x"][..., -1]
    for _ in times:
        x = rng.normal(x)
        yield mean + sd * np.einsum("dik,dk->di", draws["Z"], x)
