"""Forecasts and risks."""

import itertools
import json
import math
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import softmax

import bayes_ss as ss
from bayes_ss.engines.passage import brownian_passage
from bayes_ss.inference.result import engine_of
from bayes_ss.spec.registry import as_model
from bayes_ss.spec.series import scales_of
from tests.engines.test_grid import ERRORS, GROWTH, TRUTH
from tests.reference import dense

AT_100 = ss.Observations(range(5), [90, 120, 80, 110, 100])
PASSAGES = [(-0.05, 0.02, 30, 0.195814), (-0.02, 0.05, 50, 0.320898), (0.02, 0.05, 50, 0.050859)]


class Walked(ss.EGPN):
    """The same process under a transition of its own, which has to be simulated."""

    def _transition(self, values, gap, xp):
        return super()._transition(values, gap, xp)


@pytest.mark.parametrize(("mu", "sigma2", "horizon", "expected"), PASSAGES)
def test_first_passage_in_closed_form_and_by_simulation(mu, sigma2, horizon, expected):
    fit = ss.fit(AT_100, "egpn", fixed={"mu": mu, "sigma2": sigma2})
    result = ss.risk(fit, 10, horizon)
    assert [result.estimate, result.lower, result.upper] == pytest.approx([expected] * 3, abs=1e-6)
    assert result.curve["first"].sum() == pytest.approx(expected, abs=1e-6)
    walked = ss.risk(ss.fit(AT_100, Walked(fixed=fit.params)), 10, horizon, seed=1).curve
    assert walked["mean"].to_numpy() == pytest.approx(result.curve["mean"].to_numpy(), abs=0.003)


@given(distance=st.floats(0.01, 30), mu=st.floats(-2, -0.001), sigma2=st.floats(1e-4, 3))
def test_the_time_to_fall_is_inverse_gaussian(distance, mu, sigma2):
    times, shape = np.array([0.1, 3, 50, 2000]), distance**2 / sigma2
    expected = stats.invgauss.cdf(times, distance / -mu / shape, scale=shape)
    found = brownian_passage(*np.array([distance, mu, sigma2]), times)
    assert found == pytest.approx(expected, abs=1e-7)


def test_an_ou_process_reaches_its_mean_as_theory_says():
    fixed = {"mu": math.log(40), "theta": 0.4, "beta2": 0.1, "tau2": 0}
    curve = ss.risk(ss.fit(AT_100, "ouss", fixed=fixed), 40, 8, seed=1).curve
    clock = 0.1 * np.expm1(0.8 * np.arange(1, 9)) / 0.8
    expected = 2 * stats.norm.cdf(-math.log(2.5) / np.sqrt(clock))
    assert curve["estimate"].to_numpy() == pytest.approx(expected, abs=0.004)


def test_whole_steps_fall_as_a_multivariate_normal_does():
    fit = ss.fit(AT_100, "gss", fixed={"a": 1.8, "c": 0.5, "sigma2": 0.2, "tau2": 0})
    steps = np.arange(1, 5)
    loadings = np.tril(0.5 ** np.subtract.outer(steps, steps))
    height = 3.6 + 0.5**steps * (math.log(100) - 3.6) - math.log(25)
    stays = stats.multivariate_normal(cov=0.2 * loadings @ loadings.T).cdf(height)
    assert ss.risk(fit, 25, 4, seed=1).estimate == pytest.approx(1 - stays, abs=0.004)
    assert ss.risk(fit, 101, 4, seed=1).estimate == 1


def test_a_steady_loss_lands_in_its_red_list_bands():
    data = ss.Observations(range(20), 1000 * 0.954 ** np.arange(20))
    fit = ss.fit(data, "egpn", fixed={"mu": math.log(0.954), "sigma2": 1e-10})
    result = ss.risk(fit, 10, generation_length=5, seed=1)
    table = result.red_list
    assert list(table["decline"]) == pytest.approx([0.507] * 4, abs=5e-4)
    assert [table["vulnerable"]["A1"], *table["endangered"][1:]] == [1, 1, 1, 1]
    assert "not a listing" in " ".join(str(result).split())
    assert list(ss.risk(fit, 10, generation_length=1).red_list["window"]) == [10] * 4
    assert ss.risk(fit, 10, generation_length=9).red_list["extrapolated"]["A2"]


def test_an_egss_forecast_matches_quadrature_over_its_priors(redstart):
    scales, t, y = scales_of(redstart), np.r_[0:30, 34.5], redstart.log_abundance
    of_means = 25 * scales.spread**2 + np.outer(t, t) * (20 * scales.spread / scales.span) ** 2
    grid, rows = np.arange(0.005, 1.1, 0.01) ** 2, []
    for sigma2 in grid:
        states = of_means + sigma2 * np.minimum.outer(t, t)
        for tau2 in grid:
            seen = states[:30, :30] + tau2 * np.eye(30)
            gain = np.linalg.solve(seen, states[:30, 30])
            weight = dense.normal(y - y.mean(), seen) - (sigma2 + tau2) / scales.change
            weight += np.log(sigma2 * tau2) / 2  # the grid is even in their roots
            variance = states[30, 30] - gain @ states[:30, 30]
            rows.append([weight, y.mean() + gain @ (y - y.mean()), variance, variance + tau2])
    weight, mean, of_state, of_count = np.transpose(rows)
    last = ss.forecast(ss.fit(redstart, "egss"), 2000.5, level=0.9, seed=1).iloc[-1]
    below = [
        softmax(weight) @ stats.norm.cdf(np.log(limit), mean, variance**0.5)
        for limit, variance in zip(last[1:], [of_state] * 3 + [of_count] * 2, strict=True)
    ]
    assert last["time"] == 2000.5
    assert below == pytest.approx([0.5, 0.05, 0.95, 0.05, 0.95], abs=0.007)


