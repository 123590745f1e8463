"""Parameters that change through time, beside dense twins and the maxima of other programs."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import bayes_ss as ss
from bayes_ss.graph.compat import interpreted
from bayes_ss.spec.registry import as_model
from tests.round_trip import assert_survives

YEARS = np.arange(1990.0, 2020)
TREND = {"x0": 4.0, "mu": -0.02, "sigma2": 0.03, "tau2": 0.02}
GOMPERTZ = {"a": 1.0, "c": 0.5, "sigma2": 0.05, "tau2": 0.02}


def table(model="egss", params=TREND, seed=1):
    counts = ss.simulate(model, params, YEARS, seed).abundance
    rain = np.random.default_rng(seed).normal(size=YEARS.size)
    frame = pd.DataFrame({"year": YEARS, "count": counts, "rain": rain})
    frame.loc[11, "count"] = np.nan
    return frame


def dense(frame, first, slope, shift, noise, error, extra=0.0):
    """Return the log-density, from the start's two moments and arrays over the steps and rows."""
    size = len(frame)
    slope, shift, noise = (np.broadcast_to(x, size - 1) for x in (slope, shift, noise))
    carry = np.linalg.inv(np.eye(size) - np.diag(slope, -1))
    covariance = carry @ np.diag(np.r_[first[1], noise]) @ carry.T + error * np.eye(size) + extra
    seen = frame["count"].notna().to_numpy()
    law = stats.multivariate_normal(
        (carry @ np.r_[first[0], shift])[seen], covariance[seen][:, seen]
    )
    return law.logpdf(np.log(frame["count"][seen]))


ELAPSED = YEARS - YEARS[0]
STARTS = ELAPSED[:-1]


@settings(max_examples=10)
@given(st.floats(-0.2, 0.2), st.floats(-0.1, 0.1))
def test_trends_in_sigma2_and_c_equal_a_dense_twin(of_sigma2, of_c):
    frame, model = table("gss", GOMPERTZ), ss.GSS(vary={"sigma2": "trend", "c": "trend"})
    params = GOMPERTZ | {"vary[sigma2:trend]": of_sigma2, "vary[c:trend]": of_c}
    c, noise = np.tanh(np.arctanh(0.5) + of_c * STARTS), 0.05 * np.exp(of_sigma2 * STARTS)
    expected = dense(frame, (2.0, 0.05 / 0.75), c, 1.0, noise, 0.02)
    assert ss.loglik(model, frame, params) == pytest.approx(expected)


def test_steps_and_covariates_equal_a_dense_twin():
    frame = table()
    model = ss.EGSS(vary={"mu": [2000, 2010], "sigma2": "rain", "tau2": 2005})
    params = TREND | {"vary[mu:2000]": 0.1, "vary[mu:2010]": -0.2}
    params |= {"vary[sigma2:rain]": 0.7, "vary[tau2:2005]": 1.0}
    rain = frame["rain"].to_numpy()[:-1]
    mu = -0.02 + 0.1 * (STARTS >= 10) - 0.2 * (STARTS >= 20)
    noise, error = 0.03 * np.exp(0.7 * (rain - rain.mean())), 0.02 * np.exp(1.0 * (ELAPSED >= 15))
    assert ss.loglik(model, frame, params) == pytest.approx(
        dense(frame, (4, 0), 1, mu, noise, error)
    )


def walking(term):
    """Return a model whose effect of rain walks, its values, and their dense log-likelihood."""
    frame, name = table(), f"{term}[rain]"
    rain, walk = frame["rain"].to_numpy(), 0.01 * np.minimum.outer(ELAPSED, ELAPSED)
    if term == "growth":
        rain = rain - rain[:-1].mean()
        acts = np.tri(YEARS.size, k=-1) * rain
    else:
        acts = np.diag(rain - rain[frame["count"].notna()].mean())
    less_effect = frame.assign(count=frame["count"] / np.exp(0.3 * acts.sum(axis=1)))
    expected = dense(less_effect, (4, 0), 1, -0.02, 0.03, 0.02, acts @ walk @ acts.T)
    model = ss.EGSS(**{term: "rain"}, vary={name: "walk"})
    return frame, model, TREND | {name: 0.3, f"vary[{name}:walk]": 0.01}, expected


@pytest.mark.parametrize("term", ["growth", "detection"])
def test_a_walking_effect_equals_a_dense_twin(term):
    frame, model, params, expected = walking(term)
    assert ss.loglik(model, frame, params) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["growth", "detection"])
