"""The errors of the reader, and the edits or options that settle them."""

import json
import shlex

import pandas as pd
import pytest

import bayes_ss as ss
from tests.cli.test_advice import COUNTS, HOURS, YEARS, changed, frame, two
from tests.data.test_reading import workbook
from tests.pasting import advice_in, pasted


def advice(message):
    """Return the options of each sentence of the first error, as they would be typed."""
    found = advice_in(message.partition("Then: ")[0])
    return [shlex.split(each["added"]) for each in found if each["added"] and not each["command"]]


def attempt(command, name, path, *options):
    """Run a command that reads a file, and return why it failed, if it did."""
    output = path.with_name("out.csv")
    own = ["--by", "kind", "--trend", "-o", output, "--restart"] if name == "batch" else []
    status, _, err = command(name, path, *own, *options)
    assert status in (0, 2)
    if status == 0 and name == "batch":
        return " ".join(pd.read_csv(output)["message"].dropna()[:1])
    return err


@pytest.mark.parametrize(
    "table",
    [
        frame(count=changed(COUNTS, at3=999)),
        frame(count=changed(COUNTS, at3=-1)),
        frame(count=changed(COUNTS, at3="<5")),
        frame(count=changed(COUNTS, at3="200-220")),
        frame(year=changed(YEARS, at9=2999)),
        two("region", "north", "south"),
    ],
)
def test_the_advice_in_a_row_of_a_batch_settles_it(command, tmp_path, table):
    table.assign(kind="A").to_csv(path := tmp_path / "a.csv", index=False)
    named = advice(attempt(command, "batch", path))
    assert named
    for words in named:
        assert attempt(command, "batch", path, *words) == "", words


@pytest.mark.parametrize(("name", "given"), [("batch", []), ("read", ["--where", "kind=Owl"])])
def test_a_name_in_only_the_first_row_is_filled_down(command, tmp_path, name, given):
    table = two("kind", changed([""] * 10, at0="Heron"), changed([""] * 10, at0="Owl"))
    table.to_csv(path := tmp_path / "a.csv", index=False)
    message = attempt(command, name, path, *given)
    assert "'kind' is blank in line 3" in message
    assert attempt(command, name, path, *given, *advice(message)[0]) == ""
    assert list(ss.read(path, fill_down="kind", where={"kind": "Owl"}).abundance) == HOURS


def test_a_blank_key_is_refused_only_where_it_has_a_count():
    table = two("kind", changed(["Heron"] * 10, at0=None), "Owl").reset_index(drop=True)
    with pytest.raises(ss.DataError, match=r"blank in the row with index 0.*Fill it in\.$"):
        ss.batch(table, by="kind", trend=True)
    table.loc[0, "count"] = None
    assert list(ss.batch(table, by="kind", trend=True)["kind"]) == ["Heron", "Owl"]


def test_a_batch_of_one_series_needs_no_key():
    assert ss.batch(frame(), trend=True)[["status", "n"]].values.tolist() == [["ok", 10]]


@pytest.mark.parametrize("name", ["read", "batch"])
def test_the_sheet_that_an_error_names_can_be_read(command, tmp_path, name):
    rows = [
        ["kind", "year", "count"],
        *frame().assign(k="A")[["k", "year", "count"]].values.tolist(),
    ]
    path = workbook(tmp_path / "a.xlsx", **{"North side": rows, "South": rows})
    assert attempt(command, name, path, *advice(attempt(command, name, path))[0]) == ""


def test_a_file_with_no_header_is_read_after_one_corrected_command(command, tmp_path):
    table = two("site", 1, 2)[["site", "year", "count"]].replace(204, -1)
    table.to_csv(path := tmp_path / "a.dat", sep=" ", header=False, index=False)
    arguments, out = pasted(command, "read", path, "--json", most=1)
    assert arguments[3:] == ["--value", "3", "--where", "1=1", "--missing=-1"]
    assert json.loads(out)["n"] == 9


@pytest.mark.parametrize(
    ("wrong", "right", "cause"),
    [
        ("2000,250\nyear,count\n", "#2000,250\nyear,count\n", "above the header.*put #"),
        ("year,count\nfirst visit,250\n", "year,count\n#first visit,250\n", "a note, put #"),
        ("year,count\n2000,1,250\n", 'year,count\n2000,"1,250"\n', "Quote any cell"),
        ("year,count\n,250\n", "year,count\n2000,250\n", "Give its time"),
    ],
)
def test_an_edit_that_an_error_asks_for_settles_it(tmp_path, wrong, right, cause):
    rows = frame().to_csv(header=False, index=False)
    (path := tmp_path / "a.csv").write_text(wrong + rows)
    with pytest.raises(ss.DataError, match=cause):
        ss.read(path)
    path.write_text(right + rows)
    assert list(ss.read(path).abundance[-10:]) == COUNTS


def test_the_columns_of_sites_can_be_named(command, tmp_path):
    table = two("reef", "A", "B").assign(a=[0] * 10 + [1] * 10, b=0)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    assert "with --site" in attempt(command, "read", path, "--planar", "--coords", "a,b")
    assert "with --coords" in attempt(command, "read", path, "--site", "reef")
    assert attempt(command, "read", path, "--site", "reef", "--coords", "a,b") == ""


def test_a_table_of_positions_is_not_told_to_take_options():
    from bayes_ss.data.reading.entry import read_positions

    table = pd.DataFrame({"site": ["A", "B"], "a": [0, 1], "b": [0, 2]})
    with pytest.raises(ss.DataError, match="the columns site, x and y") as raised:
        read_positions(table)
    assert advice(str(raised.value)) == []
    assert len(read_positions(table.rename(columns={"a": "x", "b": "y"})).sites) == 2


@pytest.mark.parametrize(
    ("table", "wrong", "right", "cause"),
    [
        (frame(year=None, day=range(10)), {"per_year": "sum"}, {}, "Leave out per_year="),
        (frame().set_index("year").T, {"effort": "hours"}, {}, "Leave out effort="),
        (frame(), {"value": "year"}, {"value": "count"}, "Give each column one use"),
        (frame(), {"value": "pairs"}, {"value": "count"}, "The columns are year, count"),
        (frame(site="A"), {"where": {"site": "B"}}, {"where": {"site": "A"}}, "holds A"),
        (frame(), {"per_year": "top"}, {"per_year": "peak"}, "Choose from: mean, peak, sum"),
        (frame(), {"time_format": "yyyymm"}, {"time_format": "plain"}, "2001 .as written"),
    ],
)
def test_a_wrong_option_is_told_what_to_become(table, wrong, right, cause):
    with pytest.raises(ss.DataError, match=cause):
        ss.read(table, **wrong)
    assert list(ss.read(table, **right).abundance) == COUNTS
