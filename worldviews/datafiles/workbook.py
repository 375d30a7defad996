"""Reads one column of an .xlsx workbook, with openpyxl. `read_workbook_column` is the entry point.

An .xlsx file is a zip archive of XML files. For each formula it stores both the formula and the result that
the spreadsheet last calculated. This module reads those results, and never calculates anything itself. It
looks at the formulas for just two purposes: to notice a result that is missing, and to notice a formula *over
its own column*, such as SUM(B2:B9) in column B, whose row is probably a total rather than an observation.
"""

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
from worldviews.datafiles.header import find_column, find_named_header, normalize_name, top_row_count
from worldviews.datafiles.options import MOST_ROWS, Options
from worldviews.datafiles.table import Column, Row, Rows, Workbook
from worldviews.errors import ModelError, bad_value, quote_value, spelling_hint
from worldviews.rules import limits

_MOST_CELLS = 20_000_000  # empty cells count too, since a few bytes can name a cell far to the right
# These are values of the `data_type` of openpyxl's cells.
_FORMULA_TYPE = "f"
_NUMBER_TYPE = "n"

# These two patterns are searched for in the XML. The first is the tag of a formula.
_FORMULA_TAG = re.compile(rb"<(\w+:)?f[ >/]")
# The second asks the spreadsheet to calculate everything on opening. Programs that cannot calculate, such as
# XlsxWriter, set this flag, and store 0 as a placeholder for each result.
_CALCULATE_ON_OPENING = re.compile(rb"<(\w+:)?calcPr[^>]*fullCalcOnLoad=.(1|true)")

# These two patterns are searched for in a formula. The first is a cell or a range, such as B2 or $B$2:$B$9.
_REFERENCE = re.compile(
    r"(?<![\w!$:.])"  # it is not the end of a name, or on another sheet
    r"\$?([A-Z]{1,3})\$?(\d+)"  # the column and the row of the first cell
    r"(?::\$?([A-Z]{1,3})\$?(\d+))?"  # those of the last cell, if it is a range
    r"(?![\w(])"  # it is not the start of a name, such as LOG10(
)
# The second is a total of a column that is given by name, such as SUBTOTAL(109,Jobs[minutes]).
_TOTAL_OF_NAMED_COLUMN = re.compile(r"(SUBTOTAL|AGGREGATE|SUM|AVERAGE)\((\d+,)*\w*\[[^\]@\[]+\]\)", re.I)


class _Uncalculated(str):
    """Takes the place of a formula's missing result. It is an error only in a cell that is actually used."""


class _Sheet(NamedTuple):
    rows: Rows
    workbook: Workbook  # the sheet's title, the epoch of its dates, and its formulas over their own column


def read_workbook_column(data: bytes, options: Options) -> Column:
    """Return the column that `options` ask for, from a workbook whose content is `data`."""
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions, which do not matter here.
            warnings.simplefilter("ignore")
            sheets = _WorkbookReader(data, options).read_sheets()
    except ModelError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML readers raise
        raise options.error("is not a readable .xlsx workbook; save it again as .xlsx or as CSV") from None
    if not sheets:
        raise options.error("has no visible sheet; set sheet", advises_option=True)
    titles = _titles_of_fitting_sheets(sheets, options)
    if len(titles) > 1:
        problem = f"has several sheets that fit; set sheet to one of {quote_value(titles)}"
        raise options.error(problem, advises_option=True)
    sheet = sheets[titles[0]]
    return find_column(sheet.rows, options, workbook=sheet.workbook)


def _titles_of_fitting_sheets(sheets: dict[str, _Sheet], options: Options) -> list[str]:
    """Return the titles of the sheets that may hold the column.

    If no sheet does, return one title anyway, so that `find_column` can report what is wrong with that sheet.
    """
    with_rows = [title for title, sheet in sheets.items() if sheet.rows]
    if not with_rows:
        return list(sheets)[:1]
    if options.name_in_header is None:  # the user gave no name to look for
        return with_rows
    with_the_name = []
    for title in with_rows:
        top = list(islice(sheets[title].rows, top_row_count(options)))
        if find_named_header(top, options):
            with_the_name.append(title)
    return with_the_name or with_rows[:1]


def check_formulas_calculated(column: Column) -> None:
    """Raise an error if a cell of the column is a formula without a result."""
    if column.workbook is None:
        return
    for index in column.indices:
        for position, cell in enumerate(column.rows.column(index)):
            if isinstance(cell, _Uncalculated):
                advice = "open the workbook, recalculate it (in LibreOffice, with Ctrl+Shift+F9) and save it"
                raise column.error(position, f"was never calculated; {advice}")


