"""A model file in which only the sum of two variances matters."""

import numpy as np
import pymc as pm


def build(data, clones=1):
    y = data.log_abundance
    with pm.Model(coords={"clone": range(clones), "time": data.times}) as model:
        mu = pm.Normal("mu", 0, 10)
        process, error = pm.Exponential("process", 1), pm.Exponential("error", 1)
        X = pm.Normal("X", mu, process**0.5, dims=("clone", "time"))
        pm.Normal("y", X[:, data.time_index], error**0.5, observed=np.tile(y, (clones, 1)))
    return model
