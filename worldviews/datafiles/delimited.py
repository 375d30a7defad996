"""Delimited text as spreadsheets and logs write it: its encoding, its delimiter and its rows."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from worldviews.datafiles.header import find_column, fold, is_value, named_header, no_such_column
from worldviews.datafiles.options import MOST_ROWS, TOP, Column, Options, Row
from worldviews.errors import refuse, show
from worldviews.support.files import unicode_encoding

_DELIMITERS = "\t;|,"  # the comma is last, as it is the likeliest to stand inside a cell
_WHOLE_LINE = "\x1f"  # for a file of one column
_CODE_PAGES = ("utf-8", *(f"cp{n}" for n in (*range(1250, 1259), 874, 932, 936, 949, 950, 850)), "mac-roman")
_SEPARATOR_LINE = re.compile(r'"?sep=([^\w"\n])"?[^\w\n]*(?=\n)', re.I)
_COMMA_NUMBER = re.compile(r"[-+]?(\d+|\d{1,3}([. \xa0\u202f]\d{3})+),\d+([eE][-+]?\d+)?")


def text_column(data: bytes, options: Options) -> Column:
    if options.sheet is not None:
        raise refuse(options.sheet, f"{show(options.file)} is text and has no sheets; take this out", "sheet")
    text = _decode(data, options).replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    if text.count("\0", 0, 4096) > 8 and re.search("[\x01-\x08]", text[:4096]):
        raise options.error("is neither text nor an .xlsx workbook; save it as one of those")
    if text.count("\n") > MOST_ROWS:
        raise options.error(f"has more than the limit of {MOST_ROWS:,} rows")
    delimiter = options.delimiter
    if declared := _SEPARATOR_LINE.match(text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    lines = [line + "\n" for line in text.split("\n")]
    delimiter = delimiter or _find_delimiter(lines, options)
    return find_column(list(_rows(lines, delimiter, options)), options, delimiter=delimiter)


def _decode(data: bytes, options: Options) -> str:
    encoding = options.encoding or unicode_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if options.encoding or encoding != "utf-8-sig":
            row = data.count(b"\n", 0, error.start) + 1
            raise options.error(f"row {row} is not {encoding} text; set encoding, or save as UTF-8") from None
    except (LookupError, ValueError):
        problem = 'is not known; name one such as "utf-8", "utf-16" or "cp1252"'
        raise refuse(encoding, problem, "encoding") from None
    # Digits and delimiters are the same in all code pages, so the choice can only matter to a column's name.
    page = "utf-8"
    if isinstance(options.column, str) and not options.column.isascii():
        wanted, head = fold(options.column), data[: 1 << 16]
        page = next((p for p in _CODE_PAGES if wanted in fold(head.decode(p, "replace"))), page)
    # A lone A0 is the no-break space that the Windows code pages put between thousands.
    if page == "utf-8":
        data = re.sub(rb"(?<=\d)\xa0(?=\d)", b" ", data)
    return data.decode(page, "replace")


def _rows(lines: list[str], delimiter: str, options: Options, *, trial: bool = False) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and not trial:
                # A stray quote would swallow the rows below it, so such a row must be well formed.
                spanned = lines[done : reader.line_num]
                list(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
            number, done = number + 1, reader.line_num
            # In a file of one column, a pair of quotes is how a missing value differs from a blank row.
            if any(cells := [cell.strip() for cell in cells]) or lines[done - 1] == '""\n':
                yield Row(number, cells)
    except csv.Error:
        if not trial:
            raise options.error(f"row {number + 1} has a quote that is not closed, or a huge cell") from None


def _find_delimiter(lines: list[str], options: Options) -> str:
    count = TOP + max(options.first_row or 0, options.header or 0)
    samples = {mark: list(islice(_rows(lines, mark, options, trial=True), count)) for mark in _DELIMITERS}
    if isinstance(options.column, str):
        headers = {mark: header for mark, rows in samples.items() if (header := named_header(rows, options))}
        if headers:
            mark = max(headers, key=lambda mark: len(headers[mark].cells))
            if len(headers[mark].cells) > 1:
                return mark
            # Below a header of one cell, a comma can only be part of a number.
            below = {m: [row for row in samples[m] if row.number > headers[mark].number] for m in "\t;|"}
            return next((m for m, rows in below.items() if _mostly_split(rows)), _WHOLE_LINE)
    start = max(options.first_row or 1, options.header or 1)
    for mark, rows in samples.items():
        rows = [row for row in rows if row.number >= start and any(map(is_value, row.cells))] or rows
        if _mostly_split(rows):
            if isinstance(options.column, str):
                raise no_such_column(samples[mark], options)
            return _WHOLE_LINE if mark == "," and _commas_are_decimal(lines, options, count) else mark
    return _WHOLE_LINE


def _mostly_split(rows: list[Row]) -> bool:
    return 2 * sum(len(row.cells) > 1 for row in rows) > len(rows)


def _commas_are_decimal(lines: list[str], options: Options, count: int) -> bool:
    """Whether lines such as `1,5` are one number each, where no column's name shows it."""
    rows = list(islice(_rows(lines, _WHOLE_LINE, options, trial=True), count))
    first = next((n for n, row in enumerate(rows) if is_value(row.cells[0])), 0)
    values = [row.cells[0] for row in rows[first:] if is_value(row.cells[0])]
    with_comma = [value for value in values if "," in value]
    if not with_comma or not all(map(_COMMA_NUMBER.fullmatch, with_comma)):
        return False
    if options.decimal is not None or options.column not in (None, 1):
        return options.decimal == "," and options.column in (None, 1)
    if first and options.column is None:
        return "," not in rows[first - 1].cells[0]
    if first and "," in rows[first - 1].cells[0]:
        return False
    if len(with_comma) < len(values):
        return True
    raise options.error(
        f"row {rows[first].number}, {show(values[0])}, may be one number or two columns; "
        'set decimal = ",", or delimiter = "," and column'
    )
