"""Reads one column of a text file, and works out the file's encoding and delimiter if they are not given.

`read_text_column` is the entry point. Most of this module guesses the delimiter. The top of the file is split
with every candidate, and the results are compared. If the user named the column, the delimiter that reveals
this name in a header wins. Otherwise the first candidate that splits more than half of the rows wins. Two
cases need more care:

- A comma may be a decimal mark: `1,5` can be one number or two cells.
- A space may be part of a value, as in `2024-03-01 08:30` or `1 250`.

Two of the candidates are special. `WIDE_SPACE` splits at two or more spaces. `WHOLE_LINE` does not split at
all, and is the answer for a file of one column. A *value* is a cell that looks like a number, a date or a
time, and the *body* is the rows that hold values, as opposed to the titles and the header above them.
"""

import io
import re
from itertools import islice

from worldviews.datafiles.dates import is_date, parse_time
from worldviews.datafiles.delimited import DELIMITERS, WIDE_SPACE, DelimitedText, WrongEncoding
from worldviews.datafiles.header import (
    find_column,
    find_named_header,
    is_value,
    no_such_column_error,
    normalize_name,
    top_row_count,
)
from worldviews.datafiles.numbers import is_number
from worldviews.datafiles.options import WHOLE_LINE, Name, Options, Word
from worldviews.datafiles.table import Column, Row
from worldviews.errors import ModelError, bad_value, quote_value
from worldviews.support.files import detect_encoding

_ENCODINGS_TO_TRY = (
    "utf-8",
    *(f"cp{number}" for number in range(1250, 1259)),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "cp850", "mac-roman"),
)
# The encodings are tried on at most this much of the file.
_MOST_LINES_TO_DECODE = 20_000
_MOST_BYTES_TO_DECODE = 1 << 20
# Excel lets a file declare its delimiter in a first line such as `sep=;`, which may be quoted or padded.
_SEPARATOR_LINE = re.compile(r'"?sep=([^\w"]?)"?\W*', re.I)
# A number with a decimal comma, such as 1,5 or 1.234,5.
_COMMA_NUMBER = re.compile(r"[-+]?(\d+|\d{1,3}([. \xa0\u202f]\d{3})+),\d+([eE][-+]?\d+)?")

_Samples = dict[str, list[Row]]  # for each candidate delimiter, the top of the file as it splits it


def read_text_column(data: bytes, options: Options) -> Column:
    """Return the column that `options` ask for, from a file whose content is `data`."""
    if options.sheet is not None:
        raise bad_value(
            options.sheet, f"{quote_value(options.file)} is text and has no sheets; take this out", "sheet"
        )
    try:
        text = _open_text(data, options)
        declared = _declared_delimiter(text)
        delimiter = options.delimiter or declared or _guess_delimiter(text, options)
        rows = text.rows(delimiter)
        if declared:
            rows = islice(rows, 1, None)  # skip the line `sep=;`
        return find_column(rows, options, delimiter=delimiter)
    except ModelError as error:
        if error.path:  # the error already names the file or an option
            raise
        # The error comes from `DelimitedText`, which does not know the file's name, so that is added here.
        raise options.error(error.problem, advises_option=isinstance(error, WrongEncoding)) from None


def _open_text(data: bytes, options: Options) -> DelimitedText:
    """Return a reader of `data` in the encoding that is given, detected or guessed."""
    encoding = options.encoding or detect_encoding(data)
    try:
        beginning = data[:4096].decode(encoding, "replace")
    except (LookupError, ValueError):
        raise bad_value(encoding, 'is not known; name one such as "utf-16" or "cp1252"', "encoding") from None
    # Text may have a few stray NULs, but not many of them together with other control characters.
    is_binary = beginning.count("\0") > 8 and re.search("[\x01-\x08]", beginning)
    if is_binary:
        raise options.error("is neither text nor an .xlsx workbook; save it as one of those")
    # `detect_encoding` falls back on "utf-8-sig" if it sees no sign of UTF-16 or UTF-32. The file may then be
    # in any code page, so bytes that cannot be decoded are tolerated.
    is_certain = options.encoding is not None or encoding != "utf-8-sig"
    if not is_certain:
        encoding = _guess_encoding(data, options) or encoding
    return DelimitedText(io.BytesIO(data), encoding, strict=is_certain)


