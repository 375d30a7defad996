"""Where in the user's code a record was written, or an exception raised."""

import os
import sys
import sysconfig
from collections.abc import Iterable
from traceback import walk_tb
from types import CodeType
from typing import Any

from worldviews.trace.recorder import Recorder

_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
_LIBRARIES = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))

_Line = tuple[str, int]  # a file, and the number of a line in it


def trace_origins(recorder: Recorder, origins: dict[int, str]) -> None:
    """From now on, note in `origins` which line of code wrote each record, by the record's index."""
    record = recorder.record
    known: dict[tuple[CodeType, int, CodeType, int], str] = {}

    def traced(*fields: Any, **named: Any) -> None:
        # The origin has two frames, since most simulators log through a helper of their own.
        inner = sys._getframe(1)
        outer = inner.f_back or inner
        key = (inner.f_code, inner.f_lasti, outer.f_code, outer.f_lasti)
        if key not in known:
            known[key] = _in_words((frame.f_code.co_filename, frame.f_lineno) for frame in (inner, outer))
        origins[recorder.count] = known[key]
        record(*fields, **named)

    recorder.record = traced  # type: ignore[method-assign]


def origin_of(error: BaseException) -> str:
    """The lines that led to `error`: the user's own, if there are any."""
    cause = error.__cause__
    if cause is not None and cause.__traceback__ and cause.args == error.args:
        error = cause  # SimPy raises a copy of what a process raised
    lines = [(frame.f_code.co_filename, line) for frame, line in walk_tb(error.__traceback__)]
    words = _in_words(reversed(lines))
    if words:
        return words
    file, number = lines[-1]
    return f"{file}, line {number}"


def _in_words(innermost_first: Iterable[_Line]) -> str:
    """The innermost of the user's lines and its caller; failing that, a library's line; or else nothing."""
    distinct = dict.fromkeys(innermost_first)
    foreign = [(file, number) for file, number in distinct if not file.startswith((_PACKAGE, "<frozen"))]
    if not foreign:
        return ""
    users_lines = [(file, number) for file, number in foreign if not file.startswith(_LIBRARIES)]
    file, number = users_lines[0] if users_lines else foreign[0]
    words = f"{_shortened(file)}, line {number}"
    if len(users_lines) < 2:
        return words
    calling_file, calling_line = users_lines[1]
    if calling_file == file:
        return f"{words}, called from line {calling_line}"
    return f"{words}, called from {_shortened(calling_file)}, line {calling_line}"


def _shortened(file: str) -> str:
    return file.removeprefix(os.getcwd() + os.sep)
