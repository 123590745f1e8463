"""The PyMC forms of the vector engine, and the model files that write its models out."""

import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import clone_replace

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.graph.compat import interpreted
from bayes_ss.graph.ops.recurrence import VectorRecurrence
from bayes_ss.inference.ensemble import plausible
from bayes_ss.spec.registry import as_model
from tests.engines.test_families import ANALYSES, QUICK
from tests.engines.test_vector import PROCESSES, with_every_term
from tests.engines.test_vector_observations import ERRORS, TRUTH, density
from tests.reference import dense_vector as dense
from tests.round_trip import assert_survives

pytestmark = pytest.mark.xdist_group("vector")
MODELS = Path(__file__).parents[2] / "models"
UNCOMPILED = pytensor.compile.mode.Mode("py", None)


def function_of(built, output, names):
    """Return a variable as a function of others, without compiling."""
    inputs = {built[name]: built[name].type() for name in names}
    output = clone_replace(output, inputs)
    return pytensor.function(list(inputs.values()), output, UNCOMPILED, on_unused_input="ignore")


def path_moments(built, truth, shocks):
    """X is linear in the standard shocks, so its moments follow from moving each in turn."""
    names = [name for name in truth if name in built.named_vars]
    path = function_of(built, built["X"], [*names, *shocks])
    shape = built[shocks[0]].shape.eval(mode=UNCOMPILED)
    size = len(shocks) * np.prod(shape)
    moves = np.r_[np.zeros((1, size)), np.eye(size)].reshape(-1, len(shocks), *shape)
    mean, *moved = (path(*(truth[name] for name in names), *x).ravel() for x in moves)
    return mean, (moved - mean).T @ (moved - mean)


@pytest.mark.parametrize("name", ["smooth-trend", "trending-ouss"])
def test_both_forms_equal_the_dense_twin(name):
    model, truth, data = with_every_term(1, name)
    marginal = ss.to_pymc(model, data, "marginal")
    logp = function_of(marginal, pm.logp(marginal["y"], data.log_abundance), truth)
    assert logp(*truth.values()) == pytest.approx(dense.loglik(name, truth, data, 4.3), abs=1e-8)
    found = path_moments(ss.to_pymc(model, data), truth, ["shocks"])
    for pair in zip(found, dense.state_moments(name, truth, data, data.times, 4.3), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "shocks"), [("smooth-trend", ["shocks", "turns"]), ("trending-ouss", ["shocks"])]
)
def test_each_model_file_equals_the_dense_twin(name, shocks):
    code, truth = runpy.run_path(MODELS / f"{name.replace('-', '_')}.py"), PROCESSES[name]
    data, ahead = ss.Observations([0, 1, 3, 3.5], [4, 5, 6, 5]), np.array([5.0, 8.0])
    found = path_moments(code["build"](data), truth, shocks)
    for pair in zip(found, dense.state_moments(name, truth, data, data.times), strict=True):
        np.testing.assert_allclose(*pair, atol=1e-8)
    engine, rng = bind(name, data), np.random.default_rng(1)
    draws = {key: np.full(20_000, x) for key, x in (truth | {"tau2": 0.1}).items()}
    paths = engine.marginal.paths(draws, data.times, rng)
    known = draws | {"X": paths.states[..., 0], "rate": paths.latent["others"]}
    own, ours = (
        list(code["forward"](data, known, ahead, rng))[-1],
        list(engine.walk(paths, ahead - 3.5, rng))[-1],
    )
    assert [own.mean(), own.std()] == pytest.approx([ours.mean(), ours.std()], abs=0.02)


@pytest.mark.parametrize("observation", ERRORS)
def test_each_observation_has_its_density_in_the_latent_form(observation):
    model, truth = ss.OUSS(observation=observation, detection="wind"), TRUTH | ERRORS[observation]
    data = ss.simulate(
        model,
        truth,
        dense.observations(dense.table(np.random.default_rng(1), [0, 1, 1, 3]), False),
        1,
    )
    built, path = ss.to_pymc(model, data), np.array([1.0, 1.2, 1.6, 2.0])
    rows = data.log_abundance if observation == "student" else data.abundance
    logp = function_of(built, pm.logp(built["y"], rows.astype(built["y"].dtype)), [*truth, "X"])
    signals = zip(data.abundance, path[data.steps] + dense.offsets(truth, data), strict=True)
    expected = [np.log(density(observation, y, np.array([x]), truth))[0] for y, x in signals]
    np.testing.assert_allclose(logp(*truth.values(), path), expected, atol=1e-6)


