"""Each error of the reader names an option, which then works in the command that gave it."""

import json
import re
import shlex

import pandas as pd
import pytest

import bayes_ss as ss
from tests.test_reading import workbook

YEARS = list(range(2001, 2011))
COUNTS = [240, 231, 204, 210, 188, 180, 171, 150, 156, 139]
HOURS = [20, 24, 27, 31, 35, 38, 42, 46, 49, 53]
WINTERS = [f"{y + (m < 6)}-{m:02}-15" for y in YEARS[:5] for m in (12, 1)]
OPTION = re.compile(r"""--[a-z-]+(?:=(?:'[^']*'|\S*\w)| '[^']*'| "[^"]*"| [.,](?= )| [\w-]+)?""")
FLAGS = ("--log", "--replicates", "--whole-years")


def changed(cells, **places):
    return [places.get(f"at{i}", cell) for i, cell in enumerate(cells)]


def frame(**columns):
    return pd.DataFrame({"year": YEARS, "count": COUNTS} | columns).dropna(axis=1, how="all")


def two(name, first, second):
    return pd.concat([frame(**{name: first}), frame(**{name: second}, count=HOURS)])


def advice(message):
    """Return each option that a message names, as it would be typed."""
    named = (shlex.split(found) for found in OPTION.findall(message))
    return [words[:1] if words[0] in FLAGS else words for words in named]


DOUBTS = {
    "time": (frame(year=None, lap=range(10)), "", "Cannot tell which column holds the time"),
    "two times": (frame(date=WINTERS), "", "Cannot tell which column holds the time"),
    "two counts": (frame(abundance=HOURS), "", "Cannot tell which column holds the abundance"),
    "rival": (frame(estimate=HOURS), "", "Both 'estimate' and 'count'"),
    "sample size": (frame(count=None, herons=COUNTS, n=HOURS), "", "Both 'herons' and 'n'"),
    "rate": (frame(count=None, density=COUNTS, effort=HOURS), "", "already be per unit"),
    "logarithm": (frame(count=None, ln_n=HOURS), "", "may hold logarithms"),
    "base ten": (frame(count=None, log10_n=HOURS), "", "--log-base 10"),
    "effort twice": (frame(), "--effort year", "no separate column"),
    "code": (frame(count=changed(COUNTS, at3=999)), "", "may be a code"),
    "negative": (frame(count=changed(COUNTS, at3=-1)), "", "negative"),
    "huge": (frame(count=changed(HOURS, at3=5000)), "--log", "too large for a logarithm"),
    "text": (frame(count=changed(COUNTS, at3="not done")), "", "not a number"),
    "bound": (frame(count=changed(COUNTS, at3="<5")), "", "stands for a bound"),
    "range": (frame(count=changed(COUNTS, at3="200-220")), "", "To read a range"),
    "thousands": (frame(count=changed(COUNTS, at0="1.024")), "", "thousands separator"),
    "dates": (frame(year=[f"01/02/{year}" for year in YEARS]), "", "day or its month first"),
    "far year": (frame(year=changed(YEARS, at9=2999)), "", "2999 in line 11 is far"),
    "short year": (frame(year=changed(YEARS, at0=1)), "", "year in two digits"),
    "stray year": (frame(year=changed(YEARS, at7=2002)), "", "2002 in line 9 is out of place"),
    "new year": (frame(year=None, week=[*range(48, 53), *range(1, 6)]), "", "in the next year"),
    "century": (frame(year=None, time=[*range(95, 100), *range(5)]), "", "may be coded"),
    "quarters": (frame(year=[f"{2001 + i // 4}.{i % 4 + 1}" for i in range(10)]), "", "be coded"),
    "weeks": (frame(year=[f"{y}{w}" for y in YEARS[:5] for w in (25, 30)]), "", "may be coded"),
    "surveys": (frame(year=WINTERS), "--whole-years --year-begins 1", "has several surveys"),
    "winters": (frame(year=WINTERS), "--per-year peak", "both sides of New Year"),
    "beginning": (frame(), "--year-begins 7", "no use by itself"),
    "no such years": (frame(), "--years 1950-1960", "No count is in the years"),
    "bad years": (frame(), "--years 2010-2001", "the first and the last year"),
    "blank years": (frame(year=[y for x in YEARS[:5] for y in (str(x), "")]), "", "is blank"),
    "encoding": (frame(note="é"), "--encoding ascii", "not text in the encoding"),
}


