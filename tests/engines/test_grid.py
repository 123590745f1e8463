"""Counts and nonlinear growth, by the grid filter."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy import stats

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.engines.scalar import grid_filter
from bayes_ss.engines.scalar.grid_filter import GridFilter
from bayes_ss.spec.registry import as_model
from bayes_ss.spec.series import prepare
from tests.cases import cases
from tests.reference import dense

TRUTH = {
    "egoe": {"x0": 3, "mu": 0.01},
    "egss": {"x0": 4, "mu": 0.01, "sigma2": 0.02},
    "gss": {"a": 1.6, "c": 0.6, "sigma2": 0.1},
    "ouss": {"mu": 4, "theta": 0.5, "beta2": 0.15},
    "ricker": {"a": 0.8, "b": -0.004, "sigma2": 0.05, "x0": 1.5},
    "theta-ricker": {"a": 1.0, "b": -0.05, "theta": 0.6, "sigma2": 0.05, "x0": 1.5},
    "beverton-holt": {"lambda": 2.5, "beta": 0.01, "sigma2": 0.05, "x0": 1.5},
    "hassell": {"lambda": 6, "beta": 0.01, "b": 2, "sigma2": 0.05, "x0": 1.0},
}
ERRORS = {"lognormal": {"tau2": 0.03}, "poisson": {}, "negbin": {"dispersion": 0.05}}
GROWTH = {
    "gss": lambda p, n: p["a"] + (p["c"] - 1) * np.log(n),
    "ricker": lambda p, n: p["a"] + p["b"] * n,
    "theta-ricker": lambda p, n: p["a"] + p["b"] * n ** p["theta"],
    "beverton-holt": lambda p, n: np.log(p["lambda"] / (1 + p["beta"] * n)),
    "hassell": lambda p, n: np.log(p["lambda"] / (1 + p["beta"] * n) ** p["b"]),
}


def row_densities(observation, p, y, effort, x):
    mean = effort * np.exp(x)
    if observation == "lognormal":
        return stats.norm.logpdf(np.log(y), np.log(mean), p["tau2"] ** 0.5)
    if observation == "poisson":
        return stats.poisson.logpmf(y, mean)
    return stats.nbinom.logpmf(y, 1 / p["dispersion"], 1 / (1 + p["dispersion"] * mean))


def fixed_grid(name, observation, p, data, at=0):
    """The plain twin: one even grid and one full matrix. Also returns a state's smoothed mean."""
    x = np.arange(-6, 8, 0.02)

    def step_from(states):
        means = states + GROWTH[name](p, np.exp(states))
        return 0.02 * stats.norm.pdf(x, means[:, None], p["sigma2"] ** 0.5)

    def seen(step, states):
        rows = zip(data.abundance[data.steps == step], data.effort[data.steps == step], strict=True)
        return np.exp(sum(row_densities(observation, p, y, effort, states) for y, effort in rows))

    weights = np.ones((2, 1)) * step_from(np.array([p["x0"]])) * seen(0, p["x0"])
    matrix = step_from(x)
    for step in range(1, data.steps[-1] + 1):
        weights = (weights if step == 1 else weights @ matrix) * seen(step, x)
        weights[1] *= x if step == at else 1
    return np.log(weights[0].sum()), weights[1].sum() / weights[0].sum()


@settings(max_examples=150)
@given(cases())
def test_grid_equals_the_gaussian_likelihood(case):
    model, params, data = case
    data = ss.simulate(model, params, data.time, seed=1)
    series = prepare(model, data)
    found = GridFilter(model, series).loglik(params | series.constants)
    assert found == pytest.approx(dense.loglik(model, data, params), abs=1e-5)


def test_grid_states_equal_the_kalman_smoother():
    fit = ss.fit(
        "example:bobcat_maine", ss.GSS(fixed={"a": 3, "c": 0.5, "sigma2": 0.3, "tau2": 0.1})
    )
    for kind in ("smoothed", "filtered", "leave_one_out"):
        table = ss.states(fit, kind)
        times = table["time"].to_numpy()
        law = bind(fit.model, fit.data).likelihood.states(fit.params, times, kind)
        upper, (mean, sd) = law.quantiles([0.975]).ravel(), law.moments()
        assert np.c_[mean, sd] == pytest.approx(table[["log_mean", "log_sd"]].to_numpy(), abs=1e-6)
        assert upper == pytest.approx(np.log(table["upper"].to_numpy()), abs=0.02)


