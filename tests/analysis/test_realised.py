"""The realised trend, the checks, the Red List windows and the average over models."""

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_ss as ss
from bayes_ss.analysis.diagnosis import patterns


def walk(seed, size=25, noise=0.1, error=0.1, drift=-0.03):
    rng = np.random.default_rng(seed)
    logs = 5 + np.cumsum(rng.normal(drift, noise, size)) + rng.normal(0, error, size)
    return ss.Observations(np.arange(1990, 1990 + size), np.exp(logs), unit="year")


def test_exact_counts_give_their_own_slope_and_change():
    data = walk(1)
    found = ss.trend(ss.fit(data, "egpn"), start=1995, end=2010)
    years, logs = data.time[5:21], data.log_abundance[5:21]
    assert found.realised == pytest.approx([np.polyfit(years, logs, 1)[0]] * 3)
    assert found.change == pytest.approx([np.expm1(logs[-1] - logs[0])] * 3)
    assert found.recent[:2] == (2004, 2014)
    assert found.recent.change.estimate == pytest.approx(
        data.abundance[-1] / data.abundance[-11] - 1
    )
    assert found.estimate == ss.trend(data).estimate


def test_known_variances_give_the_interval_of_the_dense_posterior():
    data, sigma2, tau2 = walk(2), 0.01, 0.04
    elapsed = data.time - data.time[0]
    design = np.c_[np.ones(25), elapsed]
    prior = sigma2 * np.minimum.outer(elapsed, elapsed) + 1e3 * design @ design.T
    gain = prior @ np.linalg.inv(prior + tau2 * np.eye(25))
    weights = np.linalg.pinv(design)[1]
    mean, sd = weights @ gain @ data.log_abundance, np.sqrt(tau2 * weights @ gain @ weights)
    found = ss.trend(ss.fit(data, "egss", fixed={"sigma2": sigma2, "tau2": tau2}))
    assert found.realised == pytest.approx(mean + sd * np.array([0, -1.96, 1.96]), abs=0.15 * sd)


def test_the_redstart_has_declined_though_its_drift_is_in_doubt(redstart):
    found = ss.trend(redstart, observation="lognormal")
    assert found.realised == pytest.approx((-0.038, -0.059, -0.017), abs=0.004)
    assert found.lower < 0 < found.upper
    assert found.headline.startswith("The population has declined")
    assert ss.trend(redstart, observation="lognormal").realised == found.realised


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_the_change_is_free_of_the_unit_of_abundance(seed, factor):
    data = walk(seed, 12)
    scaled = ss.Observations(data.time, factor * data.abundance)
    assert ss.trend(scaled).change == pytest.approx(ss.trend(data).change, abs=0.03)


@pytest.mark.parametrize("period", [{"start": 1980}, {"end": 2030}, {"start": 2000, "end": 2000}])
def test_a_period_outside_the_surveys_is_refused(period):
    with pytest.raises(ss.DataError, match="from 1990 to 2014"):
        ss.trend(walk(1), **period)


@pytest.mark.parametrize("row", [0, 1, 12, 24])
@pytest.mark.parametrize("model", ["egss", "egpn", "ouss"])
def test_a_tenfold_error_is_named_wherever_it_stands(model, row):
    data = walk(3)
    assert ss.check(ss.fit(data, model)).attrs["flags"] == []
    wrong = ss.Observations(data.time, data.abundance / np.where(np.arange(25) == row, 10, 1))
    assert ss.check(ss.fit(wrong, model)).loc["outlier", "time"] == data.time[row]


def test_a_cycle_is_flagged():
    data = walk(4, 40, noise=0.02, error=0.02)
    cyclic = ss.Observations(data.time, data.abundance * np.exp(np.sin(data.time * 0.7)))
    assert "autocorrelated_residuals" in ss.trend(cyclic).flags


def test_the_seasonal_test_is_the_f_test_of_a_regression():
    years, scores = 2000 + np.arange(48) / 12, np.random.default_rng(0).normal(size=48)
    left = np.linalg.lstsq(np.c_[np.ones(48), patterns.harmonics(years, 2)], scores)[1][0]
    ratio = (48 * scores.var() - left) / 4 / (left / 43)
    assert patterns.season(scores, years) == pytest.approx(scipy.stats.f.sf(ratio, 4, 43))
    assert np.isnan(patterns.season(scores, 2000.4 + np.arange(48) + scores / 100))


def test_unseen_years_are_drawn_from_the_model():
    data = walk(5, 11)
    fit = ss.fit(data, "egpn", fixed={"mu": -0.03, "sigma2": 0.01})
    table = ss.risk(fit, 1, 5, generation_length=10, seed=1).red_list
    seen = data.log_abundance[-1] - data.log_abundance[0]
    changes = seen - 0.03 * 20 + np.sqrt(0.01 * 20) * np.array([0, 1.96, -1.96])
    found = np.log1p(-table.loc["A2", ["decline", "lower", "upper"]].to_numpy(float))
    assert found == pytest.approx(changes, abs=0.03)
    assert table.loc["A4", "start"] < 2000 < table.loc["A4", "end"] == table.loc["A4", "start"] + 30


def test_a4_takes_the_worst_window():
    data = ss.Observations(range(2000, 2021), [1000.0] * 15 + [800, 600, 400, 300, 200, 100])
    fit = ss.fit(data, "egpn", fixed={"mu": -0.01, "sigma2": 1e-6})
    worst = ss.risk(fit, 1, 5, generation_length=1, seed=1).red_list.loc["A4"]
    assert (worst["start"], worst["end"]) == (2014, 2024)
    assert worst["decline"] == pytest.approx(1 - 0.1 * np.exp(-0.04), abs=1e-3)


def test_a_clear_drift_goes_on_in_the_average_and_a_doubtful_one_does_not():
    steady, idle = walk(6, 30, 0.01, 0.02, -0.05), walk(7, drift=0)
    table = ss.forecast(steady, steps=10, seed=1)
    assert table.attrs["models"]["egss"] > 0.8
    assert table["median"].iloc[-1] / steady.abundance[-1] == pytest.approx(np.exp(-0.5), rel=0.1)
    found = ss.risk(idle, horizon=10, seed=1)
    assert found.models["egss"] < 0.2
    assert sum(found.models.values()) == pytest.approx(1)
    assert found.threshold == pytest.approx(0.2 * idle.abundance[-1], rel=0.3)


def test_the_average_looks_at_survey_steps_alone():
    data = walk(8)
    table = ss.forecast(data, steps=1, level=0.6, seed=1)
    threshold = table["lower"].iloc[0]
    assert ss.risk(data, threshold, 1, seed=1).mean == pytest.approx(0.2, abs=0.08)
    assert ss.risk(ss.fit(data, "egss"), threshold, 1, seed=1).models is None


def test_a_posterior_with_a_heavy_tail_has_a_sane_error():
    from bayes_ss.inference.bayes import deviations

    normal = np.random.default_rng(0).normal(size=4000)
    draws = dict.fromkeys(ss.OUSS().quantities, normal) | {"kappa": np.r_[normal[1:], 1e20]}
    assert list(deviations(ss.OUSS(), draws).values()) == pytest.approx([1] * len(draws), abs=0.05)
