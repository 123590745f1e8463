"""What columns, codes and rows mean, and that ordinary tables need no word about it."""

import numpy as np
import pandas as pd
import pytest

import bayes_ss as ss
from bayes_ss.data.reading.entry import read_records
from bayes_ss.data.reading.options import ReadOptions
from bayes_ss.data.reading.populations import groups, to_population
from tests.cli.test_advice import COUNTS, HOURS, YEARS, changed, frame, two

RATES = np.round(np.divide(COUNTS, HOURS), 2)


@pytest.fixture
def read(tmp_path):
    def with_lines(*lines, **options):
        (tmp_path / "a.csv").write_text(frame().to_csv(index=False) + "\n".join(lines))
        return ss.read(tmp_path / "a.csv", **options)

    return with_lines


@pytest.mark.parametrize(
    "table",
    [
        frame(rain=HOURS, nao_index=RATES, sunshine_hours=HOURS, max_temp=HOURS),
        frame(adults=HOURS, prey_density=RATES, harvest=HOURS),
        frame(count=None, N=COUNTS, rainfall=HOURS),
        frame(method="aerial", hours=4, observer="A"),
        frame(notes=changed([""] * 10, at2="windy", at5="late")),
        frame(doy=np.add(HOURS, 100)),
        frame(total=COUNTS),
        frame(count=None, catch=COUNTS, effort=HOURS),
        frame(year=range(1, 11)),
        frame(year=None, day=[0, 1, 2, 4, 8, 16, 32, 64, 128, 256]),
        frame(year=[1962, 1975, *YEARS[2:]]),
        frame(year=range(2041, 2051)),
        frame(year=np.arange(2001, 2002, 0.1).round(1)),
    ],
)
def test_an_ordinary_table_needs_no_option_and_gets_no_warning(table):
    data = ss.read(table)
    assert (list(data.abundance), data.warnings) == (COUNTS, [])


def test_the_examples_get_no_warning():
    assert [name for name in ss.examples().index if ss.example(name).warnings] == []


@pytest.mark.parametrize(
    "columns",
    [
        {"mean_count": COUNTS, "n": HOURS},
        {"n": HOURS, "breeding_pairs": COUNTS},
        {"n": HOURS, "geese": COUNTS, "sd": RATES},
        {"count": HOURS, "corrected count": COUNTS},
        {"observed": HOURS, "N_hat": COUNTS},
        {"count": HOURS, "modelled": COUNTS, "se": RATES},
    ],
)
def test_a_rival_for_the_abundance_stops(columns):
    with pytest.raises(ss.DataError, match="may hold the abundance"):
        ss.read(pd.DataFrame({"year": YEARS} | columns))


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"count": None, "estimate": COUNTS, "SE": RATES}, "'SE'"),
        ({"lcl95": HOURS, "ucl95": np.add(COUNTS, 50)}, "'lcl95' and 'ucl95'"),
        ({"count": None, "pairs": COUNTS, "lower": HOURS, "upper": np.add(COUNTS, 9)}, "'upper'"),
        ({"trapNights": HOURS}, "effort='trapNights'"),
        ({"observer": list("AAAABBBBCC")}, "detection='observer'"),
        ({"days": HOURS}, "effort='days'"),
        ({"count": None, "pairs": COUNTS, "Area surveyed (ha)": HOURS}, "survey effort"),
        ({"Survey method": ["ground"] * 5 + ["aerial"] * 5}, "ground, aerial"),
        ({"status": ["final"] * 9 + ["Provisional"]}, "'Provisional' in the row with index 9"),
        ({"count": None, "n": COUNTS, "herons": HOURS}, "value='herons'"),
        ({"count": changed(COUNTS, at0=1.29)}, "It may be 1290"),
        ({"effort": changed(HOURS, at4=999)}, "effort that is not known"),
        ({"CV%": "12%"}, "'CV%'"),
        ({"count": None, "herons": COUNTS, "value": HOURS}, "value='herons'"),
        ({"count": changed(COUNTS, at4=0)}, "missing=0"),
        ({"year": changed(YEARS, at0=1920)}, "a trend rests on it"),
        ({"year": changed(YEARS, at4=2004)}, "given twice"),
        ({"count": np.multiply(COUNTS, [1, 1, 3] * 3 + [3]), "who": [*"aab" * 3, "b"]}, "'who'"),
    ],
)
def test_a_doubt_that_no_option_must_settle_is_a_warning(columns, words):
    (warning,) = ss.read(frame(**columns)).warnings
    assert words in warning


def test_each_series_of_a_batch_has_its_own_warnings():
    records = read_records(
        two("hours", 4, HOURS).assign(kind=[*"a" * 10, *"b" * 10]), ReadOptions()
    )
    found = [to_population(each, ReadOptions()).warnings for _, each in groups(records, ["kind"])]
    assert list(map(len, found)) == [0, 1]


def test_an_error_beside_each_of_several_columns_is_not_a_series():
    table = frame(count=None, lynx=COUNTS, lynx_se=RATES, SE=HOURS)
    assert list(ss.batch(table, trend=True)["series"]) == ["lynx", "SE"]


def test_a_quotient_is_found_whatever_its_name():
    table = frame(count=None, landed=COUNTS, effort=HOURS, success=RATES)
    with pytest.raises(ss.DataError, match="'success' may already be per unit of effort"):
        ss.read(table, value="success")
    assert list(ss.read(table, value="landed").effort) == HOURS
    assert list(ss.read(table, value="success", effort="none").effort) == [1] * 10


