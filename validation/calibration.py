"""Simulation-based calibration (Talts et al. 2018): the truth's rank among the draws is uniform.

The default priors take their scale from the data, so a series cannot be drawn from them. The
first study gives priors of its own, which run through PyMC. The second holds the scales of the
defaults fixed, and so runs through the compiled densities, for counts too.
"""

import numpy as np
import pandas as pd
from scipy import stats

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.graph.nuts.target import Settings
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Scales, with_converted
from bayes_ss.spec.registry import as_model
from bayes_ss.spec.simulation import draw_paths
from validation.study import compiles

VARIANCE = ("Exponential", {"scale": 0.2}, stats.expon(scale=0.2))
LEVEL = ("Normal", {"mu": 2, "sigma": 1}, stats.norm(2, 1))
PRIORS = {
    "egss": {
        "x0": LEVEL,
        "mu": ("Normal", {"mu": 0, "sigma": 0.1}, stats.norm(0, 0.1)),
        "sigma2": VARIANCE,
    },
    "gss": {
        "a": ("Normal", {"mu": 0, "sigma": 0.2}, stats.norm(0, 0.2)),
        "c": ("Uniform", {"lower": -0.95, "upper": 0.95}, stats.uniform(-0.95, 1.9)),
        "sigma2": VARIANCE,
    },
    "ouss": {"mu": LEVEL, "theta": ("Exponential", {"scale": 1}, stats.expon()), "beta2": VARIANCE},
}
TIME = np.array([0, 1, 2, 2, 3, 4, 6, 7, 8, 9, 10, 13, 14, 15, 15, 16, 17, 18, 19, 20.0])
KEPT, BINS, FITS = 99, 10, 400
SCALES = Scales(centre=2.5, spread=0.15, change=0.15, gap=1.0, span=20.0, first=2.5, slope=0.0)
DEFAULTS = {
    "gss": ss.GSS(),
    "gss, poisson": ss.GSS(observation="poisson"),
    "ouss, poisson": ss.OUSS(observation="poisson"),
    "egss, negbin": ss.EGSS(observation="negbin"),
}


def ranks(name, size, rng):
    import pymc as pm

    model, declared = as_model(name), PRIORS[name] | {"tau2": VARIANCE}
    priors = {
        n: getattr(pm, family).dist(**options) for n, (family, options, _) in declared.items()
    }
    times, index = np.unique(TIME, return_inverse=True)
    rows = []
    for _ in range(size):
        truth = {n: law.rvs(random_state=rng) for n, (*_, law) in declared.items()}
        path = draw_paths(model, truth, steps_at(model, truth, times), 1, rng)
        data = ss.Observations(
            TIME, np.exp(observer(model)._draw_rows(truth, path, index, None, rng)[0])
        )
        settings = {"draws": 500, "tune": 400, "chains": 2, "target_accept": 0.95}
        posterior = ss.fit(data, model, "bayes", priors=priors, seed=rng, **settings).idata[
            "posterior"
        ]
        draws = {n: posterior[n] for n in truth} | {"X": posterior["X"][:, :, 8]}
        truth["X"] = path[0, 8]
        rows.append({n: rank(x, truth[n], 10) for n, x in draws.items()})
    return pd.DataFrame(rows)


def default_ranks(name, size, rng):
    model, rows = DEFAULTS[name], []
    priors = {n: model.quantities[n].prior(SCALES) for n in model.free}
    times, index = np.unique(TIME, return_inverse=True)
    while len(rows) < size:
        drawn = {x.on or n: x.from_normal(rng.standard_normal()) for n, x in priors.items()}
        truth = with_converted(priors, drawn)
        path = draw_paths(model, truth, steps_at(model, truth, times), 1, rng)
        if path.max() > 30:  # too many to count, about once in a thousand
            continue
        y = observer(model)._draw_rows(truth, path, index, np.ones(TIME.size), rng)[0]
        engine = bind(model, ss.Observations(TIME, y if observer(model).counts else np.exp(y)))
        engine.binding.priors = priors
        run = engine.target(engine.forms[0], None).run(Settings(1000, 400, 2, 0.95), rng)
        posterior = engine.groups(run, rng)["posterior"]
        draws = {n: posterior[n] for n in model.free} | {"X": posterior["X"].sel(time=times[8])}
        truth["X"] = path[0, 8]
        rows.append({n: rank(x, truth[n], 20) for n, x in draws.items()})
    return pd.DataFrame(rows)


def rank(draws, truth, thinning):
    return np.sum(draws.to_numpy().ravel()[::thinning][:KEPT] < truth)


def check_uniform(study, ranks_of, names):
    table = {}
    for name in names:
        for quantity, found in ranks_of(name, FITS, np.random.default_rng(1)).items():
            counts = np.bincount(found * BINS // (KEPT + 1), minlength=BINS)
            table[name, quantity] = dict(enumerate(counts, 1)) | {
                "p": stats.chisquare(counts).pvalue
            }
    table = pd.DataFrame.from_dict(table, orient="index")
    study.show(f"Ranks of the truth in {FITS} fits, by tenths, with a chi-square test", table)
    study.check("the ranks are uniform, at 5% over all tests", table["p"].min() > 0.05 / len(table))


@compiles
def uniform_ranks(study):
    check_uniform(study, ranks, PRIORS)


@compiles
def default_priors(study):
    check_uniform(study, default_ranks, DEFAULTS)


PARTS = (uniform_ranks, default_priors)
