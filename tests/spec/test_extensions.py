"""Sampling what has no Gaussian marginal: counts, nonlinear growth and the extension files."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ss as ss
from bayes_ss.spec.registry import as_model
from tests.engines.test_grid import ERRORS, GROWTH, TRUTH, row_densities
from tests.graph.test_pymc import log_density
from tests.round_trip import assert_survives

MODELS = Path(__file__).parents[2] / "models"


@pytest.mark.parametrize("observation", ERRORS)
@pytest.mark.parametrize("name", GROWTH)
@pytest.mark.slow
def test_latent_density_of_every_pair(name, observation):
    params = {"x0": 2.0} | TRUTH[name] | ERRORS[observation]
    model = as_model(name, False, None, observation)
    data = ss.simulate(model, params, [0, 1, 1, 2, 3, 4], seed=1, effort=[1, 2, 1, 0.5, 1, 1])
    path = np.r_[params["x0"], 2.2, 2.9, 3.1, 3.8]
    means = path[:-1] + GROWTH[name](params, np.exp(path[:-1]))
    expected = stats.norm.logpdf(path[1:], means, params["sigma2"] ** 0.5).sum()
    expected += row_densities(
        observation, params, data.abundance, data.effort, path[data.steps]
    ).sum()
    latent = ss.to_pymc(model, data, priors="flat")
    assert log_density(latent, params | {"X": path}) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ricker", "beverton-holt"])
def test_cloning_paramecium_agrees_with_ml(field, name):
    model = as_model(name, fixed={"x0": math.log(2)}, observation="poisson")
    exact = ss.fit(field / "paramecium.csv", model)
    fit = ss.fit(field / "paramecium.csv", model, "clone", clones=[32], seed=1)
    assert fit.params == pytest.approx(exact.params, rel=0.03)
    assert fit.diagnostics["rhat_max"] < 1.01  # the known start must not count as a stuck chain
    assert [fit.se[n] for n in model.free] == pytest.approx(
        [exact.se[n] for n in model.free], rel=0.15
    )


def test_small_counts_with_little_process_noise_mix(tmp_path):
    model = ss.GSS(observation="poisson")
    data = ss.simulate(
        model, {"a": 0.1, "c": 0.7, "sigma2": 0.05}, np.delete(np.arange(40), 7), seed=1
    )
    fit = ss.fit(data, model, "bayes", seed=1)
    assert (data.abundance == 0).sum() > 5
    assert fit.flags == []
    assert len(ss.states(assert_survives(fit, tmp_path))) == 40


def simulate(rng, step, start=3.0, n=60):
    """Return a table with three samples at each time, of sigma2 = 0.02 and tau2 = 0.06."""
    x = [start]
    for t in range(1, n):
        x.append(step(x[-1], t) + rng.normal(0, 0.02**0.5))
    y = np.repeat(x, 3) + rng.normal(0, 0.06**0.5, 3 * n)
    return pd.DataFrame({"time": np.repeat(range(n), 3), "abundance": np.exp(y)})


def trending(rng):
    def level(t):
        return 3 - 0.02 * (t - 29.5)

    table = simulate(rng, lambda x, t: level(t) + 0.5 * (x - level(t - 1)), level(0))
    return table, {"level": 3, "trend": -0.02, "c": 0.5}, "trend"


def jumping(rng):
    table = simulate(rng, lambda x, t: 0.4 * x + 0.6 * (3 if t < 35 else 2))
    return table, {"before": 3, "jump": -1, "when": 34.5, "c": 0.4}, "jump"


def drifting(rng):
    rate = 0.05 + np.r_[0, 0, rng.normal(0, 0.002**0.5, 58).cumsum()]
    return (
        simulate(rng, lambda x, t: x + rate[t]),
        {"x0": 3, "rate0": 0.05, "drift2": 0.002},
        "drift2",
    )


def driven(rng):
    rain, frost = rng.normal(size=(2, 60))
    table = simulate(rng, lambda x, t: 1.5 + 0.5 * x + 0.2 * (rain[t - 1] - rain[:-1].mean()))
    table = table.assign(rain=np.repeat(rain, 3), frost=np.repeat(frost, 3))
    table.loc[table["time"] == 10, "abundance"] = np.nan  # its covariates are still needed
    return table, {"mu": 3, "effect[0]": 0.2, "effect[1]": 0, "c": 0.5}, "effect[0]"


@pytest.mark.parametrize(
    ("file", "make"),
    [
        ("trending_equilibrium", trending),
        ("change_point", jumping),
        ("drifting_growth", drifting),
        ("covariates", driven),
    ],
)
@pytest.mark.slow
def test_each_extension_recovers_its_parameters(file, make):
    table, truth, telling = make(np.random.default_rng(1))
    fit = ss.fit(table, MODELS / f"{file}.py", seed=1, draws=1000, target_accept=0.95)
    limits = ss.intervals(fit, level=0.995)
    assert fit.diagnostics["rhat_max"] < 1.03
    for name, value in (truth | {"sigma2": 0.02, "tau2": 0.06}).items():
        assert limits.loc[name, "lower"] < value < limits.loc[name, "upper"], name
    assert fit.se[telling] < abs(truth[telling]) * (1 if file == "drifting_growth" else 0.3)