def _guess_encoding(data: bytes, options: Options) -> str | None:
    """Return the first encoding under which the file contains the most of the words that the user asked for.

    These are the names of columns, such as "Größe", and the words of the option `where`. If they are all
    ASCII, return None: digits and delimiters are the same in all these encodings, so any will do.
    """
    asked: list[Name | Word] = [*options.names]
    for name, words in options.where or ():
        asked += [name, *words]
    wanted = [normalize_name(text) for text in map(str, asked) if not text.isascii()]
    if not wanted:
        return None
    # A rare word may stand far down in the file. Leaving out the ASCII lines lets the sample reach further.
    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(islice(lines, _MOST_LINES_TO_DECODE))[:_MOST_BYTES_TO_DECODE]
    words_found = {}
    for encoding in _ENCODINGS_TO_TRY:
        text = normalize_name(sample.decode(encoding, "replace"))
        words_found[encoding] = sum(word in text for word in wanted)
        if words_found[encoding] == len(wanted):
            break
    return max(words_found, key=words_found.__getitem__)


def _declared_delimiter(text: DelimitedText) -> str | None:
    """Return the delimiter that a first line such as `sep=;` declares, if there is such a line."""
    first_rows = text.sample(WHOLE_LINE, 1)
    match = _SEPARATOR_LINE.fullmatch(first_rows[0].cells[0]) if first_rows else None
    if match is None:
        return None
    return match[1] or "\t"  # if nothing follows `sep=`, it was a tab, which is trimmed from a cell's end


def _guess_delimiter(text: DelimitedText, options: Options) -> str:
    # `DELIMITERS` are the tab, the semicolon, the bar and the comma, in that order.
    candidates = (*DELIMITERS, " ", WIDE_SPACE, WHOLE_LINE)
    samples = {candidate: text.sample(candidate, top_row_count(options)) for candidate in candidates}
    space_delimiter = _guess_space_delimiter(samples, options)

    if options.name_in_header is not None:  # the user gave the column's name, rather than a number or nothing
        if delimiter := _delimiter_that_reveals_name(samples, options):
            return delimiter
        # Splitting at spaces may still reveal the name. A single space is tried first only if it was guessed.
        spaces = (" ", WIDE_SPACE) if space_delimiter == " " else (WIDE_SPACE, " ")
        for space in spaces:
            if find_named_header(samples[space], options):
                space_delimiter = space
                break

    for delimiter in DELIMITERS:
        if delimiter == "," and space_delimiter:
            continue  # if spaces separate the columns, as in `1,5 2,5`, the commas are decimal marks
        if not _most_are_split(_body(samples[delimiter], options)):
            continue
        if options.name_in_header is not None:
            # This is evidently the delimiter, yet it revealed no header with the name.
            raise no_such_column_error(samples[delimiter], options, options.name_in_header)
        if delimiter == "," and _commas_are_decimal(samples[WHOLE_LINE], options):
            return WHOLE_LINE
        return delimiter
    return space_delimiter or WHOLE_LINE


def _body(rows: list[Row], options: Options) -> list[Row]:
    """Return the rows that hold values, or all rows if none does."""
    start = max(options.first_row or 1, options.header or 1)  # the user may have given these row numbers
    with_values = [row for row in rows if row.number >= start and any(map(is_value, row.cells))]
    return with_values or rows


def _most_are_split(rows: list[Row]) -> bool:
    """Whether more than half of the rows have several cells."""
    split = [row for row in rows if len(row.cells) > 1]
    return len(split) > len(rows) / 2


def _delimiter_that_reveals_name(samples: _Samples, options: Options) -> str | None:
    """Return the delimiter under which a header has the column's name, or None. Spaces are not tried.

    If several delimiters reveal the name, the one that gives the header the most cells wins.
    """
    headers = {}
    for delimiter in DELIMITERS:
        if header := find_named_header(samples[delimiter], options):
            headers[delimiter] = header
    if not headers:
        return None
    best = max(headers, key=lambda delimiter: len(headers[delimiter].cells))
    if len(headers[best].cells) > 1:
        return best
    # The name is alone on its line, so the header fits any delimiter, and the rows below it must decide.
    # The comma is not tried, because below a header of one name, `1,5` is taken to be one number.
    for delimiter in DELIMITERS.replace(",", ""):
        rows_below = [row for row in samples[delimiter] if row.number > headers[best].number]
        if _most_are_split(rows_below):
            return delimiter
    return WHOLE_LINE


