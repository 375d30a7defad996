"""Helpers for the files that users give us and the files that we write for them. There are four groups:

- Notices and warnings about what was read: `print_notice` and `warn_user`.
- Reading text in whichever form of Unicode an editor saved it: `read_text`.
- Writing a file completely or not at all, and never over one of the command's inputs: `atomic_write`.
- Keeping a spreadsheet from running a CSV cell as a formula: `escape_formula`.

A failure to read or write is raised as a `ModelError` that names the file.
"""

import codecs
import os
import re
import stat
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

from worldviews.errors import ModelError
from worldviews.support.tables import replace_control_chars

StrPath = str | os.PathLike[str]


def os_error_text(error: Exception) -> str:
    """Return the operating system's words for a failure, such as "permission denied", without the path."""
    return (getattr(error, "strerror", None) or str(error)).lower()


# Notices and warnings. A command prints them, but a Python program that uses the library stays quiet.

# This holds the lines printed so far while a command runs, and is None at other times.
_printed_notices: ContextVar[set[str] | None] = ContextVar("printed_notices", default=None)


@contextmanager
def printing_notices() -> Iterator[None]:
    """Print notices and warnings within this block. The command line runs each command in it."""
    token = _printed_notices.set(set())
    try:
        yield
    finally:
        _printed_notices.reset(token)


def print_notice(line: str) -> None:
    """Print a line on standard error if a command is running. A line is never printed twice."""
    printed = _printed_notices.get()
    if printed is not None and line not in printed:
        printed.add(line)
        print(replace_control_chars(line), file=sys.stderr)


def warn_user(line: str) -> None:
    """Print a warning if a command is running, and otherwise issue it as a Python warning."""
    if _printed_notices.get() is None:
        warnings.warn(line, stacklevel=2)
    else:
        print_notice(f"warning: {line}")


# Reading.

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: StrPath, limit: int) -> bytes:
    """Return the content of a file. More than `limit` bytes, a whole number of MiB, is an error."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot be read: {os_error_text(error)}", file=os.fspath(path)) from None
    if len(data) > limit:
        raise ModelError(f"is larger than the limit of {limit >> 20} MiB", file=os.fspath(path))
    return data


def read_text(path: StrPath, limit: int) -> str:
    """Return the text of a Unicode file, with every line ending in `\\n`. Any other encoding is an error."""
    data = read_bytes(path, limit)
    encoding = detect_encoding(data)
    try:
        return _with_plain_line_ends(data.decode(encoding))
    except UnicodeDecodeError as error:
        # `error.start` counts within `error.object`, which is `data` without any UTF-8 byte order mark.
        text_before = error.object[: error.start].decode(encoding)
        line = _with_plain_line_ends(text_before).count("\n") + 1
        problem = f"line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8"
        raise ModelError(problem, file=os.fspath(path)) from None


def _with_plain_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def detect_encoding(first_bytes: bytes) -> str:
    """Return UTF-16 or UTF-32 if a file's first bytes show it. Otherwise return "utf-8-sig".

    That codec reads UTF-8 with or without a byte order mark.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if first_bytes.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in its ASCII characters. Each has a zero byte, which comes first in
    # big-endian text and second in little-endian. A few zeros may be strays, so many are required.
    sample = first_bytes[:512]
    zeros_first = sample[0::2].count(0)
    zeros_second = sample[1::2].count(0)
    has_many_zeros = max(zeros_first, zeros_second) > len(sample) / 8
    if has_many_zeros and zeros_first != zeros_second:
        return "utf-16-be" if zeros_first > zeros_second else "utf-16-le"
    return "utf-8-sig"


# Writing.

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")

