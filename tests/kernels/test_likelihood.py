import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from tests.cases import cases
from tests.reference import dense

EXACT = {"abs": 1e-8, "rel": 1e-11}


@settings(max_examples=400)
@given(cases())
def test_filter_equals_the_dense_normal(case):
    model, params, data = case
    assert ss.loglik(model, data, params) == pytest.approx(
        dense.loglik(model, data, params), **EXACT
    )


@settings(max_examples=400)
@given(cases())
def test_search_surface_equals_the_dense_normal(case):
    model, params, data = case
    value = bind(model, data).likelihood.surface("ml").profile(params).loglik
    assert value == pytest.approx(dense.loglik(model, data, params), **EXACT)


@settings(max_examples=400)
@given(cases())
def test_reml_equals_the_density_of_contrasts(case):
    model, params, data = case
    expected = dense.loglik(model, data, params, "reml")
    assert ss.loglik(model, data, params, "reml") == pytest.approx(expected, **EXACT)


@given(cases([ss.EGOE(), ss.EGPN(), ss.EGSS(), ss.GSS(), ss.OUSS(), ss.OUSS(stationary=False)]))
def test_differences_equal_their_dense_density(case):
    model, params, data = case
    expected = dense.loglik(model, data, params, "differences")
    assert ss.loglik(model, data, params, "differences") == pytest.approx(expected, **EXACT)


@given(cases([ss.GSS(), ss.OUSS()]))
def test_reml2010_equals_the_density_of_the_papers_contrasts(case):
    model, params, data = case
    expected = dense.loglik(model, data, params, "reml2010")
    assert ss.loglik(model, data, params, "reml2010") == pytest.approx(expected, **EXACT)


def test_reml_has_a_limit_without_density_dependence(redstart):
    at_edge = ss.loglik("ouss", redstart, {"mu": 2, "theta": 0, "beta2": 0.1, "tau2": 0.2}, "reml")
    walk = {"x0": 2, "mu": 0, "sigma2": 0.1, "tau2": 0.2}
    assert at_edge == pytest.approx(
        dense.loglik(ss.EGSS(fixed={"mu": 0}), redstart, walk, "differences"), **EXACT
    )


def test_impossible_data_have_zero_likelihood(replicated):
    params = {"mu": 2, "theta": 1, "beta2": 0.1, "tau2": 0}
    assert ss.loglik("ouss", replicated, params) == -np.inf


def test_memory_grows_in_proportion_to_n():
    params = {"mu": 2, "theta": 0.3, "beta2": 0.1, "tau2": 0.2}
    peaks = {}
    for n in (10, 100_000, 1_000_000):
        data = ss.simulate("ouss", params, np.arange(n), seed=1)
        tracemalloc.start()
        value = ss.loglik("ouss", data, params)
        peaks[n] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peaks[1_000_000] < 11 * peaks[100_000]
    # Per point, the log-likelihood tends to minus the entropy of the steady-state innovation.
    slope, noise, variance = np.exp(-0.3), 0.1 / 0.6 * -np.expm1(-0.6), 1.0
    for _ in range(100):
        variance = slope**2 * variance * 0.2 / (variance + 0.2) + noise
    assert value / n == pytest.approx(-0.5 * np.log(2 * np.pi * np.e * (variance + 0.2)), abs=3e-3)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"a": 1, "c": 0.5, "sigma2": 0.1}, "needs a value for tau2"),
        ({"a": 1, "c": 1.5, "sigma2": 0.1, "tau2": 1}, "c must be a number from -1 to 1"),
        ({"a": 1, "c": 1, "sigma2": 0.1, "tau2": 1}, "use egss"),
        ({"a": 1, "c": 0.5, "sigma2": -1, "tau2": 1}, "sigma2 must be"),
        ({"b": 1}, "Unknown parameter of gss 'b'"),
    ],
)
def test_bad_parameters_are_named(redstart, params, message):
    with pytest.raises(ss.DataError, match=message):
        ss.loglik("gss", redstart, params)
