"""The guide's zero-inflated Poisson law, in a file outside the package."""

import pickle
import re
import runpy
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from scipy import integrate, stats

import bayes_ss as ss
from bayes_ss.spec import arrays
from bayes_ss.spec.observation.naming import OBSERVATIONS

GUIDE = Path(__file__).parents[2] / "docs/extending.md"
TRUTH = {"x0": 3.5, "mu": -0.04, "sigma2": 0.005, "p_zero": 0.25}


@pytest.fixture(scope="module")
def law(tmp_path_factory):
    (code,) = re.findall(
        r"```python\n([^`]*class ZeroInflatedPoisson[^`]*)\ncounts =", GUIDE.read_text()
    )
    (path := tmp_path_factory.mktemp("law") / "zip.py").write_text(code)
    return runpy.run_path(path)["ZeroInflatedPoisson"]


@pytest.fixture(scope="module")
def data(law):
    return ss.simulate(ss.EGSS(observation=law), TRUTH, range(1990, 2020), seed=2)


@pytest.fixture(scope="module")
def fit(law, data):
    return ss.fit(data, "egss", observation=law())


def test_its_likelihood_is_that_of_quadrature(law):
    values = TRUTH | {"x0": 1.0, "sigma2": 0.3}

    def chance(y, state):
        return 0.25 * (y == 0) + 0.75 * stats.poisson.pmf(y, np.exp(state))

    def density(third, second):
        steps = stats.norm.pdf([second - 1.0, third - second], -0.04, 0.3**0.5)
        return steps.prod() * chance(0, second) * chance(5, third)

    exact = np.log(chance(3, 1.0) * integrate.dblquad(density, -3, 5, -3, 5, epsabs=1e-6)[0])
    found = ss.loglik(ss.EGSS(observation=law), ss.Observations([0, 1, 2], [3, 0, 5]), values)
    assert found == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
def test_it_gets_fits_trends_and_forecasts(law, data, fit):
    assert fit.params["p_zero"] == pytest.approx(np.mean(data.abundance == 0), abs=0.02)
    assert fit.loglik > ss.fit(data, "egss", observation="negbin").loglik + 5
    assert "zip counts" in repr(fit)
    trend, ahead = ss.trend(data, observation=law), ss.forecast(fit, steps=3, seed=1)
    assert trend.lower < TRUTH["mu"] < trend.upper
    assert trend.realised.upper < 0
    assert (ahead["count_lower"] == 0).all() and (ahead["lower"] > 1).all()
    assert 0 < ss.risk(data, 3, 10, observation=law, seed=1).mean < 1


@pytest.mark.slow
def test_it_goes_with_its_fit_to_a_worker_and_is_asked_for_by_a_saved_one(law, fit, tmp_path):
    assert ss.states(pickle.loads(cloudpickle.dumps(fit))).equals(ss.states(fit))
    ss.save(fit, tmp_path / "a.nc")
    with pytest.raises(ss.DataError, match="observation zip, whose code"):
        ss.load(tmp_path / "a.nc")
    assert ss.load(tmp_path / "a.nc", ss.EGSS(observation=law)).params == fit.params


@pytest.mark.slow
@pytest.mark.xdist_group("sampling")
def test_it_is_sampled_alone_and_in_several_series(law, data, fit):
    sampled = ss.fit(data, fit.model, "bayes", draws=300, tune=300, chains=2, seed=1)
    assert sampled.params["p_zero"] == pytest.approx(fit.params["p_zero"], abs=0.05)
    both = ss.SeriesSet(
        np.repeat(["a", "b"], 30),
        np.tile(data.time, 2),
        np.r_[data.abundance, data.abundance[::-1]],
    )
    joint = ss.fit(both, "joint", observation=law, draws=200, tune=200, chains=2, seed=1)
    assert joint.params["p_zero"] == pytest.approx(fit.params["p_zero"], abs=0.06)
    assert (ss.forecast(joint, steps=1, seed=1)["count_lower"][:2] == 0).all()


@pytest.mark.parametrize("model", ["spatial", "index"])
def test_a_model_that_cannot_take_it_says_so(law, data, model):
    with pytest.raises(ss.DataError, match="zip"):
        ss.fit(data, model, observation=law)


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("lognormal", {"tau2": 0.25}, lambda y: stats.norm.logpdf(y, 1.5, 0.5)),
        ("student", {"tau2": 0.25}, lambda y: stats.t.logpdf(y, 4, 1.5, 0.5)),
        ("poisson", {}, lambda y: stats.poisson.logpmf(y, np.exp(1.5))),
        ("negbin", {"dispersion": 0.5}, lambda y: stats.nbinom.logpmf(y, 2, 2 / (2 + np.exp(1.5)))),
    ],
)
def test_the_built_in_laws_meet_the_same_contract(name, values, expected):
    law, y, log_mean = OBSERVATIONS[name], np.array([0.0, 1, 4, 9]), np.full(4, 1.5)
    assert law.log_density(values, y, log_mean, arrays) == pytest.approx(expected(y))
    numerical = ss.Observation.expansion(law, values, y, log_mean)
    assert np.array(numerical[1:]) == pytest.approx(
        np.array(law.expansion(values, y, log_mean)[1:]), rel=1e-5
    )
