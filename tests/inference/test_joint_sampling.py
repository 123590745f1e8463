"""The PyMC forms of several series, and the samplers that run on them."""

import runpy

import numpy as np
import pymc as pm
import pytensor
import pytest

import bayes_ss as ss
from bayes_ss.graph.compat import interpreted
from bayes_ss.inference.ensemble import plausible
from bayes_ss.spec.evaluation import with_derived
from tests.engines.test_joint import STRUCTURES, drawn
from tests.graph.test_vector_pymc import MODELS, function_of, path_moments
from tests.reference import dense_joint as dense
from tests.round_trip import assert_survives

pytestmark = pytest.mark.xdist_group("joint")


@pytest.mark.parametrize("model", STRUCTURES[2:7:2] + STRUCTURES[3:4], ids=repr)
def test_both_forms_equal_the_dense_twin(model):
    engine, values = drawn(model, 3)
    data, named = engine.data, with_derived(engine.model, values)
    marginal = ss.to_pymc(model, data, "marginal")
    logp = function_of(marginal, pm.logp(marginal["y"], data.log_abundance), values)
    assert logp(*values.values()) == pytest.approx(dense.loglik(model, named, data), abs=1e-7)
    latent = ss.to_pymc(model, data)
    if "drift_shocks" not in latent.named_vars:
        mean, covariance, _ = dense.state_moments(model, named, data, 14)
        found = path_moments(latent, values, ["shocks"])
        np.testing.assert_allclose(found[0], mean.ravel(), atol=1e-8)
        np.testing.assert_allclose(found[1], covariance.reshape(mean.size, -1), atol=1e-8)


@pytest.mark.parametrize("model", STRUCTURES[3:7], ids=repr)
@pytest.mark.slow
@pytest.mark.everywhere
def test_the_compiled_density_is_that_of_pymc(model):
    from bayes_ss.engines.vector.targets import collapsed_model

    engine, values = drawn(model, 4)
    target, built = (
        engine.target("marginal", None),
        collapsed_model(engine.binding, {}, engine.binding.means),
    )
    sampler = target.sampler(1)
    logp, start = interpreted(built, [built.logp()]), target.start_near(values)
    # PyMC moves in the log of a variance and in a logit, which are twice our coordinates.
    twice = [1 + bool(built.rvs_to_transforms[x]) for x in built.free_RVs]
    gaps, rng = [], np.random.default_rng(1)
    for position in start + rng.normal(0, 0.03, (3, start.size)):
        units = [
            1 / engine.binding.priors[n].arguments.get("sigma", 1) for n in engine.binding.shapes
        ]
        shifts = [
            -np.log(engine.binding.priors[n].arguments.get("lam", 1)) for n in engine.binding.shapes
        ]
        point = dict(
            zip((x.name for x in built.value_vars), position * twice / units + shifts, strict=True)
        )
        ours, gradient = sampler.density(position)
        gaps.append(ours - logp(point)[0])
        move = 1e-6 * rng.normal(size=start.size)
        rise = sampler.density(position + move)[0] - sampler.density(position - move)[0]
        assert 2 * gradient @ move == pytest.approx(rise, rel=1e-4)
    assert np.ptp(gaps) < 1e-7


@pytest.mark.parametrize("model", [STRUCTURES[0], STRUCTURES[4], STRUCTURES[5]], ids=repr)
def test_the_guided_form_integrates_to_the_marginal(model):
    """Its density is quadratic in the shocks, so Laplace's method is exact."""
    engine, values = drawn(model, 5)
    built = engine.pymc_model("latent", None, 1, guided=True)
    shocks = built["shocks"]
    density = pm.logp(built["y"], engine.binding.y).sum() + built["guide"] - 0.5 * (shocks**2).sum()
    both = function_of(built, [density, pytensor.grad(density, shocks)], [*values, "shocks"])
    moves = np.r_[np.zeros((1, 42)), np.eye(42)].reshape(-1, 1, 14, 3)
    heights, slopes = zip(*(both(*values.values(), x) for x in moves), strict=True)
    slope, *moved = np.reshape(slopes, (43, 42))
    top = heights[0] + 0.5 * slope @ np.linalg.solve(slope - moved, slope)
    integral = top - 0.5 * np.linalg.slogdet(slope - moved)[1]
    assert integral == pytest.approx(ss.loglik(model, engine.data, values), abs=1e-6)