class _WorkbookReader:
    """Opens a workbook, and reads its sheets into rows of plain values."""

    def __init__(self, data: bytes, options: Options):
        import openpyxl

        self._options = options
        self._cells_read = 0  # in all sheets together
        has_formulas = False
        self._has_placeholders = False  # whether a result of 0 may mean that nothing was calculated
        for content in _unpack_safely(data, options):
            if _FORMULA_TAG.search(content):
                has_formulas = True
            if _CALCULATE_ON_OPENING.search(content):
                self._has_placeholders = True
        # openpyxl gives either the results or the formulas, so a workbook with formulas is opened twice.
        load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
        self._results = load(io.BytesIO(data), data_only=True)
        self._formulas = load(io.BytesIO(data)) if has_formulas else None

    def read_sheets(self) -> dict[str, _Sheet]:
        """Return, by title, the sheet that the option `sheet` names, or else all the visible sheets."""
        sheets = {}
        for sheet in _choose_sheets(self._results.worksheets, self._options):
            formulas_over_own_column: set[tuple[int, int]] = set()
            rows = Rows(self._read_rows(sheet, formulas_over_own_column))
            sheets[sheet.title] = _Sheet(
                rows, Workbook(sheet.title, self._results.epoch, formulas_over_own_column)
            )
        return sheets

    def _read_rows(self, sheet: Any, formulas_over_own_column: set[tuple[int, int]]) -> Iterator[Row]:
        """Yield the sheet's rows that are not blank.

        The row number and column index of each formula over its own column are added to the given set.
        """
        epoch = self._results.epoch
        formula_rows = repeat(()) if self._formulas is None else _iter_rows(self._formulas[sheet.title])
        both_readings = zip(_iter_rows(sheet), formula_rows, strict=False)
        for number, (result_cells, formula_cells) in enumerate(both_readings, 1):
            self._cells_read += len(result_cells) + 1  # the 1 makes a row without cells count too
            if number > MOST_ROWS or self._cells_read > _MOST_CELLS:
                raise self._options.error(f"is over the limit of {MOST_ROWS:,} rows or {_MOST_CELLS:,} cells")
            values = [_plain_value(cell, epoch) for cell in result_cells]
            for index, formula_cell in enumerate(formula_cells):
                if formula_cell.data_type != _FORMULA_TYPE:
                    continue
                if self._is_uncalculated(result_cells[index], values[index]):
                    values[index] = _Uncalculated("a formula")  # the error will quote this text
                if _is_over_own_column(formula_cell):
                    formulas_over_own_column.add((number, index))
            is_blank = values.count("") == len(values)
            if not is_blank:
                yield Row(number, values)

    def _is_uncalculated(self, result_cell: Any, value: Any) -> bool:
        """Whether a formula's result, which reads as `value`, is missing or may be a mere placeholder."""
        # A result of empty text also has the value None, but its type is text rather than number.
        is_missing = result_cell.value is None and result_cell.data_type == _NUMBER_TYPE
        return is_missing or (self._has_placeholders and value in (0, timedelta()))


def _unpack_safely(data: bytes, options: Options) -> Iterator[bytes]:
    """Yield the content of each file in the archive. Raise an error if it could exhaust the memory."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > limits.DATA_BYTES:
            raise options.error(f"unpacks to more than the limit of {limits.DATA_BYTES >> 20} MiB")
        for member in members:
            # A member may lie about its size, so the read below is given a limit. Python honours that limit
            # while unpacking only for these two methods of compression.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile
            with archive.open(member) as file:
                content = file.read(member.file_size + 1)
            # XML entities can expand enormously. Dropping the zero bytes finds them in UTF-16 too.
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise options.error("declares XML entities, which no spreadsheet does; save it again")
            yield content


def _choose_sheets(sheets: list[Any], options: Options) -> list[Any]:
    if options.sheet is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if isinstance(options.sheet, int):
        chosen = sheets[options.sheet - 1 : options.sheet]  # this is empty if the number is too high
    else:
        exact_matches = [sheet for sheet in sheets if sheet.title == options.sheet]
        wanted = normalize_name(options.sheet)
        chosen = exact_matches or [sheet for sheet in sheets if normalize_name(sheet.title) == wanted]
    if len(chosen) != 1:
        advice = spelling_hint(options.sheet, [sheet.title for sheet in sheets])
        raise bad_value(options.sheet, f"{quote_value(options.file)} has no such sheet; {advice}", "sheet")
    return chosen


def _iter_rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some writers declare too small a size, which would cut the data short
    return sheet.iter_rows()


def _is_over_own_column(cell: Any) -> bool:
    """Whether a formula refers to several rows of its own column, or is the total of a named column.

    A reference to one row is normal for data: each arrival time may be the time above it plus a gap.
    """
    formula = getattr(cell.value, "text", cell.value)  # an array formula is an object that holds the text
    if not isinstance(formula, str):
        return False
    rows = set()
    for first_column, first_row, last_column, last_row in _REFERENCE.findall(formula):
        if cell.column_letter in (first_column, last_column):
            rows.add(first_row)
            if last_row:  # the reference is a range
                rows.add(last_row)
    return len(rows) > 1 or _TOTAL_OF_NAMED_COLUMN.fullmatch(formula.lstrip("=")) is not None


def _plain_value(cell: Any, epoch: datetime) -> Any:
    """Return a cell's value as trimmed text, a number, a `datetime` or a `timedelta`. An empty cell is ""."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    # A spreadsheet stores both dates and lengths of time as days since its `epoch`, in 1899 or 1904. So 26
    # hours in a cell formatted as h:mm arrive here as a date. No real log is from the epoch's first year.
    if isinstance(value, datetime) and value - epoch < timedelta(days=366):
        value = _time_since_epoch(value, epoch)
    length = parse_time(value) if isinstance(value, time | timedelta) else None
    if length is not None:
        # A spreadsheet takes 3:25 for hours and minutes, but the user may have meant minutes and seconds.
        # `HoursAndMinutes` is a `timedelta` that marks such a cell, so that clock = "m:ss" can correct it.
        shows_seconds = "s" in cell.number_format.lower()
        return length if shows_seconds else HoursAndMinutes(length.days, length.seconds, length.microseconds)
    if isinstance(value, str):
        return value.strip()
    return "" if value is None else value


def _time_since_epoch(moment: datetime, epoch: datetime) -> timedelta:
    # Excel counts a 29 February 1900, which never was. openpyxl makes up for that by adding a day to earlier
    # dates. A length of time needs no such correction, so the day is taken off again.
    if epoch.year == 1899 and moment < datetime(1900, 3, 1):
        moment -= timedelta(days=1)
    return moment - epoch