def _guess_space_delimiter(samples: _Samples, options: Options) -> str | None:
    """Return " " or `WIDE_SPACE` if spaces seem to separate the columns, and None if they do not."""
    body = _body(samples[" "], options)
    if not _most_are_split(body):
        return None

    # Splitting `2024-03-01 08:30,4` at its space leaves `08:30,4`, whose comma cannot be a decimal mark.
    cells = [cell for row in body for cell in row.cells]
    has_comma_between_values = any("," in cell and is_value(cell) and not is_number(cell) for cell in cells)
    if has_comma_between_values:
        return None

    # The header is taken to be the last line above the body. A comma in it and in every line below it is
    # surely the delimiter.
    line_by_number = {row.number: row.cells[0] for row in samples[WHOLE_LINE]}
    body_lines = [line_by_number.get(row.number, "") for row in body]
    header_number = max((number for number in line_by_number if number < body[0].number), default=None)
    header_has_comma = header_number is not None and "," in line_by_number[header_number]
    if header_has_comma and all("," in line for line in body_lines):
        return None

    asks_for_first_or_only_column = options.names in ([], [1])
    if asks_for_first_or_only_column:
        header_width = None if header_number is None else _width_by_number(samples[" "])[header_number]
        if _are_single_values(body_lines, body, header_width):
            return None
    return _choose_width_of_space(samples, body, header_number)


def _width_by_number(rows: list[Row]) -> dict[int, int]:
    """Return the number of cells in each row, by the row's number."""
    return {row.number: len(row.cells) for row in rows}


def _are_single_values(lines: list[str], split_rows: list[Row], header_width: int | None) -> bool:
    """Whether each line is one date, time or number that has spaces in it.

    `split_rows` are the same lines split at spaces. `header_width` is the number of words in the header, or
    None if there is no header.
    """
    dates_and_times = [line for line in lines if parse_time(line) is not None or is_date(line)]
    if len(dates_and_times) > len(lines) / 2:
        return True
    if header_width is None:
        # Columns would give every row the same width, whereas `950` and `1 250` differ.
        widths = {len(row.cells) for row in split_rows}
        return len(widths) > 1 and all(map(is_number, lines))
    # A header of one word suggests one column. It may hold dates with a time in some unknown form.
    begins_with_date = is_date(split_rows[0].cells[0])
    return header_width == 1 and (begins_with_date or all(map(is_number, lines)))


def _choose_width_of_space(samples: _Samples, body: list[Row], header_number: int | None) -> str:
    """Return " " or `WIDE_SPACE`, for a file whose columns are separated by spaces.

    `WIDE_SPACE` is for lined-up columns whose cells have single spaces in them, as "Service time" has.
    """
    if not _makes_a_table(samples[WIDE_SPACE], body, header_number):
        return " "
    if header_number is not None:
        return " " if _makes_a_table(samples[" "], body, header_number) else WIDE_SPACE
    # No header shows how many columns there are. Single spaces are trusted only between plain numbers,
    # since otherwise they may separate a date from its time.
    has_only_numbers = all(is_number(cell) for row in body for cell in row.cells)
    return " " if has_only_numbers else WIDE_SPACE


def _makes_a_table(sample: list[Row], body: list[Row], header_number: int | None) -> bool:
    """Whether, in `sample`, all the body's rows have several cells, and any header matches the widest."""
    widths = _width_by_number(sample)
    body_widths = [widths.get(row.number, 0) for row in body]
    header_width = None if header_number is None else widths.get(header_number)
    header_fits = header_width is None or header_width == max(body_widths)
    return min(body_widths) > 1 and header_fits


def _commas_are_decimal(whole_lines: list[Row], options: Options) -> bool:
    """Whether lines such as `1,5` are one number each. Raise an error if the file leaves that in doubt.

    This is asked only if the user gave the column's number or no column, so there is no name to go by.
    """
    lines = [row.cells[0] for row in whole_lines]
    if options.column is None:
        lines = [line.removesuffix("%").rstrip() for line in lines]  # so that `84,5%` counts as a value
    values = [line for line in lines if is_value(line)]
    with_comma = [value for value in values if "," in value]
    if not with_comma or not all(map(_COMMA_NUMBER.fullmatch, with_comma)):
        return False
    if options.column not in (None, 1):
        return False  # the user expects a second column
    if options.decimal is not None:
        return options.decimal == ","
    first_value_position = lines.index(values[0])
    if first_value_position > 0:
        header = lines[first_value_position - 1]
        if "," in header:
            return False  # it names two columns
        # A header without a comma suggests one column. But `column = 1` suggests several, so doubt remains.
        if options.column is None:
            return True
    if len(with_comma) < len(values):
        return True  # two columns would have a comma in every line
    raise options.error(
        f"row {whole_lines[first_value_position].number}, {quote_value(values[0])}, "
        'may be one number or two columns; set decimal = ",", or delimiter = "," and column',
        advises_option=True,
    )
