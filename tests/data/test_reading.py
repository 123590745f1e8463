"""Files as people save them."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_ss as ss
from bayes_ss.data.files.limits import LIMITS

YEARS, COUNTS = [1990, 1991, 1993, 1994, 1995], [1200.5, 980, 1430, 75.25, 2210]


@pytest.fixture
def read(tmp_path):
    def written(content, **options):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return ss.read(tmp_path / "a.csv", **options)

    return written


def table(times, counts=(5, 6, 7), header="date,count"):
    return "\n".join([header, *(f'"{t}",{n}' for t, n in zip(times, counts, strict=True))])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@settings(max_examples=300)
@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    delimiter=st.sampled_from([",", ";", "\t", " ", ", ", "   "]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ",")]),
    header=st.sampled_from([("year", "count"), (" YEAR ", "Count"), ("Année", "Hérons")]),
    above=st.sampled_from([[], ["Hérons of the estuary, 1990 to 1995", ""], ["# counted: 5"]]),
    below=st.sampled_from([[], ["", ""], ["", "Source: the 1996 census"]]),
    gap=st.sampled_from([None, "NA", "N/A", "NULL", '""']),
)
def test_any_way_of_saving_gives_the_same_series(
    tmp_path_factory, encoding, delimiter, newline, marks, header, above, below, gap
):
    def cell(count):
        text = f"{count:,}".translate({ord(","): marks[0], ord("."): marks[1]})
        return f'"{text}"' if "," in text and "," in delimiter else text

    rows = [header, *((str(year), cell(n)) for year, n in zip(YEARS, COUNTS, strict=True))]
    rows[3:3] = [("1992", gap)] if gap else []
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes(newline.join([*above, *map(delimiter.join, rows), *below]).encode(encoding))
    data = ss.read(path)
    assert (list(data.time), list(data.abundance)) == (YEARS, COUNTS)
    assert list(data.missing_times) == [1992] * bool(gap)


def test_the_file_of_humberts_program(read):
    data = read("Observed.t,Time.t\n18,0\n10,1\n9,3\n14,4\n")
    assert (list(data.time), list(data.abundance)) == ([0, 1, 3, 4], [18, 10, 9, 14])
    assert data.notes == ["Time is from 'Time.t', and abundance from 'Observed.t'."]


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%Y%m%d"],
)
def test_dates_become_years_and_keep_their_labels(read, spelling):
    dates = [dt.date(1999, 1, 1), dt.date(2000, 7, 2), dt.date(2001, 12, 31)]
    labels = [date.strftime(spelling) for date in dates]
    data = read(table(labels))
    assert list(data.time) == pytest.approx([1999, 2000.5, 2002 - 1 / 365])
    assert (data.unit, list(data.labels.values())) == ("year", labels)


def test_a_spreadsheets_day_numbers_are_dates(read):
    data = read(table([36161, 36709, 37256]))
    assert list(data.labels.values()) == ["1999-01-01", "2000-07-02", "2001-12-31"]
    assert list(data.time) == pytest.approx([1999, 2000.5, 2002 - 1 / 365])


def test_one_bad_day_number_does_not_change_how_other_series_are_read(read):
    content = "site,date,count\nA,36161,5\nA,36709,6\nA,37256,7\nB,spring,4\n"
    assert read(content, where={"site": "A"}).time[0] == 1999
    with pytest.raises(ss.DataError, match="line 5 is 'spring'"):
        read(content, where={"site": "B"})


def test_seasons_are_whole_steps_that_keep_their_labels(read):
    seasons = [f"{year}/{(year + 1) % 100:02}" for year in range(1996, 2004)]
    data = read(table(seasons, [18, 10, 9, 14, 17, 14, 5, 10], "winter,count"))
    assert list(data.time) == list(range(1996, 2004))
    assert list(ss.states(ss.fit(data, "gss"))["label"]) == seasons
    assert "per year" in " ".join(str(ss.trend(data)).split())


@pytest.mark.parametrize(
    ("content", "message", "options", "times", "counts"),
    [
        ("year,lynx,hare\n1,4,30\n2,6,47", "value=", {"value": "hare"}, [1, 2], [30, 47]),
        (
            "year,a,b\n1,4,3\n2,6,7",
            "replicates=True",
            {"replicates": True},
            [1, 1, 2, 2],
            [3, 4, 6, 7],
        ),
        ("site,year,n\nA,1,4\nB,2,6", "where={'site': 'A'}", {"where": {"site": "B"}}, [2], [6]),
        ("year,n\n1,4\n2,-999\n3,6", "missing=-999", {"missing": -999}, [1, 3], [4, 6]),
        ("year,n\n1,4\n2,-1\n3,6", "missing=-1", {"missing": "-1"}, [1, 3], [4, 6]),
        (
            "year,n\n1,4\n2,9999\n3,6",
            "missing='none'",
            {"missing": "none"},
            [1, 2, 3],
            [4, 9999, 6],
        ),
        ("year;n\n1;1.234\n2;2.500", "decimal=", {"decimal": ","}, [1, 2], [1234, 2500]),
        ("year,log_n\n1,0\n2,2", "log=True", {"log": True}, [1, 2], [1, np.e**2]),
        ("year,log10_n\n1,-1\n2,2", "log=10", {"log": 10}, [1, 2], [0.1, 100]),
        (
            "date,n\n01/02/2001,4\n01/03/2001,6",
            "date_order=",
            {"date_order": "mdy"},
            [2001 + 1 / 365, 2001 + 2 / 365],
            [4, 6],
        ),
        (
            "name,2001,2002,2003\nowl,1,2,3\nbat,4,,6",
            "where=",
            {"where": {"name": "bat"}},
            [2001, 2003],
            [4, 6],
        ),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(
    read, content, message, options, times, counts
):
    with pytest.raises(ss.DataError, match=message):
        read(content)
    data = read(content, **options)
    assert np.c_[data.time, data.abundance] == pytest.approx(np.c_[times, counts], rel=1e-9)


def test_columns_named_as_replicates_need_no_option(read):
    assert list(read("year,rep1,rep2\n1,4,5\n2,6,\n").time) == [1, 1, 2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("year,count\n", "header"),
        ("4\n5\n6\n", "header"),
        ("year,count\n1990,4\n1991,1,200\n1992,6\n", "Line 3 has 3 cells"),
        ('year,count\n1990,"4\n1991,5\n1992,6\n', "quotation|header"),
        ("year,count\n1990,4\n1991,5\n199z,6\n", "line 4 is '199z'"),
        (b"\x89PNG\0\0\1\2", "neither text nor"),
        (b"PK\3\4 cut short", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
    ],
)
def test_a_broken_file_is_named(read, content, message):
    with pytest.raises(ss.DataError, match=message):
        read(content)


def test_a_workbook_with_a_title_dates_and_a_note(tmp_path):
    rows = [[dt.datetime(year, 1, 1), count] for year, count in zip(YEARS, COUNTS, strict=True)]
    counts = [["Herons"], [], ["Date", "Count"], *rows, [], ["Total", "=SUM(B4:B8)"]]
    data = ss.read(workbook(tmp_path / "a.xlsx", About=[["Read me"]], Counts=counts))
    assert (list(data.time), list(data.abundance)) == (YEARS, COUNTS)
    assert "Passed over as titles or notes: row 1, 10." in data.notes
    both = workbook(tmp_path / "b.xlsx", North=counts, South=counts[:-3])
    with pytest.raises(ss.DataError, match=r"North, South.\n.*sheet="):
        ss.read(both)
    assert len(ss.read(both, sheet="South")) == 4


@pytest.mark.parametrize("limit", ["bytes", "rows", "cells"])
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setitem(LIMITS, limit, 20)
    with pytest.raises(ss.DataError, match=f"limit of 20 {limit}"):
        read(table(range(30), range(30), "day,count"))


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes once unpacked", 10**6)
    path = workbook(tmp_path / "a.xlsx", Counts=[["year", "count"], [1, 2]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 10**6)
    with pytest.raises(ss.DataError, match="once unpacked"):
        ss.read(path)


@pytest.mark.parametrize(
    ("name", "options", "plain", "column", "query"),
    [
        ("paramecium", {}, {}, "count", None),
        ("grizzly", {}, {}, "N", None),
        ("graywhales", {}, {}, "Count", None),
        ("wilddogs", {}, {}, "Count", None),
        ("parus", {}, {"sep": ";"}, "pop", None),
        (
            "snail_kite_surveys",
            {"where": {"location": "Paynes Prairie"}},
            {},
            "count",
            "location == 'Paynes Prairie'",
        ),
        ("hudson-bay-lynx-hare", {"value": "hare"}, {}, " Hare", None),
        ("african_penguin", {"value": "Possession"}, {}, "Possession ", None),
        ("blowflies", {"where": {"set": 2}}, {"sep": ";"}, "count", "set == 2"),
        ("crested_tit", {"where": {"site": 9}}, {}, "count", "site == 9"),
        ("gpdd_sample", {"where": {"series_id": 1}}, {}, "abundance", "series_id == 1"),
        ("living_planet_sample", {"where": {"row": 1}}, {}, slice("1970", None), "index == 0"),
    ],
)
@pytest.mark.slow
@pytest.mark.everywhere
def test_field_files_agree_with_pandas(field, name, options, plain, column, query):
    path = field / f"{name}.csv"
    frame = pd.read_csv(path, comment="#", **plain)
    expected = (frame.query(query) if query else frame).loc[:, column].to_numpy(float).ravel()
    assert sorted(ss.read(path, **options).abundance) == sorted(expected[~np.isnan(expected)])
    if options:
        with pytest.raises(ss.DataError, match=f"{next(iter(options))}="):
            ss.read(path)
