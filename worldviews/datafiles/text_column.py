"""A column of a text file, whose encoding and delimiter may have to be worked out."""

import io
import re
from itertools import islice

from worldviews.datafiles.dates import is_date, parse_time
from worldviews.datafiles.delimited import DELIMITERS, GAPS, DelimitedText, WrongEncoding
from worldviews.datafiles.header import (
    find_column,
    is_value,
    named_header,
    no_such_column,
    normalize_name,
    top_size,
)
from worldviews.datafiles.numbers import is_number
from worldviews.datafiles.options import WHOLE_LINE, Name, Options, Word
from worldviews.datafiles.table import Column, Row
from worldviews.errors import ModelError, bad_value, quote_value
from worldviews.support.files import detect_encoding

_CODE_PAGES = (
    "utf-8",
    *(f"cp{number}" for number in range(1250, 1259)),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "mac-roman"),
)
# Excel lets a file name its delimiter in a first line such as `sep=;`.
_SEPARATOR_LINE = re.compile(r'"?sep=([^\w"]?)"?\W*', re.I)
# A number with a decimal comma, such as 1,5 or 1.234,5.
_COMMA_NUMBER = re.compile(r"[-+]?(\d+|\d{1,3}([. \xa0\u202f]\d{3})+),\d+([eE][-+]?\d+)?")

_Samples = dict[str, list[Row]]  # the top of the file, as each possible delimiter splits it


def text_column(data: bytes, options: Options) -> Column:
    """The column that `options` ask for, in a file whose content is `data`."""
    if options.sheet is not None:
        raise bad_value(
            options.sheet, f"{quote_value(options.file)} is text and has no sheets; take this out", "sheet"
        )
    try:
        text = _opened(data, options)
        declared = _declared_delimiter(text)
        delimiter = options.delimiter or declared or _find_delimiter(text, options)
        rows = text.rows(delimiter)
        if declared:
            rows = islice(rows, 1, None)
        return find_column(rows, options, delimiter=delimiter)
    except ModelError as error:
        if error.path:
            raise
        # `DelimitedText` does not know the file's name, so that is added here.
        raise options.error(error.problem, advises_key=isinstance(error, WrongEncoding)) from None


def _declared_delimiter(text: DelimitedText) -> str | None:
    first_rows = text.sample(WHOLE_LINE, 1)
    match = _SEPARATOR_LINE.fullmatch(first_rows[0].cells[0]) if first_rows else None
    if match is None:
        return None
    return match[1] or "\t"  # a tab has been trimmed from the end of the line


def _opened(data: bytes, options: Options) -> DelimitedText:
    encoding = options.encoding or detect_encoding(data)
    try:
        top = data[:4096].decode(encoding, "replace")
    except (LookupError, ValueError):
        raise bad_value(encoding, 'is not known; name one such as "utf-16" or "cp1252"', "encoding") from None
    is_binary = top.count("\0") > 8 and re.search("[\x01-\x08]", top)
    if is_binary:
        raise options.error("is neither text nor an .xlsx workbook; save it as one of those")
    # UTF-8 is only what is assumed when neither a key nor the file's first bytes show an encoding.
    is_known = options.encoding is not None or encoding != "utf-8-sig"
    if not is_known:
        encoding = _code_page(data, options) or encoding
    return DelimitedText(io.BytesIO(data), encoding, strict=is_known)


def _code_page(data: bytes, options: Options) -> str | None:
    """The first code page that shows the most of the names and words that the keys ask for.

    Digits and delimiters are the same in all code pages, so the choice matters to nothing else.
    """
    asked: list[Name | Word] = [*options.names]
    for name, words in options.where or ():
        asked += [name, *words]
    wanted = [normalize_name(text) for text in map(str, asked) if not text.isascii()]
    if not wanted:
        return None
    # A rare word may stand far down, so the sample is the first lines that are not plain ASCII.
    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(islice(lines, 20_000))[: 1 << 20]
    shown = {}
    for page in _CODE_PAGES:
        text = normalize_name(sample.decode(page, "replace"))
        shown[page] = sum(word in text for word in wanted)
        if shown[page] == len(wanted):
            break
    return max(shown, key=shown.__getitem__)


def _find_delimiter(text: DelimitedText, options: Options) -> str:
    """The delimiter that shows the column's name in a header, or else the first that splits most rows."""
    samples = {mark: text.sample(mark, top_size(options)) for mark in (*DELIMITERS, " ", GAPS, WHOLE_LINE)}
    spaces = _spaces_between_columns(samples, options)
    if options.name is not None:
        if mark := _delimiter_of_header(samples, options):
            return mark
        spaces = _spaces_in_header(samples, options, likeliest=spaces)
    for mark in DELIMITERS:
        if mark == "," and spaces:
            continue  # between spaced columns, a comma is a decimal mark
        if not _mostly_split(_body(samples[mark], options)):
            continue
        if options.name is not None:  # this delimiter splits the rows, but showed no header with the name
            raise no_such_column(samples[mark], options, options.name)
        if mark == "," and _commas_are_decimal(samples[WHOLE_LINE], options):
            return WHOLE_LINE
        return mark
    return spaces or WHOLE_LINE


