"""Reads text as editors save it, says what was read, and writes files whole or not at all."""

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

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet runs a cell that begins like this.
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")

# While a command runs, these hold the role of each file that it has read, and the lines that it has told.
_inputs: ContextVar[dict[str, str] | None] = ContextVar("inputs", default=None)
_told: ContextVar[set[str] | None] = ContextVar("told", default=None)


@contextmanager
def printing_notices() -> Iterator[None]:
    """Within this block, which is for commands, `tell` prints."""
    token = _told.set(set())
    try:
        yield
    finally:
        _told.reset(token)


def print_notice(line: str) -> None:
    """Say on standard error what was read, once however often it is read."""
    told = _told.get()
    if told is not None and line not in told:
        told.add(line)
        print(replace_control_chars(line), file=sys.stderr)


def warn_user(line: str) -> None:
    """Give a doubt about what was read: as a line from a command, and otherwise as a Python warning."""
    if _told.get() is None:
        warnings.warn(line, stacklevel=2)
    else:
        print_notice(f"warning: {line}")


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Within this block, `atomic_write` refuses to replace a file that `protect_input` has named."""
    token = _inputs.set({})
    try:
        yield
    finally:
        _inputs.reset(token)


def protect_input(path: StrPath, role: str) -> None:
    """Remember that `path` was read. `role` says what it is, as in `a data file of the model`."""
    inputs = _inputs.get()
    if inputs is not None:
        inputs[os.path.realpath(path)] = role


def read_bytes(path: StrPath, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot be read: {os_error_text(error)}", file=os.fspath(path)) from None
    if len(data) > limit:
        raise ModelError(f"is larger than the limit of {limit >> 20} MiB", file=os.fspath(path))
    return data


def detect_encoding(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes show; UTF-8 if they show none."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in its ASCII characters, each of which has one zero byte.
    sample = head[:512]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if even_zeros != odd_zeros and max(even_zeros, odd_zeros) > len(sample) / 8:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8-sig"


def read_text(path: StrPath, limit: int) -> str:
    """A Unicode text file with its line ends made `\\n`. A code page is refused, never guessed."""
    data = read_bytes(path, limit)
    try:
        text = data.decode(detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8"
        raise ModelError(problem, file=os.fspath(path)) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def atomic_write(path: StrPath, *, binary: bool = False) -> Iterator[IO[Any]]:
    """Open `path` for writing. An ordinary file changes only if the block ends without an exception."""
    _check_output(os.fspath(path))
    how: dict[str, Any] = {"mode": "wb"} if binary else {"mode": "w", "encoding": "utf-8", "newline": ""}
    try:
        descriptor = _already_open(path)
        if descriptor is not None:
            # Opening it afresh would empty a file that the shell has opened for appending.
            sys.stdout.flush()
            with open(descriptor, closefd=False, **how) as file:
                yield file
        elif os.path.exists(path) and not os.path.isfile(path):
            # A pipe or a device cannot be replaced, and a folder fails here with its own reason.
            with open(path, **how) as file:
                yield file
        else:
            with _draft_of(path) as draft, open(draft, **how) as file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ModelError(f"cannot be written: {os_error_text(error)}", file=os.fspath(path)) from None


@contextmanager
def _draft_of(path: StrPath) -> Iterator[Path]:
    """A temporary name beside `path`. That file replaces `path` only if the block succeeds."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:100]}.{os.urandom(4).hex()}.part")
    try:
        yield draft
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _already_open(path: StrPath) -> int | None:
    """The descriptor of standard output or error, or of a `/dev/fd/N`, if `path` leads there."""
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d{1,6})", os.fspath(path))
    candidates = [int(numbered[1])] if numbered else [1, 2]
    for descriptor in candidates:
        with suppress(OSError, ValueError):
            if os.path.samestat(os.stat(path), os.fstat(descriptor)):
                return descriptor
    return None


def check_writable(path: StrPath) -> None:
    """Refuse, before long work, an output that `atomic_write` would refuse after it. Nothing is changed."""
    _check_output(os.fspath(path))
    if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
        return  # a reader of a pipe would take our closing it for the end
    with suppress(_Trial), atomic_write(path):
        raise _Trial


class _Trial(Exception):
    """Abandons a file that was opened only to see whether it could be."""


def _check_output(path: str) -> None:
    """Refuse a name that would mislead, or a file that the command has read."""
    if path == "-":
        raise ModelError("does not stand for standard output here; name a file", file=path)
    if path.lower().endswith(_WORKBOOKS):
        raise ModelError("workbooks are not written; name a .csv file, which a spreadsheet opens", file=path)
    for source, role in (_inputs.get() or {}).items():
        if os.path.isfile(path) and os.path.isfile(source) and os.path.samefile(path, source):
            raise ModelError(f"is {role}, which would be lost; give another name", file=path)


def os_error_text(error: Exception) -> str:
    """The operating system's words for a failure, without the path."""
    return (getattr(error, "strerror", None) or str(error)).lower()


def escape_formula(text: str) -> str:
    """`text` for a CSV cell: behind an apostrophe if a spreadsheet would take it for a formula."""
    return "'" + text if _FORMULA.match(text) else text


def unescape_formula(cell: str) -> str:
    """The inverse of `escape_formula`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