def test_the_pymc_forms_of_a_walking_effect_have_that_likelihood(term):
    frame, model, params, expected = walking(term)
    marginal = pm.do(ss.to_pymc(model, frame, "marginal"), params)
    assert interpreted(marginal, [marginal.observedlogp])({})[0] == pytest.approx(expected)
    latent, data = ss.to_pymc(model, frame), ss.read(frame)
    fit = ss.loglik(as_model(latent).with_roles(["shocks"], None), data, params)
    assert fit == pytest.approx(expected)


def test_the_maximum_under_a_trend_is_that_of_the_dense_twin():
    frame = table("gss", GOMPERTZ, seed=3)
    fit = ss.fit(frame, "gss", "ml", fixed={"tau2": 0.02}, vary={"sigma2": "trend"})

    def deviance(x):
        a, c, sigma2 = x[0], np.tanh(x[1]), np.exp(x[2])
        first = a / (1 - c), sigma2 / (1 - c * c)
        return -dense(frame, first, c, a, sigma2 * np.exp(x[3] * STARTS), 0.02)

    best = optimize.minimize(deviance, [1, 0.5, -3, 0])
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    assert fit.params["vary[sigma2:trend]"] == pytest.approx(best.x[3], abs=1e-3)


def test_a_varying_fit_has_a_path_a_plot_a_forecast_and_survives(tmp_path):
    fit = ss.fit(table(), "egss", vary={"sigma2": "trend", "mu": "walk"})
    known = ss.states(fit, of="sigma2", variances="known")
    expected = fit.params["sigma2"] * np.exp(fit.params["vary[sigma2:trend]"] * ELAPSED)
    np.testing.assert_allclose(known["estimate"], expected)
    path = ss.states(fit, of="mu")
    assert (path["lower"] < path["estimate"]).all() and (path["estimate"] < path["upper"]).all()
    np.testing.assert_allclose(ss.plot.states(fit, of="mu").lines[0].get_ydata(), path["estimate"])
    plt.close("all")
    assumed = " ".join(ss.forecast(fit, steps=2, seed=1).attrs["assumptions"])
    assert "sigma2 stays at its value" in assumed and "mu goes on wandering" in assumed
    assert "mu goes on wandering" in str(ss.risk(fit, 10, 3, seed=1))
    assert assert_survives(fit, tmp_path).model == fit.model
    with pytest.raises(ss.DataError, match="tau2"):
        ss.states(fit, of="tau2")


def test_a_forecast_holds_a_trend_at_its_last_value():
    fixed = TREND | {"tau2": 1e-8, "vary[sigma2:trend]": 0.05}
    del fixed["x0"]
    fit = ss.fit(table(), "egss", fixed=fixed, vary={"sigma2": "trend"})
    last = ss.forecast(fit, steps=20, seed=1).iloc[-1]
    sd = np.log(last["upper"] / last["lower"]) / (2 * 1.96)
    assert sd == pytest.approx(np.sqrt(20 * 0.03 * np.exp(0.05 * 29)), rel=0.02)


def test_the_rate_of_a_smooth_trend_is_the_slope_of_its_states():
    params = {"x0": 3, "mu0": 0.1, "sigma2": 0.0, "sigma2_rate": 0.003, "tau2": 0.01}
    fit = ss.fit(table("smooth-trend", params), "smooth-trend", fixed={"sigma2": 0})
    rate, states = ss.states(fit, of="rate")["mean"], ss.states(fit)["log_mean"]
    np.testing.assert_allclose(rate[1:-1], np.gradient(states)[1:-1], atol=0.02)


def test_two_changes_at_unknown_times_are_found_in_order():
    params = TREND | {"sigma2": 0.001, "tau2": 0.005, "vary[mu:1998]": 0.3, "vary[mu:2011]": -0.5}
    frame = table(ss.EGSS(vary={"mu": [1998, 2011]}), params)
    test = ss.change_test(frame, "egss", 99, seed=1, vary={"mu": ["auto", "auto"]})
    assert test.p_value == 0.01
    times = [test.alternative.params[f"vary[mu:time{number}]"] for number in (1, 2)]
    assert times == pytest.approx([1998, 2011], abs=1)


