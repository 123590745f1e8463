import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import minimize

import bayes_ss as ss
from bayes_ss.engines.scalar.grid_filter import GridFilter
from bayes_ss.spec.series import prepare
from tests.cases import cases
from tests.reference import dense

MODELS = [
    ss.EGOE(shared_error=True),
    ss.EGSS(shared_error=True),
    ss.GSS(shared_error=True),
    ss.OUSS(False, shared_error=True),
]
TRUTH = {"a": 0.5, "c": 0.85, "sigma2": 0.05, "tau2": 0.05, "omega2": 0.1}


@given(cases(MODELS))
def test_likelihoods_equal_the_dense_ones(case):
    model, params, data = case
    # Without a replicate after the first time the model is refused, so there always is one.
    data = ss.Observations(np.r_[data.time, data.time[-1]], np.r_[data.abundance, 2.0])
    for kind in ("ml", "reml", "differences"):
        expected = dense.loglik(model, data, params, kind)
        assert ss.loglik(model, data, params, kind) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("fixed", [{}, {"omega2": 0.07}, {"tau2": 0.04}])
def test_the_fit_is_the_dense_maximum(fixed):
    data = ss.simulate(MODELS[2], TRUTH, np.repeat(range(40), [3, 1, 2, 2] * 10), seed=4)
    fit = ss.fit(data, "gss", shared_error=True, fixed=fixed)
    names = fit.model.free[1:]
    found = minimize(
        lambda x: (
            -dense.loglik(fit.model, data, {"a": 0, **dict(zip(names, x, strict=True))}, "reml")
        ),
        [TRUTH[name] for name in names],
        bounds=[(1e-6, 0.999)] * len(names),
    )
    assert fit.loglik == pytest.approx(-found.fun, abs=1e-4)
    assert [fit.params[name] for name in names] == pytest.approx(found.x, rel=0.02, abs=1e-4)
    assert GridFilter(fit.model, prepare(fit.model, data)).loglik(fit.params) == pytest.approx(
        dense.loglik(fit.model, data, fit.params), abs=1e-5
    )


@pytest.mark.slow
def test_a_long_series_recovers_the_shared_variance():
    fit = ss.fit(ss.simulate(MODELS[2], TRUTH, np.repeat(range(300), 2), seed=1), MODELS[2])
    table = ss.intervals(fit, level=0.99)
    for name, value in TRUTH.items():
        assert table.loc[name, "lower"] < value < table.loc[name, "upper"]
    assert table.loc["omega2", "lower"] > 0
    assert ss.bootstrap(fit, 30, seed=1).draws["omega2"].mean() == pytest.approx(
        fit.params["omega2"], rel=0.15
    )
