"""Durations and times from .xlsx workbooks."""

import zipfile
from datetime import datetime, time, timedelta

import openpyxl
import pytest
import xlsxwriter

from worldviews import Duration, ModelError, Source
from worldviews.datafiles import workbook as data_workbook
from worldviews.rules import limits

TABLE = [["id", "Gap "], [1, 1.5], [], [2, "0,25"], [3, 7]]
SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture
def book(tmp_path):
    def save(edit=None, **sheets):
        path, workbook = tmp_path / "x.xlsx", openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            for row in rows:
                sheet.append(row)
        workbook.save(path)
        if edit:
            with zipfile.ZipFile(path) as archive:
                parts = {name: archive.read(name) for name in archive.namelist()}
            edited = edit(parts[SHEET])
            assert edited != parts[SHEET]
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                for name, content in (parts | {SHEET: edited}).items():
                    archive.writestr(name, content)
        return path

    return save


def read(path, **keys):
    return Duration(dist="sequence", file=path, **keys).values


def test_the_sheet_with_the_column_is_found(book):
    assert read(book(Notes=[["About"]], Data=[["March"], [], *TABLE]), column="gap") == (1.5, 0.25, 7)
    assert read(book(Data=[["Title"], [], [None, None, 4], [None, None, 5]], Empty=[])) == (4, 5)


def test_several_sheets_need_a_choice(book):
    path = book(March=TABLE, April=[["gap"], [9]])
    with pytest.raises(ModelError, match=r'set sheet to one of \["March", "April"\]'):
        read(path, column="gap")
    assert read(path, column="gap", sheet="april") == read(path, sheet=2) == (9,)
    with pytest.raises(ModelError, match='did you mean "March"'):
        read(path, sheet="Marhc")


@pytest.mark.parametrize("cell", [True, "#DIV/0!", "=1+1", datetime(2024, 3, 1), -2])
def test_a_bad_cell_is_named(book, cell):
    with pytest.raises(ModelError, match='sheet "Data", row 3, column "gap"'):
        read(book(Data=[["gap"], [1], [cell], [2]]), column="gap")


def test_a_formula_gives_its_saved_result(book):
    path = book(
        lambda xml: xml.replace(b"<v />", b"<v>2</v>").replace(b"<v></v>", b"<v>2</v>"), D=[[1], ["=1+1"]]
    )
    assert read(path) == (1, 2)


def test_a_wrong_declared_size_loses_no_row(book):
    assert read(book(lambda xml: xml.replace(b"A1:A3", b"A1:A1"), D=[[1], [2], [3]])) == (1, 2, 3)


def test_cells_formatted_as_times(book):
    assert read(book(D=[[time(0, 1, 30)], [timedelta(hours=25)]]), unit="minutes") == (1.5, 1500)
    path = book(D=[["when"], [datetime(2024, 3, 1, 8)], [datetime(2024, 3, 2, 8, 0, 6)]])
    assert Source(times={"file": path, "unit": "minutes"}, to="a").times == (0, 1440.1)


def test_limits(book, monkeypatch):
    monkeypatch.setattr(limits, "DATA_BYTES", 1 << 20)
    with pytest.raises(ModelError, match="unpacks to more than the limit"):
        read(book(lambda xml: xml + b" " * (2 << 20), D=TABLE))
    with pytest.raises(ModelError, match="XML entities"):
        read(book(lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml, D=TABLE))
    monkeypatch.setattr(data_workbook, "MOST_ROWS", 1000)
    with pytest.raises(ModelError, match="over the limit"):
        read(book(lambda xml: xml.replace(b'<row r="2"', b'<row r="2000000000"'), D=[[1], [2]]))


def test_a_damaged_workbook(book):
    path = book(lambda xml: xml[:-30], D=TABLE)
    for content in (path.read_bytes(), path.read_bytes()[:500]):
        path.write_bytes(content)
        with pytest.raises(ModelError, match=r"not a readable \.xlsx"):
            read(path, column="gap")


