"""A column of a text file, whose encoding and delimiter may have to be worked out."""

import io
import re
from itertools import islice

from worldviews.datafiles.dates import clock_time, is_date
from worldviews.datafiles.delimited import DELIMITERS, GAPS, DelimitedText
from worldviews.datafiles.header import find_column, fold, is_value, named_header, no_such_column, top_size
from worldviews.datafiles.numbers import is_number
from worldviews.datafiles.options import WHOLE_LINE, Name, Options, Word
from worldviews.datafiles.table import Column, Row
from worldviews.errors import ModelError, refuse, show
from worldviews.support.files import unicode_encoding

_CODE_PAGES = ("utf-8", *(f"cp{n}" for n in (*range(1250, 1259), 874, 932, 936, 949, 950, 850)), "mac-roman")
_SEPARATOR_LINE = re.compile(r'"?sep=([^\w"]?)"?\W*', re.I)
_COMMA_NUMBER = re.compile(r"[-+]?(\d+|\d{1,3}([. \xa0\u202f]\d{3})+),\d+([eE][-+]?\d+)?")


def text_column(data: bytes, options: Options) -> Column:
    if options.sheet is not None:
        raise refuse(options.sheet, f"{show(options.file)} is text and has no sheets; take this out", "sheet")
    try:
        text = _opened(data, options)
        declared = _SEPARATOR_LINE.fullmatch("".join(row.cells[0] for row in text.sample(WHOLE_LINE, 1)))
        delimiter = options.delimiter or (declared[1] or "\t" if declared else _find_delimiter(text, options))
        return find_column(islice(text.rows(delimiter), bool(declared), None), options, delimiter=delimiter)
    except ModelError as error:
        raise (error if error.path else options.error(error.problem)) from None


def _opened(data: bytes, options: Options) -> DelimitedText:
    encoding, head = options.encoding or unicode_encoding(data), data[: 1 << 16]
    try:
        top = head[:4096].decode(encoding, "replace")
    except (LookupError, ValueError):
        raise refuse(encoding, 'is not known; name one such as "utf-16" or "cp1252"', "encoding") from None
    if top.count("\0") > 8 and re.search("[\x01-\x08]", top):
        raise options.error("is neither text nor an .xlsx workbook; save it as one of those")
    strict = options.encoding is not None or encoding != "utf-8-sig"
    if not strict:
        encoding = _code_page(data, options) or encoding
    return DelimitedText(io.BytesIO(data), encoding, strict=strict)


def _code_page(data: bytes, options: Options) -> str | None:
    """The first code page that shows the most of the names and words that the keys ask for.

    Digits and delimiters are the same in all code pages, so the choice matters to nothing else.
    """
    asked: list[Name | Word] = [*options.names]
    for name, words in options.where or ():
        asked += [name, *words]
    wanted = [fold(text) for text in map(str, asked) if not text.isascii()]
    if not wanted:
        return None
    # A rare word may stand far down, so the sample is the first lines that are not plain ASCII.
    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(islice(lines, 20_000))[: 1 << 20]
    shown = {}
    for page in _CODE_PAGES:
        text = fold(sample.decode(page, "replace"))
        shown[page] = sum(word in text for word in wanted)
        if shown[page] == len(wanted):
            break
    return max(shown, key=shown.__getitem__)


def _find_delimiter(text: DelimitedText, options: Options) -> str:
    samples = {mark: text.sample(mark, top_size(options)) for mark in (*DELIMITERS, " ", GAPS, WHOLE_LINE)}
    spaces = _spaces_between_columns(samples, options)
    if options.name is not None:
        headers = {mark: header for mark in DELIMITERS if (header := named_header(samples[mark], options))}
        if headers:
            mark = max(headers, key=lambda mark: len(headers[mark].cells))
            if len(headers[mark].cells) > 1:
                return mark
            # Below a header of one cell, a comma can only be part of a number.
            below = {m: [row for row in samples[m] if row.number > headers[mark].number] for m in "\t;|"}
            return next((m for m, rows in below.items() if _mostly_split(rows)), WHOLE_LINE)
        marks = (spaces or GAPS, " ", GAPS)
        spaces = next((mark for mark in marks if named_header(samples[mark], options)), spaces)
    for mark in DELIMITERS:
        if _mostly_split(_body(samples[mark], options)) and not (spaces and mark == ","):
            if options.name is not None:
                raise no_such_column(samples[mark], options, options.name)
            return WHOLE_LINE if mark == "," and _commas_are_decimal(samples[WHOLE_LINE], options) else mark
    return spaces or WHOLE_LINE


def _body(rows: list[Row], options: Options) -> list[Row]:
    start = max(options.first_row or 1, options.header or 1)
    return [row for row in rows if row.number >= start and any(map(is_value, row.cells))] or rows


def _spaces_between_columns(samples: dict[str, list[Row]], options: Options) -> str | None:
    """One space or `GAPS`, if spaces stand between columns, not between thousands or a date and time."""
    body = _body(samples[" "], options)
    if not _mostly_split(body):
        return None
    if any("," in cell and not is_number(cell) for row in body for cell in row.cells if is_value(cell)):
        return None
    lines = {row.number: row.cells[0] for row in samples[WHOLE_LINE]}
    above = max((number for number in lines if number < body[0].number), default=0)
    widths = {mark: {row.number: len(row.cells) for row in samples[mark]} for mark in (" ", GAPS)}
    cells = [lines.get(row.number, "") for row in body]
    if "," in lines.get(above, "") and all("," in cell for cell in cells):
        return None
    if options.names in ([], [1]):
        header_width = widths[" "][above] if above else None
        if _are_single_values(cells, body, header_width):
            return None

    def fits(mark: str) -> bool:
        found = {widths[mark].get(row.number, 0) for row in body}
        return min(found) > 1 and widths[mark].get(above, max(found)) == max(found)

    # Lined-up columns may hold a date and its time, or have names of several words.
    lined_up = fits(GAPS) and not (fits(" ") and above)
    numbers_only = all(is_number(cell) for row in body for cell in row.cells)
    return GAPS if lined_up and (above or not numbers_only) else " "


def _are_single_values(lines: list[str], split: list[Row], header_width: int | None) -> bool:
    """Whether each line is one date, time or number with spaces in it. `split` has them split at spaces."""
    if 2 * sum(clock_time(line) is not None or is_date(line) for line in lines) > len(lines):
        return True
    if header_width is None:
        is_even = len({len(row.cells) for row in split}) == 1
        return not is_even and all(map(is_number, lines))
    return header_width == 1 and (is_date(split[0].cells[0]) or all(map(is_number, lines)))


def _mostly_split(rows: list[Row]) -> bool:
    return 2 * sum(len(row.cells) > 1 for row in rows) > len(rows)


def _commas_are_decimal(rows: list[Row], options: Options) -> bool:
    """Whether lines such as `1,5` are one number each, where no column's name shows it."""
    if options.column is None:
        rows = [Row(row.number, [row.cells[0].removesuffix("%").rstrip()]) for row in rows]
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
