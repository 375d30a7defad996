"""Text for an output that is not Unicode, as a file or a pipe is on Windows.

The output keeps its code page, because that is what its reader expects. Our symbols have stand-ins in ASCII.
Any other character that the code page lacks is escaped as in TOML, so nothing is lost.
"""

import codecs
import io
from typing import IO

_ERROR_HANDLER = "worldviews.stand-ins"
# A symbol that stands in a column of the table by hand, or in a histogram, keeps its width.
_STAND_INS = {
    **dict(zip("▁▂▃▄▅▆▇█", ".:-=+*#@", strict=True)),
    "Σ": "S",
    "∫": "A",
    "─": "-",
    "–": "-",
    "−": "-",
    "×": "x",
    "“": '"',
    "”": '"',
    "±": "+/-",
    "…": "...",
    "→": "->",
}


def escaped(text: str) -> str:
    """`text` in ASCII, with the escapes that TOML reads within double quotes."""
    return "".join(map(_escape, text))


def _escape(character: str) -> str:
    if character.isascii():
        return character
    code = ord(character)
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def _replace(error: UnicodeError) -> tuple[str, int]:
    """What to write for characters that a code page lacks, and where to resume."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    missing = error.object[error.start : error.end]
    if all(character in _STAND_INS for character in missing):
        return "".join(_STAND_INS[character] for character in missing), error.end
    # A sigma among other Greek letters is part of a name.
    return escaped(missing), error.end


codecs.register_error(_ERROR_HANDLER, _replace)


def use_stand_ins(stream: IO[str]) -> None:
    """Let `stream` write any text."""
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors=_ERROR_HANDLER)


def is_unicode(encoding: str) -> bool:
    return codecs.lookup(encoding).name.startswith("utf")


def as_written(text: str, encoding: str) -> str:
    """`text` as a stream of this `encoding` will show it."""
    return text if text.isascii() else text.encode(encoding, _ERROR_HANDLER).decode(encoding)
