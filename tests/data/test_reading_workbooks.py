"""What a workbook holds besides its cells."""

import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

import bayes_ss as ss
from tests.data.test_reading import workbook
from tests.data.test_reading_cases import CASES

ROWS = [["year", "count"], [2001, 5], [2002, 6], [2003, 7], [2004, 8]]


def edited(path, change):
    book = openpyxl.load_workbook(path)
    change(book)
    book.save(path)
    return path


def with_results(path, *replacements):
    """Store the results of some formulas, as a spreadsheet program would."""
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    sheet = parts["xl/worksheets/sheet1.xml"].replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
    for old, new in replacements:
        assert old in sheet
        sheet = sheet.replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in (parts | {"xl/worksheets/sheet1.xml": sheet}).items():
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize("ending", ["xls", "ods"])
def test_other_formats_keep_their_merges_hidden_sheets_and_epoch(ending):
    data = ss.read(CASES / f"merged_1904.{ending}", where={"species": "Heron"})
    assert list(data.abundance) == [120, 98, 143, 150]
    assert data.labels[data.time[0]] == "1999-01-16"
    assert "Hidden, and not read: 'Old'." in data.notes
    assert len(ss.read(CASES / f"merged_1904.{ending}", sheet="Old")) == 3


def test_day_numbers_count_from_the_workbooks_own_epoch(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Counts=[["date", "count"], [34699, 5], [35064, 6]])
    assert ss.read(path).labels[ss.read(path).time[0]] == "1994-12-31"
    assert list(ss.read(edited(path, lambda b: setattr(b, "epoch", MAC_EPOCH))).time) == [
        1999,
        2000,
    ]


def test_a_formula_with_no_stored_result_is_not_a_gap(tmp_path):
    rows = [*ROWS, [2005, "=B5+1"], [2006, '=""'], [2007, "=B5+3"]]
    first = ("<f>B5+1</f><v></v>", "<f>B5+1</f><v>9</v>"), ('<c r="B7">', '<c r="B7" t="str">')
    path = with_results(workbook(tmp_path / "a.xlsx", Counts=rows), *first)
    with pytest.raises(ss.DataError, match=r"row 8 is the formula '=B5\+3'.*save it again"):
        ss.read(path)
    data = ss.read(with_results(path, ("<f>B5+3</f><v></v>", "<f>B5+3</f><v>11</v>")))
    assert (list(data.abundance[-2:]), list(data.missing_times)) == ([9, 11], [2006])
    with pytest.raises(ss.DataError, match="row 11 is the formula"):
        ss.read(CASES / "merged_1904.ods", where={"species": "Snipe"})


def test_a_zero_that_stands_in_for_a_result_is_not_a_count(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Counts=[*ROWS, [2005, "=B5+1"]])
    with pytest.raises(ss.DataError, match="row 6 is the formula"):
        ss.read(with_results(path, ("<v></v>", "<v>0</v>")))


def test_a_hidden_sheet_is_read_only_when_it_is_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", About=[["Read me"]], Old=ROWS)
    edited(path, lambda book: setattr(book["Old"], "sheet_state", "hidden"))
    with pytest.raises(ss.DataError, match="sheet='Old'"):
        ss.read(path)
    assert len(ss.read(path, sheet="Old")) == 4


def test_a_merged_year_holds_for_its_months_but_a_merged_count_stops(tmp_path):
    rows = [["year", "month", "count"], [2001, 1, 5], [None, 7, 6], [2002, 1, 7], [2002, 7, None]]
    path = workbook(tmp_path / "a.xlsx", Counts=rows)
    edited(path, lambda book: book.active.merge_cells("A2:A3"))
    assert list(ss.read(path).time) == [2001, 2001.5, 2002]
    with pytest.raises(ss.DataError, match="'count' is merged over several cells, at row 5"):
        ss.read(edited(path, lambda book: book.active.merge_cells("C4:C5")))


def test_a_header_of_two_rows_is_read_by_its_lower_names(tmp_path):
    rows = [["Year", "Pairs", None], [None, "North", "South"], [2001, 5, 1], [2002, 6, 2]]
    path = workbook(tmp_path / "a.xlsx", Counts=rows)
    edited(path, lambda book: [book.active.merge_cells(cells) for cells in ("A1:A2", "B1:C1")])
    assert list(ss.read(path, value="South").abundance) == [1, 2]
