"""The rows of an .xlsx workbook. Formulas give their saved results, and nothing is ever calculated."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice, repeat
from typing import Any

from worldviews.datafiles.dates import HoursAndMinutes, clock_time
from worldviews.datafiles.header import find_column, fold, named_header, top_size
from worldviews.datafiles.options import MOST_ROWS, Options
from worldviews.datafiles.table import Column, Row, Rows, Workbook
from worldviews.errors import ModelError, refuse, show, suggest
from worldviews.rules import limits

_MOST_CELLS = 20_000_000  # empty ones included, since a few bytes can name a cell far to the right
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
# Programs that cannot calculate, such as XlsxWriter, store 0 and ask the spreadsheet to do so on opening.
_TO_BE_CALCULATED = re.compile(rb"<(\w+:)?calcPr[^>]*fullCalcOnLoad=.(1|true)")
_UNCALCULATED = "a formula"
_REFERENCE = re.compile(r"(?<![\w!$:.])\$?([A-Z]{1,3})\$?(\d+)(?::\$?([A-Z]{1,3})\$?(\d+))?(?![\w(])")
_OVER_A_TABLE = re.compile(r"(SUBTOTAL|AGGREGATE|SUM|AVERAGE)\((\d+,)*\w*\[[^\]@\[]+\]\)", re.I)


def workbook_column(data: bytes, options: Options) -> Column:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            sheets = _read(data, options)
    except ModelError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML readers raise
        raise options.error("is not a readable .xlsx workbook; save it again as .xlsx or as CSV") from None
    filled = [name for name, (rows, _) in sheets.items() if rows] or list(sheets)[:1]
    if options.name is not None:
        tops = {name: list(islice(sheets[name][0], top_size(options))) for name in filled}
        filled = [name for name in filled if named_header(tops[name], options)] or filled[:1]
    if not filled:
        raise options.error("has no visible sheet; set sheet")
    if len(filled) > 1:
        raise options.error(f"has several sheets that fit; set sheet to one of {show(filled)}")
    rows, workbook = sheets[filled[0]]
    return find_column(rows, options, workbook=workbook)


def check_calculated(column: Column) -> Column:
    for index in column.indices if column.workbook else ():
        for position, cell in enumerate(column.rows.column(index)):
            if cell == _UNCALCULATED:
                way_out = "open the workbook, recalculate it (in LibreOffice, with Ctrl+Shift+F9) and save it"
                raise column.error(position, f"was never calculated; {way_out}")
    return column


def _read(data: bytes, options: Options) -> dict[str, tuple[Rows, Workbook]]:
    import openpyxl

    has_formulas, stale = _inspect(data, options)
    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    book, formulas = load(io.BytesIO(data), data_only=True), has_formulas and load(io.BytesIO(data))
    size = 0

    def rows(sheet: Any, summed: set[tuple[int, int]]) -> Iterator[Row]:
        nonlocal size
        twins = _cells(formulas[sheet.title]) if formulas else repeat(())
        for number, (cells, twin) in enumerate(zip(_cells(sheet), twins, strict=False), 1):
            size += len(cells) + 1
            if number > MOST_ROWS or size > _MOST_CELLS:
                raise options.error(f"is over the limit of {MOST_ROWS:,} rows or {_MOST_CELLS:,} cells")
            values = [_content(cell, book.epoch) for cell in cells]
            for index, cell in enumerate(twin):
                if cell.data_type == "f":
                    # One with no result reads as empty, and its row might pass for a blank one.
                    unsaved = cells[index].value is None and cells[index].data_type == "n"
                    if unsaved or (stale and values[index] in (0, timedelta())):
                        values[index] = _UNCALCULATED
                    if _is_over_its_column(getattr(cell.value, "text", cell.value), cell.column_letter):
                        summed.add((number, index))
            if values.count("") < len(values):
                yield Row(number, values)

    sheets = {}
    for sheet in _chosen(book.worksheets, options):
        summed: set[tuple[int, int]] = set()
        sheets[sheet.title] = Rows(rows(sheet, summed)), Workbook(sheet.title, book.epoch, summed)
    return sheets


def _is_over_its_column(formula: Any, letter: str) -> bool:
    """Whether a formula draws on several cells of its own column. One, as in a running time, is ordinary."""
    if not isinstance(formula, str):
        return False
    rows = set()
    for first, top, last, bottom in _REFERENCE.findall(formula):
        if letter in (first, last):
            rows |= {top, bottom or top}
    return len(rows) > 1 or _OVER_A_TABLE.fullmatch(formula.lstrip("=")) is not None


def _inspect(data: bytes, options: Options) -> tuple[bool, bool]:
    """Refuse a workbook that unpacks too large. Say whether it has formulas, and awaits calculation."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > limits.DATA_BYTES:
            raise options.error(f"unpacks to more than the limit of {limits.DATA_BYTES >> 20} MiB")
        has_formulas = stale = False
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile  # the other methods unpack without a bound
            # Asking for the declared size keeps a part that lies about it from being unpacked whole.
            with archive.open(part) as file:
                content = file.read(part.file_size + 1)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise options.error("declares XML entities, which no spreadsheet does; save it again")
            has_formulas = has_formulas or _FORMULA.search(content) is not None
            stale = stale or _TO_BE_CALCULATED.search(content) is not None
    return has_formulas, stale


def _chosen(sheets: list[Any], options: Options) -> list[Any]:
    if options.sheet is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if isinstance(options.sheet, int):
        chosen = sheets[options.sheet - 1 : options.sheet]
    else:
        exact = [sheet for sheet in sheets if sheet.title == options.sheet]
        chosen = exact or [sheet for sheet in sheets if fold(sheet.title) == fold(options.sheet)]
    if len(chosen) != 1:
        way_out = suggest(options.sheet, [sheet.title for sheet in sheets])
        raise refuse(options.sheet, f"{show(options.file)} has no such sheet; {way_out}", "sheet")
    return chosen


def _cells(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some writers declare too small a size, which would cut the data short
    return sheet.iter_rows()


def _content(cell: Any, epoch: datetime) -> Any:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime) and value - epoch < timedelta(days=366):
        # A length of time whose format wraps at 24 hours. The 1900 system counts a 29 February in 1900.
        value = value - epoch - timedelta(days=epoch.year == 1899 and value < datetime(1900, 3, 1))
    if isinstance(value, time | timedelta) and (length := clock_time(value)) is not None:
        is_short = "s" not in cell.number_format.lower()
        return HoursAndMinutes(length.days, length.seconds, length.microseconds) if is_short else length
    if isinstance(value, str):
        return value.strip()
    return "" if value is None else value
