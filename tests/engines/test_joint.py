"""The likelihood and the search of several series, against a dense twin and reference maxima."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.inference.result import engine_of
from bayes_ss.kernels.joint.objective import evaluate
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.priors import with_converted
from tests.reference import dense_joint as dense
from tests.reference.joint_references import REFERENCES, data_of, model_of

pytestmark = pytest.mark.xdist_group("joint")
TWO = {"s0": "near", "s1": "near", "s2": "far"}
STRUCTURES = [
    ss.Joint(),
    ss.Joint("one", error="unequal", start="before"),
    ss.Joint(TWO, "equal", "unequal", {"s0": 0.02, "s1": "x", "s2": "x"}),
    ss.Joint(drift="pooled", noise="correlated"),
    ss.Joint(noise="unconstrained", start="before"),
    ss.Joint(interactions="self", noise="correlated"),
    ss.Joint(interactions="full", noise="unconstrained"),
    ss.Joint(TWO, interactions={"near": ["near", "far"], "far": "far"}, start="first"),
]
SEEDS = st.integers(0, 10**6)


def drawn(model, seed):
    """Return an engine, and values at which it is stable."""
    rng = np.random.default_rng(seed)
    engine = bind(model, dense.pattern(rng))
    scores = {name: rng.normal(0, 0.1 if name[0] == "b" else 0.6) for name in engine.binding.priors}
    values = {
        x.on or name: x.from_normal(scores[name]) for name, x in engine.binding.priors.items()
    }
    values = with_converted(engine.binding.priors, values)
    return engine, {name: float(values[name]) for name in engine.model.free}


@pytest.mark.parametrize("model", STRUCTURES, ids=repr)
@settings(max_examples=5)
@given(SEEDS)
def test_likelihoods_equal_the_dense_twin(model, seed):
    engine, values = drawn(model, seed)
    named, data = with_derived(engine.model, values), engine.data
    assert ss.loglik(model, data, values) == pytest.approx(
        dense.loglik(model, named, data), abs=1e-7
    )
    moves = bool(engine.binding.interactions) and not model.stationary
    expected = dense.loglik(model, named, data, engine.binding.means, moves)
    assert ss.loglik(model, data, values, "reml") == pytest.approx(expected, abs=1e-7)
    place = engine.marginal.coordinates.with_values(np.zeros(len(engine.binding.shapes)), values)
    problem = engine.marginal.coordinates.problem(
        engine.binding, engine.marginal.regression("reml").means, is_orthonormal=moves
    )
    assert evaluate(problem, place, False)[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("model", STRUCTURES, ids=repr)
@pytest.mark.parametrize("kind", ["ml", "reml", "map"])
def test_the_gradient_equals_differences(model, kind):
    engine, values = drawn(model, 1)
    surface = (
        engine.marginal.posterior_mode(None) if kind == "map" else engine.likelihood.surface(kind)
    )
    place = engine.marginal.coordinates.with_values(np.zeros(len(engine.binding.shapes)), values)
    held = {name: values[name] for name in engine.binding.means[:1]}
    for problem in (surface._search.problem, surface._problem_holding(held)):
        steps = 1e-6 * np.eye(place.size)
        rises = [
            evaluate(problem, place + x, False)[0] - evaluate(problem, place - x, False)[0]
            for x in steps
        ]
        assert evaluate(problem, place, True)[1] == pytest.approx(
            np.divide(rises, 2e-6), 1e-4, 1e-4
        )


@pytest.mark.parametrize("model", STRUCTURES[1:7:2], ids=repr)
def test_states_paths_and_forecasts_equal_the_dense_twin(model):
    (engine, values), rng = drawn(model, 2), np.random.default_rng(1)
    data, named = engine.data, with_derived(engine.model, values)
    mean, covariance, owner = dense.state_moments(model, named, data, 17)
    expected, total = dense.moments(model, named, data)
    across = covariance[:, :, data.steps, owner[data.series_index]]
    mean += across @ np.linalg.solve(total, data.log_abundance - expected)
    covariance -= np.tensordot(across @ np.linalg.inv(total), across, (2, 2))
    law = engine.marginal.states(
        {n: np.array([x]) for n, x in values.items()}, np.arange(14.0), "smoothed"
    )
    np.testing.assert_allclose(law.mean[0], mean[:14], atol=1e-8)
    np.testing.assert_allclose(law.variance[0], np.einsum("titi->ti", covariance)[:14], atol=1e-8)
    paths = engine.marginal.paths({n: np.full(6000, x) for n, x in values.items()}, data.times, rng)
    (ahead,), size = engine.walk(paths, np.array([3.0]), rng), covariance[16, :, 16].max()
    np.testing.assert_allclose(ahead.mean(axis=0), mean[16], atol=0.05 * size**0.5)
    np.testing.assert_allclose(np.cov(ahead.T), covariance[16, :, 16].squeeze(), atol=0.07 * size)


@pytest.mark.parametrize("name", REFERENCES["joint"])
@pytest.mark.slow
def test_every_reference_maximum_is_reached(field, name):
    case = REFERENCES["joint"][name]
    data = data_of(case, field)
    for kind, expected in case["maxima"].items():
        fit = ss.fit(data, model := model_of(case, kind), kind.partition("_")[0])
        assert fit.loglik > expected - 1e-3
        assert "not_converged" not in fit.flags
        if fit.loglik > expected + 1e-3:
            means = engine_of(fit).binding.means * (kind == "reml")
            twin = dense.loglik(model, fit.params | fit.derived, data, means)
            assert fit.loglik == pytest.approx(twin, abs=1e-5)


def test_edges_are_exact_and_a_spike_is_never_reported(field):
    data = ss.read(field / "harbor_seal_wa.csv", series="series")
    quiet = ss.fit(data, ss.Joint(start="before"), "ml")
    assert (quiet.params["sigma2"], quiet.flags[0]) == (0, "no_process_noise")
    singular = ss.fit(data, ss.Joint(noise="correlated"))
    assert (singular.params["rho"], singular.flags) == (1, ["singular_noise"])
    assert "unbounded_likelihood" in ss.fit(data, "joint", "ml").flags
    with pytest.raises(ss.EstimationError, match=r"no finite peak.*reml"):
        ss.fit(
            ss.read("example:bobcat_california")
            .to_frame()
            .assign(series="a")
            .pipe(ss.read, series="series"),
            "joint",
            "ml",
        )


def test_stability_matches_the_reference(field):
    case = REFERENCES["joint"]["ives_sparseB_knownR"]
    fit = ss.fit(data_of(case, field), model_of(case, "ml_stationary"), "ml")
    assert [fit.derived[x] for x in ("persistence", "reactivity")] == pytest.approx(
        [0.878, -0.387], abs=1e-3
    )


@pytest.mark.parametrize(
    ("model", "twin"),
    [
        (ss.Joint(), "egss"),
        (ss.Joint(error="none"), "egpn"),
        (ss.Joint(interactions="self"), "gss"),
    ],
)
def test_one_series_is_the_plain_model(redstart, model, twin):
    data = ss.SeriesSet(["only"] * 30, redstart.time, redstart.abundance)
    fit, expected = ss.fit(data, model), ss.fit(redstart, twin)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    for name in fit.params.keys() & expected.params.keys():
        assert fit.params[name] == pytest.approx(expected.params[name], abs=1e-4)
        assert fit.se[name] == pytest.approx(expected.se[name], rel=0.05, nan_ok=True)
    values = [0.5 * fit.params["sigma2"]]
    ours, theirs = (ss.profile(x, "sigma2", values=values)["drop"][0] for x in (fit, expected))
    assert ours == pytest.approx(theirs, abs=1e-4)


def test_terms_act_as_for_one_series():
    table = ss.read(Path(__file__).parents[1] / "cases_files/rain_and_wind.csv").to_frame()
    terms = {"growth": "rain", "detection": ["wind", "method"], "change_point": table["time"][9]}
    fit, expected = (
        ss.fit(
            ss.read(table.assign(s="a"), series="s", covariates=["rain", "wind", "method"]),
            "joint",
            **terms,
        ),
        ss.fit(table, "egss", **terms),
    )
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert fit.params == pytest.approx(expected.params, abs=1e-4)
    value = [fit.params["change"] + fit.se["change"]]
    ours, theirs = (ss.profile(x, "change", values=value)["drop"][0] for x in (fit, expected))
    assert ours == pytest.approx(theirs, abs=1e-4)


def test_a_growth_covariate_may_differ_among_populations():
    rng, times = np.random.default_rng(1), np.tile(np.arange(30), 3)
    rain = rng.normal(size=90)
    logs = np.cumsum(np.roll(0.2 * rain, 1).reshape(3, 30), axis=1).ravel() + rng.normal(
        3, 0.02, 90
    )
    data = ss.SeriesSet(np.repeat(list("abc"), 30), times, np.exp(logs), columns={"rain": rain})
    fit = ss.fit(data, "joint", growth="rain")
    assert fit.params["growth[rain]"] == pytest.approx(0.2, abs=0.005)
    assert ss.forecast(fit, steps=1)["median"][0] == pytest.approx(
        np.exp(logs[29] + 0.2 * rain[29]), rel=0.05
    )
    with pytest.raises(ss.DataError, match=r"growth\[rain\] has no value at time 30"):
        ss.forecast(fit, steps=2)
    assert "growth[rain][b]" in ss.fit(data, ss.Joint(interactions="self", growth="rain")).params


@settings(max_examples=5)
@given(SEEDS)
def test_neither_order_nor_units_change_the_differences(seed):
    rng = np.random.default_rng(seed)
    table = dense.pattern(rng).to_frame()
    other = table.assign(abundance=table["abundance"] * (1 + 99 * (table["series"] == "s1")))
    for model in (ss.Joint("one"), ss.Joint(noise="unequal")):
        one, two = (
            ss.fit(x, model, "differences")
            for x in (table, other.sample(frac=1, random_state=seed))
        )
        assert one.loglik == pytest.approx(two.loglik, abs=1e-5)


def test_a_simulated_count_belongs_to_its_own_series_and_covariate():
    like = dense.pattern(np.random.default_rng(1), years=8)
    truth = {"x0[s0]": 9, "x0[s1]": 1, "x0[s2]": 5, "mu": 0, "sigma2": 1e-4, "tau2": 1e-4}
    rows = ss.simulate(ss.Joint(drift="equal"), truth, like, 1).to_frame()
    levels = rows["series"].map({"s0": 9, "s1": 1, "s2": 5})
    np.testing.assert_allclose(np.log(rows["abundance"]), levels, atol=0.15)

    rng = np.random.default_rng(2)
    wind = {"wind": rng.normal(size=30)}
    like = ss.Observations(np.arange(30) // 3, rng.lognormal(3, 1, 30), columns=wind)
    truth = {"x0": 0, "mu": 0, "sigma2": 0, "detection[wind]": 1, "tau2": 1e-4}
    rows = ss.simulate(ss.EGSS(detection="wind"), truth, like, 1).to_frame()
    assert np.std(np.log(rows["abundance"]) - rows["wind"].astype(float)) < 0.03


def test_a_space_that_does_not_break_splits_no_series():
    names = ["North\N{NO-BREAK SPACE}Rock", "North Rock", "Bay"]
    assert ss.SeriesSet(names, [1, 2, 1], [5, 6, 7]).series == ["North Rock", "Bay"]


@pytest.mark.parametrize(("seed", "has_stable_peak"), [(1, False), (2, True), (3, True)])
def test_regulation_is_not_taken_for_an_explosion_without_a_word(seed, has_stable_peak):
    rng, states = np.random.default_rng(seed), np.zeros((40, 2))
    for t in range(1, 40):
        states[t] = 0.6 * states[t - 1] + rng.normal(0, 0.2, 2)
    counts = np.exp(5 + states + rng.normal(0, 0.1, states.shape))
    table = pd.DataFrame(counts, columns=["a", "b"]).assign(year=range(1960, 2000))
    fit = ss.fit(ss.read(table, series=True), ss.Joint(interactions="self", start="first"))
    ss.profile(fit, "b[a,a]", values=[1.5])  # which may be higher, and must not move the fit
    assert (fit.derived["persistence"] < 1) == has_stable_peak == ("explosive" not in fit.flags)