@pytest.mark.parametrize("observation", ["student", "tweedie"])
def test_each_observation_has_its_density_in_its_model_file(observation):
    code, truth = runpy.run_path(MODELS / f"egss_{observation}.py"), ERRORS[observation]
    amounts = np.array([3.0, 0.2 * (observation == "student"), 7.5])
    built, path = code["build"](ss.Observations([0, 1, 2], amounts)), np.array([[1.0, 1.2, 1.6]])
    rows = np.log(amounts) if observation == "student" else amounts
    logp = function_of(built, pm.logp(built["y"], rows[None]), [*truth, "X"])
    pairs = zip(amounts, path.T, strict=True)
    expected = [np.log(density(observation, y, x, truth))[0] for y, x in pairs]
    np.testing.assert_allclose(logp(*truth.values(), path)[0], expected, atol=1e-6)
    counts = code["observe"](truth, np.ones(40_000), np.random.default_rng(1))
    centre = np.median(counts) if observation == "student" else counts.mean()
    assert centre == pytest.approx(np.e, rel=0.02)


def test_the_recurrence_has_the_right_gradient():
    rng = np.random.default_rng(1)
    point, inputs = (
        [rng.normal(size=(4, 5)), rng.normal(size=(2, 3, 5))],
        [pt.dmatrix(), pt.dtensor3()],
    )
    cost = pt.sin(VectorRecurrence()(*inputs)).sum()
    run, moves = (
        pytensor.function(inputs, [cost, *pt.grad(cost, inputs)], UNCOMPILED),
        [rng.normal(size=x.shape) for x in point],
    )
    up, down = (
        run(*(x + step * move for x, move in zip(point, moves, strict=True)))[0]
        for step in (1e-6, -1e-6)
    )
    assert sum(map(np.vdot, run(*point)[1:], moves)) == pytest.approx((up - down) / 2e-6, rel=1e-6)


@pytest.mark.slow
def test_nuts_on_the_marginal_agrees_with_weighing_and_has_every_analysis(tmp_path):
    data = ss.read(Path(__file__).parents[1] / "cases_files" / "rain_and_wind.csv")
    model = as_model("egss", detection=["wind", "method"])
    sampled, weighed = ss.fit(data, model, "bayes", **QUICK), plausible(ss.fit(data, model)).draws
    for name in ("x0", "mu", "detection[wind]", "detection[method=nests]"):
        assert sampled.params[name] == pytest.approx(
            np.median(weighed[name]), abs=0.2 * sampled.se[name]
        )
        assert sampled.se[name] == pytest.approx(weighed[name].std(), rel=0.2)
    assert ss.states(assert_survives(sampled, tmp_path)).equals(ss.states(sampled))
    for name in ("Filtered and left-out states", "REML", "MAP"):
        ANALYSES[name](data, model, sampled, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("observation", ["lognormal", "tweedie"])
def test_diagnosis_and_risk_of_a_model_with_terms(observation, tmp_path):
    model, truth = ss.EGSS(observation=observation, detection="wind"), {"x0": 2, "mu": -0.05}
    truth |= {"sigma2": 0.05, "detection[wind]": -0.1} | ERRORS.get(observation, {"tau2": 0.05})
    like = dense.observations(dense.table(np.random.default_rng(1), np.arange(24) // 2), False)
    data = ss.simulate(model, truth, like, 2)  # the seed 1 would repeat the wind as the errors
    cloned = ss.fit(data, model, "clone", clones=[1], **QUICK)
    assert set(ss.diagnose(cloned, seed=1).verdicts) == set(truth)
    ANALYSES["Trend, checks, forecast, risk"](data, model, cloned, tmp_path)


def test_tweedie_clones_each_add_the_density_of_one():
    model = ss.EGSS(observation="tweedie", fixed={"x0": 1, "mu": 0, "sigma2": 0.1})
    data = ss.Observations(range(6), [2.5, 0, 1.2, 3.1, 0.4, 5.0])
    rows = []
    for clones in (1, 3):
        built = bind(model, data).pymc_model("latent", None, clones)
        density = interpreted(built, built.logp([built["y"]], sum=False))
        rows.append(density(built.initial_point(random_seed=0))[0])
    assert rows[1] == pytest.approx(np.tile(rows[0], (3, 1)))