def attempt(command, name, path, *options):
    """Run a command that reads a file, and return why it failed, if it did."""
    output = path.with_name("out.csv")
    own = ["--by", "kind", "--trend", "-o", output, "--restart"] if name == "batch" else []
    status, _, err = command(name, path, *own, *options)
    assert status in (0, 2)
    if status == 0 and name == "batch":
        return " ".join(pd.read_csv(output)["message"].dropna()[:1])
    return err


@pytest.mark.parametrize("name", ["read", "batch"])
@pytest.mark.parametrize("doubt", DOUBTS)
def test_every_option_that_an_error_names_settles_it(command, tmp_path, doubt, name):
    table, given, cause = DOUBTS[doubt]
    table.assign(kind="A").to_csv(path := tmp_path / "a.csv", index=False)
    message = attempt(command, name, path, *given.split())
    assert cause in message
    assert advice(message)
    for words in advice(message):
        assert attempt(command, name, path, *given.split(), *words) == "", words


@pytest.mark.parametrize("name", ["read", "batch"])
@pytest.mark.parametrize(
    "table",
    [
        two("site", "St Mary's", "Tresco"),
        two("month", None, None).assign(region=["north"] * 10 + ["south"] * 10),
        two("season", "spring", "autumn"),
    ],
)
def test_several_populations_are_told_apart_in_every_way_that_is_named(
    command, tmp_path, table, name
):
    table.assign(kind="A").to_csv(path := tmp_path / "a.csv", index=False)
    named = advice(attempt(command, name, path))
    assert [words[0] for words in named][:3] == ["--where", "--by", "--replicates"]
    for words in named:
        assert attempt(command, "batch" if words[0] == "--by" else name, path, *words) == "", words


def test_several_columns_are_told_apart_in_every_way_that_is_named(command, tmp_path):
    frame(count=None, lynx=COUNTS, hare=HOURS, kind="A").to_csv(path := tmp_path / "a.csv")
    named = advice(attempt(command, "read", path))
    assert named == [["--value", "lynx"], ["--replicates"], ["--series", "columns"]]
    assert [attempt(command, "read", path, *words) for words in named] == ["", "", ""]
    assert attempt(command, "batch", path) == ""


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


def test_a_file_with_no_header_is_read_by_following_each_error(command, tmp_path):
    table = two("site", 1, 2)[["site", "year", "count"]].replace(204, -1)
    table.to_csv(path := tmp_path / "a.dat", sep=" ", header=False, index=False)
    options = []
    for _ in range(3):
        options += advice(attempt(command, "read", path, *options))[0]
    assert options == ["--value", "3", "--where", "1=1", "--missing=-1"]
    assert json.loads(command("read", path, *options, "--json")[1])["n"] == 9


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
    assert "--site COLUMN" in attempt(command, "read", path, "--planar", "--coords", "a,b")
    assert "--coords X,Y" in attempt(command, "read", path, "--site", "reef")
    assert attempt(command, "read", path, "--site", "reef", "--coords", "a,b") == ""


def test_a_table_of_positions_is_not_told_to_take_options():
    from bayes_ss.data.reading import read_positions

    table = pd.DataFrame({"site": ["A", "B"], "a": [0, 1], "b": [0, 2]})
    with pytest.raises(ss.DataError, match="the columns site, x and y") as raised:
        read_positions(table)
    assert advice(str(raised.value)) == []
    assert len(read_positions(table.rename(columns={"a": "x", "b": "y"})).sites) == 2


@pytest.mark.parametrize(
    ("table", "wrong", "right", "cause"),
    [
        (frame(year=None, day=range(10)), {"per_year": "sum"}, {}, "Leave out the options"),
        (frame().set_index("year").T, {"effort": "hours"}, {}, "Leave out that option"),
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
