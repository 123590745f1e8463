"""The likelihood of any PyMC model, beside built-in twins, quadrature and published maxima."""

import os
import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.inference.result import engine_of
from bayes_ss.spec.evaluation import complex_step
from tests.families import ROOT, series, several, sites
from tests.round_trip import assert_survives

pytestmark = pytest.mark.slow
MODELS = ROOT / "models"


def redstart():
    return ss.read("example:redstart")


TWINS = {
    "egss": (redstart, ss.EGSS()),
    "gss": (redstart, ss.GSS()),
    "gss_replicated": (series, ss.GSS()),
    "ouss": (redstart, ss.OUSS()),
    "ouss_nonstationary": (redstart, ss.OUSS(stationary=False)),
    "smooth_trend": (redstart, "smooth-trend"),
    "trending_ouss": (redstart, "trending-ouss"),
    "joint": (several, ss.Joint(noise="correlated")),
    "spatial": (sites, ss.Spatial()),
}


@pytest.mark.parametrize("name", TWINS)
def test_a_gaussian_twin_reaches_the_maximum_and_says_that_it_is_exact(name):
    make_data, model = TWINS[name]
    fit, exact = ss.fit(make_data(), MODELS / f"{name}.py", "ml"), ss.fit(make_data(), model, "ml")
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-3)
    assert fit.diagnostics["loglik_error"] == 0
    assert ss.compare([fit, exact])["delta"].max() < 2e-3


@pytest.mark.everywhere
def test_reml_and_its_profiles_are_those_of_the_built_in_model(tmp_path):
    fit, exact = ss.fit(redstart(), MODELS / "egss.py", "reml"), ss.fit(redstart(), "egss", "reml")
    assert fit.loglik == pytest.approx(exact.loglik, abs=1e-3)
    assert fit.params == pytest.approx(exact.params, rel=1e-3)
    # Those of the built-in model are from the expected information, and these from the observed.
    assert fit.se == pytest.approx({name: exact.se[name] for name in fit.se}, rel=0.03)
    profiles = [ss.profile(x, "sigma2", values=[0.01, 0.3])["drop"] for x in (fit, exact)]
    np.testing.assert_allclose(*profiles, atol=1e-3)
    assert assert_survives(fit, tmp_path).loglik == fit.loglik


def quadrature(first, step, log_density, y):
    """Filter on a fine grid. `first` has the weights of the grid at the first row."""
    weights, total = first, 0.0
    for row in y:
        weights = weights * np.exp(log_density(row))
        total += np.log(weights.sum())
        weights = step @ (weights / weights.sum())
    return total


def random_walk_by_quadrature(values, log_density, y):
    grid = values["x0"] + 0.01 * np.arange(-400, 300)
    step = 0.01 * stats.norm.pdf(grid[:, None], grid + values["mu"], np.sqrt(values["sigma2"]))
    return quadrature(1.0 * (grid == values["x0"]), step, partial(log_density, grid), y)


def test_heavy_tails_agree_with_quadrature():
    fit = ss.fit(data := redstart(), MODELS / "egss_student.py", "ml")

    def exact(values):
        def log_density(x, y):
            return stats.t.logpdf(y, 4, x, np.sqrt(values["tau2"]))

        return random_walk_by_quadrature(values, log_density, data.log_abundance)

    error = fit.diagnostics["loglik_error"]
    assert 0 < error < 0.01
    assert fit.loglik == pytest.approx(exact(fit.params), abs=3 * error)
    built_in = ss.fit(data, "egss", "ml", observation="student")
    assert fit.loglik == pytest.approx(exact(built_in.params), abs=3 * error)


def test_tweedie_amounts_agree_with_quadrature():
    fit = ss.fit(data := redstart(), MODELS / "egss_tweedie.py", "ml")

    def exact(values):
        phi, power, pieces = values["phi"], values["power"], np.arange(1, 100)[:, None]

        def log_density(x, y):
            number = stats.poisson.pmf(pieces, np.exp(x * (2 - power)) / (phi * (2 - power)))
            scale = phi * (power - 1) * np.exp(x * (power - 1))
            size = stats.gamma.pdf(y, pieces * (2 - power) / (power - 1), scale=scale)
            return np.log((number * size).sum(axis=0) + 1e-300)

        return random_walk_by_quadrature(values, log_density, data.abundance)

    built_in = ss.fit(data, "egss", "ml", observation="tweedie")
    for values in (fit.params, built_in.params):
        assert fit.loglik == pytest.approx(exact(values), abs=3 * fit.diagnostics["loglik_error"])


