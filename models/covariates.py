"""A Gompertz population whose growth rate depends on covariates.

X(t + 1) = mu + c (X(t) - mu) + effect . z(t) + N(0, sigma2)

z(t) is every other numeric column of the table, less its mean. It is needed at each step but the
last, so give a year without a count a row with an empty abundance. A forecast takes z from such
rows too, and where there is none, from one of the past steps at random.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import bayes_ss as ss


def covariates(data: ss.Observations) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return z by step, less its mean: up to the last count, and at any later steps given."""
    table = data.to_frame().drop(columns=["abundance", "effort", "replicate"], errors="ignore")
    steps = np.round(table.pop("time") - data.times[0])
    given = table.select_dtypes("number").groupby(steps).mean()
    z = given.reindex(range(data.steps[-1]))
    if z.empty:
        raise ss.DataError("The table has no other numeric column to use as a covariate.")
    for step in z.index[z.isna().any(axis=1)][:1]:
        raise ss.DataError(f"A covariate is missing at time {data.times[0] + step:g}.")
    return z - z.mean(), given.dropna() - z.mean()


def build(data: ss.Observations, clones: int = 1) -> pm.Model:
    """Return the model, with a path X(t) for each clone of the data."""
    y, t, z = data.log_abundance, np.arange(data.steps[-1] + 1), covariates(data)[0]
    coords = {"clone": range(clones), "time": data.times[0] + t, "covariate": z.columns}
    with pm.Model(coords=coords) as model:
        mu = pm.Normal("mu", y.mean(), 5)
        effect = pm.Normal("effect", 0, 1 / z.std().to_numpy(), dims="covariate")
        c = pm.Uniform("c", -1, 1)
        sigma2 = pm.Exponential("sigma2", 1 / np.diff(y).var())
        # A prior that is flat at 0 would lead NUTS into a funnel, where it diverges.
        tau2 = pm.Gamma("tau2", 3, 6 / np.diff(y).var())

        # Each shock fades as c**lag, and the first has the stationary variance.
        fading = np.tri(t.size) * c ** np.abs(t[:, None] - t)
        sd = pt.sqrt(sigma2 / pt.where(t == 0, 1 - c**2, 1))
        shocks = sd * pm.Normal("shocks", dims=("clone", "time"))
        push = pt.concatenate([pt.zeros(1), (z.to_numpy() * effect).sum(axis=1)])
        X = pm.Deterministic("X", mu + (push + shocks) @ fading.T, dims=("clone", "time"))

        pm.Normal("y", X[:, data.steps], pt.sqrt(tau2), observed=np.tile(y, (clones, 1)))
    return model


def forward(data: ss.Observations, draws: dict, times: np.ndarray, rng: np.random.Generator):
    """Yield each draw's log abundance at each of the times to come."""
    x, mu, (past, given) = draws["X"][:, -1], draws["mu"], covariates(data)
    for step in np.round(times - data.times[0]) - 1:
        z = given.loc[[step]] if step in given.index else past.iloc[rng.choice(len(past), x.size)]
        push = (draws["effect"] * z.to_numpy()).sum(axis=1)
        x = rng.normal(mu + draws["c"] * (x - mu) + push, np.sqrt(draws["sigma2"]))
        yield x


def observe(draws: dict, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one count of each log abundance."""
    return rng.lognormal(x, draws["tau2"] ** 0.5)
