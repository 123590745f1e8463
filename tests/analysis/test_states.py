import numpy as np
import pytest
from hypothesis import given

import bayes_ss as ss
from tests.cases import cases
from tests.reference import dense

KINDS = {
    "smoothed": lambda time: lambda t: t == t,
    "filtered": lambda time: lambda t: t <= time + 1e-9,
    "leave_one_out": lambda time: lambda t: abs(t - time) > 1e-9,
}


@given(cases())
def test_states_equal_dense_conditioning(case):
    model, params, data = case
    if not model.stationary and "x0" in model.free:  # fixing x0 would drop the first count
        params = {name: value for name, value in params.items() if name != "x0"}
        if model.fixed.get("tau2") == 0:
            return
    fit = ss.fit(data, model, "reml", fixed=params)
    times = np.r_[data.times[[0, 2, -1]], data.times[0] + 1, data.times[-1] + 2]
    for kind, use in KINDS.items():
        for row in ss.states(fit, kind, times=times, variances="known").itertuples():
            mean, variance = dense.conditional(model, data, fit.params, row.time, use(row.time))
            assert row.log_mean == pytest.approx(mean, abs=1e-8)
            if not fit.model.free:
                assert row.log_sd**2 == pytest.approx(variance, abs=1e-8)


@pytest.mark.parametrize("model", [ss.EGOE(), ss.EGSS(), ss.GSS(), ss.OUSS(), ss.OUSS(False)])
def test_intervals_include_the_uncertainty_of_the_means(model):
    data = ss.example("bobcat_maine")
    fit = ss.fit(data, model)
    y, _, covariance = dense.moments(model, data, fit.params)
    # At a survey, the state's error is that of the observation error, whose variance is known.
    x, precision = dense.design(model, data, fit.params), np.linalg.inv(covariance)
    projection = precision - precision @ x @ np.linalg.solve(x.T @ precision @ x, x.T @ precision)
    tau2 = fit.params["tau2"]
    table = ss.states(fit, times=data.time, variances="known")
    assert table["log_mean"].to_numpy() == pytest.approx(y - tau2 * projection @ y)
    assert table["log_sd"].to_numpy() ** 2 == pytest.approx(tau2 - tau2**2 * np.diag(projection))


def test_gaps_are_filled_and_less_certain():
    table = ss.states(ss.fit("example:bobcat_idaho", "ouss")).set_index("time")
    assert list(table.index) == list(range(1956, 1982))
    assert table["observed"].isna().sum() == 4
    assert table["log_sd"][table["observed"].isna()].min() > table["log_sd"][1960]


def test_residuals_whiten_the_series(redstart):
    fit = ss.fit(redstart, "ouss")
    y, mean, covariance = dense.moments(fit.model, redstart, fit.params)
    expected = np.linalg.solve(np.linalg.cholesky(covariance), y - mean)
    assert ss.residuals(fit)["residual"].to_numpy() == pytest.approx(expected)


def test_residuals_of_eight_points_without_error_skip_the_gap():
    data = ss.Observations(range(9), [10, 12, 15, None, 14, 19, 17, 22, 30])
    fit = ss.fit(data, "egpn")
    gaps = np.diff(data.time)
    expected = (np.diff(data.log_abundance) - fit.params["mu"] * gaps) / np.sqrt(
        fit.params["sigma2"] * gaps
    )
    table = ss.residuals(fit)
    assert list(table["time"]) == [1, 2, 4, 5, 6, 7, 8]
    assert table["residual"].to_numpy() == pytest.approx(expected)
    assert len(ss.plot.residuals(fit).axes) == 3
