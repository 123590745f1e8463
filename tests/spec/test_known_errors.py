"""Known errors for only some rows, and beside zeros."""

import numpy as np
import pandas as pd
import pytest
import scipy

import bayes_ss as ss
from tests.round_trip import assert_survives

pytestmark = pytest.mark.xdist_group("vector")
TIME = np.arange(16.0)
ERRORS = np.where(TIME % 3 == 0, np.nan, 0.05 + 0.02 * TIME)
COUNTS = np.array([60, 52, 71, 40, 33, 41, 20, 26, 12, 15, 6, 9, 0, 4, 0, 2.0])
WALK = np.minimum.outer(TIME, TIME)


@pytest.mark.parametrize("model", ["egss", ss.Joint(populations="one")])
def test_rows_without_one_have_a_variance_of_their_own(model):
    options = {"time": TIME, "abundance": COUNTS + 1, "se_log": ERRORS}
    is_one = model == "egss"
    data = ss.Observations(**options) if is_one else ss.SeriesSet(["a"] * 16, **options)
    fit = ss.fit(data, model)

    def dense(p):
        errors = np.where(np.isnan(ERRORS), p["tau2_unknown"], p["tau2"] + ERRORS**2)
        covariance = p["sigma2"] * WALK + np.diag(errors)
        return scipy.stats.multivariate_normal.logpdf(
            data.log_abundance, p["x0"] + p["mu"] * TIME, covariance
        )

    params = {"x0": 4, "mu": -0.2, "sigma2": 0.03, "tau2": 0.01, "tau2_unknown": 0.2}
    assert ss.loglik(model, data, params) == pytest.approx(dense(params))
    highest = ss.loglik(model, data, fit.params, "reml")
    assert highest == pytest.approx(fit.loglik, abs=1e-6)
    for factor in (0.8, 1.25):
        moved = fit.params | {"tau2_unknown": factor * fit.params["tau2_unknown"]}
        assert ss.loglik(model, data, moved, "reml") < highest


def test_beside_zeros_they_add_to_each_rows_dispersion():
    data = ss.Observations(TIME, COUNTS, se_log=ERRORS)
    known = np.where(COUNTS == 0, np.nanmedian(ERRORS[COUNTS > 0] ** 2), ERRORS**2)
    size = 1 / (0.02 + np.where(np.isnan(known), 0.3, np.expm1(known)))
    expected = scipy.stats.nbinom.logpmf(COUNTS, size, size / (size + np.exp(4.4 - 0.25 * TIME)))
    params = {"x0": 4.4, "mu": -0.25, "sigma2": 0, "dispersion": 0.02, "tau2_unknown": 0.3}
    assert ss.loglik(ss.EGSS(observation="negbin"), data, params) == pytest.approx(expected.sum())


def test_for_amounts_they_add_to_each_rows_phi():
    amounts, errors = COUNTS / 7, np.full(16, 0.3)
    data = ss.Observations(TIME, amounts, se_log=errors)
    typical = np.where(amounts > 0, amounts, np.median(amounts[amounts > 0]))
    phi, means = 0.1 + np.expm1(0.09) * typical**0.5, np.exp(2.4 - 0.25 * TIME)
    # With the power 1.5, an amount is a Poisson number of exponential pieces.
    rate, pieces = 2 * means**0.5 / phi, np.arange(1, 400)[:, None]
    sums = scipy.stats.gamma.pdf(typical, pieces, scale=means / rate)
    density = np.sum(scipy.stats.poisson.pmf(pieces, rate) * sums, axis=0)
    expected = np.where(amounts > 0, np.log(density), -rate).sum()
    params = {"x0": 2.4, "mu": -0.25, "sigma2": 0, "phi": 0.1, "power": 1.5}
    assert ss.loglik(ss.EGSS(observation="tweedie"), data, params) == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1, 1 / 7])
@pytest.mark.slow
def test_a_table_with_gaps_in_its_errors_and_zeros_gets_every_answer(scale, tmp_path):
    rows = {"year": 2000 + TIME, "count": scale * COUNTS, "se": scale * COUNTS * ERRORS}
    data = ss.read(pd.DataFrame(rows), se="se")
    assert "estimated, in 5 of the rows" in " ".join(data.notes)
    found = ss.trend(data)
    assert found.realised.lower < -0.25 < found.realised.upper < -0.1
    assert ss.forecast(found.fit, steps=1, seed=1)["count_upper"][0] < scale * 20
    assert_survives(found.fit, tmp_path)


@pytest.mark.parametrize("added", [0, 1])
def test_an_index_discounts_a_row_by_its_error(added):
    rng, (series, time) = np.random.default_rng(1), np.indices((6, 10)).reshape(2, -1)
    counts = rng.poisson(np.where(series == 0, 1.0, 200.0)) + added
    counts[19] = 4000
    errors = np.where(series == 5, np.nan, np.where(counts == 4000, 3.0, 0.05))
    found = ss.index(ss.SeriesSet(series, time, counts, se_log=errors))
    assert found.fit.model.observation == ("lognormal" if added else "negbin")
    assert found.change.estimate == pytest.approx(0, abs=0.15)
    assert "tau2_unknown" in found.fit.params


@pytest.mark.slow
@pytest.mark.xdist_group("sampling")
def test_nuts_takes_them_beside_zeros_in_several_series():
    series, time = np.repeat(["a", "b"], 16), np.tile(TIME, 2)
    data = ss.SeriesSet(series, time, np.r_[COUNTS, 3 * COUNTS + 1], se_log=np.tile(ERRORS, 2))
    found = ss.trend(data, populations="one")
    assert found.realised.estimate == pytest.approx(-0.25, abs=0.05)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"se": [np.nan] * 3 + [1]}, {"se": "se"}, "No abundance above 0 has an error"),
        ({"a": [1, 1, 1, 0], "b": [9, None, 9, 0]}, {"limits": ("a", "b")}, "one limit is missing"),
    ],
)
def test_errors_that_cannot_be_used_are_refused(columns, options, message):
    table = pd.DataFrame({"year": [2000, 2001, 2002, 2003], "count": [5, 4, 3, 0]} | columns)
    with pytest.raises(ss.DataError, match=message):
        ss.read(table, **options)
