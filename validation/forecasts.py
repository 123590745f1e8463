"""How often 95% forecast intervals hold the truth five steps after a series of 30 points."""

import numpy as np
import pandas as pd

import bayes_ss as ss
from validation.study import on_all_cores

TRUTHS = {
    **{
        ("egss", ratio): {"x0": 5, "mu": -0.02, "sigma2": 0.02, "tau2": 0.02 / ratio}
        for ratio in (0.25, 1, 4)
    },
    **{
        ("ouss", ratio): {"mu": 5, "theta": 0.3, "beta2": 0.08, "tau2": 0.08 / ratio}
        for ratio in (0.25, 1, 4)
    },
}


def covered(job):
    seed, (model, ratio) = job
    truth, rng = TRUTHS[model, ratio], np.random.default_rng(seed)
    states = ss.simulate(model, truth | {"tau2": 0}, range(35), rng).abundance
    counts = states * rng.lognormal(0, truth["tau2"] ** 0.5, 35)
    last = ss.forecast(ss.fit(ss.Observations(range(30), counts[:30]), model), 34, seed=rng).iloc[
        -1
    ]
    return {
        "model": model,
        "noise / error": ratio,
        "abundance": last["lower"] < states[-1] < last["upper"],
        "count": last["count_lower"] < counts[-1] < last["count_upper"],
    }


def coverage(study):
    size = study.size(1000, 15)
    # Under heavy counting error a count's coverage is near the upper limit, so it needs more.
    cells = [*TRUTHS] * size + [cell for cell in TRUTHS if cell[1] < 1] * study.size(3000, 0)
    rows = pd.DataFrame(on_all_cores(covered, list(enumerate(cells))))
    grouped = rows.groupby(["model", "noise / error"])
    table = grouped.mean()
    study.show("Coverage", table.assign(series=grouped.size()))
    if study.quick:  # too few series to judge each setting
        study.check("over 85% are covered", (table.mean() > 0.85).all())
    else:
        for (model, ratio), row in table.iterrows():
            # Under heavy counting error the data cannot rule out more process noise than there is,
            # so the interval of the true abundance is rightly wider than the truth would need.
            highest = pd.Series({"abundance": 1.0 if ratio < 1 else 0.98, "count": 0.98})
            claim = f"{model} with noise / error = {ratio:g} covers 92% or more, and not too much"
            study.check(claim, ((row >= 0.92) & (row <= highest)).all())


PARTS = (coverage,)
