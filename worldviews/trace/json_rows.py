"""The records of a JSON trace, an array of objects, as rows of text. The array is never held whole."""

import json
import re
from collections.abc import Iterator
from typing import IO

from worldviews.errors import ModelError
from worldviews.support.files import as_cell
from worldviews.trace.records import Record

_PIECE = 1 << 16
_MARK = re.compile(r"\s*(\S?)\s*")
_FORM = f"a JSON trace is an array of objects with the keys {', '.join(Record._fields)}"


class _Number(str):
    """A number as it was written."""


def json_rows(file: IO[str]) -> Iterator[tuple[int, list[str]]]:
    """Each record's number and its fields, spelled as the cells of a CSV trace would be.

    The name and the cell of each of its values follow.
    """
    decoder = json.JSONDecoder(parse_float=_Number, parse_int=_Number)
    text, at, number = "", 0, 0
    while True:
        if len(text) - at < _PIECE // 2:
            text, at = text[at:] + file.read(_PIECE), 0
        found = _MARK.match(text, at)
        assert found is not None
        mark, at = found[1], found.end()
        if (mark, at) == ("]", len(text)) if number else mark + text[at:].strip() == "[]":
            return
        number += 1
        try:
            if mark != ("," if number > 1 else "["):
                raise ValueError(mark)
            record, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError):
            raise ModelError(f"record {number} is cut short or is not valid JSON; {_FORM}") from None
        values = [record.get(field) for field in Record._fields] if isinstance(record, dict) else [[]]
        carried = record["values"] if values != [[]] and isinstance(record.get("values"), dict) else {}
        if any(isinstance(value, dict | list) for value in (*values, *carried.values())):
            raise ModelError(f"record {number} is not an object of plain values; {_FORM}")
        cells = ["" if value is None else as_cell(str(value)) for value in values]
        for name, value in carried.items():
            cells += name, "" if value is None else value if type(value) is _Number else f"'{value}"
        yield number, cells
