"""The rule for a total, against plain loops, and the cases that it was made for."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_ss as ss
from bayes_ss.data.presence import presence_of
from bayes_ss.engines.totals.coverage import Coverage
from bayes_ss.engines.totals.indicator import MeanChange
from bayes_ss.engines.totals.shares import KeptShares
from bayes_ss.engines.totals.wander import Wander
from bayes_ss.output.blocks import signed, with_limits
from tests import schemes

pytestmark = pytest.mark.xdist_group("totals")
CASES = Path(__file__).parents[1] / "cases_files"
seeds = st.integers(0, 10**6)


def gappy(rng, series=6, years=12):
    counted = schemes.spans(rng, series, years=years) & (rng.random((series, years)) < 0.7)
    counted[~counted.any(axis=1), 5] = counted[1, [0, -1]] = True
    return Coverage(np.cumsum(rng.uniform(0.5, 2, years)), counted, np.ones(counted.shape, bool))


def without_error(rule, logs):
    return rule.logs(logs[..., None], np.zeros((logs.shape[1], 1)))[:, 0]


@pytest.fixture
def answer(command):
    def asked(name, file, options=""):
        status, out, error = command(name, CASES / f"{file}.csv", *options.split(), "--json")
        assert status == 0, error
        return json.loads(out)

    return asked


@given(seeds)
def test_series_that_move_as_one_are_filled_exactly_whatever_is_drawn_outside(seed):
    rng = np.random.default_rng(seed)
    coverage, weights = gappy(rng), rng.uniform(0.5, 3, 6)
    logs = rng.normal(3, 2, (6, 1)) + rng.normal(0, 0.5, 12).cumsum()
    wild = np.where(coverage.spanned, logs, rng.normal(0, 30, logs.shape))
    found = without_error(KeptShares(coverage, wild, weights), wild)
    assert found == pytest.approx(np.log(weights @ np.exp(logs)))


@given(seeds)
def test_the_total_equals_its_equations_solved_by_loops(seed):
    rng = np.random.default_rng(seed)
    coverage, logs = gappy(rng), rng.normal(3, 1, (6, 12))
    times, amounts, equations = coverage.times, np.exp(logs), np.zeros((12, 12))
    for own, counted in zip(amounts, coverage.counted, strict=True):
        span = range(*np.flatnonzero(counted)[[0, -1]] + [0, 1])
        for t, u in ((t, u) for t in span for u in span):
            weight = np.exp(-abs(times[t] - times[u]) / (5 * coverage.step))
            equations[t, t] += weight * own[t]
            equations[t, u] -= weight * own[u]
    common = 1 / abs(np.linalg.svd(equations)[2][-1])
    pairs = zip(amounts / common, coverage.counted, strict=True)
    expected = common * sum(np.interp(times, times[seen], own[seen]) for own, seen in pairs)
    found = without_error(KeptShares(coverage, logs, np.ones(6)), logs)
    assert found == pytest.approx(np.log(expected))


@settings(max_examples=20)
@given(seeds)
def test_a_total_is_never_under_what_was_counted_and_its_error_is_centred(seed):
    rng = np.random.default_rng(seed)
    coverage, logs = gappy(rng), rng.normal(3, 1, (6, 12))
    rule = KeptShares(coverage, logs, np.ones(6))
    errors = rule.errors(logs[..., None], 2000, rng)
    totals = rule.logs(np.repeat(logs[..., None], 2000, axis=2), errors)
    assert np.all(np.sum(np.exp(logs) * coverage.counted, axis=0) - 1e-9 <= np.exp(totals).T)
    assert np.median(totals, axis=1) == pytest.approx(without_error(rule, logs), abs=0.15)


@pytest.mark.parametrize("truth", [Wander(0.01, 0, 0.004, 0), Wander(0, 0.02, 0, 1e-4)])
def test_the_error_has_the_size_that_it_has_in_simulated_tables(truth):
    rng = np.random.default_rng(1)
    coverage, levels = gappy(rng, 150, 20), rng.normal(3, 0.5, (150, 1))
    tables = np.moveaxis(levels[..., None] + truth.draw(coverage, 150, rng), -1, 0)
    rules = [KeptShares(coverage, logs, np.ones(150)) for logs in tables]
    pairs = zip(rules, tables, strict=True)
    misses = [without_error(x, logs) - np.logaddexp.reduce(logs, axis=0) for x, logs in pairs]
    errors = rules[0].errors(tables[0][..., None], 2000, rng)
    totals = rules[0].logs(np.repeat(tables[0][..., None], 2000, axis=2), errors)
    assert totals.std(axis=1).mean() == pytest.approx(np.std(misses, axis=0).mean(), rel=0.3)


@given(seeds)
def test_an_indicator_averages_the_changes_of_those_that_are_present(seed):
    rng = np.random.default_rng(seed)
    coverage, logs, weights = gappy(rng), rng.normal(3, 1, (6, 12)), rng.uniform(1, 2, 6)
    surveys = Coverage(coverage.times, np.ones((6, 12), bool), coverage.belongs)
    rule = MeanChange(surveys, coverage.counted, weights)
    ends = [np.flatnonzero(each)[[0, -1]] for each in coverage.counted]
    expected = [
        np.average(np.diff(logs)[:, t], weights=weights * [a <= t < b for a, b in ends])
        for t in range(11)
    ]
    assert np.diff(without_error(rule, logs)) == pytest.approx(expected)
    assert not rule.errors(logs[..., None], 10, rng).any()  # the absent are known to be so


@pytest.mark.parametrize("name", ["index", "trend"])
@pytest.mark.slow
def test_late_sites_make_no_decline(answer, name):
    found = answer(name, "late_sites", "--series site")
    assert found["realised"]["estimate"] == pytest.approx(0.002, abs=0.002)
    assert found["change"]["lower"] < 0 < found["change"]["upper"] < 0.3


@pytest.mark.slow
def test_turnover_is_said_and_its_zeros_mend_it(answer):
    plain = answer("index", "turnover", "--series site")
    assert {"fill_zeros": "outside"} in [each["options"] for each in plain["remedies"]]
    assert "series_come_and_go" in plain["flags"]
    assert 867 < plain["index"][0]["total"] < 3000  # 867 were counted
    filled = answer("index", "turnover", "--series site --fill-zeros outside")
    assert filled["realised"]["estimate"] == pytest.approx(0.02, abs=0.005)
    assert filled["headline"].startswith("The total of the 58 series has increased")
    assert not {"series_come_and_go", "much_uncounted"} & set(filled["flags"])


@pytest.mark.slow
def test_a_change_of_method_is_allowed_for(answer):
    plain = answer("index", "method_changes_at_sites", "--series site")
    assert {"detection": "method"} in [each["options"] for each in plain["remedies"]]
    found = answer("index", "method_changes_at_sites", "--series site --detection method")
    assert (found["trend_class"], found["detection"][1]["value"]) == ("stable", "aerial")
    assert found["detection"][1]["lower"] < 1.8 < found["detection"][1]["upper"]
    assert "makes no allowance for method" in found["cautions"]["disagrees_with_trim"]


def test_a_batch_of_indices_allows_for_it_too(command, tmp_path):
    table = pd.read_csv(CASES / "method_changes_at_sites.csv").assign(taxon="a")
    table.to_csv(tmp_path / "in.csv", index=False)
    options = ["--by", "taxon", "--series", "site", "--index", "--detection", "method"]
    command("batch", tmp_path / "in.csv", *options, "--cores", 1, "-o", tmp_path / "out.csv")
    assert pd.read_csv(tmp_path / "out.csv")["trend_class"][0] == "stable"


@pytest.mark.parametrize(
    ("name", "options", "year"),
    [("index", "--series route", 2004), ("trend", "--where route=r1", 2008)],
)
def test_a_colonist_is_measured_from_its_arrival(answer, name, options, year):
    found = answer(name, "colonist", options)
    assert (found["arrival"], found["start"], found.get("base", year)) == (year, year, year)
    assert f"rose from nothing: none was counted before {year}" in found["headline"]
    assert 3 < found["change"]["estimate"] < 150


def test_a_loss_is_told_with_its_year_and_no_size():
    counts = [40, 35, 28, 30, 17, 12, 9, 0, 0, 0, 0]
    found = ss.trend(ss.Observations(range(2000, 2011), counts, unit="year"))
    assert found.loss == 2007
    assert "fell to nothing: none was counted from 2007 on" in found.headline
    assert "changed by" not in found.headline
    assert "to nothing" in str(found).partition("realised trend")[2]


@pytest.mark.parametrize(
    ("counts", "arrival", "loss"),
    [
        ([0, 0, 0, 4, 9, 20, 11], 3, None),
        ([0, 50, 60, 0, 0], 1, 3),
        ([0, 0, 0.2, 1.5, 0.9], 2, None),
        ([0, 0, 0, 1, 1, 2, 1], None, None),  # so few would often be missed
        ([0, 3, 5, 2, 0], None, None),
        ([0, 0, 40, 0, 0, 55, 0], None, None),  # such runs are usual here
    ],
)
def test_zeros_that_chance_explains_are_no_arrival_or_loss(counts, arrival, loss):
    found = presence_of(np.arange(len(counts)), np.array(counts))
    np.testing.assert_equal(found[2:], np.array([arrival, loss], float))


def test_a_huge_rise_is_a_factor():
    assert [signed(x) for x in (9.0, 185.0, 1e7)] == ["+900%", "190-fold", "over 10,000-fold"]
    assert with_limits([65, 29, 140]) == "66-fold (30-fold to 140-fold)"


def test_the_tally_agrees_with_its_table(command):
    text = " ".join(command("trend", CASES / "rose_or_fell.csv", "--series", "river")[1].split())
    assert "none clearly rose and 3 clearly fell" in text
    assert text.count("1990 to 2019 fell") == 3


@pytest.mark.slow
def test_streams_with_zeros_decline(answer):
    found = answer("trend", "streams_with_zeros", "--series stream --seed 1")
    assert found["realised"]["estimate"] == pytest.approx(-0.035, abs=0.008)


def test_errors_for_some_are_used_and_the_rest_estimated(answer):
    options = "--series survey --populations one --se se"
    found = answer("trend", "errors_for_some", options)
    assert found["realised"]["estimate"] == pytest.approx(0.02, abs=0.005)
    assert (
        0 < answer("fit", "errors_for_some", options)["params"]["tau2_unknown"]["estimate"] < 0.03
    )


def colonies(rng, booming_until=12):
    """Return three large colonies that halve, and a tiny one that booms while it is counted."""
    time = np.arange(30)
    logs = np.log([[9000], [4000], [2500], [3]]) + np.outer([-0.024, -0.024, -0.024, 0.4], time)
    counts = np.exp(logs + rng.normal(0, 0.05, logs.shape))
    counts[3, booming_until:] = np.nan
    return counts


def on_a_map(counts):
    site, year = np.nonzero(~np.isnan(counts))
    return ss.Sites(site, 3.0 * site, site % 2, 2000 + year, counts[site, year])


@pytest.mark.parametrize("model", [None, "joint", ss.Joint(drift="pooled"), "index", "spatial"])
@pytest.mark.slow
def test_a_boom_is_not_run_on_past_its_counts(model):
    counts = colonies(np.random.default_rng(1))
    data = on_a_map(counts) if model == "spatial" else schemes.as_series(counts)
    source = data if model is None else ss.fit(data, model)
    assert ss.trend(source).change.estimate == pytest.approx(-0.5, abs=0.06)
    risk = ss.risk(source, horizon=10, generation_length=29 / 3, seed=1)
    assert risk.red_list["not_threatened"]["A2"] < 0.1
    ahead = ss.forecast(source, steps=20, seed=1)["median"].iloc[-1]
    assert 0.4 < ahead / np.nansum(counts[:, -1]) < 1.15


def test_a_population_is_held_at_its_share_and_judged_on_its_own_counts():
    counts = colonies(np.random.default_rng(1))
    found = ss.trend(ss.fit(schemes.as_series(counts), "joint"))
    last = ss.states(found.fit)["estimate"].iloc[-1]
    assert last == pytest.approx(counts[3, 11] * np.exp(-0.024 * 18), rel=0.2)
    assert list(found.by_unit.loc["3", ["start", "end"]]) == [2000, 2011]
    assert found.by_unit["realised"]["3"] == pytest.approx(0.4, abs=0.02)


def test_a_change_that_rests_on_one_small_series_is_withheld():
    rng = np.random.default_rng(2)
    counts = rng.poisson(np.exp(6 + rng.normal(0, 0.2, (8, 30)).cumsum(axis=1))).astype(float)
    counts[1:, :20], counts[0] = np.nan, np.round(np.geomspace(300, 4, 30))
    found = ss.index(schemes.as_series(counts))
    assert found.headline.startswith("The counts cannot say how the total of the 8 series changed")
    assert (found.supported.start, found.trend_class) == (2020, "uncertain")
    assert "From 2000" not in found.headline
    risk = ss.risk(found, generation_length=9, seed=1)
    assert "Endangered" not in str(risk)
    assert "change_withheld" not in ss.index(found.fit, start=2020).flags


def test_variances_are_unequal_only_where_the_data_ask():
    rng = np.random.default_rng(1)
    steady = np.exp(6 + rng.normal(0, 0.1, (3, 30)))
    uneven = steady * np.exp(rng.normal(0, [[0.0], [0.1], [0.8]], (3, 30)))
    assert ss.trend(schemes.as_series(steady)).fit.model == ss.Joint(drift="pooled")
    found = ss.trend(schemes.as_series(uneven), populations="one")
    assert found.fit.model == ss.Joint(populations="one", error="unequal")


def test_series_that_hardly_overlap_are_not_added(command, tmp_path):
    counts = np.exp(np.random.default_rng(1).normal(3, 0.1, (3, 30)) - 0.03 * np.arange(30))
    counts[0, 12:] = counts[1, :9] = counts[1, 21:] = counts[2, :18] = np.nan
    schemes.as_series(counts).to_frame().to_csv(tmp_path / "in.csv", index=False)
    line = "trend", tmp_path / "in.csv", "--series", "series"
    status, _, error = command(*line)
    assert (status, "--populations one" in error) == (2, True)
    assert [command(*line, "--populations", each)[0] for each in ("one", "each")] == [0, 0]
    schemes.as_series(counts).to_frame().assign(taxon="a").to_csv(line[1], index=False)
    options = ["--by", "taxon", "--trend", "--populations", "one", "--cores", "1", "--json"]
    assert (
        json.loads(command("batch", *line[1:], *options, "-o", tmp_path / "out.csv")[1])["ok"] == 1
    )


@pytest.mark.parametrize("file", ["blue_marlin", "yellowspot_skate"])
def test_real_indices_are_not_added(field, file):
    with pytest.raises(ss.DataError, match="populations='one'"):
        ss.trend(ss.read(field / f"{file}.csv", series="series", se_log="se_log"))


BUTTERFLY = {"series": "SITENO", "time": "YEAR", "value": "COUNT", "replicates": True}


@pytest.mark.parametrize(
    ("file", "options", "published"),
    [
        ("chalk_hill_blue", BUTTERFLY, (-0.017, 0.016)),
        ("chalk_hill_blue", BUTTERFLY | {"per_year": "mean"}, (-0.017, 0.016)),
        pytest.param(
            "chalk_hill_blue",
            BUTTERFLY | {"detection": "WEEKNO"},
            (-0.017, 0.016),
            marks=pytest.mark.slow,
        ),
        ("prairie_chicken", {"series": "Route", "replicates": True}, (-0.08, -0.03)),
        ("greenfinch", {"series": "site", "time": "yr"}, (-0.009, 0.015)),
    ],
)
@pytest.mark.slow
def test_a_real_trend_is_inside_trims_interval(field, file, options, published):
    found = ss.index(field / f"{file}.csv", **options)
    for lower, upper in (published, found.trim.realised[1:]):
        assert lower < found.realised.estimate < upper


def test_the_last_decade_of_the_living_planet(field):
    found = ss.index(field / "living_planet_sample.csv", "row", combine="geometric")
    assert 0.41 < found.recent.change.estimate < 0.94


@pytest.mark.slow
def test_the_penguins_fall_without_a_booming_colony(field):
    rows = pd.read_csv(field / "african_penguin_long.csv")
    rows = rows.query("series != 'Boulders' or time <= 1996")
    change = ss.trend(ss.read(rows, series="series")).change
    assert change.lower < -0.59 < change.upper < -0.3
