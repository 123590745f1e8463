"""Small files in the shape of real ones, each of which invites a wrong reading."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_ss as ss

CASES = Path(__file__).parents[1] / "cases_files"


def percent_a_year(data):
    return 100 * np.expm1(np.polyfit(data.time, data.log_abundance, 1)[0])


@pytest.mark.parametrize(
    ("name", "given", "message", "added", "percent"),
    [
        ("cpue_and_effort.csv", {"value": "cpue"}, "effort='none'", {"effort": "none"}, 0),
        ("n_is_sample_size.csv", {}, "value='estimate'", {"value": "estimate"}, -6.6),
        ("code_999.csv", {}, "(?s)line 7.*missing=999", {"missing": 999}, -6.5),
    ],
)
def test_a_second_reading_stops_until_it_is_settled(name, given, message, added, percent):
    with pytest.raises(ss.DataError, match=message):
        ss.read(CASES / name, **given)
    assert percent_a_year(ss.read(CASES / name, **given, **added)) == pytest.approx(
        percent, abs=0.4
    )


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("effort_not_named_effort.csv", {}, "effort='party_hours'"),
        ("method_switch.csv", {}, "'type' holds adults, nests"),
        ("known_cv.csv", {}, "'cv'"),
        ("provisional_last_rows.csv", {}, "2019 (provisional), 2020 (provisional)"),
        ("sites_no_coords.csv", {"replicates": True}, "differ steadily in level by 'site'"),
    ],
)
def test_what_may_change_the_meaning_is_a_warning(name, options, words):
    (warning,) = ss.read(CASES / name, **options).warnings
    assert words in warning


def test_the_advice_of_a_warning_removes_it():
    data = ss.read(CASES / "effort_not_named_effort.csv", effort="party_hours")
    assert (percent_a_year(data), data.warnings) == (pytest.approx(0, abs=0.5), [])
    assert ss.read(CASES / "method_switch.csv", where={"type": "adults"}).warnings == []
    assert ss.read(CASES / "sites_no_coords.csv", where={"site": "K0"}).warnings == []


@pytest.mark.parametrize(
    ("name", "options", "first", "ends"),
    [
        ("two_digit_year.csv", {}, 1991, (1088, 669)),
        ("provisional_last_rows.csv", {}, 2001, (1093, 120)),
        ("spaces_in_csv.csv", {}, 2001, (780, 721)),
        ("spaces_in_csv.csv", {"value": "ALL In River"}, 2001, (780, 721)),
        ("period_labels.csv", {}, 2001, (1012, 381)),
        ("short_season.csv", {}, 2000, (927, 302)),
        ("species_sum_last.csv", {"where": {"Species": "Total"}}, 2001, (1924, 553)),
    ],
)
def test_twenty_years_are_read_as_twenty_years(name, options, first, ends):
    data = ss.read(CASES / name, **options)
    assert list(data.time) == list(range(first, first + 20))
    assert (data.abundance[0], data.abundance[-1], data.unit) == (*ends, "year")


def test_a_mistyped_year_stops_at_its_row():
    with pytest.raises(ss.DataError, match="210 in line 11"):
        ss.read(CASES / "year_typo.csv")


def test_merged_cells_name_each_of_their_rows():
    table = ss.batch(CASES / "merged_cells.xlsx", by="species", trend=True)
    assert table[["species", "n"]].to_numpy().tolist() == [["Heron", 12], ["Snipe", 12]]


def test_text_among_a_sheets_whole_numbers_may_be_thousands():
    with pytest.raises(ss.DataError, match=r"(?s)1\.290.*decimal="):
        ss.read(CASES / "text_thousands.xlsx")
    assert ss.read(CASES / "text_thousands.xlsx", decimal=",").abundance[4] == 1290


def test_one_dated_survey_a_year_becomes_whole_steps():
    with pytest.raises(ss.DataError, match="whole_years=True"):
        _ = ss.read(CASES / "already_extinct.csv").steps
    assert list(ss.read(CASES / "already_extinct.csv", whole_years=True).steps) == list(range(26))
    with pytest.raises(ss.DataError, match="per_year='mean'"):
        _ = ss.read(CASES / "dated.csv").steps
    assert list(ss.read(CASES / "dated.csv", per_year="mean").steps) == list(range(12))


def test_a_year_and_a_week_are_one_time():
    data = ss.read(CASES / "year_week.csv")
    assert (data.times.size, data.labels[data.time[0]]) == (48, "2010-W25")
    assert data.time[[1, 6]] - data.time[0] == pytest.approx([7 / 365, 1])


def test_a_file_with_no_header_has_columns_by_position():
    path = CASES / "trim_format.dat"
    table = np.loadtxt(path)
    counted = table[(table[:, 0] == 1) & (table[:, 2] >= 0)]
    data = ss.read(path, time=2, value=3, where={1: 1}, missing=-1)
    assert np.c_[data.time, data.abundance].tolist() == counted[:, 1:].tolist()
    assert list(ss.batch(path, by="1", value="3", missing=-1, trend=True)["status"]) == ["ok"] * 3


def test_rows_are_chosen_by_a_column_of_time():
    january = pd.read_csv(CASES / "monthly_seasonal.csv").query("month == 1")
    data = ss.read(CASES / "monthly_seasonal.csv", where={"month": 1})
    assert np.c_[data.time, data.abundance].tolist() == january[["year", "count"]].values.tolist()


@pytest.mark.parametrize(("point", "count"), [("low", 120), ("middle", 135), ("high", 150)])
def test_ranges_are_read_as_asked_and_noted(point, count):
    data = ss.read(CASES / "ranges.csv", ranges=point, missing=["<5", "90+"])
    assert (*data.abundance[[3, 7]], *data.missing_times) == (count, 200, 2016, 2017)
    assert f"'120-150' as {count}, 'c. 200' as 200" in data.notes[1]


def test_a_colony_that_shifts_is_at_its_mean_position():
    data = ss.read(CASES / "moving_colony.csv", site="colony")
    assert data.sites.loc["C1", ["x", "y"]].tolist() == pytest.approx([-2.7, 40.3005])
    assert "put at its mean: C1 (by up to 0.0556 km)" in data.notes[-1]


def test_the_command_shows_what_was_understood_and_what_was_left(command):
    status, out, _ = command("read", CASES / "known_cv.csv", "--years", "2011-")
    assert status == 0
    for words in ("10 observations from 2011 to 2020", "Warning: The error", "Not used: 'cv'."):
        assert words in out
    record = json.loads(command("read", CASES / "dated.csv", "--json")[1])
    assert (record["n"], record["first"], record["warnings"]) == (20, "2001-09-10", [])
    first = record["observations"][0]
    assert (first["row"], first["label"], first["abundance"]) == ("line 2", "2001-09-10", 1023)
    assert "..." in command("read", CASES / "monthly_seasonal.csv")[1]
    options = "--site", "colony", "--json"
    record = json.loads(command("read", CASES / "moving_colony.csv", *options)[1])
    assert (record["sites"], record["unused_columns"]) == (5, [])
