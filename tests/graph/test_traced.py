"""The densities that need no compiling equal those of the PyMC models."""

import subprocess
import sys

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import digamma

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.engines.prior_draws import draw_priors
from bayes_ss.graph.compat import interpreted
from bayes_ss.graph.models.inputs import Inputs, input_values
from bayes_ss.graph.models.scalar import prior_draws, sampling_model
from bayes_ss.kernels.tape.interpreter import log_rising, outputs_each
from bayes_ss.spec.tracing import Recorder

TIMES, COUNTS = [0, 1, 1, 2, 5, 6, 8, 9], [18, 10, 14, 9, 25, 1, 12, 16]
SURVEYS = ss.Observations(TIMES, COUNTS)
SINGLE = ss.Observations(np.delete(TIMES, 1), np.delete(COUNTS, 1))
WITH_ZERO = ss.Observations(TIMES, np.subtract(COUNTS, 1), effort=np.linspace(1, 2, 8))


def assert_same_density(sampler, built, centre):
    logp = built.logp()
    function = interpreted(built, [logp, *pt.grad(logp, built.value_vars)])
    shapes = built.eval_rv_shapes()
    shapes = {each.name: shapes[each.name] for each in built.value_vars}
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
    position = np.random.default_rng(1).normal(0, 0.4, ends[-1])
    position[: centre.size] += centre
    pieces = zip(shapes, np.split(position, ends[:-1]), strict=True)
    expected, *slopes = function({name: piece.reshape(shapes[name]) for name, piece in pieces})
    found, gradient = sampler.density(position)
    assert found == pytest.approx(expected, rel=1e-7)  # PyMC has some constants in single precision
    assert gradient == pytest.approx(np.concatenate(slopes, axis=None), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    "model",
    [
        ss.EGOE(),
        ss.EGPN(),
        ss.EGSS(shared_error=True),
        ss.GSS(),
        ss.GSS(fixed={"a": 1.0, "x0": 2.5}),
        ss.OUSS(),
        ss.OUSS(stationary=False, fixed={"tau2": 0.1}),
    ],
    ids=repr,
)
@pytest.mark.slow
@pytest.mark.everywhere
def test_the_marginal_is_pymcs(model):
    engine = bind(model, SINGLE if model.name == "egpn" else SURVEYS)
    inputs = Inputs(input_values(model, engine.data, engine.binding.scales, 3))
    target = engine.target("marginal", None)
    assert_same_density(target.sampler(3), sampling_model(model, inputs, {}), target.traced.centre)


@pytest.mark.parametrize(
    ("model", "clones"),
    [
        (ss.EGOE(observation="negbin"), 1),
        (ss.EGSS(shared_error=True), 1),
        (ss.GSS(observation="negbin"), 2),
        (ss.OUSS(observation="poisson"), 1),
        (ss.Ricker(fixed={"x0": 2.5}), 1),
        (ss.ThetaRicker(observation="poisson"), 2),
        (ss.BevertonHolt(observation="negbin", fixed={"dispersion": 0.2}), 1),
        (ss.Hassell(observation="poisson"), 1),
    ],
    ids=repr,
)
@pytest.mark.slow
@pytest.mark.everywhere
def test_the_latent_form_is_pymcs(model, clones):
    engine = bind(model, SURVEYS if model.observation == "lognormal" else WITH_ZERO)
    target, built = engine.target("latent", None), engine.pymc_model("latent", None, clones)
    assert_same_density(target.sampler(clones), built, target.traced.centre)


@pytest.mark.parametrize("k", [1e-3, 0.7, 11.5, 40.0, 1e9])
@pytest.mark.parametrize("count", [0, 1, 5, 3000])
def test_the_rising_factorial_is_accurate_for_any_dispersion(count, k):
    terms = np.arange(count)
    expected = np.log1p(terms / k).sum(), -np.sum(terms / (k + terms)) / k
    assert log_rising(float(count), k) == pytest.approx(expected, rel=1e-9, abs=1e-11)
    assert expected[1] == pytest.approx(digamma(count + k) - digamma(k) - count / k, abs=1e-9)


def test_a_function_that_the_tape_lacks_is_refused_only_if_it_is_used():
    recorder = Recorder()
    x = recorder.input()
    lacking = np.sin(x)
    assert outputs_each(recorder.tape([2 - x, 1.5]), np.array([[3.0]])).tolist() == [[-1, 1.5]]
    with pytest.raises(NotImplementedError):
        recorder.tape([lacking + 1])


def test_nutpies_public_way_gives_the_same_draws_when_the_private_one_breaks(monkeypatch):
    def drawn():
        return ss.fit(SURVEYS, "egss", "bayes", draws=30, tune=30, chains=2, seed=1).params

    usual = drawn()
    monkeypatch.setattr("nutpie.compile_pymc.CompiledPyMCModel", object)
    assert drawn() == pytest.approx(usual)


@pytest.mark.parametrize("model", [ss.GSS(), ss.Hassell(observation="negbin")], ids=repr)
def test_draws_from_the_default_priors_follow_pymcs(model):
    engine = bind(model, SURVEYS)
    ours = draw_priors(engine, None, 1)
    theirs = prior_draws(engine.pymc_model(engine.forms[0], None, 1), engine.variables(), 1)
    assert list(ours) == list(theirs)
    assert min(stats.ks_2samp(ours[name], theirs[name]).pvalue for name in ours) > 1e-3


@pytest.mark.slow
def test_built_in_models_are_sampled_without_pymc():
    script = """
import sys, bayes_ss as ss
for observation in "lognormal", "poisson":
    ss.fit("example:redstart", "gss", "clone", observation=observation, clones=2, draws=20, seed=1)
print(sorted({"pymc", "pytensor"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
