"""The rows of an .xlsx workbook. Formulas give their saved results, and nothing is ever calculated."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice, repeat
from typing import Any, NamedTuple

from worldviews.datafiles.dates import HoursAndMinutes, parse_time
from worldviews.datafiles.header import find_column, named_header, normalize_name, top_size
from worldviews.datafiles.options import MOST_ROWS, Options
from worldviews.datafiles.table import Column, Row, Rows, Workbook
from worldviews.errors import ModelError, bad_value, quote_value, spelling_hint
from worldviews.rules import limits

_MOST_CELLS = 20_000_000  # empty ones included, since a few bytes can name a cell far to the right
# These are values of openpyxl's `data_type`.
_FORMULA_TYPE = "f"
_NUMBER_TYPE = "n"  # an empty cell has it too, but not a formula whose result is empty text
# The XML of a sheet has this tag for a formula.
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
# Programs that cannot calculate, such as XlsxWriter, store 0 and ask the spreadsheet to do so on opening.
_TO_BE_CALCULATED = re.compile(rb"<(\w+:)?calcPr[^>]*fullCalcOnLoad=.(1|true)")
# A cell or a range of the same sheet, such as B2 or $B$2:$B$9. The groups are its letters and row numbers.
_REFERENCE = re.compile(r"(?<![\w!$:.])\$?([A-Z]{1,3})\$?(\d+)(?::\$?([A-Z]{1,3})\$?(\d+))?(?![\w(])")
# A total of a named column, such as SUBTOTAL(109,Jobs[minutes]).
_OVER_A_TABLE = re.compile(r"(SUBTOTAL|AGGREGATE|SUM|AVERAGE)\((\d+,)*\w*\[[^\]@\[]+\]\)", re.I)


class _Uncalculated(str):
    """Stands in a cell whose formula has no saved result. Messages show its text."""


class _Sheet(NamedTuple):
    rows: Rows
    workbook: Workbook


def workbook_column(data: bytes, options: Options) -> Column:
    """The column that `options` ask for, in a workbook whose content is `data`."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which do not matter here.
            warnings.simplefilter("ignore")
            sheets = _read(data, options)
    except ModelError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML readers raise
        raise options.error("is not a readable .xlsx workbook; save it again as .xlsx or as CSV") from None
    if not sheets:
        raise options.error("has no visible sheet; set sheet", advises_key=True)
    titles = _fitting_titles(sheets, options)
    if len(titles) > 1:
        problem = f"has several sheets that fit; set sheet to one of {quote_value(titles)}"
        raise options.error(problem, advises_key=True)
    sheet = sheets[titles[0]]
    return find_column(sheet.rows, options, workbook=sheet.workbook)


def _fitting_titles(sheets: dict[str, _Sheet], options: Options) -> list[str]:
    """The sheets that may hold the column. If none does, one is given so that its error can be shown."""
    filled = [title for title, sheet in sheets.items() if sheet.rows]
    if not filled:
        return list(sheets)[:1]
    if options.name is None:
        return filled
    with_the_name = []
    for title in filled:
        top = list(islice(sheets[title].rows, top_size(options)))
        if named_header(top, options):
            with_the_name.append(title)
    return with_the_name or filled[:1]


def check_calculated(column: Column) -> Column:
    """`column`, unless one of its cells has a formula without a result."""
    if column.workbook is None:
        return column
    for index in column.indices:
        for position, cell in enumerate(column.rows.column(index)):
            if isinstance(cell, _Uncalculated):
                way_out = "open the workbook, recalculate it (in LibreOffice, with Ctrl+Shift+F9) and save it"
                raise column.error(position, f"was never calculated; {way_out}")
    return column


