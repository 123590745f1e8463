"""Counts, amounts and heavy tails on the vector engine, against quadrature and glmmTMB."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import bayes_ss as ss
from bayes_ss.engines.choice import RECIPES, bind
from bayes_ss.spec.observation.naming import OBSERVATIONS
from tests.reference import dense_vector as dense

pytestmark = pytest.mark.xdist_group("vector")
TRAWL = Path(__file__).parents[1] / "cases_files" / "trawl.csv"
ERRORS = {
    "poisson": {},
    "negbin": {"dispersion": 0.1},
    "tweedie": {"phi": 0.8, "power": 1.4},
    "student": {"tau2": 0.02},
}
TRUTH = {"mu": 1.5, "theta": 0.3, "beta2": 0.1, "detection[wind]": -0.2}


def tweedie_density(y, mean, phi, power, most=400):
    """Sum the Poisson mixture of gammas term by term."""
    rate, pieces = mean ** (2 - power) / (phi * (2 - power)), np.arange(1, most)[:, None]
    sums = stats.gamma(
        pieces * (2 - power) / (power - 1), 0, phi * (power - 1) * mean ** (power - 1)
    )
    return (
        np.exp(-rate) if y == 0 else np.sum(stats.poisson.pmf(pieces, rate) * sums.pdf(y), axis=0)
    )


def density(observation, y, signal, p):
    mean = np.exp(signal)
    if observation == "student":
        return stats.t.pdf(np.log(y), 4, signal, p["tau2"] ** 0.5)
    if observation == "tweedie":
        return tweedie_density(y, mean, p["phi"], p["power"], 80)
    if observation == "poisson":
        return stats.poisson.pmf(y, mean)
    return stats.nbinom.pmf(y, 1 / p["dispersion"], 1 / (1 + p["dispersion"] * mean))


@settings(max_examples=30)
@given(st.floats(0.01, 30), st.floats(0.005, 3), st.floats(1.1, 1.9))
def test_tweedie_density_equals_its_definition(y, phi, power):
    law, values, mean = OBSERVATIONS["tweedie"], {"phi": phi, "power": power}, np.array([1.1 * y])
    found = law.expansion(values, y, np.log(mean))[0] + law.constant(values, np.array([y]))
    assert found == pytest.approx(np.log(tweedie_density(y, mean, phi, power, 8000)), abs=1e-8)


@pytest.mark.parametrize("observation", ERRORS)
def test_likelihood_and_states_equal_quadrature(observation):
    model, truth = ss.OUSS(observation=observation, detection="wind"), TRUTH | ERRORS[observation]
    frame = dense.table(np.random.default_rng(1), range(15))
    frame["abundance"] = ss.simulate(model, truth, dense.observations(frame, False), 1).abundance
    frame.loc[7, "abundance"] *= 8 if observation == "student" else 0
    data, x = dense.observations(frame, False), np.linspace(-2, 5, 500)
    c, variance = np.exp(-0.3), 0.1 / 0.6
    step = stats.norm.pdf(x[:, None], 1.5 + c * (x - 1.5), (variance * (1 - c * c)) ** 0.5) * (
        x[1] - x[0]
    )
    rows = zip(data.abundance, dense.offsets(truth, data), strict=True)
    seen = [density(observation, y, x + offset, truth) for y, offset in rows]
    forward, backward = (
        [stats.norm.pdf(x, 1.5, variance**0.5) * (x[1] - x[0]) * seen[0]],
        [1 + 0 * x],
    )
    for early, late in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(step @ forward[-1] * early)
        backward.insert(0, step.T @ (backward[0] * late))
    engine, logs = bind(model, data), np.log(np.sum(forward, axis=1))
    assert ss.loglik(model, data, truth) == pytest.approx(logs[-1], abs=0.03)
    draws = {name: np.full(50, value) for name, value in truth.items()}
    np.testing.assert_allclose(
        engine.likelihood.one_step_logliks(draws).mean(0), np.diff(logs, prepend=0), atol=0.03
    )
    for kind, weights, error in (
        ("smoothed", np.multiply(forward, backward), 0.03),
        ("filtered", forward, 0.06),
    ):
        weights = weights / np.sum(weights, axis=1, keepdims=True)
        expected = weights @ x, np.sqrt(weights @ x**2 - (weights @ x) ** 2)
        found = engine.marginal.states(truth, data.times, kind).moments()
        np.testing.assert_allclose(np.squeeze(found), expected, atol=error)


def test_counts_without_terms_equal_the_grid(redstart):
    model = ss.GSS(observation="poisson")
    exact = ss.fit(redstart, model)
    mode = RECIPES["vector counts"].make(model, redstart).likelihood.surface("ml").finite_modes()[0]
    assert mode.loglik == pytest.approx(exact.loglik, abs=0.05)
    assert all(abs(mode.values[n] - x) < 0.05 * exact.se[n] for n, x in exact.params.items())


def test_tweedie_matches_glmmtmb():
    """With process noise, glmmTMB's Laplace approximation lacks our correction."""
    fit = ss.fit(TRAWL, "egoe", observation="tweedie")
    assert fit.loglik == pytest.approx(-208.9109294, abs=1e-5)
    assert list(fit.params.values()) == pytest.approx(
        [1.830853, -0.0759028, 1.163192, 1.523841], rel=1e-3
    )
    assert [fit.se["x0"], fit.se["mu"]] == pytest.approx([0.154483, 0.0127021], rel=1e-2)
    fit = ss.fit(TRAWL, "trending-ouss", observation="tweedie")
    found = [fit.params[name] for name in ("mu", "trend", "theta", "phi", "power")]
    assert fit.loglik == pytest.approx(-202.6610992, abs=0.1)
    assert found == pytest.approx([1.727373, -0.0773195, 1.075212, 0.916694, 1.441283], rel=0.03)
    assert fit.derived["stationary_variance"] == pytest.approx(0.4552218**2, rel=0.03)


def test_student_differences_integrate_out_the_start():
    model, truth = (
        ss.EGSS(observation="student"),
        {"x0": 3, "mu": 0.1, "sigma2": 0.02, "tau2": 0.03},
    )
    data, starts = ss.simulate(model, truth, range(12), 1), np.linspace(0, 6, 601)
    logs = bind(model, data).likelihood.logliks(truth | {"x0": starts})
    expected = special.logsumexp(logs) + np.log(0.01)
    assert ss.loglik(model, data, truth, "differences") == pytest.approx(expected, abs=0.02)


def test_a_path_far_above_its_counts_has_no_absurd_likelihood(field):
    data = ss.read(field / "gpdd_sample.csv", where={"series_id": 6121})
    model = ss.EGSS(observation="negbin", season=2)
    values = {f"season[{name}]": 0.0 for name in ("cos1", "sin1", "cos2", "sin2")}
    values |= {"mu": 27.8, "sigma2": 1720, "dispersion": 77}
    heights = [ss.loglik(model, data, values | {"x0": x0}) for x0 in (58, 76, 90)]
    assert -1e4 < min(heights) <= max(heights) < -1500  # the maximum is near -1560


def test_a_profile_reaches_no_noise_from_a_fit_with_no_error():
    counts = np.exp(3.4 + np.random.default_rng(1).uniform(-0.4, 0.4, 10))
    data = ss.Observations(range(10), counts)
    fit = ss.fit(data, "ouss", observation="student")
    steady = ss.fit(data, "ouss", observation="student", fixed={"beta2": 0, "theta": 1})
    assert fit.params["tau2"] == 0
    (height,) = ss.profile(fit, "beta2", values=[0])["loglik"]
    assert height == pytest.approx(steady.loglik, abs=0.01)
