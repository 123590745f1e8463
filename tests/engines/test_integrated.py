"""The compiled search of counts and nonlinear growth, beside the one that runs in Python."""

import io
import sys
from dataclasses import fields

import numba
import numpy as np
import pytest

import bayes_ss as ss
from bayes_ss import _progress
from bayes_ss.engines.choice import bind
from bayes_ss.engines.scalar.compiled_search import CompiledOptimiser
from bayes_ss.engines.search.multistart import MultistartSurface

TIMES = [0, 1, 1, 2, 3, 5, 6, 7, 8, 10, 11, 12, 13, 14]
SURVEYS = ss.Observations(TIMES, [18, 10, 14, 9, 14, 27, 31, 22, 12, 6, 9, 16, 25, 19])
SPARSE = ss.Observations(TIMES, [0, 0, 1, 0, 0, 7, 9, 2, 0, 0, 0, 0, 3, 0])


def in_python(surface):
    return MultistartSurface(
        **{x.name: getattr(surface, x.name) for x in fields(surface) if x.init}
    )


@pytest.mark.parametrize(
    "model",
    [
        ss.EGSS(observation="negbin"),
        ss.GSS(observation="poisson"),
        ss.OUSS(stationary=False, observation="negbin"),
        ss.Ricker(shared_error=True),
        ss.ThetaRicker(observation="poisson", fixed={"sigma2": 0}),
        ss.Hassell(fixed={"x0": 2.9}),
    ],
    ids=repr,
)
def test_the_compiled_objective_is_the_grid_filters(model):
    surface = bind(model, SURVEYS).likelihood._full_surface()
    optimiser, plain = surface._optimiser({}), in_python(surface)._optimiser({})
    assert isinstance(optimiser, CompiledOptimiser)
    low, high = np.transpose([axis.starts for axis in optimiser.axes])
    for position in np.random.default_rng(1).uniform(low, (low + high) / 2, (5, low.size)):
        assert optimiser.objective(position) == pytest.approx(plain.objective(position), rel=1e-9)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (ss.OUSS(observation="poisson"), SURVEYS),
        (ss.GSS(observation="negbin"), SPARSE),
        (ss.Ricker(observation="poisson"), SPARSE),
    ],
)
def test_no_maximum_is_lost_and_profiles_agree(model, data):
    surface = bind(model, data).likelihood.surface("ml")
    plain, best = in_python(surface), surface.finite_modes()[0]
    assert best.converged
    assert best.loglik > plain.finite_modes()[0].loglik - 1e-4
    params = {name: best.values[name] for name in model.free}
    assert best.loglik == pytest.approx(ss.loglik(model, data, params), abs=1e-4)
    held = {model._process_variance: 1.5 * params[model._process_variance] + 0.01}
    assert surface.profile(held).loglik == pytest.approx(plain.profile(held).loglik, abs=1e-3)


def test_a_refit_is_as_high_as_a_fit():
    model = ss.OUSS(observation="poisson")
    engine = bind(model, SURVEYS)
    values = engine.likelihood.surface("ml").finite_modes()[0].values
    ys = engine.likelihood.simulate(values, engine.layout.schedule, 10, np.random.default_rng(1))[1]
    expected = [ss.fit(ss.Observations(TIMES, y), model).loglik for y in ys]
    assert engine.likelihood.surface("ml").refit(ys)[0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_compiling_is_announced_once_and_only_on_a_terminal(monkeypatch, is_terminal):
    errors = io.StringIO()
    errors.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", errors)
    monkeypatch.setattr(_progress, "_said", set())

    def kernel(x):
        return x + 1

    kernel.__module__ = "bayes_ss.kernels.new"
    assert [numba.njit(kernel)(x) for x in (1, 1.5)] == [2, 2.5]
    assert errors.getvalue().count("Compiling") == is_terminal


def test_a_nearly_constant_state_gives_no_false_peak():
    times = [year for year in range(1980, 2020) if year != 1987]
    data = ss.simulate(
        ss.GSS(observation="poisson"), {"a": 0.1, "c": 0.7, "sigma2": 0.05}, times, 1
    )
    fit = ss.fit(data, "ouss", observation="poisson")
    highest = fit.loglik
    ss.intervals(fit)
    assert (fit.loglik, fit.flags) == (highest, [])