@pytest.mark.parametrize("observation", ERRORS)
@pytest.mark.parametrize("name", GROWTH)
def test_grid_equals_a_plain_fixed_grid(name, observation):
    params = {"x0": 0.0} | TRUTH[name] | ERRORS[observation]
    model, time = as_model(name, False, None, observation), [0, 0, 1, 2, 5, 5, 5, 6, 7, 9]
    effort = [0.1, 1, 0.05, 0.02, 1, 0.5, 0.01, 1, 2, 1]
    data = ss.simulate(model, params, time, seed=1, effort=effort)
    assert observation == "lognormal" or data.abundance.min() == 0
    loglik, in_gap = fixed_grid(name, observation, params, data, at=3)
    assert ss.loglik(model, data, params) == pytest.approx(loglik, abs=1e-5)
    law = bind(model, data).likelihood.states(params, np.array([3.0]), "smoothed")
    assert law.moments()[0].item() == pytest.approx(in_gap, abs=1e-5)


@pytest.mark.parametrize("observation", ERRORS)
@pytest.mark.parametrize("name", TRUTH)
@pytest.mark.slow
def test_simulate_then_fit_every_pair(name, observation):
    model, truth = as_model(name, observation=observation), TRUTH[name] | ERRORS[observation]
    data = ss.simulate(model, truth, np.repeat(np.delete(np.arange(50), [9, 20, 21]), 2), seed=2)
    fit = ss.fit(data, model, "ml")
    assert not {"not_converged", "grid_inaccurate"} & set(fit.flags)
    # The truth is inside the joint 99.9% region, and the fit is no worse than it.
    gain = 2 * (fit.loglik - ss.loglik(model, data, truth))
    assert 0 < gain < stats.chi2.ppf(0.999, len(truth))
    assert fit.loglik == pytest.approx(ss.loglik(model, data, fit.params), abs=1e-4)
    assert ss.states(fit)["time"].tolist() == list(range(50))


@pytest.mark.parametrize(
    ("name", "loglik", "expected"),
    [
        ("ricker", -95.094, {"a": 0.7349, "b": -0.001336, "sigma2": 0.1326**2}),
        ("beverton-holt", -94.077, {"lambda": 2.1729, "beta": 0.002132, "sigma2": 0.1183**2}),
    ],
)
def test_paramecium_matches_quadrature(field, command, name, loglik, expected):
    options = "--model", name, "--observation", "poisson", "--fix", f"x0={math.log(2)}", "--json"
    out = command("fit", field / "paramecium.csv", *options, "--interval", "profile")[1]
    record = json.loads(out)
    assert (record["method"], record["n"], record["flags"]) == ("ml", 18, [])
    assert record["loglik"] == pytest.approx(loglik, abs=1e-3)
    for parameter, value in expected.items():
        row = record["params"][parameter]
        assert row["estimate"] == pytest.approx(value, rel=2e-3)
        fixed = {"x0": math.log(2), parameter: row["upper"]}
        at_limit = ss.fit(field / "paramecium.csv", name, observation="poisson", fixed=fixed)
        assert record["loglik"] - at_limit.loglik == pytest.approx(1.9207, abs=5e-3)


def test_egoe_with_counts_is_poisson_regression():
    rng = np.random.default_rng(1)
    t, effort = np.arange(25.0), rng.uniform(0.5, 2, 25)
    y = rng.poisson(effort * np.exp(1.5 - 0.08 * t))
    x, beta = np.c_[np.ones(25), t], np.zeros(2)
    for _ in range(30):  # Fisher scoring
        mean = effort * np.exp(x @ beta)
        beta += np.linalg.solve(x.T * mean @ x, x.T @ (y - mean))
    fit = ss.fit(
        pd.DataFrame({"year": t, "count": y, "Effort": effort}), "egoe", observation="poisson"
    )
    assert list(fit.params.values()) == pytest.approx(beta, rel=1e-3)
    assert [fit.se["x0"], fit.se["mu"]] == pytest.approx(
        np.diag(np.linalg.inv(x.T * mean @ x)) ** 0.5, rel=1e-3
    )
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(y, mean).sum(), abs=1e-6)
    draws = ss.bootstrap(fit, 20, seed=1).draws
    assert draws["mu"].std() == pytest.approx(fit.se["mu"], rel=0.5)


