"""A column of a text file, whose encoding and delimiter may have to be worked out."""

import io
import re

from worldviews.datafiles.delimited import DELIMITERS, DelimitedText
from worldviews.datafiles.header import find_column, fold, is_value, named_header, no_such_column
from worldviews.datafiles.options import MOST_ROWS, TOP, Column, Options, Row
from worldviews.errors import ModelError, refuse, show
from worldviews.support.files import unicode_encoding

_WHOLE_LINE = "\x1f"  # for a file of one column
_CODE_PAGES = ("utf-8", *(f"cp{n}" for n in (*range(1250, 1259), 874, 932, 936, 949, 950, 850)), "mac-roman")
_SEPARATOR_LINE = re.compile(r'"?sep=([^\w"]?)"?\W*', re.I)
_COMMA_NUMBER = re.compile(r"[-+]?(\d+|\d{1,3}([. \xa0\u202f]\d{3})+),\d+([eE][-+]?\d+)?")


def text_column(data: bytes, options: Options) -> Column:
    if options.sheet is not None:
        raise refuse(options.sheet, f"{show(options.file)} is text and has no sheets; take this out", "sheet")
    if data.count(b"\n") > MOST_ROWS:
        raise options.error(f"has more than the limit of {MOST_ROWS:,} rows")
    try:
        text = _opened(data, options)
        declared = _SEPARATOR_LINE.fullmatch("".join(row.cells[0] for row in text.sample(_WHOLE_LINE, 1)))
        delimiter = options.delimiter or (declared[1] or "\t" if declared else _find_delimiter(text, options))
        rows = list(text.rows(delimiter))[bool(declared) :]
    except ModelError as error:
        raise (error if error.path else options.error(error.problem)) from None
    return find_column(rows, options, delimiter=delimiter)


def _opened(data: bytes, options: Options) -> DelimitedText:
    encoding, head = options.encoding or unicode_encoding(data), data[: 1 << 16]
    try:
        top = head[:4096].decode(encoding, "replace")
    except (LookupError, ValueError):
        raise refuse(encoding, 'is not known; name one such as "utf-16" or "cp1252"', "encoding") from None
    if top.count("\0") > 8 and re.search("[\x01-\x08]", top):
        raise options.error("is neither text nor an .xlsx workbook; save it as one of those")
    strict = options.encoding is not None or encoding != "utf-8-sig"
    # Digits and delimiters are the same in all code pages, so the choice can only matter to a column's name.
    if not strict and isinstance(options.column, str):
        wanted = fold(options.column)
        encoding = next((p for p in _CODE_PAGES if wanted in fold(head.decode(p, "replace"))), encoding)
    return DelimitedText(io.BytesIO(data), encoding, strict=strict)


def _find_delimiter(text: DelimitedText, options: Options) -> str:
    count = TOP + max(options.first_row or 0, options.header or 0)
    samples = {mark: text.sample(mark, count) for mark in DELIMITERS}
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
            whole = mark == "," and _commas_are_decimal(text.sample(_WHOLE_LINE, count), options)
            return _WHOLE_LINE if whole else mark
    return _WHOLE_LINE


def _mostly_split(rows: list[Row]) -> bool:
    return 2 * sum(len(row.cells) > 1 for row in rows) > len(rows)


def _commas_are_decimal(rows: list[Row], options: Options) -> bool:
    """Whether lines such as `1,5` are one number each, where no column's name shows it."""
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