def _read(data: bytes, options: Options) -> dict[str, _Sheet]:
    """The sheets that the key `sheet` allows, by title."""
    import openpyxl

    has_formulas, awaits_calculation = _inspect(data, options)
    # openpyxl gives either the results or the formulas, so a workbook with formulas is opened twice.
    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    book = load(io.BytesIO(data), data_only=True)
    book_of_formulas = load(io.BytesIO(data)) if has_formulas else None
    cells_read = 0

    def rows(sheet: Any, summed: set[tuple[int, int]]) -> Iterator[Row]:
        """The rows that are not blank. The places of formulas over their own column are added to `summed`."""
        nonlocal cells_read
        # Each row is read twice over: as its results, and as its formulas if the workbook has any.
        formula_rows = repeat(()) if book_of_formulas is None else _cells(book_of_formulas[sheet.title])
        both_readings = zip(_cells(sheet), formula_rows, strict=False)
        for number, (cells, formula_cells) in enumerate(both_readings, 1):
            cells_read += len(cells) + 1
            if number > MOST_ROWS or cells_read > _MOST_CELLS:
                raise options.error(f"is over the limit of {MOST_ROWS:,} rows or {_MOST_CELLS:,} cells")
            values = [_content(cell, book.epoch) for cell in cells]
            for index, formula_cell in enumerate(formula_cells):
                if formula_cell.data_type != _FORMULA_TYPE:
                    continue
                # A formula with no result reads as empty, and its row might pass for a blank one.
                has_no_result = cells[index].value is None and cells[index].data_type == _NUMBER_TYPE
                has_placeholder = awaits_calculation and values[index] in (0, timedelta())
                if has_no_result or has_placeholder:
                    values[index] = _Uncalculated("a formula")
                if _is_over_its_column(formula_cell):
                    summed.add((number, index))
            if values.count("") < len(values):
                yield Row(number, values)

    sheets = {}
    for sheet in _chosen(book.worksheets, options):
        summed: set[tuple[int, int]] = set()
        filled_rows = Rows(rows(sheet, summed))  # this fills `summed`
        sheets[sheet.title] = _Sheet(filled_rows, Workbook(sheet.title, book.epoch, summed))
    return sheets


def _is_over_its_column(cell: Any) -> bool:
    """Whether a formula draws on several cells of its own column. One, as in a running time, is ordinary."""
    formula = getattr(cell.value, "text", cell.value)  # an array formula is an object that holds the text
    if not isinstance(formula, str):
        return False
    rows = set()
    for left, top, right, bottom in _REFERENCE.findall(formula):
        if cell.column_letter in (left, right):
            rows.add(top)
            if bottom:  # the reference is a range
                rows.add(bottom)
    return len(rows) > 1 or _OVER_A_TABLE.fullmatch(formula.lstrip("=")) is not None


def _inspect(data: bytes, options: Options) -> tuple[bool, bool]:
    """Refuse a workbook that unpacks too large. Say whether it has formulas, and awaits calculation."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > limits.DATA_BYTES:
            raise options.error(f"unpacks to more than the limit of {limits.DATA_BYTES >> 20} MiB")
        has_formulas = False
        awaits_calculation = False
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile  # the other methods unpack without a bound
            # Asking for the declared size keeps a part that lies about it from being unpacked whole.
            with archive.open(part) as file:
                content = file.read(part.file_size + 1)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise options.error("declares XML entities, which no spreadsheet does; save it again")
            if _FORMULA.search(content):
                has_formulas = True
            if _TO_BE_CALCULATED.search(content):
                awaits_calculation = True
    return has_formulas, awaits_calculation


def _chosen(sheets: list[Any], options: Options) -> list[Any]:
    """The sheet that the key `sheet` names, or without it all that are visible."""
    if options.sheet is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if isinstance(options.sheet, int):
        chosen = sheets[options.sheet - 1 : options.sheet]
    else:
        exact = [sheet for sheet in sheets if sheet.title == options.sheet]
        chosen = exact or [
            sheet for sheet in sheets if normalize_name(sheet.title) == normalize_name(options.sheet)
        ]
    if len(chosen) != 1:
        way_out = spelling_hint(options.sheet, [sheet.title for sheet in sheets])
        raise bad_value(options.sheet, f"{quote_value(options.file)} has no such sheet; {way_out}", "sheet")
    return chosen


def _cells(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some writers declare too small a size, which would cut the data short
    return sheet.iter_rows()


def _content(cell: Any, epoch: datetime) -> Any:
    """A cell's value, in the forms that the rest of this package reads."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime) and value - epoch < timedelta(days=366):
        value = _since_epoch(value, epoch)  # this is a length of time, whose format wraps at 24 hours
    length = parse_time(value) if isinstance(value, time | timedelta) else None
    if length is not None:
        shows_seconds = "s" in cell.number_format.lower()
        return length if shows_seconds else HoursAndMinutes(length.days, length.seconds, length.microseconds)
    if isinstance(value, str):
        return value.strip()
    return "" if value is None else value


def _since_epoch(moment: datetime, epoch: datetime) -> timedelta:
    # Excel's 1900 system counts a 29 February 1900, so openpyxl adds a day to the dates before that.
    if epoch.year == 1899 and moment < datetime(1900, 3, 1):
        moment -= timedelta(days=1)
    return moment - epoch
