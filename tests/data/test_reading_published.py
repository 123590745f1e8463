"""Tables as they are published or kept by many hands, and their tidy copies."""

import io
import json
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_ss as ss
from tests.data.test_reading import workbook
from tests.pasting import corrected, pasted

CASES = Path(__file__).parents[1] / "cases_files"
ROWS = [["year", "count"], *([2000 + i, 100 + 7 * i] for i in range(8))]


def test_a_log10_index_stops_and_is_then_read_as_one(command):
    arguments, out = pasted(command, "trend", CASES / "log10_index.csv", "--json", most=1)
    assert arguments[-2:] == ["--log-base", "10"]
    assert json.loads(out)["change"]["estimate"] == pytest.approx(-0.74, abs=0.01)
    assert ss.read(CASES / "log10_index.csv", log="none").abundance[0] == 2.26


def test_an_index_that_triples_from_its_base_year_is_no_logarithm():
    table = pd.DataFrame({"year": range(2000, 2020), "index": np.linspace(1, 3, 20)})
    assert ss.read(table).abundance[-1] == 3


def test_the_butterflies_are_not_read_as_abundances(field):
    options = {"series": "species", "combine": "geometric", "value": "index"}
    with pytest.raises(ss.DataError, match="log10 index"):
        ss.index(field / "butterfly_indices.csv", **options)
    found = ss.index(field / "butterfly_indices.csv", log=10, **options)
    assert found.change.estimate == pytest.approx(-0.75, abs=0.07)


def test_an_index_is_not_divided_by_its_sites():
    assert not ss.read(CASES / "index_and_sites.csv", value="GAI").warnings
    table = pd.read_csv(CASES / "index_and_sites.csv").rename(columns={"GAI": "butterflies"})
    assert not ss.read(table, value="butterflies").warnings
    assert "survey effort" in ss.read(table.round(), value="butterflies").warnings[0]


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("Mill Wood", "Mill wood"),
        ("Mill Wood", "Mill Wood."),
        ("Mill Wood", "Mill_Wood"),
        ("Mill Wood", "Millwood"),
        ("Mill Wood", "<b>Mill Wood</b>&nbsp;"),
        ("Peña", unicodedata.normalize("NFD", "Peña")),
    ],
)
def test_a_name_that_is_spelt_in_two_ways_is_one(usual, other):
    table = pd.read_csv(CASES / "respelled.csv").replace({"Mill Wood": usual, "Mill wood": other})
    data = ss.read(table, series="colony")
    assert data.series == [usual, "Long Fen", "Old Quarry"]
    assert any("spelt in two ways" in note for note in data.notes)
    assert [len(ss.read(table, where={"colony": name})) for name in (usual, other)] == [22, 22]


def test_two_spellings_that_are_counted_together_stay_apart():
    table = pd.DataFrame({"site": [*"aaaAAA"], "year": [1, 2, 3] * 2, "count": range(20, 26)})
    data = ss.read(table, series="site")
    assert data.series == ["a", "A"]
    assert "kept apart" in data.warnings[0]


def test_a_stray_byte_does_not_garble_every_name(tmp_path):
    rows = "".join(f"Peña,{2000 + i},{40 + i}\n" for i in range(9)).encode()
    (tmp_path / "a.csv").write_bytes(b"site,year,count\n" + rows + b"Pe\xf1a,2009,50\n")
    with pytest.raises(ss.DataError, match="stray byte in line 11"):
        ss.read(tmp_path / "a.csv")


def test_footnote_marks_are_read_by_one_option_and_noted(command):
    _, _, err = command("index", CASES / "footnote_letters.csv", "--series", "stream")
    assert (corrected(err)[-1], "--missing" in err) == ("--footnotes", False)
    data = ss.read(CASES / "footnote_letters.csv", series="stream", footnotes=True)
    plain = pd.read_csv(CASES / "footnote_letters.csv", index_col=0, dtype=str)
    assert data.abundance.sum() == plain.map(lambda x: int(x.rstrip("abg"))).sum().sum()
    assert any("33g" in note for note in data.notes)


@pytest.mark.parametrize("written", ["33*", "33 †", "33²", "33 (a)", "33[12]", "33a,b", "33ᵃ"])
def test_a_mark_of_any_kind_is_passed_over(written):
    table = pd.DataFrame({"year": [1, 2, 3], "count": ["30", written, "35"]})
    assert list(ss.read(table, footnotes=True).abundance) == [30, 33, 35]


@pytest.mark.parametrize("written", ["33k", "3m", "33 pairs"])
def test_a_unit_is_no_mark(written):
    with pytest.raises(ss.DataError, match=r"Correct it\.$"):
        ss.read(pd.DataFrame({"year": [1, 2, 3], "count": ["30", written, "35"]}), footnotes=True)


def test_a_year_beside_its_date_is_offered_as_the_time(command):
    arguments, out = pasted(command, "trend", CASES / "spanish.csv", "--json", most=1)
    assert arguments[-4:] == ["--time", "Temporada", "--value", "Nidos"]
    assert np.expm1(json.loads(out)["realised"]["estimate"]) == pytest.approx(-0.045, abs=0.005)