def test_the_model_file_equals_the_dense_twin():
    model = ss.Joint(noise="correlated")
    engine, values = drawn(model, 6)
    values["rho"], names, code = 0.4, engine.data.series, runpy.run_path(MODELS / "joint.py")
    truth = {n: values[n] for n in ("sigma2", "rho")}
    truth |= {n: np.array([values[f"{n}[{x}]"] for x in names]) for n in ("x0", "mu")}
    mean, covariance, _ = dense.state_moments(model, values, engine.data, 14)
    found = path_moments(code["build"](engine.data), truth, ["shocks"])
    np.testing.assert_allclose(found[0], mean.T.ravel(), atol=1e-8)
    np.testing.assert_allclose(
        found[1], covariance.transpose(1, 0, 3, 2).reshape(42, -1), atol=1e-8
    )


@pytest.mark.slow
def test_nuts_agrees_with_weighing_and_cloning_with_ml(tmp_path):
    data = ss.read("example:indices", series="survey", se_log="se_log")
    data, model = ss.SeriesSet(*data.to_frame().to_numpy().T[:3]), ss.Joint("one", start="before")
    sampled, weighed = ss.fit(data, model, "bayes", seed=1), plausible(ss.fit(data, model)).draws
    assert sampled.flags == []
    for name in sampled.model.free:
        assert sampled.params[name] == pytest.approx(
            np.median(weighed[name]), abs=0.2 * sampled.se[name]
        )
    assert ss.trend(assert_survives(sampled, tmp_path)).change == ss.trend(sampled).change
    assert np.isfinite(ss.compare([sampled], seed=1)["elpd"][0])
    diagnosis = ss.diagnose(data, model, seed=1)
    assert diagnosis.clone.cloning.cross_check["agree"].all()
    assert diagnosis.verdicts["scale[acoustic]"] == "estimable"
    exact, mode = (ss.fit(data, model, *x) for x in (["ml"], ["map"]))
    assert exact.loglik - 0.5 < mode.loglik < exact.loglik
    assert ss.fit(data, model, "map", priors="flat").loglik == pytest.approx(exact.loglik, abs=1e-3)
    assert ss.bootstrap(exact, 20, seed=1).failed == 0


def test_diagnose_names_indices_that_never_overlap():
    table = ss.read("example:indices", series="survey").to_frame()
    apart = table.query("(series == 'trawl' and time < 2004) or series == 'acoustic'")
    found = ss.diagnose(ss.read(apart, series="series"), ss.Joint("one", start="before"), seed=1)
    assert found.verdicts["scale[acoustic]"] == "not_estimable"
    assert "acoustic never overlaps with trawl" in found.advice[0]


@pytest.mark.slow
def test_counts_with_zeros_are_fitted_on_the_latent_form(tmp_path):
    model = ss.Joint(drift="pooled", noise="correlated", observation="negbin")
    truth = {"x0[s0]": 5, "x0[s1]": 1, "x0[s2]": 2, "mu": -0.1, "sigma2": 0.03, "rho": 0.5}
    truth |= {"sigma2_trend": 0.002, "dispersion": 0.05}
    data = ss.simulate(model, truth, dense.pattern(np.random.default_rng(1), years=20), 1)
    fit = ss.fit(data, model, draws=1200, tune=600, seed=1)
    table = ss.intervals(fit, level=0.99)
    assert (fit.method, (data.abundance == 0).sum() > 3) == ("bayes", True)
    assert fit.diagnostics["rhat_max"] < 1.03, fit.diagnostics
    assert [
        name for name, x in truth.items() if not table["lower"][name] < x < table["upper"][name]
    ] == []
    assert ss.trend(assert_survives(fit, tmp_path)).change.upper < 0
    assert 0 < ss.risk(fit, horizon=10, generation_length=3, seed=1).mean < 1
    assert 0.6 < ss.residuals(fit)["residual"].std() < 1.4