@pytest.fixture
def written(tmp_path):
    """A workbook from XlsxWriter. A cell may be a value with its format, or a formula with its result."""

    def save(*rows, **options):
        with xlsxwriter.Workbook(tmp_path / "w.xlsx", options) as workbook:
            sheet = workbook.add_worksheet()
            for number, row in enumerate(rows):
                for index, cell in enumerate(row):
                    value, more = cell if isinstance(cell, tuple) else (cell, None)
                    if isinstance(more, str):
                        sheet.write(number, index, value, workbook.add_format({"num_format": more}))
                    elif more is None:
                        sheet.write(number, index, value)
                    else:
                        sheet.write_formula(number, index, value, None, more)
        return tmp_path / "w.xlsx"

    return save


@pytest.mark.parametrize("date_1904", [False, True])
def test_hours_past_24_in_a_format_that_wraps(log, written, date_1904):
    path = written(*([(days, "h:mm")] for days in (0.5, 1, 1.25, 70)), date_1904=date_1904)
    assert log.durations(path, unit="hours") == (12, 24, 30, 1680)
    assert log.times(path, unit="hours") == (0, 12, 18, 1668)


def test_minutes_and_seconds_that_the_spreadsheet_took_for_hours(log, written):
    path = written([(205 / 1440, "h:mm")], [(205 / 86400, "mm:ss")])
    assert log.durations(path, unit="seconds", clock="m:ss") == (205, 205)


@pytest.mark.parametrize(("date_1904", "serial"), [(False, 45352.5), (True, 43890.5)])
def test_serial_dates_count_from_the_workbooks_epoch(log, written, date_1904, serial):
    keys = {"unit": "hours", "start": "2024-03-01"}
    assert log.times(written([serial], date_1904=date_1904), dates="serial", **keys) == (12,)
    path = written([(serial - 0.5, "yyyy-mm-dd"), (0.5, "h:mm")], date_1904=date_1904)
    assert log.times(path, column=[1, 2], **keys) == (12,)


def test_a_formula_that_was_never_calculated_is_not_0(log, written):
    with pytest.raises(ModelError, match=r"row 3.* was never calculated"):
        log.durations(written(["s"], [2], ["=1+2"], [4]))
    assert log.durations(written(["s", "x"], [2, "=1+1"], [0], [("=1+2", 3)]), column="s") == (2, 0, 3)


@pytest.mark.parametrize(
    "cell",
    [("=SUM(A2:A3)", 5), ("=A2+A3", 5), ("=MAX($A$2:$A$3)", 3), ("=SUBTOTAL(109,T[s])", 5), "=SUM(A2:A3)"],
)
def test_a_formula_over_the_column_is_a_total(log, written, cell):
    assert log.advised(log.durations, written(["s"], [2], [3], [cell])) == (2, 3)


def test_running_formulas_and_a_summary_at_the_side_are_ordinary(log, written):
    rows = [[2, 2, ("=SUM(A2:A4)", 9)], [3, ("=B2+A3", 5)], [4, ("=B3+A4", 9)]]
    path = written(["gap", "at"], *rows)
    assert (log.durations(path, column="gap"), log.times(path, column="at")) == ((2, 3, 4), (2, 5, 9))


def test_the_words_a_formula_are_not_taken_for_one(book):
    path = book(D=[["feed", "minutes"], ["milk", 4], ["a formula", 7]])
    assert read(path, column="minutes", where={"feed": "a formula"}) == (7,)


def test_a_typed_subtotal_sums_only_the_rows_below_a_formula(log, written):
    monday = [["Ann", 2], ["Bob", 4], ["Monday", ("=SUM(B2:B3)", 6)]]
    tuesday = [["Cy", 4], ["Di", 1], ["Total", 5]]
    path = written(["who", "s"], *monday, *tuesday, ["Ed", 3], ["Flo", 7])
    assert log.durations(path, column="s", totals="skip") == (2, 4, 4, 1, 3, 7)


def test_a_labelled_row_goes_with_the_formula_above_it(log, written):
    monday = [["Ann", 2], ["Bob", 4], ["Monday", ("=SUM(B2:B3)", 6)], ["Mean", 3]]
    path = written(["who", "s"], *monday, ["Cy", 4], ["Di", 1], ["Ed", 9])
    assert log.durations(path, column="s", totals="skip") == (2, 4, 4, 1, 9)