@pytest.mark.everywhere
def test_a_nonlinear_count_model_agrees_with_quadrature_and_tmb():
    fit = ss.fit(data := redstart(), MODELS / "ricker_counts.py", "ml")
    a, b, sigma, x0 = (fit.params[name] for name in ("a", "b", "sigma", "x0"))
    grid = np.arange(-2, 5, 0.01)
    step = 0.01 * stats.norm.pdf(grid[:, None], grid + a - b * np.exp(grid), sigma)
    first = 0.01 * stats.norm.pdf(grid, x0, sigma)
    exact = quadrature(first, step, lambda y: stats.poisson.logpmf(y, np.exp(grid)), data.abundance)
    assert fit.loglik == pytest.approx(exact, abs=0.005)
    surface = engine_of(fit).likelihood.surface("ml")
    assert surface._peaks()[0].loglik == pytest.approx(-79.7470, abs=1e-4)  # as TMB has it

    counted = ss.fit(data, "gss", "ml", observation="poisson")
    assert ss.compare([fit, counted])["k"].tolist() == [4, 3]
    with pytest.raises(ss.DataError, match="different data"):
        ss.compare([fit, ss.fit(data, "gss", "ml")])


@pytest.mark.everywhere
def test_a_finished_model_with_transformed_latent_variables():
    """Poisson counts whose rates are gamma are negative binomial."""
    data = redstart()
    with pm.Model() as built:
        mean, shape = pm.Exponential("mean", 0.1), pm.Exponential("shape", 0.1)
        rates = pm.Gamma("rates", shape, shape / mean, shape=len(data))
        pm.Poisson("counts", rates, observed=data.abundance)
    fit = ss.fit(data, built, "ml", latent=["rates"])
    mean, shape = fit.params["mean"], fit.params["shape"]
    exact = stats.nbinom.logpmf(data.abundance, shape, shape / (shape + mean)).sum()
    assert fit.loglik == pytest.approx(exact, abs=3 * fit.diagnostics["loglik_error"])
    assert mean == pytest.approx(data.abundance.mean(), rel=0.01)
    assert "corrected by importance sampling" in str(fit)
    with pytest.raises(ss.DataError, match="holds its data"):
        ss.fit(data, built, "clone", latent=["rates"])


def test_a_model_with_a_simplex_and_nothing_latent():
    counts = [10, 30, 60]
    with pm.Model() as built:
        pm.Multinomial("y", 100, pm.Dirichlet("p", np.ones(3)), observed=counts)
    fit = ss.fit(ss.Observations([1, 2, 3], counts), built, "ml", latent=[])
    assert list(fit.params.values()) == pytest.approx([0.1, 0.3, 0.6], abs=1e-4)
    assert fit.se["p[0]"] == pytest.approx(0.03, rel=0.01)
    assert ss.compare([fit], criterion="aic")["k"][0] == 2


@pytest.mark.everywhere
def test_a_scan_has_the_likelihood_of_the_same_model_without_one():
    def build(data, clones=1):
        with pm.Model(coords={"clone": range(clones), "time": data.times}) as model:
            c, sd = pm.Uniform("c", -1, 1), pm.HalfNormal("sd", 1)
            shocks = pm.Normal("shocks", dims=("clone", "time"))
            path = pytensor.scan(
                lambda shock, before, c: c * before + shock,
                sequences=sd * shocks[0],
                outputs_info=pt.zeros(()),
                non_sequences=c,
                return_updates=False,
            )
            X = pm.Deterministic("X", 2 + path[None], dims=("clone", "time"))
            pm.Normal("y", X, 0.4, observed=data.log_abundance[None])
        return model

    data = redstart()
    lags = np.arange(len(data))[:, None] - np.arange(len(data))

    def dense(c, sd):
        root = sd * np.tril(c ** abs(lags))
        covariance = root @ root.T + 0.16 * np.eye(len(data))
        return stats.multivariate_normal(cov=covariance).logpdf(data.log_abundance - 2)

    engine = bind(build, data)
    engine.prepare("ml")
    values = dict(zip(("c", "sd"), complex_step(np.array([0.7, 0.3])), strict=True))
    point = engine.likelihood._integral("ml").evaluate(values)
    assert point.loglik == pytest.approx(dense(0.7, 0.3))
    assert point.gradient[0] == pytest.approx((dense(0.70001, 0.3) - dense(0.69999, 0.3)) / 2e-5)