def test_the_statistic_of_constancy_is_near_the_ratio_of_the_exact_fits():
    model = ss.EGSS(vary={"sigma2": "trend"})
    frame = table(model, TREND | {"sigma2": 0.005, "tau2": 0.002, "vary[sigma2:trend]": 0.15})
    test = ss.change_test(frame, model, 199, seed=1)
    assert test.statistic == pytest.approx(
        2 * (test.alternative.loglik - test.null.loglik), abs=0.5
    )
    assert test.p_value < 0.05 < ss.change_test(table(seed=4), model, 199, seed=1).p_value
    assert "There is evidence of a change in sigma2" in str(test)


def test_the_command_takes_vary(command, tmp_path):
    table().to_csv(file := tmp_path / "counts.csv", index=False)
    words = ["--model", "egss", "--vary", "mu=2000,2010", "--vary", "tau2=rain", "--json"]
    _, out, _ = command("fit", file, *words, "--of", "mu", "--states", tmp_path / "mu.csv")
    assert {"vary[mu:2010]", "vary[tau2:rain]"} <= set(json.loads(out)["params"])
    assert pd.read_csv(tmp_path / "mu.csv")["estimate"].nunique() == 3
    _, out, _ = command("change-test", file, *words, "--resamples", 19, "--seed", 1)
    assert json.loads(out)["vary"] == {"mu": [2000, 2010], "tau2": "rain"}


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"vary": {"c": "trend"}}, "'c'"),
        ({"vary": {"x0": "trend"}}, "x0 belongs to one time"),
        ({"vary": {"mu": 2030}}, "mu at 2030 must lie between"),
        ({"vary": {"mu": [2000, 2000]}}, "once"),
        ({"vary": {"mu": "wind"}}, "'wind'"),
        ({"vary": {"mu": [2000, "soon"]}}, "'soon'"),
        ({"vary": "sigma2"}, "must say how"),
        ({"vary": {"tau2": "trend"}, "fixed": {"tau2": 0}}, "tau2 is fixed at the end"),
        ({"vary": {"mu": "rain"}, "growth": "rain"}, "does just what"),
        ({"vary": {"sigma2": "walk"}, "fixed": {"tau2": 0}}, "needs some error"),
    ],
)
def test_bad_input_is_named(options, named):
    with pytest.raises(ss.DataError, match=named):
        ss.fit(table(), "egss", **options)


# The REML maxima of a multi-start search of each dense likelihood.
@pytest.mark.parametrize(
    ("file", "reading", "options", "maximum"),
    [
        (
            "salmon_survival.csv",
            {"value": "logit_survival", "log": True},
            {"fixed": {"mu": 0}, "detection": "cui_z", "vary": {"detection": "walk"}},
            -40.63884,
        ),
        (
            "kvichak_sockeye.csv",
            {"value": "log_rs", "log": True},
            {"fixed": {"mu": 0}, "detection": "spawners_z"},
            -52.67981,
        ),
        (
            "isle_royale_moose.csv",
            {"value": "moose"},
            {"growth": "log_wolves_z", "vary": {"growth": "walk"}},
            10.06200,
        ),
    ],
    ids=["salmon", "kvichak", "moose"],
)
def test_drifting_coefficients_reach_the_known_maxima(field, file, reading, options, maximum):
    frame = pd.read_csv(field / file)
    data = ss.read(frame, time=frame.columns[0], **reading)
    assert ss.fit(data, "egss", **options).loglik == pytest.approx(maximum, abs=1e-3)


@pytest.mark.slow
def test_drifting_density_dependence_reaches_the_known_maximum(field):
    frame = pd.read_csv(field / "isle_royale_moose.csv")
    wolves = frame["log_wolves_z"].to_numpy()
    with pm.Model() as built:
        a, c0 = pm.Normal("a"), pm.Normal("c0")
        q, r = pm.Exponential("q", 10), pm.Exponential("r", 1)
        c = c0 + pm.math.sqrt(q) * pm.Normal("shocks", shape=wolves.size - 1).cumsum()
        pm.Normal("y", a + c * wolves[:-1], pm.math.sqrt(r), observed=wolves[1:])
    data = ss.Observations(range(wolves.size), np.exp(wolves))
    fit = ss.fit(data, built, "reml", latent=["shocks"], means=["a", "c0"])
    assert fit.loglik == pytest.approx(-55.47181, abs=1e-3)
    assert fit.params["q"] == pytest.approx(0.06793, rel=0.01)
