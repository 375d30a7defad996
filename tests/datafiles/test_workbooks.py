"""Durations and times from .xlsx workbooks."""

import zipfile
from datetime import datetime, time, timedelta

import openpyxl
import pytest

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
