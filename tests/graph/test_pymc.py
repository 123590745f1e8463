import inspect
import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from pytensor.gradient import verify_grad
from scipy.stats import multivariate_normal, norm

import bayes_ss as ss
from bayes_ss.graph.ops.recurrence import accumulate
from bayes_ss.graph.ops.scalar_kalman import kalman_loglik
from tests.cases import MODELS
from tests.reference import dense

INTERPRETED = {"mode": "FAST_COMPILE"}
VALUES = {"x0": 2.5, "mu": 0.3, "a": 0.9, "c": -0.4, "theta": 0.5}
VALUES |= {"sigma2": 0.2, "beta2": 0.3, "tau2": 0.15, "omega2": 0.1}
SINGLE = ss.Observations([0, 1, 2, 5, 6, 8, 9, 10], [18, 10, 9, 14, 17, 14, 5, 10])
REPLICATED = ss.Observations([0, 0, 1, 2, 2, 2, 5, 6, 8, 8], [18, 10, 9, 14, 17, 14, 5, 10, 7, 9])


def log_density(pymc_model, values):
    """Evaluate everything but the priors of the parameters, at natural values."""
    total = sum(potential.sum() for potential in pymc_model.potentials)
    for variable in pymc_model.basic_RVs:
        if variable in pymc_model.observed_RVs:
            total += pm.logp(variable, pymc_model.rvs_to_values[variable]).sum()
        elif variable.ndim:
            total += pm.logp(variable, values[variable.name]).sum()
    point = {variable: values[variable.name] for variable in pymc_model.free_RVs}
    return float(total.eval(point, **INTERPRETED, on_unused_input="ignore"))


def case(model):
    data = REPLICATED if "tau2" in model.free else SINGLE
    return data, {name: VALUES[name] for name in model.free}


def joint(model, data, params, path):
    """The dense density of one path and of the counts given it."""
    t, y, p = dense.rows(model, data, params)
    times = data.times - data.times[0]
    mean, covariance = dense.state_moments(model.name, model.stationary, p, times)
    first = 0 if model.stationary else 1
    of_path = multivariate_normal.logpdf(path[first:], mean[first:], covariance[first:, first:])
    return of_path + norm.logpdf(y, path[np.searchsorted(times, t)], np.sqrt(p["tau2"])).sum()


@pytest.mark.parametrize(
    ("slope", "steps"),
    [
        (-0.6, [1, 1, 3, 2, 1]),
        (0.7, [1, 1, 2.5, 1.1, 9]),
        (1.0, [1, 1, 2.5, 1, 4]),
        (0.0, [1, 1, 2, 3, 1]),
    ],
)
@pytest.mark.parametrize("count", [[1, 1, 1, 1, 1], [2, 0, 3, 1, 2], [0, 1, 1, 0, 1]])
def test_gradient_of_the_op(count, slope, steps):
    rng = np.random.default_rng(1)
    y = rng.normal(size=sum(count))
    law = [np.array(each) for each in (0.4, 0.8, slope, 0.2, 0.5, 0.3, 0.1)]
    data = y, np.array(count), np.array(steps, dtype=float)
    verify_grad(lambda *x: kalman_loglik(*data, *x), law, rng=rng, **INTERPRETED)


@pytest.mark.parametrize("model", [ss.EGPN(), ss.GSS(fixed={"c": 0.5})], ids=repr)
@pytest.mark.slow
def test_numba_agrees_with_the_interpreter(model):
    built = ss.to_pymc(model, SINGLE, "marginal")
    compiled, plain = (
        built.compile_fn([built.logp(), built.dlogp()], mode=mode)
        for mode in ("NUMBA", "FAST_COMPILE")
    )
    point = built.initial_point()
    assert np.hstack(compiled(point)) == pytest.approx(np.hstack(plain(point)), rel=1e-12)


def test_gradient_of_the_recurrence():
    rng = np.random.default_rng(1)
    verify_grad(accumulate, [rng.normal(size=5), rng.normal(size=(2, 5))], rng=rng, **INTERPRETED)


@pytest.mark.parametrize("model", [*MODELS, ss.OUSS(shared_error=True)], ids=repr)
def test_marginal_equals_the_dense_normal(model):
    data, params = case(model)
    marginal = ss.to_pymc(model, data, "marginal", priors="flat", clones=3)
    assert log_density(marginal, params) == pytest.approx(3 * dense.loglik(model, data, params))


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_latent_form_integrates_to_the_marginal(model):
    data, params = case(model)
    latent = ss.to_pymc(model, data, "latent", priors="flat")
    assert latent.named_vars_to_dims["X"] == ("time",)
    if latent["X"] not in latent.free_RVs:
        assert log_density(latent, params) == pytest.approx(dense.loglik(model, data, params))
        return
    path = np.random.default_rng(1).normal(2, 0.5, data.times.size)
    if not model.stationary:
        path[0] = (params | model.fixed)["x0"]
    assert log_density(latent, params | {"X": path}) == pytest.approx(
        joint(model, data, params, path)
    )