@pytest.mark.parametrize(
    ("written", "date"),
    [
        ("14/Dic/2005", "2005-12-14"),
        ("14 de enero de 2005", "2005-01-14"),
        ("1er août 2005", "2005-08-01"),
        ("3 févr. 2005", "2005-02-03"),
        ("14. März 2005", "2005-03-14"),
        ("14-Okt-05", "2005-10-14"),
        ("14 mei 2005", "2005-05-14"),
        ("14 giugno 2005", "2005-06-14"),
        ("14/out/2005", "2005-10-14"),
        ("14 października 2005", "2005-10-14"),
        ("14 июля 2005", "2005-07-14"),
    ],
)
def test_a_month_is_read_in_the_languages_of_europe(written, date):
    one, other = (ss.read(pd.DataFrame({"date": [x], "count": [5]})) for x in (written, date))
    assert one.time == other.time


def test_a_strict_workbook_is_read(tmp_path):
    usual = workbook(tmp_path / "a.xlsx", Counts=ROWS)
    with zipfile.ZipFile(usual) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            part = old.read(name)
            for kind in (b"spreadsheetml", b"officeDocument", b"drawingml"):
                space = b"http://schemas.openxmlformats.org/" + kind + b"/2006/"
                part = part.replace(space, b"http://purl.oclc.org/ooxml/" + kind + b"/")
            new.writestr(name, part)
    assert list(ss.read(tmp_path / "b.xlsx").abundance) == [row[1] for row in ROWS[1:]]


def test_hidden_rows_are_read_and_noted(tmp_path):
    book = openpyxl.load_workbook(path := workbook(tmp_path / "a.xlsx", Counts=ROWS))
    book["Counts"].row_dimensions[4].hidden = True
    book.save(path)
    data = ss.read(path)
    assert (len(data), data.notes[-1]) == (8, "Hidden rows are read like the others: row 4.")


def test_so_are_those_of_an_open_document(tmp_path):
    with (
        zipfile.ZipFile(CASES / "merged_1904.ods") as old,
        zipfile.ZipFile(made := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            parts = old.read(name).split(b"<table:table-row")
            parts[8:9] = [b' table:visibility="collapse"' + each for each in parts[8:9]]
            new.writestr(name, b"<table:table-row".join(parts))
    (tmp_path / "a.ods").write_bytes(made.getvalue())
    assert (
        "Hidden rows are read like the others: row 4."
        in ss.read(tmp_path / "a.ods", where={"species": "Heron"}).notes
    )


def test_a_long_missing_code_of_trim_is_a_gap(tmp_path):
    (tmp_path / "a.tcf").write_text("FILE a.dat\nMISSING 9999999\nRUN\n")
    (tmp_path / "a.dat").write_text("1 2001 40\n1 2002 9999999\n1 2003 44\n")
    data = ss.read(tmp_path / "a.tcf")
    assert (list(data.abundance), list(data.missing_times)) == ([40, 44], [2002])


@pytest.mark.parametrize("ratio", [1, 2])
def test_two_columns_that_share_three_years_warn_if_their_levels_differ(ratio):
    noise = np.random.default_rng(1).lognormal(0, 0.1, (2, 20))
    table = pd.DataFrame(
        {"year": range(2000, 2020), "old": 100 * noise[0], "new": 100 * ratio * noise[1]}
    )
    table.loc[12:, "old"] = table.loc[:8, "new"] = np.nan
    warnings = ss.read(table, replicates=True).warnings
    assert ["differ steadily" in each for each in warnings] == ([True] if ratio > 1 else [])


@pytest.mark.parametrize(
    "line",
    [
        "example:redstart",
        "example:colonies --series colony",
        "example:indices --series survey --se-log se_log",
        "example:predator_prey --series columns",
        "example:spatial_small",
        "example:replicated_example",
        "{cases}/known_cv.csv --cv cv",
        "{cases}/code_999.csv --missing none",
        "{cases}/cpue_and_effort.csv --value cpue --effort none",
        "{cases}/effort_not_named_effort.csv --effort party_hours",
        "{cases}/log10_index.csv --no-log",
        "{cases}/period_labels.csv",
        "{cases}/year_week.csv",
        "{cases}/spanish.csv --value Nidos",
        "{cases}/footnote_letters.csv --series stream --footnotes",
        "{cases}/only_when_seen.csv --where species=Shelduck --fill-zeros surveys",
    ],
)
def test_a_tidy_copy_is_read_with_no_option_as_the_same_data(command, tmp_path, line):
    def rows(*arguments):
        status, out, err = command("read", *arguments, "--json")
        assert status == 0, err
        record = json.loads(out)
        return record["unit"], [each | {"row": ""} for each in record["observations"]]

    assert rows(*line.format(cases=CASES).split(), "-o", tmp_path / "a.csv") == rows(
        tmp_path / "a.csv"
    )
    assert "abundance" in pd.read_csv(tmp_path / "a.csv")


@pytest.mark.slow
def test_every_command_takes_a_tidy_copy_of_several_series(command, tmp_path):
    given = ["example:indices", "--series", "survey", "--se-log", "se_log"]
    command("read", *given, "-o", path := tmp_path / "a.csv")
    for name, *options in (["trend", "--populations", "one"], ["index"]):
        copy, first = (
            json.loads(command(name, *x, *options, "--json")[1]) for x in ([path], given)
        )
        assert copy["change"] == pytest.approx(first["change"])
    assert list(ss.batch(path, by="survey", trend=True, cores=1)["survey"]) == ss.read(path).series
    one = ss.read(path, where={"survey": ss.read(path).series[0]})
    assert (type(one), one.se_log is not None) == (ss.Observations, True)
