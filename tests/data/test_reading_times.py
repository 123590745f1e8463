"""Times as people write them, in and out."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import bayes_ss as ss
from bayes_ss.data.observations import with_labels
from bayes_ss.data.times.labels import label_at, time_of
from bayes_ss.output.saving.encoding import decode_data, encode_data
from tests.cli.test_advice import COUNTS, WINTERS, YEARS, changed, frame


def at(times, name="time", **options):
    return ss.read(pd.DataFrame({name: times, "count": COUNTS[: len(times)]}), **options)


@pytest.mark.parametrize(
    ("written", "options", "times"),
    [
        (["98/99", "99/00", "00/01"], {}, [1998, 1999, 2000]),
        (["2007/8", "2008/9", "2009/10"], {}, [2007, 2008, 2009]),
        (["Winter 1998-99", "Winter 1999-00", "Winter 2000-01"], {}, [1998, 1999, 2000]),
        ([199899, 199900, 200001], {}, [1998, 1999, 2000]),
        ([200102, 200203, 200304], {}, [2001, 2002, 2003]),
        ([19981999, 19992000, 20002001], {}, [1998, 1999, 2000]),
        ([9899, 9900, 1], {}, [1998, 1999, 2000]),
        (["'98", "'99", "'00"], {}, [1998, 1999, 2000]),
        (["Nov-Apr 2002", "Nov-Apr 2003", "Dec-Apr 2004"], {}, [2001, 2002, 2003]),
        (["01/11/2001 - 30/04/2002", "01/11/2002 - 30/04/2003"], {}, [2001, 2002]),
        (["12-15 June 2001", "9-11 June 2002"], {}, [2001, 2002]),
        (["2001M04", "2001M07"], {}, [2001.25, 2001.5]),
        (["FY2001", "FY 2002"], {}, [2001, 2002]),
        (["2000-04", "2005-09", "2010-14"], {}, [2002, 2007, 2012]),
        (["Jan 2001 to Mar 2001", "Jul 2001 to Sep 2001"], {}, [2001 + 1 / 12, 2001 + 7 / 12]),
        (["2010 Q3", "2010-Q4", "Q1 2011"], {}, [2010.5, 2010.75, 2011]),
        (["2010-W01", "2010 wk 2", "2011W1"], {}, [2010, 2010 + 7 / 365, 2011]),
        (["Spring 2001", "Autumn 2001", "Winter 2001"], {}, [2001, 2001.5, 2001.75]),
        (["Winter 2001", "Summer 2001", "Winter 2002"], {}, [2001, 2001.5, 2002]),
        ([200110, 200112, 200201], {}, [2001.75, 2001 + 11 / 12, 2002]),
        ([20010101, 20020101, 20030101], {}, [2001, 2002, 2003]),
        ([2001001, 2001074, 2002001], {}, [2001, 2001.2, 2002]),
        ([2001.07, 2001.1, 2002.01], {"time_format": "yyyymm"}, [2001.5, 2001.75, 2002]),
        (["2001.7", "2001.10", "2002.1"], {"time_format": "yyyymm"}, [2001.5, 2001.75, 2002]),
        ([20013, 20014, 20021], {"time_format": "yyyyq"}, [2001.5, 2001.75, 2002]),
        ([9910, 1, 4], {"time_format": "yymm"}, [1999.75, 2000, 2000.25]),
    ],
)
def test_periods_and_codes_become_years(written, options, times):
    data = at(written, **options)
    assert (list(data.time), data.unit) == (pytest.approx(times), "year")
    assert list(data.abundance) == COUNTS[: len(times)]


@pytest.mark.parametrize(
    "written",
    [
        [2001.11, 2001.12, 2002.01, 2002.02],
        [20011, 20012, 20013, 20014, 20021],
        [200101, 200102, 200103, 200104, 200201],
        [9110, 9111, 9112, 9201, 9202, 9203],
        [910315, 910620, 920311, 920702, 930401, 930615],
    ],
)
def test_a_code_that_has_two_readings_stops(written):
    with pytest.raises(ss.DataError, match="time_format="):
        at(written)


@pytest.mark.parametrize(
    ("columns", "times"),
    [
        ({"year": [99, 99, 0], "month": ["Jul", "Oct", "Jan"]}, [1999.5, 1999.75, 2000]),
        ({"year": [2001, 2001, 2002], "quarter": ["Q3", "Q4", "Q1"]}, [2001.5, 2001.75, 2002]),
        ({"year": [2001, 2001, 2002], "doy": [1, 74, 1]}, [2001, 2001.2, 2002]),
        ({"yearweek": [200101, 200102, 200201]}, [2001, 2001 + 7 / 365, 2002]),
    ],
)
def test_a_year_is_joined_with_its_part(columns, times):
    assert list(ss.read(pd.DataFrame(columns | {"count": 5})).time) == pytest.approx(times)


@pytest.mark.parametrize("name", ["year", "time"])
@pytest.mark.parametrize(
    ("row", "slip"), [(0, 201), (0, 1901), (4, 20005), (4, 2050), (4, 1995), (9, 2100), (9, 2999)]
)
def test_a_slip_in_a_year_stops_at_its_row(name, row, slip):
    with pytest.raises(ss.DataError, match=f"{slip} in the row with index {row}"):
        at(changed(YEARS, **{f"at{row}": slip}), name)


def test_a_slip_in_the_year_of_a_date_stops_too():
    with pytest.raises(ss.DataError, match="2001-06-15 in the row with index 7 is out of place"):
        at([f"{year}-06-{8 + i:02}" for i, year in enumerate(changed(YEARS, at7=2001))])


@pytest.mark.parametrize(
    ("years", "kept"),
    [("2003-2005", YEARS[2:5]), ((2008, None), YEARS[7:]), ("-2002", YEARS[:2]), (2004, [2004])],
)
def test_a_range_of_years_includes_both_ends(years, kept):
    data = at([f"{year}-12-31" for year in YEARS], years=years)
    assert list(np.floor(data.time)) == kept
    assert "Only the years" in data.notes[-1]


@pytest.mark.parametrize(("how", "reduce"), [("mean", np.mean), ("peak", np.max), ("sum", np.sum)])
def test_the_surveys_of_a_season_are_reduced_to_one(how, reduce):
    data = at(WINTERS, per_year=how, year_begins=7)
    assert list(data.abundance) == list(reduce(np.reshape(COUNTS, (5, 2)), axis=1))
    assert (list(data.time), label_at(data, 2006), data.warnings) == (YEARS[:5], "2006/07", [])


def test_reducing_allows_for_effort_gaps_and_uneven_years():
    table = pd.DataFrame({"year": [1991, 1991, 1992, 1992, 1993], "visit": [1, 2, 1, 2, 1]})
    table = table.assign(count=[10, 12, 6, None, None], rain=range(5))
    data = ss.read(table, per_year="sum")
    assert (list(data.abundance), list(data.missing_times)) == ([22, 6], [1993])
    assert "from 1 to 2 surveys" in data.warnings[0]
    assert "vary within a year: 'visit', 'rain'" in data.notes[-1]
    for how, rate in {"sum": 22 / 4, "mean": 22 / 4, "peak": 10}.items():
        data = ss.read(table.assign(effort=[1, 3, 2, 2, 2]), per_year=how)
        assert list(data.abundance / data.effort) == [rate, 3]


def test_each_site_is_reduced_by_itself():
    table = frame(year=[f"{year}-0{month}-01" for year in YEARS[:5] for month in (5, 6)])
    table = pd.concat([table.assign(site="A", x=0, y=0), table.assign(site="B", x=1, y=0, count=1)])
    data = ss.read(table, site="site", per_year="peak")
    assert list(data.abundance[data.site_index == 0]) == [240, 210, 188, 171, 156]
    assert list(data.abundance[data.site_index == 1]) == [1] * 5


@pytest.mark.parametrize(
    ("written", "label", "time"),
    [
        (["2001-03-04", "2003-11-30"], "2020-07-02", 2020.5),
        (["2001-07-02", "2002-07-02"], "2020-07-02", 2020 + 182 / 365),
        (["2001/02", "2002/03"], "2099/00", 2099),
        (["98/99", "99/00"], "04/05", 2004),
        (["2001-2002", "2002-2003"], "2010-2011", 2010),
        (["2001 Q1", "2001 Q2"], "2010 Q3", 2010.5),
        (["2001-W01", "2001-W02"], "2010-W25", 2010 + 168 / 365),
        (["2000-12", "2001-01", "2001-02"], "2010-11", 2010 + 10 / 12),
        (["Nov 2001 - Apr 2002", "Nov 2002 - Apr 2003"], "Nov 2030 - Apr 2031", 2030),
        (["Spring 2001", "Autumn 2001"], "Autumn 2005", 2005.75),
        ([2001, 2002], "2010.5", 2010.5),
    ],
)
def test_any_time_is_written_and_read_in_the_style_of_saved_data(written, label, time):
    data = decode_data(encode_data(at(written)), [])
    assert (time_of(data, label), label_at(data, time)) == (pytest.approx(time), label)
    assert [time_of(data, each) for each in written] == list(data.time)


def test_a_date_may_be_given_in_any_form():
    data = at(["13/02/2001", "04/03/2002"])
    forms = ["02/07/2020", "2 July 2020", 20200702, dt.date(2020, 7, 2), pd.Timestamp("2020-07-02")]
    assert [time_of(data, each) for each in [*forms, "2020.5", 2020.5]] == [2020.5] * 7
    assert time_of(at(YEARS), "2020-07-02") == 2020.5
    table = with_labels(pd.DataFrame({"time": [data.time[0], 2020.5]}), data)
    assert list(table["label"]) == ["13/02/2001", "2020-07-02"]


@pytest.mark.parametrize(
    ("written", "value", "message"),
    [
        (YEARS, "soon", "such as 2010 or a date"),
        (YEARS, "01/02/2020", "year first"),
        (YEARS, float("nan"), "Cannot take"),
        (YEARS, None, "Cannot take"),
        ([1, 2, 3], "2020-06-01", r"a number such as 3\.$"),
        (["2001/02", "2002/03"], "2020-06-01", "a label such as 2002/03"),
    ],
)
def test_what_is_no_time_of_the_data_is_refused(written, value, message):
    with pytest.raises(ss.DataError, match=message):
        time_of(at(written), value)