def test_a_poor_approximation_is_flagged_and_points_to_cloning():
    seen = np.random.default_rng(1).random(100) < 0.15
    with pm.Model() as built:
        effects = pm.Normal("effects", pm.Normal("level", 0, 3), 12, shape=seen.size)
        pm.Bernoulli("y", logit_p=effects, observed=seen)
    fit = ss.fit(ss.Observations(range(seen.size), seen + 1), built, "ml", latent=["effects"])
    assert "approximate_likelihood" in fit.flags
    assert "cloning" in str(fit)


@pytest.mark.parametrize(
    ("make_data", "model"),
    [(several, partial(ss.Joint, drift="equal")), (sites, ss.Spatial)],
    ids=["joint", "spatial"],
)
def test_large_counts_in_several_series_have_the_likelihood_of_their_logs(make_data, model):
    """A count n is a log abundance with almost no error, and has 1 / n of its density."""
    table = (
        make_data()
        .to_frame()
        .drop_duplicates(["time", "site" if model is ss.Spatial else "series"])
    )
    table["abundance"] *= 1e6
    data = ss.read(table, **{x: x for x in ("series", "site") if x in table})
    values = {"mu": 0.01, "sigma2": 0.1}
    of_logs = model(fixed={"tau2": 1e-12})
    if model is ss.Spatial:
        values |= {"mu": 17, "r": 0, "gamma": 0.4, "rho": 0.5}
        values |= {"sigma2_level": 0.2, "sigma2_trend": 0.001}
    else:  # an exact first count would pin x0
        model = partial(model, start="before")
        of_logs = model(fixed={"tau2": 1e-12})
        values |= {"x0[north]": 17, "x0[south]": 18}
    expected = ss.loglik(of_logs, data, values) - data.log_abundance.sum()
    assert ss.loglik(model(observation="poisson"), data, values) == pytest.approx(
        expected, abs=0.01
    )


# The maxima that a multi-start search of the dense likelihood found. MARSS reaches the first two.
FACTORS = [
    ("lake_washington_phyto.csv", {"trends": 2}, -786.6022),
    ("lake_washington_phyto.csv", {"trends": 3}, -777.0642),
    ("harbor_seal_dfa.csv", {"errors": "equal"}, -147.5058),
    ("lake_washington_phyto.csv", {"errors": "unconstrained", "covariates": ["temp"]}, -725.7960),
]


@pytest.mark.skipif("BAYES_SS_FIELD_DATA" not in os.environ, reason="needs the field data")
@pytest.mark.parametrize(("file", "settings", "maximum"), FACTORS)
def test_dynamic_factors_reach_the_known_maxima(file, settings, maximum):
    path = Path(os.environ["BAYES_SS_FIELD_DATA"]) / file
    data = ss.read(path, time="step", value="z", log=True, series="series")
    factors = runpy.run_path(str(MODELS / "dynamic_factors.py"))
    fit = ss.fit(data, partial(factors["build"], **settings), "ml")
    assert fit.loglik > maximum - 0.01

    # The trends times the loadings are the states.
    trends = ss.states(fit, of="x", variances="known").pivot(index="of", columns="time")["mean"]
    states = ss.states(fit, variances="known")
    first = states[states.iloc[:, 0] == data.series[0]].set_index("time")["log_mean"]
    expected = (factors["loadings"](fit) @ trends).iloc[0]
    np.testing.assert_allclose(first, expected[first.index], atol=1e-3)