@pytest.mark.parametrize(
    ("file", "model", "data"),
    [
        ("egss", ss.EGSS(), REPLICATED),
        ("gss", ss.GSS(), ss.example("redstart")),
        ("gss_replicated", ss.GSS(), REPLICATED),
        ("ouss", ss.OUSS(), REPLICATED),
        ("ouss_nonstationary", ss.OUSS(stationary=False), REPLICATED),
    ],
)
def test_model_file_restates_the_built_in_model(file, model, data):
    build = runpy.run_path(Path(__file__).parents[2] / "models" / f"{file}.py")["build"]
    params = {name: VALUES[name] for name in model.free}
    paths = np.random.default_rng(1).normal(2, 0.5, (2, data.times.size))
    if not model.stationary:
        paths[:, 0] = params["x0"]
    values, jacobian = params | {"X": paths, "X_later": paths[:, 1:]}, 0.0
    if file == "egss":
        gaps = np.diff(data.times)
        sd = np.sqrt(params["sigma2"] * gaps)
        values["shocks"], jacobian = (
            (np.diff(paths) - params["mu"] * gaps) / sd,
            2 * np.log(sd).sum(),
        )
    written = build(data, clones=2)
    library = log_density(ss.to_pymc(model, data, priors="flat", clones=2), values)
    assert log_density(written, values) - jacobian == pytest.approx(library)
    assert written.named_vars_to_dims["X"] == ("clone", "time")


def find_map(pymc_model, start):
    start = {
        name: value for name, value in start.items() if pymc_model[name] in pymc_model.free_RVs
    }
    options = {"start": start}
    if "initvals" in inspect.signature(pm.find_MAP).parameters:
        options = {"initvals": start, "jitter": False, "return_inferencedata": False}
    return pm.find_MAP(**options, model=pymc_model, progressbar=False, tol=1e-13)


@pytest.mark.parametrize(
    ("model", "form", "method"),
    [
        (ss.GSS(), "marginal", "ml"),
        (ss.OUSS(False), "marginal", "ml"),
        (ss.GSS(), "restricted", "reml"),
        pytest.param(ss.EGSS(), "restricted", "reml", marks=pytest.mark.slow),
        pytest.param(ss.OUSS(False), "restricted", "reml", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_find_map_with_flat_priors_gives_ml_and_reml(replicated, model, form, method):
    fit = ss.fit(replicated, model, method)
    pymc_model = ss.to_pymc(model, replicated, form, priors="flat")
    start = {name: (VALUES | {"c": 0.3, "mu": 1.0})[name] for name in model.free}
    found = find_map(pymc_model, start)
    assert {name: float(found[name]) for name in fit.params} == pytest.approx(fit.params, rel=1e-3)
    assert log_density(pymc_model, fit.params) == pytest.approx(fit.loglik)


@pytest.mark.parametrize("form", ["latent", "marginal"])
@pytest.mark.parametrize(
    "model", [ss.GSS(), ss.OUSS(stationary=False, shared_error=True)], ids=repr
)
@pytest.mark.slow
def test_prior_predictive_has_the_dense_moments(model, form):
    params = {name: VALUES[name] for name in model.free}
    priors = {name: pm.Uniform.dist(value - 1e-9, value + 1e-9) for name, value in params.items()}
    with ss.to_pymc(model, REPLICATED, form, priors=priors):
        drawn = pm.sample_prior_predictive(1500, random_seed=1)["prior_predictive"]["y"][0]
    _, mean, covariance = dense.moments(model, REPLICATED, params)
    assert drawn.mean("draw").to_numpy() == pytest.approx(mean, abs=0.07)
    assert np.cov(drawn.to_numpy().T) == pytest.approx(covariance, abs=0.06)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"tau": pm.Exponential.dist(1)}, "Choose from: a, c"),
        ({"tau2": 1.0}, r"\.dist\(\)"),
        ("vague", "flat"),
    ],
)
def test_bad_priors_are_named(priors, message):
    with pytest.raises(ss.DataError, match=message):
        ss.to_pymc("gss", SINGLE, priors=priors)
