import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.graph.compat import interpreted
from bayes_ss.spec.sites.model import for_each_stratum
from tests.engines.test_spatial import FULL, SMALL, START, STRATA, small
from tests.graph.test_pymc import INTERPRETED, log_density
from tests.reference import dense_sites as twin
from tests.round_trip import assert_survives

CASES = [
    (ss.Spatial(), None, FULL | {"omega": 0.5}),
    (ss.Spatial(False), "stratum", FULL | {"omega": 0.5} | STRATA | START),
]


def moments_of_states(built, params):
    """X is linear in standard normal shocks, so each shock in turn gives a column of a root."""
    shocks = [variable for variable in built.free_RVs if variable.ndim]
    shapes = [[len(built.coords[d]) for d in built.named_vars_to_dims[v.name]] for v in shocks]
    sizes = [np.prod(shape) for shape in shapes]
    given = {v: pt.constant(params[v.name], dtype="float64") for v in built.free_RVs if not v.ndim}
    holders = {variable: variable.type() for variable in shocks}
    states = graph_replace(built["X"], given | holders, strict=False)
    columns = []
    for unit in np.eye(sum(sizes) + 1, sum(sizes), -1):
        parts = map(np.reshape, np.split(unit, np.cumsum(sizes)[:-1]), shapes)
        columns.append(states.eval(dict(zip(holders.values(), parts, strict=True)), **INTERPRETED))
    mean, *moved = np.swapaxes(columns, -1, -2).reshape(len(columns), -1)
    return mean, (moved - mean).T @ (moved - mean)


@pytest.mark.parametrize(("model", "stratum", "params"), CASES)
def test_both_forms_are_the_twins_law(model, stratum, params):
    model = bind(model, data := small(stratum=stratum)).model
    params = for_each_stratum(model, params)
    marginal = ss.to_pymc(model, data, "marginal", priors="flat", clones=3)
    assert log_density(marginal, params) == pytest.approx(3 * twin.loglik(data, params))
    mean, covariance = moments_of_states(ss.to_pymc(model, data, priors="flat"), params)
    expected = twin.joint(data, params)
    assert mean == pytest.approx(expected[0][:48])
    assert covariance == pytest.approx(expected[1][:48, :48])


def test_the_model_file_is_the_twins_law():
    build = runpy.run_path(Path(__file__).parents[2] / "models" / "spatial.py")["build"]
    data = ss.read(SMALL)
    mean, covariance = moments_of_states(build(data), FULL)
    assert mean == pytest.approx(twin.joint(data, FULL)[0][:48])
    assert covariance == pytest.approx(twin.joint(data, FULL)[1][:48, :48])


@pytest.mark.parametrize(("model", "stratum", "params"), CASES)
@pytest.mark.slow
@pytest.mark.everywhere
def test_the_samplers_latent_form_integrates_to_the_marginal(model, stratum, params):
    """Its log-density is quadratic in the shocks, so the integral follows from its gradient."""
    model = bind(model, data := small(stratum=stratum)).model
    params = for_each_stratum(model, params)
    built = bind(ss.Spatial(model.stationary, params), data).pymc_model(
        "latent", {}, 1, guided=True
    )
    evaluate, start = interpreted(built, [built.logp(), built.dlogp()]), built.initial_point()
    ends = np.cumsum([each.size for each in start.values()])

    def at(position):
        parts = zip(start.items(), np.split(position, ends[:-1]), strict=True)
        return evaluate({name: part.reshape(each.shape) for (name, each), part in parts})

    height, slope = at(np.zeros(ends[-1]))
    curvature = np.array([slope - at(unit)[1] for unit in np.eye(ends[-1])])
    integral = height + slope @ np.linalg.solve(curvature, slope) / 2
    integral += (start["shocks"].size * np.log(2 * np.pi) - np.linalg.slogdet(curvature)[1]) / 2
    assert integral == pytest.approx(twin.loglik(data, params))


@pytest.mark.parametrize("form", ["latent", "marginal"])
def test_the_prior_predictive_has_the_twins_moments(form):
    data, fixed = ss.read(SMALL), {name: x for name, x in FULL.items() if name != "mu"}
    priors = {"mu": pm.Normal.dist(3, 1e-9)}
    drawn = pm.draw(
        ss.to_pymc(ss.Spatial(fixed=fixed), data, form, priors=priors)["y"], 600, 1, **INTERPRETED
    )
    mean, covariance = twin.moments(data, FULL)
    assert drawn.mean(axis=0) == pytest.approx(mean, abs=0.15)
    assert np.cov(drawn.T) == pytest.approx(covariance, abs=0.2)


@pytest.fixture(scope="module")
def survey():
    return ss.simulate("spatial", FULL, range(10), 3, sites=twin.random_sites(12, 1))


@pytest.mark.slow
def test_cloning_sites_agrees_with_ml_and_is_diagnosed(survey, tmp_path):
    fixed = {name: FULL[name] for name in ("gamma", "tau2", "sigma2_trend", "sigma2_level")}
    exact = ss.fit(survey, "spatial", "ml", fixed=fixed)
    result = ss.diagnose(exact, seed=1)
    assert result.clone.params == pytest.approx(exact.params, rel=0.03)
    assert result.clone.cloning.cross_check["agree"].all()
    assert result.verdicts["sigma2"] == "estimable"
    assert_survives(result.clone, tmp_path)
    ss.plot.diagnosis(result).canvas.draw()


def test_bayesian_site_trends_are_the_kriged_ones(survey, tmp_path):
    fixed = {name: x for name, x in FULL.items() if name not in ("mu", "r")}
    fit, exact = (ss.fit(survey, "spatial", each, fixed=fixed, seed=1) for each in ("bayes", "ml"))
    assert fit.flags == []
    for column in ("estimate", "se"):
        expected = ss.site_trends(exact)[column].to_numpy()
        assert ss.site_trends(fit)[column].to_numpy() == pytest.approx(expected, abs=0.005)
    assert ss.states(assert_survives(fit, tmp_path))["log_mean"].to_numpy() == pytest.approx(
        ss.states(exact)["log_mean"].to_numpy(), abs=0.03
    )