@pytest.mark.parametrize(
    ("scale", "places"),
    [
        (1, {"at9": 999}),
        (2, {"at2": 999, "at6": 999}),
        (5, {"at2": 999, "at6": 999, "at9": 999}),
        (40, {"at4": 999}),
        (10, {"at4": 9999}),
        (0.1, {"at4": 99, "at7": 99}),
        (0.02, {"at4": 99.9}),
        (1, {"at4": 8888}),
    ],
)
def test_a_code_is_found_among_counts_of_any_size(scale, places):
    table = frame(count=changed(np.round(np.multiply(COUNTS, scale)), **places))
    code = next(iter(places.values()))
    with pytest.raises(ss.DataError, match=rf"missing={code}\)"):
        ss.read(table, missing=-1)
    assert len(ss.read(table, missing=code)) == 10 - len(places)


@pytest.mark.parametrize(("scale", "count"), [(4, 999), (0.4, 99), (1, 99), (40, 9999)])
def test_nines_that_fit_among_their_neighbours_are_counts(scale, count):
    table = frame(count=changed(np.round(np.multiply(COUNTS, scale)), at1=count))
    assert ss.read(table).abundance[1] == count


def test_replicates_are_warned_of_only_if_they_differ_in_level():
    noise = np.random.default_rng(1).lognormal(0, 0.1, (2, 10))
    assert ss.read(frame(count=None, rep1=COUNTS * noise[0], rep2=COUNTS * noise[1])).warnings == []
    uneven = frame(count=None, rep1=COUNTS * noise[0], rep2=COUNTS * noise[1] * 3)
    assert "differ steadily" in ss.read(uneven).warnings[0]
    assert len(ss.read(uneven, where={"series": "rep1"})) == 10
    assert (
        "start again"
        in ss.read(pd.concat([frame(), frame(count=np.divide(COUNTS, 4))])).warnings[0]
    )
    in_turn = frame(site=["A"] * 5 + ["B"] * 5)
    assert "never counted at the same time" in ss.read(in_turn, replicates=True).warnings[0]


@pytest.mark.parametrize("time", ["2011*", "2011 (part year)", "2011 prov.", "[2011]", "2011p"])
def test_a_last_row_with_a_remark_is_read(read, time):
    data = read(f"{time},40", "Source: the trust")
    assert (data.time[-1], data.abundance[-1]) == (2011, 40)
    assert time in data.warnings[0]


@pytest.mark.parametrize(
    "line",
    ["latest survey,40", "early 2011,40", "2011 in part,40", "2011 (part),c. 40", "=A9+1,=B9"],
)
def test_a_last_row_that_holds_a_count_is_never_passed_over(read, line):
    with pytest.raises(ss.DataError, match="line 12"):
        read(line)


@pytest.mark.parametrize(
    "line",
    [
        "Total,1869",
        "Mean 2001-2010,186.9",
        "10-year mean,186.9",
        "Counted by A. Smith, 2019",
        "* wet",
        "Last updated,2021-03-12",
    ],
)
def test_a_summary_or_a_credit_is_passed_over(read, line):
    data = read(line)
    assert (len(data), data.notes[1]) == (10, "Passed over as titles or notes: line 12.")


def test_a_count_behind_a_comment_sign_is_named(read):
    assert read("#2011,40").warnings == [
        "Counts that are marked as comments are not used: line 12."
    ]


def test_a_total_for_each_year_keeps_its_last_year(tmp_path):
    table = two("part", "North", "Total").sort_values("year", kind="stable")
    table[["part", "year", "count"]].to_csv(tmp_path / "a.csv", index=False)
    assert list(ss.batch(tmp_path / "a.csv", by="part", trend=True)["n"]) == [10, 10]


def test_a_column_for_each_year_loses_none(tmp_path):
    def wide(**places):
        rows = [["name", *changed(YEARS, **places)], ["Heron", *COUNTS]]
        (tmp_path / "a.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
        return ss.read(tmp_path / "a.csv")

    assert list(wide(at9="2010 (provisional)").time) == YEARS
    for slip in ("205", "20O5", "2105"):
        with pytest.raises(ss.DataError, match=slip):
            wide(at4=slip)


# The column that names the series of each file.
FIELD = {
    "african_penguin_long": "series",
    "blowflies": "set",
    "blue_marlin": "series",
    "crested_tit": "site",
    "gpdd_sample": "series_id",
    "harbor_seal": "series",
    "harbor_seal_wa": "series",
    "isle_royale": "series",
    "ives_plankton": "series",
    "living_planet_sample": "row",
    "skylark": "site",
    "yellowspot_skate": "series",
}


@pytest.mark.parametrize(("name", "by"), FIELD.items())
@pytest.mark.slow
def test_every_field_series_reads_as_pandas_has_it(field, name, by):
    path = field / f"{name}.csv"
    plain = pd.read_csv(path, sep=";" if name == "blowflies" else ",")
    if by == "row":
        years = plain.loc[:, "1970":].set_axis(plain.index + 1).rename(columns=int)
        plain = years.rename_axis(by).melt(ignore_index=False, var_name="time").reset_index()
    names = {"day": "time", "year": "time", "count": "value", "abundance": "value"}
    plain = plain.rename(columns=names).dropna(subset="value")
    expected = {
        str(key): sorted(rows.tolist())
        for key, at in plain.groupby(by).indices.items()
        for rows in [plain[["time", "value"]].to_numpy(float)[at]]
        if np.all(rows >= 0)  # a negative count or a missing time is refused
    }
    for (key,), records in groups(read_records(path, ReadOptions(), [by]), [by]):
        if key in expected:
            data = to_population(records, ReadOptions())
            np.testing.assert_allclose(np.c_[data.time, data.abundance], expected.pop(key), 1e-12)
    assert expected == {}