@pytest.mark.xdist_group("sampling")
@pytest.mark.parametrize("model", ["gss", "ouss"])
@pytest.mark.slow
def test_weighing_the_likelihood_agrees_with_nuts(replicated, model):
    fits = [ss.fit(replicated, model), ss.fit(replicated, model, "bayes", draws=25_000, seed=1)]
    draws = fits[1].idata["posterior"]
    slow = draws["theta" if model == "ouss" else "c"].to_numpy().ravel()
    beyond = -np.expm1(-slow) if model == "ouss" else (1 - slow) / 2
    kept = np.random.default_rng(1).choice(slow.size, 40_000, p=softmax(-2 / 3 * np.log(beyond)))
    moved = {n: (("chain", "draw"), [draws[n].to_numpy().ravel()[kept]]) for n in fits[1].params}
    fits[1] = replace(fits[1], idata={"posterior": xr.Dataset(moved)})
    for fit in fits:  # with the usual number, a limit has a Monte Carlo error of about 4%
        engine = engine_of(fit)
        engine.marginal.costs = engine.costs._replace(most_draws=40_000)
    weighed, sampled = (ss.forecast(fit, steps=5, seed=1).to_numpy() for fit in fits)
    assert weighed == pytest.approx(sampled, rel=0.06)
    assert ss.risk(fits[0], 3, 10, seed=1).mean == pytest.approx(
        ss.risk(fits[1], 3, 10, seed=1).mean, abs=0.03
    )


@pytest.mark.parametrize(("name", "observation"), [*zip(GROWTH, itertools.cycle(ERRORS))])
@pytest.mark.slow
def test_a_nonlinear_forecast_settles_where_long_simulations_do(name, observation):
    params = {"x0": 2.0} | TRUTH[name] | ERRORS[observation]
    model = as_model(name, None, params, observation)
    long = ss.simulate(model, {}, range(20_000), seed=1).abundance
    fit = ss.fit(ss.Observations(range(12), long[:12]), model)
    last = ss.forecast(fit, steps=40, level=0.8, seed=1).iloc[-1]
    expected = np.quantile(long[50:], [0.1, 0.9])
    assert list(last[["count_lower", "count_upper"]]) == pytest.approx(expected, rel=0.05)
    assert last["count_lower"] < last["lower"] < last["median"] < last["upper"]


def test_large_counts_are_forecast_as_if_they_were_exact():
    data = ss.simulate("egss", {"x0": 9, "mu": -0.03, "sigma2": 0.02, "tau2": 1e-4}, range(15), 1)
    counts = ss.Observations(data.time, data.abundance.round())
    fits = ss.fit(counts, "egss", observation="poisson"), ss.fit(counts, "egpn")
    on_grid, exact = (ss.forecast(fit, steps=3, seed=1).to_numpy() for fit in fits)
    assert on_grid == pytest.approx(exact, rel=0.06)


@pytest.mark.slow
def test_the_commands(command, redstart, tmp_path):
    options = "example:redstart", "--seed", 1, "--plot", tmp_path / "a.png"
    record = json.loads(command("forecast", *options, "--until", 2000, "--json")[1])
    expected = ss.forecast(redstart, 2000, seed=1)
    assert record["forecast"] == expected.to_dict(orient="records")
    assert list(expected["time"]) == [1996, 1997, 1998, 1999, 2000]
    named = json.loads(command("forecast", *options, "--model", "egss", "--json")[1])
    assert named["forecast"] == ss.forecast(ss.fit(redstart, "egss"), seed=1).to_dict("records")
    asked = "--threshold", 2, "--horizon", 20, "--generation-length", 4
    record = json.loads(command("risk", *options, *asked, "--json")[1])
    assert 0 <= record["probability"]["lower"] < record["probability"]["estimate"] < 1
    assert record["red_list"]["A2"]["window"] == 12
    assert "next 20 years" in " ".join(command("risk", *options, *asked)[1].split())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: ss.forecast(fit, 1990), "after the last survey, 1995"),
        (lambda fit: ss.forecast(fit, 2000.5), "whole steps"),
        (lambda fit: ss.forecast(fit, 1e9), "Look less far"),
        (lambda fit: ss.risk(fit, 0), "threshold must be"),
        (lambda fit: ss.risk(fit, 1, generation_length=-1), "generation length"),
        (lambda fit: ss.states(fit.data), "Give a fit"),
        (lambda fit: ss.risk(fit, 1, observation="poisson"), "its own observation"),
    ],
)
def test_bad_questions_are_named(redstart, ask, message):
    with pytest.raises(ss.DataError, match=message):
        ask(ss.fit(redstart, "gss"))
