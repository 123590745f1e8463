"""The first lines, on files in the shape of real ones where they used to mislead or stop."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_ss as ss

CASES = Path(__file__).parents[1] / "cases_files"


def answer(command, name, *options):
    status, out, err = command(*options[:1], CASES / name, *options[1:], "--json")
    assert (status, err) == (0, "")
    return json.loads(out)


def test_a_crash_after_a_rise_comes_first():
    found = ss.trend(CASES / "rise_then_crash.csv")
    assert re.match(
        r"The population has fallen since its peak in 2007. It has fallen by 8\d%", found.headline
    )
    assert "changing_trend" in found.flags
    assert found.change.lower > 0 > found.recent.change.upper
    assert "poor guide" in " ".join(repr(found).split())


def test_the_penguins_of_robben_island_have_crashed(field):
    data = ss.read(field / "african_penguin.csv", value="Robben Island")
    assert re.match(
        r"The population has fallen since its peak in 2004. It has fallen by 8\d%",
        ss.trend(data).headline,
    )
    assert ss.forecast(data, seed=1)["median"].max() < 2 * 1440


def test_an_outlier_is_named_with_the_answer_without_it():
    found = ss.trend(CASES / "one_outlier.csv")
    assert "2,250 in 2008 is an outlier" in found.headline
    without = re.search(
        r"without it the whole trend is (\S+)% per year \((\S+)% to (\S+)%", found.headline
    )
    assert list(map(float, without.groups())) == pytest.approx([-5, -5, -5], abs=0.5)
    assert ss.check(found.fit).loc["outlier", "time"] == 2008


@pytest.mark.slow
def test_seasons_are_allowed_for(command):
    found = answer(command, "monthly_seasonal.csv", "trend")
    assert "seasonal" in found["flags"]
    assert list(found["percent_per_time"].values()) == pytest.approx([-5, -8, -2], abs=1)
    test = answer(command, "monthly_seasonal.csv", "density-test", "--resamples", 39, "--seed", 1)
    assert "seasonal" in test["flags"]
    assert test["p_value"] > 0.05


def test_the_interval_of_a_risk_reaches_the_edge_of_no_process_noise():
    years = np.arange(40)
    counts = 45 * np.exp(np.random.default_rng(2).normal(-0.02 * years, 0.22))
    fit = ss.fit(ss.Observations(years, counts), "egss")
    assert ss.intervals(fit).loc["sigma2", "lower"] == 0
    assert ss.risk(fit, 13, 10, seed=1).lower == 0
    assert ss.risk(ss.fit(fit.data, "egpn"), 13, 10, seed=1).lower > 0.01


def test_an_unbounded_likelihood_has_intervals_that_leave_its_edge():
    counts = np.exp(3.4 + np.random.default_rng(0).normal(0, 0.2, 20))
    fit = ss.fit(ss.Observations(range(20), counts), "ricker")
    table = ss.intervals(fit)
    assert "unbounded_likelihood" in fit.flags
    assert (table.loc[["sigma2", "tau2"], "upper"] > 0.03).all()
    assert set(table.loc[["a", "b", "sigma2"], "method"]) == {"averaged"}
    assert table.loc["tau2", "lower"] == 0


@pytest.mark.slow
def test_a_population_that_is_gone_is_not_given_time_to_go(command):
    options = "--observation", "poisson", "--threshold", 5, "--horizon", 10
    found = answer(command, "already_extinct.csv", "risk", *options)
    assert {"none_seen", "already_below"} <= set(found["flags"])
    assert found["time_to_reach"]["estimate"] == 0
    out = " ".join(command("risk", CASES / "already_extinct.csv", *options)[1].split())
    assert "None has been seen since 2008" in out
    assert "it takes about" not in out
    assert ss.risk(CASES / "already_extinct.csv", seed=1).threshold == 1


def test_six_counts_do_not_fix_thirty_years(command):
    options = "--model", "egpn", "--threshold", 10, "--horizon", 10, "--generation-length", 10
    past = answer(command, "six_counts.csv", "risk", *options)["red_list"]["A2"]
    assert (past["start"], past["end"], past["extrapolated"]) == (1990, 2020, True)
    assert past["lower"] < 0 < 0.9 < past["upper"]
    assert past["endangered"] < 0.3


def test_zeros_get_a_count_model_in_every_command(command, tmp_path):
    found = answer(command, "counts_with_zero.csv", "trend")
    assert found["change"]["upper"] < -0.8
    assert (
        "count model, since there are 4 zeros"
        in command("trend", CASES / "counts_with_zero.csv")[1]
    )
    test = answer(command, "counts_with_zero.csv", "density-test", "--resamples", 9, "--seed", 1)
    assert (test["observation"], test["p_value"] > 0.2) == ("poisson", True)
    for options, observation in (((), "negbin"), (("--observation", "poisson"), "poisson")):
        answer(
            command, "counts_with_zero.csv", "batch", "--trend", "-o", tmp_path / "a.csv", *options
        )
        row = pd.read_csv(tmp_path / "a.csv").iloc[0]
        assert (row["status"], row["observation"]) == ("ok", observation)
        assert row["change"] == pytest.approx(found["change"]["estimate"], abs=0.02)
    assert list(row.index).index("realised") < list(row.index).index("trend")


@pytest.mark.parametrize("size", [3, 4])
def test_a_few_counts_tell_what_they_can(size):
    data = ss.read(CASES / "four_counts.csv")
    found = ss.trend(ss.Observations(data.time[:size], data.abundance[:size]))
    assert found.change.lower < data.abundance[size - 1] / 880 - 1 < found.change.upper
    assert f"With only {size} surveys" in found.headline


def test_constant_counts_have_a_level_and_no_trend():
    fit = ss.fit(CASES / "constant_counts.csv", "egss", observation="poisson")
    assert ss.states(fit)["estimate"].to_numpy() == pytest.approx(42, rel=0.02)
    assert "no clear rise or fall" in ss.trend(CASES / "constant_counts.csv").headline


def test_dates_go_in_and_come_out(command):
    rows = answer(command, "dated.csv", "forecast", "--until", "2020-06-01")["forecast"]
    assert rows[-1]["label"] == "2020-06-01"
    assert ss.forecast(CASES / "dated.csv", "2020-06-01")["time"].iloc[-1] == rows[-1]["time"]
    assert "From 2005-01-01 to" in ss.trend(CASES / "dated.csv", start="2005-01-01").headline


def test_too_few_sites_stop_with_the_cause(command):
    status, _, err = command("fit", CASES / "spatial_keyerror.csv", "--model", "spatial")
    assert (status, "too few" in err.lower()) == (2, True)


@pytest.mark.parametrize("name", ["trend", "check", "forecast", "risk", "compare", "density-test"])
def test_a_column_that_may_matter_is_named_beside_every_answer(command, name):
    out = command(name, CASES / "effort_not_named_effort.csv", "--resamples", 9)[1]
    assert "party_hours" in "".join(out.split("\n\n")[:3])


def test_effort_is_mentioned():
    data = ss.read(CASES / "effort_not_named_effort.csv", effort="party_hours")
    assert "per unit of effort" in ss.trend(data).headline
