import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import bayes_ss as ss
from bayes_ss.inference.result import engine_of
from tests.cases import MODELS, RANGES, cases
from tests.reference import brute_force, dense

# From a separate dense implementation, to six digits.
REFERENCE = json.loads((Path(__file__).parents[1] / "reference_fits.json").read_text())


@pytest.mark.parametrize(
    "entry",
    REFERENCE,
    ids=lambda e: f"{e['data']}-{e['model']}-{e['stationary']}-{e['likelihood']}",
)
def test_reference_fit(entry):
    arguments = ss.example(entry["data"]), entry["model"], entry["likelihood"]
    if entry["best"] is None:
        with pytest.raises(ss.EstimationError, match="reml"):
            ss.fit(*arguments)
        return
    fit = ss.fit(*arguments, stationary=entry["stationary"])
    found = fit.params | {"loglik": fit.loglik, "se_mu": fit.se["mu"]}
    for name, expected in entry["best"].items():
        tolerance = {"abs": 1e-4} if name == "loglik" else {"rel": 1e-3, "abs": 0}
        assert found[name] == pytest.approx(expected, **tolerance), name


def test_redstart_has_both_published_modes(redstart):
    fit = ss.fit(redstart, "gss", "ml")
    assert list(fit.modes["loglik"]) == pytest.approx([-28.496, -28.559], abs=5e-4)
    assert fit.modes["tau2"][1] == 0
    assert fit.flags == ["multiple_modes"]
    trend = ss.fit(redstart, "egss", "ml")
    assert list(trend.modes["loglik"]) == pytest.approx([-28.162, -28.230], abs=1e-3)
    assert trend.flags == ["no_process_noise", "multiple_modes", "unbounded_likelihood"]


def test_grizzly_matches_morris_and_doak(field):
    fit = ss.fit(field / "grizzly.csv", "egpn")
    assert fit.params == pytest.approx({"mu": 0.02134, "sigma2": 0.01305}, abs=5e-6)


@pytest.mark.parametrize("seed", range(42))
def test_search_matches_brute_force(seed):
    name, stationary, kind, data = brute_force.simulated_case(seed)
    fit = ss.fit(data, name, kind, stationary=stationary)
    assert fit.loglik == pytest.approx(brute_force.highest(name, stationary, kind, data), abs=1e-4)
    quick = engine_of(fit).likelihood.surface(kind).refit(engine_of(fit).binding.y[None])[0][0]
    assert quick == pytest.approx(fit.loglik, abs=1e-6)


@settings(max_examples=60)
@given(cases(MODELS[:3] + MODELS[5:7] + MODELS[9:11]), st.data())
def test_no_dense_climb_beats_a_fit_with_fixed_parameters(case, choice):
    model, params, data = case
    names = choice.draw(st.sets(st.sampled_from(model.free), min_size=1, max_size=2))
    model = type(model)(model.stationary, {name: params[name] for name in names})
    fit = ss.fit(data, model)
    assert all(fit.params[name] == params[name] for name in names)
    moving = [name for name in model.free if name not in ("x0", "mu", "a")]
    best = dense.loglik(model, data, params, "reml")
    if moving:
        best = -minimize(
            lambda x: (
                -dense.loglik(model, data, params | dict(zip(moving, x, strict=True)), "reml")
            ),
            [params[name] for name in moving],
            bounds=[(RANGES[name][0], 0.95 if name == "c" else 8) for name in moving],
        ).fun
    assert fit.loglik >= best - 1e-6
    if not set(fit.flags) - {"multiple_modes"}:
        assert fit.loglik == pytest.approx(dense.loglik(model, data, fit.params, "reml"), abs=1e-6)


@pytest.mark.parametrize("model", ["egss", "ouss", ss.OUSS(stationary=False)])
@pytest.mark.parametrize("unit", [1 / 365.25, 3.15e7])
def test_units_change_nothing_but_the_scale(model, unit):
    data = ss.example("bobcat_maine")
    scaled = ss.Observations(data.time * unit, data.abundance * 1e9)
    one, other = ss.fit(data, model), ss.fit(scaled, model)
    assert other.flags == one.flags
    for name in set(one.params) - {"x0", "mu"}:
        factor = 1 if name == "tau2" else unit
        assert other.params[name] * factor == pytest.approx(one.params[name], rel=1e-4)
        assert other.se[name] * factor == pytest.approx(one.se[name], rel=1e-3)
        limits = (ss.intervals(each).loc[name, "upper"] for each in (one, other))
        assert next(limits) == pytest.approx(next(limits) * factor, rel=1e-3)