# While a command runs, this maps the real path of each file that it has read to a description of the file.
_inputs: ContextVar[dict[str, str] | None] = ContextVar("inputs", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Keep the files given to `protect_input` from being overwritten within this block."""
    token = _inputs.set({})
    try:
        yield
    finally:
        _inputs.reset(token)


def protect_input(path: StrPath, description: str) -> None:
    """Note that `path` was read. The `description`, such as "a data file of the model", is for the error."""
    inputs = _inputs.get()
    if inputs is not None:
        inputs[os.path.realpath(path)] = description


@contextmanager
def atomic_write(path: StrPath, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Open `path` for writing. An ordinary file changes only if the block ends without an exception.

    A pipe, a device or the standard output cannot be replaced in one step, and is written directly.
    """
    _check_output_path(os.fspath(path))
    text_mode = {"mode": "w", "encoding": "utf-8", "newline": ""}
    open_arguments: dict[str, Any] = {"mode": "wb"} if binary else text_mode
    try:
        descriptor = _existing_descriptor_of(path)
        if descriptor is not None:
            # With `--trace /dev/stdout >> log`, opening the path again would empty the log.
            sys.stdout.flush()
            with open(descriptor, closefd=False, **open_arguments) as file:
                yield file
        elif os.path.exists(path) and not os.path.isfile(path):
            # This is a pipe or a device. If it is a folder, `open` fails and says so.
            with open(path, **open_arguments) as file:
                yield file
        else:
            with _draft_of(path) as draft, open(draft, **open_arguments) as file:
                yield file
    except BrokenPipeError:
        raise  # the reader has stopped, as `head` does, and the command line then exits quietly
    except OSError as error:
        raise ModelError(f"cannot be written: {os_error_text(error)}", file=os.fspath(path)) from None


def _check_output_path(path: str) -> None:
    """Raise an error if the name is `-` or a workbook's, or is that of a file that the command has read."""
    if path == "-":
        raise ModelError("does not stand for standard output here; name a file", file=path)
    if path.lower().endswith(_WORKBOOK_SUFFIXES):
        raise ModelError("workbooks are not written; name a .csv file, which a spreadsheet opens", file=path)
    for input_path, description in (_inputs.get() or {}).items():
        if os.path.isfile(path) and os.path.isfile(input_path) and os.path.samefile(path, input_path):
            raise ModelError(f"is {description}, which would be lost; give another name", file=path)


def _existing_descriptor_of(path: StrPath) -> int | None:
    """Return the descriptor if `path` is standard output, standard error or `/dev/fd/N`, and else None."""
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d{1,6})", os.fspath(path))
    candidates = [int(numbered[1])] if numbered else [1, 2]
    for descriptor in candidates:
        with suppress(OSError, ValueError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return descriptor
    return None


@contextmanager
def _draft_of(path: StrPath) -> Iterator[Path]:
    """Yield a temporary path in the same folder. That file replaces `path` only if the block succeeds."""
    target = Path(os.path.realpath(path))
    # The draft's name must stay within the usual limit of 255 bytes, and a character may take four.
    short_name = target.name[:50]
    draft = target.with_name(f".{short_name}.{os.urandom(4).hex()}.part")
    try:
        yield draft
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))  # keep the old file's permissions
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


class _Abandon(Exception):
    """Raised inside `atomic_write` to discard the draft."""


def check_writable(path: StrPath) -> None:
    """Raise the error that `atomic_write` would raise, but change nothing. Call this before a long run."""
    _check_output_path(os.fspath(path))
    is_pipe_or_device = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    if is_pipe_or_device:
        return  # if we opened and closed a pipe now, its reader would take that for the end of the data
    with suppress(_Abandon), atomic_write(path):
        raise _Abandon


# Cells of CSV files.

# A spreadsheet runs a cell that begins with =, +, - or @ as a formula, unless an apostrophe comes first.
# Text such as '=1 matches too, and gets a second apostrophe, so that unescaping gives back the original.
_FORMULA = re.compile(r"'*\s*[=+\-@]")


def escape_formula(text: str) -> str:
    """Return `text` for a CSV cell, with an apostrophe in front if it looks like a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescape_formula(cell: str) -> str:
    """Undo `escape_formula`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