def _spaces_in_header(samples: _Samples, options: Options, likeliest: str | None) -> str | None:
    """One space or `GAPS`, whichever shows the column's name in a header. If neither does, `likeliest`."""
    marks = (" ", GAPS) if likeliest == " " else (GAPS, " ")
    for mark in marks:
        if named_header(samples[mark], options):
            return mark
    return likeliest


def _delimiter_of_header(samples: _Samples, options: Options) -> str | None:
    """Of the delimiters that show a header with the column's name, the one that gives it most cells."""
    headers = {}
    for mark in DELIMITERS:
        if header := named_header(samples[mark], options):
            headers[mark] = header
    if not headers:
        return None
    best = max(headers, key=lambda mark: len(headers[mark].cells))
    if len(headers[best].cells) > 1:
        return best
    # Below a header of one cell, a comma can only be part of a number.
    for mark in DELIMITERS.replace(",", ""):
        rows_below = [row for row in samples[mark] if row.number > headers[best].number]
        if _mostly_split(rows_below):
            return mark
    return WHOLE_LINE


def _body(rows: list[Row], options: Options) -> list[Row]:
    """The rows that hold values, or all rows if none does."""
    start = max(options.first_row or 1, options.header or 1)
    with_values = [row for row in rows if row.number >= start and any(map(is_value, row.cells))]
    return with_values or rows


def _spaces_between_columns(samples: _Samples, options: Options) -> str | None:
    """One space or `GAPS`, if spaces stand between columns, not between thousands or a date and time."""
    body = _body(samples[" "], options)
    if not _mostly_split(body):
        return None
    cells = [cell for row in body for cell in row.cells]
    if any("," in cell and is_value(cell) and not is_number(cell) for cell in cells):
        return None  # these commas are the delimiter
    lines = {row.number: row.cells[0] for row in samples[WHOLE_LINE]}
    body_lines = [lines.get(row.number, "") for row in body]
    # The header is the last line above the body, and has the number 0 if there is none.
    header_number = max((number for number in lines if number < body[0].number), default=0)
    has_header = header_number > 0
    if has_header and "," in lines[header_number] and all("," in line for line in body_lines):
        return None  # every line has a comma, which is then the delimiter
    may_be_one_column = options.names in ([], [1])
    if may_be_one_column:
        header_width = _widths(samples[" "])[header_number] if has_header else None
        if _are_single_values(body_lines, body, header_width):
            return None
    return _one_space_or_gaps(samples, body, header_number)


def _one_space_or_gaps(samples: _Samples, body: list[Row], header_number: int) -> str:
    """`GAPS` suits lined-up columns, which may hold a date and its time, or have names of several words."""
    if not _makes_a_table(samples[GAPS], body, header_number):
        return " "
    if header_number > 0:
        return " " if _makes_a_table(samples[" "], body, header_number) else GAPS
    has_only_numbers = all(is_number(cell) for row in body for cell in row.cells)
    return " " if has_only_numbers else GAPS


def _widths(rows: list[Row]) -> dict[int, int]:
    """The number of cells in each row, by the row's number."""
    return {row.number: len(row.cells) for row in rows}


def _makes_a_table(sample: list[Row], body: list[Row], header_number: int) -> bool:
    """Whether `sample` splits every row of the body, and gives any header as many cells as the widest."""
    widths = _widths(sample)
    body_widths = [widths.get(row.number, 0) for row in body]
    widest = max(body_widths)
    return min(body_widths) > 1 and widths.get(header_number, widest) == widest


def _are_single_values(lines: list[str], split: list[Row], header_width: int | None) -> bool:
    """Whether each line is one date, time or number with spaces in it. `split` has them split at spaces."""
    times = [line for line in lines if parse_time(line) is not None or is_date(line)]
    if len(times) > len(lines) / 2:
        return True
    if header_width is None:
        # Columns would give every row the same width, which spaces between thousands need not.
        widths = {len(row.cells) for row in split}
        return len(widths) > 1 and all(map(is_number, lines))
    return header_width == 1 and (is_date(split[0].cells[0]) or all(map(is_number, lines)))


def _mostly_split(rows: list[Row]) -> bool:
    split = [row for row in rows if len(row.cells) > 1]
    return len(split) > len(rows) / 2


def _commas_are_decimal(rows: list[Row], options: Options) -> bool:
    """Whether lines such as `1,5` are one number each. `rows` are whole lines, and no name is asked for."""
    lines = [row.cells[0] for row in rows]
    if options.column is None:
        lines = [line.removesuffix("%").rstrip() for line in lines]
    values = [line for line in lines if is_value(line)]
    with_comma = [value for value in values if "," in value]
    if not with_comma or not all(map(_COMMA_NUMBER.fullmatch, with_comma)):
        return False
    if options.column not in (None, 1):
        return False
    if options.decimal is not None:
        return options.decimal == ","
    first = lines.index(values[0])
    if first > 0:  # a header tells: it has a comma if there are two columns
        header = lines[first - 1]
        if "," in header:
            return False
        if options.column is None:
            return True
    if len(with_comma) < len(values):
        return True  # two columns would have a comma in every line
    raise options.error(
        f"row {rows[first].number}, {quote_value(values[0])}, may be one number or two columns; "
        'set decimal = ",", or delimiter = "," and column',
        advises_key=True,
    )
