"""A small model and data set for each engine."""

from collections.abc import Callable
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import bayes_ss as ss
from bayes_ss.engines.engine import Engine
from tests.reference.dense_sites import random_sites

ROOT = Path(__file__).parents[1]
SHAPES = {"gamma": 0.4, "rho": 0.5, "tau2": 0.05, "sigma2_trend": 0.001, "sigma2_level": 0.2}


def series():
    params = {"a": 1.2, "c": 0.6, "sigma2": 0.1, "tau2": 0.03}
    data = ss.simulate("gss", params, np.repeat(np.delete(np.arange(13), 8), 2), seed=1)
    return ss.Observations(data.time, data.abundance.round())


def sites():
    params = SHAPES | {"mu": 3, "r": -0.03, "sigma2": 0.1}
    frame = ss.simulate("spatial", params, range(8), 1, sites=random_sites(4, 1, 2)).to_frame()
    return ss.read(frame.assign(abundance=frame["abundance"].round())[1:], site="site")


def several():
    rng = np.random.default_rng(1)
    logs = np.cumsum(rng.normal(0, 0.2, (12, 2)), axis=0) + rng.normal([3, 4], 0.25, (12, 2))
    table = pd.DataFrame(np.exp(logs).round(), columns=["north", "south"]).assign(year=range(12))
    return ss.read(table.melt("year", var_name="series", value_name="count")[1:], series="series")


class Family(NamedTuple):
    column: str  # of the manual's table
    make_data: Callable
    model: object


COUNTED = {name: value for name, value in SHAPES.items() if name != "tau2"}
FAMILIES = {
    "kalman": Family("Gaussian", series, ss.GSS()),
    "counts": Family("Not Gaussian", series, ss.GSS(observation="poisson")),
    "nonlinear": Family("Not Gaussian", series, ss.Ricker(fixed={"x0": 3.0})),
    "vector": Family("Gaussian", series, ss.GSS(change_point=5)),
    "vector counts": Family("Not Gaussian", series, ss.GSS(observation="poisson", change_point=5)),
    "vector nonlinear": Family(
        "Not Gaussian", series, ss.Ricker(observation="poisson", change_point=5)
    ),
    "student": Family("Not Gaussian", series, ss.GSS(observation="student", fixed={"c": 0.6})),
    "student trend": Family("Not Gaussian", series, ss.EGSS(observation="student")),
    "joint": Family("Gaussian", several, ss.Joint(drift="equal")),
    "joint counts": Family(
        "Several counts", several, ss.Joint(drift="equal", observation="poisson")
    ),
    "spatial": Family("Gaussian", sites, ss.Spatial(fixed=SHAPES)),
    "spatial counts": Family(
        "Several counts", sites, ss.Spatial(fixed=COUNTED, observation="poisson")
    ),
    "scheme": Family("Index", several, "index"),
    "model file": Family("Model file", series, ROOT / "models" / "gss.py"),
}

QUICK = {"draws": 300, "tune": 300, "target_accept": 0.9, "seed": 1}
_targets = {}


@contextmanager
def compiling_once():
    """Let the fits of one model to one data set share a target, and so its compiled model."""
    make = Engine.target

    def shared(engine, form, priors, backend="auto"):
        key = repr(engine.model), engine.binding.y.tobytes(), form, repr(priors), backend
        if key not in _targets:
            _targets[key] = make(engine, form, priors, backend)
        return _targets[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Engine, "target", shared)
        yield


@cache
@compiling_once()
def sampled(name):
    """Return a family's Bayesian fit, which may take half a minute to compile."""
    return ss.fit(FAMILIES[name].make_data(), FAMILIES[name].model, "bayes", **QUICK)


def in_groups(names, *marks):
    """Send the tests of one family to one worker, so that they share that fit."""
    return [
        pytest.param(x, marks=[pytest.mark.xdist_group(x.replace(" ", "_")), *marks]) for x in names
    ]
