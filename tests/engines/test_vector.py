"""The vector engine against its dense twin, the scalar engine and other programs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import bayes_ss as ss
from bayes_ss.engines.choice import RECIPES, bind
from bayes_ss.inference.result import engine_of, values_of
from bayes_ss.kernels.vector.filtering import run_back, run_filter, smooth
from bayes_ss.kernels.vector.likelihood import with_gradient
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.registry import as_model
from tests.reference import dense_vector as dense

pytestmark = pytest.mark.xdist_group("vector")
SEEDS = st.integers(0, 2**32 - 1)
PROCESSES = {
    "egss": {"x0": 5.0, "mu": -0.05, "sigma2": 0.02},
    "smooth-trend": {"x0": 5.0, "mu0": 0.1, "sigma2": 0.01, "sigma2_rate": 0.003},
    "ouss": {"mu": 5.0, "theta": 0.4, "beta2": 0.05},
    "trending-ouss": {"mu": 5.0, "trend": -0.04, "theta": 0.4, "beta2": 0.05},
}
EFFECTS = {
    "growth[rain]": 0.001,
    "detection[wind]": -0.1,
    "detection[method=nests]": -0.7,
    "season[cos1]": 0.3,
    "season[sin1]": -0.2,
    "change": 0.2,
}
TERMS = {"growth": "rain", "detection": ["wind", "method"], "season": 1, "change_point": 4.3}


def random_system(rng, columns):
    """Its noise is singular, some times have several rows or none, and some rows no error."""
    times, size = rng.integers(3, 7), rng.integers(1, 4)
    counts = np.r_[2, rng.integers(0, 3, times - 2), 3]
    firsts, roots = np.r_[0, np.cumsum(counts)], rng.normal(size=(times, size, max(size - 1, 1)))
    error = rng.uniform(0.2, 1, firsts[-1])
    error[firsts[-2]] = 0.0
    return System(
        firsts,
        rng.normal(size=(firsts[-1], size)) + 2,
        rng.normal(size=(times, size, size)) / 2,
        rng.normal(size=(times, size, columns)),
        roots @ roots.swapaxes(1, 2),
        rng.normal(size=(firsts[-1], columns)),
        error,
    )


def dense_parts(system, column):
    mean, covariance = dense.joint_moments(
        system.transition, system.intercept[..., column], system.process_covariance
    )
    at = np.repeat(np.arange(len(system.transition)), np.diff(system.first_row))
    loading = (np.eye(len(system.transition))[at, :, None] * system.loading[:, None]).reshape(
        at.size, -1
    )
    total = loading @ covariance @ loading.T + np.diag(system.error_variance)
    return mean, covariance, loading, total, system.observed[:, column] - loading @ mean


@settings(max_examples=30)
@given(SEEDS)
@pytest.mark.slow
def test_filter_and_smoother_equal_the_dense_twin(seed):
    system = random_system(np.random.default_rng(seed), 3)
    mean, covariance, loading, total, miss = dense_parts(system, 2)
    design = np.transpose([dense_parts(system, column)[-1] for column in range(2)])
    expected = stats.multivariate_normal(cov=total + design @ design.T).logpdf(miss)
    assert with_gradient(system, 2, 1.0, 1.0)[0] == pytest.approx(expected, abs=1e-8)
    gain, filtered = np.linalg.solve(total, loading @ covariance).T, run_filter(system)
    means, variances = smooth(system, filtered, run_back(system, filtered))
    np.testing.assert_allclose(means[..., 2].ravel(), mean + gain @ miss, atol=1e-8)
    left = (covariance - gain @ loading @ covariance).diagonal()
    np.testing.assert_allclose(variances.ravel(), left, atol=1e-8)


@settings(max_examples=20)
@given(SEEDS, st.sampled_from([(0, 0.0, 1.0), (1, 0.0, 1.0), (2, 0.0, 1.0), (2, 1.0, 16.0)]))
@pytest.mark.slow
def test_gradient_equals_differences(seed, options):
    rng = np.random.default_rng(seed)
    system = random_system(rng, 3)
    system = system._replace(error_variance=system.error_variance + 0.1)
    for name, gradient in zip(System._fields[2:], with_gradient(system, *options)[1:], strict=True):
        move = rng.normal(size=gradient.shape)
        move = move + move.swapaxes(1, 2) if name == "process_covariance" else move
        up, down = (
            with_gradient(system._replace(**{name: getattr(system, name) + x * move}), *options)[0]
            for x in (1e-6, -1e-6)
        )
        assert np.sum(gradient * move) == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-5)


def with_every_term(seed, name, stationary=None):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.2, 1.5, 18))
    model = as_model(name, stationary, **TERMS)
    truth = (
        PROCESSES[name] | EFFECTS | {"tau2": 0.02} | ({"x0": 4.0} if stationary is False else {})
    )
    like = dense.observations(dense.table(rng, np.r_[times, times[[3, 9]]]))
    return model, truth, ss.simulate(model, truth, like, rng)


@settings(max_examples=25)
@given(
    SEEDS, st.sampled_from(list(PROCESSES)), st.booleans(), st.sampled_from(["", "tau2", "sigma2"])
)
def test_every_model_and_term_equals_the_dense_twin(seed, name, stationary, zero):
    model, truth, data = with_every_term(seed, name, stationary if "ouss" in name else None)
    truth |= {zero: 0.0} if zero in truth else {}
    assert ss.loglik(model, data, truth) == pytest.approx(
        dense.loglik(name, truth, data, 4.3), abs=1e-8
    )
    expected = dense.reml(name, truth, data, bind(model, data).binding.means, "ouss" in name, 4.3)
    assert ss.loglik(model, data, truth, "reml") == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", PROCESSES)
def test_states_and_paths_equal_the_dense_twin(name):
    model, truth, data = with_every_term(1, name)
    engine, times = bind(model, data), np.union1d(data.times, [2.5, 7.0])
    mean, covariance = dense.state_moments(name, truth, data, times, 4.3)
    expected, total = dense.row_moments(name, truth, data, 4.3)
    cross, miss = covariance[:, np.searchsorted(times, data.time)], data.log_abundance - expected
    draws = {key: np.full(1, value) for key, value in truth.items()}
    masks = {"filtered": np.greater_equal, "leave_one_out": np.not_equal, "smoothed": np.logical_or}
    for kind, mask in masks.items():
        law, twin = engine.marginal.states(draws, times, kind), []
        for i, used in enumerate(mask.outer(times, data.time)):
            gain = np.linalg.solve(total[np.ix_(used, used)], cross[i, used])
            twin.append((mean[i] + gain @ miss[used], covariance[i, i] - gain @ cross[i, used]))
        np.testing.assert_allclose(np.c_[law.mean[0], law.variance[0]], twin, atol=1e-8)
    many = {key: x.repeat(20_000) for key, x in draws.items()}
    paths = engine.marginal.paths(many, times, np.random.default_rng(1)).at(times)[..., 0]
    left = covariance - cross @ np.linalg.solve(total, cross.T)
    np.testing.assert_allclose(paths.mean(axis=0), law.mean[0, :, 0], atol=0.004)
    np.testing.assert_allclose(np.cov(paths.T), left, atol=0.04 * left.max())
    rows = engine.likelihood.simulate(truth, data.times, 20_000, np.random.default_rng(1))[1]
    np.testing.assert_allclose(rows.mean(axis=0), expected, atol=0.03 * total.max() ** 0.5)
    np.testing.assert_allclose(np.cov(rows.T), total, atol=0.04 * total.max())


@pytest.mark.parametrize("name", PROCESSES)
def test_walking_on_equals_the_smoother_beyond_the_last_survey(name):
    model, truth = (
        as_model(name, growth="rain"),
        PROCESSES[name] | {"growth[rain]": 0.002, "tau2": 0.02},
    )
    frame = dense.table(np.random.default_rng(2), np.arange(15))
    frame.loc[12:, "abundance"] = np.nan
    engine = bind(model, ss.simulate(model, truth, dense.observations(frame), 2))
    draws, rng = {key: np.full(20_000, x) for key, x in truth.items()}, np.random.default_rng(1)
    elapsed = np.array([0.5, 3.0, 4.0])
    walked = np.hstack(
        list(engine.walk(engine.marginal.paths(draws, engine.layout.schedule, rng), elapsed, rng))
    )
    law = engine.marginal.states({key: x[:1] for key, x in draws.items()}, 11 + elapsed, "smoothed")
    np.testing.assert_allclose(walked.mean(axis=0), law.mean.ravel(), atol=0.015)
    np.testing.assert_allclose(walked.var(axis=0), law.variance.ravel(), rtol=0.04)


PLAIN = [
    ss.EGOE(),
    ss.EGPN(),
    ss.EGSS(),
    ss.EGSS(fixed={"tau2": 0}),
    ss.GSS(),
    ss.OUSS(),
    ss.OUSS(False),
]


@pytest.mark.parametrize("model", PLAIN, ids=repr)
@pytest.mark.parametrize("example", ["redstart", "bobcat_idaho"])
def test_plain_models_equal_the_scalar_engine(model, example):
    data = ss.example(example)
    scalar, vector = bind(model, data).likelihood, RECIPES["vector"].make(model, data).likelihood
    for kind in ("reml", "differences"):
        ours, theirs = (each.surface(kind).finite_modes()[0] for each in (vector, scalar))
        assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-4)
        assert vector.loglik(ours.values, kind) == pytest.approx(
            scalar.loglik(ours.values, kind), abs=1e-6
        )
        if model != ss.OUSS(False):
            assert vector.contrasts(kind) == scalar.contrasts(kind)
    values = vector.surface("reml").finite_modes()[0].values
    if values["tau2"] > 0 or "x0" not in model.free:
        assert vector.loglik(values) == pytest.approx(scalar.loglik(values), abs=1e-8)
    laws = (
        each.states(values, scalar.binding.layout.schedule, "smoothed").moments()
        for each in (vector, scalar)
    )
    np.testing.assert_allclose(*laws, atol=1e-6)
    np.testing.assert_allclose(*(x.residuals(values) for x in (vector, scalar)), atol=1e-8)
    if interval := scalar.drift_interval():
        assert vector.drift_interval().at(0.95) == pytest.approx(interval.at(0.95), abs=1e-3)


@pytest.mark.parametrize("name", PROCESSES)
def test_no_climb_of_the_dense_twin_beats_the_search(name):
    model, truth, data = with_every_term(3, name)
    fit = ss.fit(data, model)
    engine = engine_of(fit)

    def depth(logs):
        values = truth | dict(zip(engine.binding.shapes, np.exp(logs), strict=True))
        return -dense.reml(name, values, data, engine.binding.means, "ouss" in name, 4.3)

    start = np.log([truth[each] for each in engine.binding.shapes])
    best = optimize.minimize(depth, start, bounds=[(x - 5, x + 3) for x in start], tol=1e-7)
    assert fit.loglik > -best.fun - 1e-5
    twin = dense.reml(name, fit.params, data, engine.binding.means, "ouss" in name, 4.3)
    assert fit.loglik == pytest.approx(twin, abs=1e-7)
    assert engine.marginal.loglik(values_of(fit), "reml") == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    ("fixed", "loglik", "params"),
    [
        ({"tau2": 0}, -40.50959, [0.4654937, -0.01588039, 0.225484, 0]),
        ({}, -40.35478, [0.4469121, -0.01714332, 0.1752146, 0.03634461]),
    ],
)
def test_blue_marlin_with_known_errors_matches_marss(field, fixed, loglik, params):
    data = ss.read(field / "blue_marlin.csv", where={"series": "VEN.Rec"}, se_log="se_log")
    fit = ss.fit(data, "egss", fixed=fixed)
    assert [fit.loglik, *fit.params.values()] == pytest.approx([loglik, *params], abs=1e-4)
