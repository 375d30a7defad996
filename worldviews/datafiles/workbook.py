"""The rows of an .xlsx workbook. Formulas give their saved results, and nothing is ever calculated."""

import io
import re
import warnings
import zipfile
from functools import partial
from itertools import repeat
from typing import Any

from worldviews.datafiles.header import find_column, fold, named_header
from worldviews.datafiles.options import MOST_ROWS, Column, Options, Row
from worldviews.errors import ModelError, refuse, show, suggest
from worldviews.rules import limits

_MOST_CELLS = 20_000_000  # empty ones included, since a few bytes can name a cell far to the right
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_UNCALCULATED = "a formula with no saved result"


def workbook_column(data: bytes, options: Options) -> Column:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which do not matter here
            sheets = _read(data, options)
    except ModelError:
        raise
    except Exception:  # openpyxl lets through whatever its zip and XML readers raise
        raise options.error("is not a readable .xlsx workbook; save it again as .xlsx or as CSV") from None
    filled = [name for name, rows in sheets.items() if rows] or list(sheets)[:1]
    if isinstance(options.column, str):
        filled = [name for name in filled if named_header(sheets[name], options)] or filled[:1]
    if not filled:
        raise options.error("has no visible sheet; set sheet")
    if len(filled) > 1:
        raise options.error(f"has several sheets that fit; set sheet to one of {show(filled)}")
    return find_column(sheets[filled[0]], options, sheet=filled[0])


def _read(data: bytes, options: Options) -> dict[str, list[Row]]:
    import openpyxl

    has_formulas = _inspect(data, options)
    load = partial(openpyxl.load_workbook, read_only=True, keep_links=False)
    book, formulas = load(io.BytesIO(data), data_only=True), has_formulas and load(io.BytesIO(data))
    sheets: dict[str, list[Row]] = {}
    size = 0
    for sheet in _chosen(book.worksheets, options):
        rows = sheets[sheet.title] = []
        twins = _cells(formulas[sheet.title]) if formulas else repeat(())
        for number, (cells, twin) in enumerate(zip(_cells(sheet), twins, strict=False), 1):
            size += len(cells) + 1
            if number > MOST_ROWS or size > _MOST_CELLS:
                raise options.error(f"is over the limit of {MOST_ROWS:,} rows or {_MOST_CELLS:,} cells")
            values = [_content(cell.value) for cell in cells]
            for index, cell in enumerate(twin):
                # Such a cell reads as empty, and its row might pass for a blank one.
                if cell.data_type == "f" and cells[index].value is None and cells[index].data_type == "n":
                    values[index] = _UNCALCULATED
            if values.count("") < len(values):
                rows.append(Row(number, values))
    return sheets


def _inspect(data: bytes, options: Options) -> bool:
    """Refuse a workbook that unpacks beyond the limit, and say whether it holds any formula."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > limits.DATA_BYTES:
            raise options.error(f"unpacks to more than the limit of {limits.DATA_BYTES >> 20} MiB")
        has_formulas = False
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile  # the other methods unpack without a bound
            # Asking for the declared size keeps a part that lies about it from being unpacked whole.
            with archive.open(part) as file:
                content = file.read(part.file_size + 1)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise options.error("declares XML entities, which no spreadsheet does; save it again")
            has_formulas = has_formulas or _FORMULA.search(content) is not None
    return has_formulas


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


def _content(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).upper()
    return "" if value is None else value.strip() if isinstance(value, str) else value
