"""Small counts, errors that persist, periods, and the words of a finding."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy

import bayes_ss as ss
from bayes_ss.analysis.trend.defaults import default_observation
from bayes_ss.analysis.trend.persistence import CORRELATION, trend_if_errors_persist
from bayes_ss.analysis.trend.realised import period_of
from bayes_ss.engines.paths import Paths
from bayes_ss.inference.result import engine_of

CASES = Path(__file__).parents[1] / "cases_files"
YEARS = np.arange(1990, 2020)


def series(counts, **options):
    return ss.Observations(YEARS[: len(counts)], counts, unit="year", **options)


@pytest.mark.parametrize(
    ("counts", "law"),
    [
        ([6, 4, 9, 5], "negbin"),
        ([77, 43, 13, 12], "negbin"),
        ([60, 40, 90, 50], "lognormal"),
        ([6.5, 4, 9, 5], "lognormal"),
        ([600, 0, 900, 500], "negbin"),
    ],
)
def test_small_whole_counts_are_counts_by_default(counts, law):
    assert default_observation(series(counts)) == law


def test_a_named_model_stays_lognormal_and_the_default_keeps_its_rows(command):
    named, default = (
        json.loads(command("trend", "example:redstart", *more, "--json")[1])
        for more in (["--model", "egss"], [])
    )
    assert (named["observation"], default["observation"]) == ("lognormal", "negbin")
    assert default["comparison"]["egoe"] == named["comparison"]["egoe"]
    assert list(default["comparison"]) == list(named["comparison"])


@pytest.mark.slow
def test_the_risk_of_a_steady_few_is_that_of_poisson_numbers():
    counts = np.random.default_rng(1).poisson(4, 150)
    risk = ss.risk(ss.Observations(np.arange(150) + 1870, counts), 1, 10, seed=1)
    assert risk.in_whole_animals
    assert risk.mean == pytest.approx(1 - scipy.stats.poisson.sf(1, counts.mean()) ** 10, abs=0.1)
    assert "falling to 1 or fewer" in repr(risk)


def test_only_whole_animals_can_fall_to_none(redstart):
    assert 0 < ss.risk(redstart, 0, 10, seed=1).mean < ss.risk(redstart, 1, 10, seed=1).mean
    with pytest.raises(ss.DataError, match="above 0"):
        ss.risk(ss.fit(redstart, "egss"), 0, 10)


def test_defaults_are_round_and_whole(redstart):
    risk = ss.risk(ss.fit(redstart, "ouss"), seed=1)
    assert (risk.horizon, risk.threshold) == (30, 1)


def test_the_trend_allows_for_no_process_noise_where_that_is_plausible():
    for seed in range(12):
        logs = 5 + np.random.default_rng(seed).normal(0, 0.2, 15)
        found = ss.trend(series(np.exp(logs)))
        line = scipy.stats.linregress(YEARS[:15], logs)
        if found.fit.params["sigma2"] == 0:
            reach = 0.9 * scipy.stats.t.ppf(0.975, 13) * line.stderr
            assert (
                found.realised.lower
                < line.slope - reach
                < line.slope + reach
                < found.realised.upper
            )


def test_persistent_errors_get_the_spread_that_they_give_a_slope():
    rng, engine = (
        np.random.default_rng(0),
        engine_of(ss.fit(series(np.arange(30.0) % 7 + 50), "egss")),
    )
    errors = rng.multivariate_normal(
        np.zeros(30), CORRELATION ** abs(YEARS[:, None] - YEARS), 20_000
    )
    slopes = np.polyfit(YEARS, errors.T, 1)[0]
    swings = Paths({}, YEARS * 1.0, (errors - np.outer(slopes, YEARS - YEARS.mean()))[..., None])
    period = period_of(swings, engine.layout.schedule, 1990, 2019, 0.95)
    assert trend_if_errors_persist(engine, swings, period, 0.95).upper == pytest.approx(
        1.96 * slopes.std(), rel=0.06
    )


def test_a_change_of_observer_is_cautioned_and_can_be_allowed_for():
    observer = np.arange(30) // 10 + 1
    noise = np.random.default_rng(2).lognormal(0, 0.08, 30)
    table = pd.DataFrame(
        {
            "year": YEARS,
            "count": 200 * np.array([1.3, 0.8, 1])[observer - 1] * noise,
            "observer": observer,
        }
    )
    found = ss.trend(table)
    assert found.realised.upper < 0
    assert "persistent_errors" in found.flags
    assert "names 3 observers" in found.headline
    allowed = ss.trend(table, detection="observer")
    assert allowed.realised.lower < 0 < allowed.realised.upper
    assert {"detection[observer=2]", "detection[observer=3]"} <= set(allowed.fit.params)
    assert "persistent_errors" not in ss.trend(series(300 * 0.95 ** np.arange(30) * noise)).flags


def test_the_red_list_reaches_the_year_of_assessment_as_the_guidelines_do():
    # Their example: 10,000 in 1975 and 7,000 in 1995, and so 6,290 when assessed in 2001.
    years = np.arange(1975, 1996)
    counts = (
        10_000 * 0.7 ** ((years - 1975) / 20) * np.random.default_rng(1).lognormal(0, 0.002, 21)
    )
    risk = ss.risk(
        ss.Observations(years, counts), generation_length=26 / 3, assessment_year=2001, seed=1
    )
    past = risk.red_list.loc["A2"]
    assert (past["start"], past["end"], past["extrapolated"]) == (1975, 2001, True)
    assert past["decline"] == pytest.approx(1 - 6290 / 10_000, abs=0.005)
    assert risk.red_list.loc["A3", "start"] == 2001
    with pytest.raises(ss.DataError, match="year of assessment"):
        ss.risk(ss.Observations(years, counts), generation_length=4, assessment_year=1990)


@pytest.mark.slow
def test_every_command_that_tells_a_change_takes_a_period(command, tmp_path):
    def record(name, *more):
        given = CASES / "turning_trend.csv", "--start", "2008", "--end", "2020", "--resamples", 20
        status, out, err = command(name, *given, *more, "--json")
        assert status == 0, err
        return json.loads(out)

    change = record("trend")["change"]["estimate"]
    assert (
        f"2008 to 2020 it changed by {change:.0%}"
        in record("report", "-o", tmp_path / "a.html")["findings"]["Trend"]
    )
    record("batch", "--trend", "-o", tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").loc[
        0, ["start", "end", "change"]
    ].tolist() == pytest.approx([2008, 2020, change])
    assert record("retrospective")["assessments"][0]["change"] == pytest.approx(change, abs=0.02)
    assert record("change-test")["p_value"] > 0.05


def test_the_joint_model_keeps_its_start(command, tmp_path):
    ss.read("example:colonies", series="colony").to_frame().assign(kind=1).to_csv(
        tmp_path / "a.csv"
    )
    logliks = []
    for start in ("--start before", "--initial before", "--start first"):
        options = f"--by kind --series series --model joint {start} --method ml".split()
        assert command("batch", tmp_path / "a.csv", *options, "-o", tmp_path / "b.csv")[0] == 0
        logliks.append(pd.read_csv(tmp_path / "b.csv")["loglik"][0])
    assert logliks[0] == logliks[1] != logliks[2]


def test_a_change_is_told_as_two_rates_and_a_year(command):
    _, out, _ = command("change-test", CASES / "turning_trend.csv", "--resamples", 100, "--seed", 1)
    assert "from +8.0% to -5.9% per year, in 2008" in out


@pytest.mark.slow
def test_the_test_for_a_change_takes_counts_with_zeros():
    found = ss.change_test(CASES / "change_with_zeros.csv", resamples=200, seed=1)
    before, change = (found.alternative.params[name] for name in ("mu", "change"))
    assert found.p_value < 0.05
    assert found.time.estimate == pytest.approx(2010.5, abs=1)
    assert np.expm1([before, before + change]) == pytest.approx([0, -0.33], abs=0.03)


def test_a_verdict_is_followed_by_the_figure_that_supports_it(redstart):
    verdict, figure, point = repr(ss.trend(redstart)).splitlines()[2:5]
    assert verdict == "The population has declined."
    assert re.fullmatch(r"Its trend .* \(95% interval -[\d.]+% to -[\d.]+%\)\.", figure)
    assert point.startswith("- From end to end it changed by -53%, but that is less certain")


def test_times_and_amounts_are_fit_to_read(command, tmp_path):
    counts = np.random.default_rng(3).lognormal(5, 1.5, 40).round()
    assert (
        "to 1969.31"
        in ss.trend(ss.Observations(1969.307692 - np.arange(40) / 13, counts + 20)).headline
    )
    pd.DataFrame(
        {"day": range(12), "count": 20 * np.cumprod(counts[:12] / 60).round() + 20}
    ).to_csv(tmp_path / "a.csv")
    _, out, _ = command("forecast", tmp_path / "a.csv", "--model", "egss", "--steps", 60)
    assert "from day 0 to day 11" in out
    assert not re.search(r"\de[-+]\d", out)


@pytest.mark.slow
def test_the_findings_of_a_report_leave_the_options_to_the_analyst(command, tmp_path):
    command(
        "report", CASES / "one_outlier.csv", "-o", page := tmp_path / "a.html", "--resamples", 20
    )
    findings, _, evidence = page.read_text().partition("<dl>")[2].partition("</dl>")
    assert "outlier" in findings
    assert "--" not in findings
    assert "use --observation student" in evidence


def test_the_label_of_a_change_covers_no_data():
    result = ss.trend(CASES / "turning_trend.csv")
    ax = ss.plot.trend(result)
    ax.figure.canvas.draw()
    highest = ax.transData.transform([[2000, result.fit.data.abundance.max()]])[0, 1]
    assert [text.get_window_extent().y0 > highest for text in ax.texts] == [True, True]