def test_standard_errors_match_the_dense_hessian(redstart):
    fit = ss.fit(redstart, "gss", "ml")
    names, step = list(fit.params), 1e-4 * np.eye(4)
    centre = np.array(list(fit.params.values()))

    def at(move):
        return dense.loglik(fit.model, redstart, dict(zip(names, centre + move, strict=True)))

    hessian = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in step] for b in step]
    expected = np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-8)))
    assert [fit.se[name] for name in names] == pytest.approx(expected, rel=2e-3)


ZIGZAG = ss.Observations(range(12), [10, 19, 11, 22, 9, 18, 12, 21, 10, 23, 8, 20])


@pytest.mark.parametrize(
    ("data", "model", "flag", "exact"),
    [
        ("example:elk_grand_teton", "ouss", "no_observation_error", {"tau2": 0}),
        ("example:elk_grand_teton", "egss", "no_process_noise", {"sigma2": 0}),
        ("example:bobcat_florida", ss.OUSS(False), "no_density_dependence", {"theta": 0}),
        (ZIGZAG, "ouss", "no_autocorrelation", {"theta": math.inf, "beta2": 0}),
        (
            ss.Observations(range(12), [10, 19, 11, 22, 11, 18, 9, 21, 12, 23, 8, 17]),
            "gss",
            "perfect_alternation",
            {"c": -1, "sigma2": 0},
        ),
        (
            ss.Observations(range(9), [1, 2, 3, 5, 8, 9, 15, 19, 33]),
            "gss",
            "no_density_dependence",
            {"c": 1, "a": 0},
        ),
    ],
)
def test_edges_are_exact_flagged_and_usable(data, model, flag, exact):
    fit = ss.fit(data, model)
    assert flag in fit.flags
    assert {name: fit.params[name] for name in exact} == exact
    assert flag in str(fit)
    for kind in ("smoothed", "filtered", "leave_one_out"):
        assert np.isfinite(ss.states(fit, kind)[["estimate", "log_sd"]][1:]).all(axis=None)
    assert np.isfinite(ss.residuals(fit)).all(axis=None)
    resampled = ss.bootstrap(fit, 50, seed=1)
    assert resampled.failed == 0
    assert np.isfinite(resampled.states[["lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_simulate_then_fit(model):
    values = {"x0": 1, "mu": 0.01, "a": 0.5, "c": -0.6, "theta": 0.4, "sigma2": 0.05, "beta2": 0.1}
    truth = {name: (values | {"tau2": 0.04})[name] for name in model.free}
    time = np.repeat(np.delete(np.arange(1500), np.s_[3::7]), 2 if "tau2" in truth else 1)
    fit = ss.fit(ss.simulate(model, truth, time, seed=3), model)
    for name in set(truth) - ({"theta"} if "beta2" in model.fixed else set()):
        assert abs(fit.params[name] - truth[name]) < 4 * fit.se[name], name


def test_known_start_leaves_the_first_time_out(redstart):
    model = ss.OUSS(fixed={"x0": 3.0})
    changed = ss.Observations(redstart.time, np.r_[99, redstart.abundance[1:]])
    fit = ss.fit(redstart, model)
    assert (fit.n, fit.loglik) == (29, ss.fit(changed, model).loglik)
    assert "taken as known" in " ".join(str(fit).split())


@pytest.mark.parametrize("model", ["egoe", "egpn", "egss", ss.GSS(stationary=False)])
def test_a_series_without_noise_has_no_estimate(model):
    with pytest.raises(ss.EstimationError, match="exactly on a curve"):
        ss.fit(ss.Observations(range(10), 100 * 1.1 ** np.arange(10)), model)


def test_rows_entered_twice_are_noticed(redstart):
    twice = ss.Observations(np.tile(redstart.time, 2), np.tile(redstart.abundance, 2))
    with pytest.raises(ss.EstimationError, match="entered twice"):
        ss.fit(twice, "ouss")