def test_ricker_without_observation_error_is_regression(redstart):
    y = redstart.log_abundance
    fit = ss.fit(redstart, ss.Ricker(fixed={"tau2": 0, "x0": y[0]}))
    line = stats.linregress(np.exp(y[:-1]), np.diff(y))
    assert [fit.params["a"], fit.params["b"]] == pytest.approx(
        [line.intercept, line.slope], rel=1e-3
    )


def test_edges_are_exact_and_flagged():
    steady = ss.Observations(
        range(16), [9, 11, 10, 10, 9, 12, 10, 11, 9, 10, 11, 10, 9, 10, 11, 10]
    )
    fit = ss.fit(steady, "egss", observation="negbin")
    assert (fit.params["sigma2"], fit.params["dispersion"]) == (0, 0)
    assert fit.flags == ["no_process_noise", "no_overdispersion"]
    assert ss.intervals(fit).loc["sigma2", "open"] == "lower"


@pytest.mark.parametrize("model", ["gss", "egss"])
def test_a_series_of_nearly_all_zeros_is_flagged(model):
    counts = np.zeros(25)
    counts[[7, 18]] = 1, 2
    assert (
        "mostly_zeros"
        in ss.fit(ss.Observations(range(25), counts), model, observation="poisson").flags
    )
    with pytest.raises(ss.DataError, match="constant"):
        ss.fit(ss.Observations(range(25), 0 * counts), model, observation="poisson")


def test_a_grid_that_is_too_coarse_is_noticed(redstart, monkeypatch):
    original = grid_filter.Resolution
    monkeypatch.setattr(
        grid_filter,
        "Resolution",
        lambda spacing, depth, most: original(spacing, depth, 5 + most // 2000),
    )
    assert "grid_inaccurate" in ss.fit(redstart, "gss", observation="poisson").flags


def test_counts_are_compared_only_with_counts(redstart):
    table = ss.compare(redstart, ["egoe", "egss", "gss"], observation="poisson")
    assert (table["model"].iloc[-1], table["k"].iloc[-1]) == ("egoe(poisson)", 2)
    fits = [ss.fit(redstart, "egoe", "ml", observation=kind) for kind in ("poisson", "lognormal")]
    for mixed in ([fits], [redstart, [each.model for each in fits]]):
        with pytest.raises(ss.DataError, match="counts with a lognormal"):
            ss.compare(*mixed)


@pytest.mark.parametrize(
    ("data", "model", "options", "message"),
    [
        ("example:redstart", "ricker", {"method": "reml"}, "growth is not linear"),
        (
            "example:redstart",
            "gss",
            {"method": "reml", "observation": "poisson"},
            "counts are not normal",
        ),
        (
            "example:redstart",
            "gss",
            {"method": "bayes", "form": "marginal", "observation": "poisson"},
            "no PyMC marginal",
        ),
        ("example:redstart", "egpn", {"observation": "poisson"}, "use egss"),
        ("example:redstart", "ricker", {"stationary": True}, "no stationary law"),
        ("example:redstart", "gss", {"observation": "binomial"}, "Choose from: lognormal"),
        ("example:redstart", "gss", {"shared_error": True}, "needs replicates"),
        ("example:grasshopper_montana", "gss", {"observation": "negbin"}, "whole counts.*line 2"),
        (ss.Observations(range(7), [3, 0, 4, 2, 5, 1, 2]), "gss", {}, "observation='negbin'"),
        (
            pd.DataFrame({"t": [1, 2], "n": [3, 4], "effort": [1, 0]}),
            "gss",
            {},
            "effort must be above 0",
        ),
    ],
)
def test_refusals_say_why(data, model, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.fit(data, model, **options)


def test_the_growth_factor_of_counts_takes_the_interval_of_the_trend():
    data = ss.Observations(range(12), [1, 2, 3, 5, 3, 0, 1, 0, 0, 6, 4, 6])
    limits = ss.intervals(ss.fit(data, "egss", observation="poisson"))[["lower", "upper"]]
    assert list(limits.loc["lambda"]) == pytest.approx(list(np.exp(limits.loc["mu"])))
