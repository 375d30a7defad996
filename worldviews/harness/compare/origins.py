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

_Line = tuple[str, int]


def trace_origins(recorder: Recorder, origins: dict[int, str]) -> None:
    """From now on, note in `origins` who wrote each record, by its index."""
    record = recorder.record
    known: dict[tuple[CodeType, int, CodeType, int], str] = {}

    def traced(*fields: Any, **named: Any) -> None:
        # Two frames, since most simulators log through a helper of their own.
        inner = sys._getframe(1)
        outer = inner.f_back or inner
        key = (inner.f_code, inner.f_lasti, outer.f_code, outer.f_lasti)
        if (origin := known.get(key)) is None:
            origin = known[key] = _in_words((f.f_code.co_filename, f.f_lineno) for f in (inner, outer))
        origins[recorder.count] = origin
        record(*fields, **named)

    recorder.record = traced  # type: ignore[method-assign]


def origin_of(error: BaseException) -> str:
    """The lines that led to `error`: the user's own, if there are any."""
    cause = error.__cause__
    if cause is not None and cause.__traceback__ and cause.args == error.args:
        error = cause  # SimPy raises a copy of what a process raised
    lines = [(frame.f_code.co_filename, line) for frame, line in walk_tb(error.__traceback__)]
    return _in_words(reversed(lines)) or f"{lines[-1][0]}, line {lines[-1][1]}"


def _in_words(innermost_first: Iterable[_Line]) -> str:
    lines = [line for line in dict.fromkeys(innermost_first) if not line[0].startswith((_PACKAGE, "<frozen"))]
    lines = [line for line in lines if not line[0].startswith(_LIBRARIES)] or lines[:1]
    if not lines:
        return ""
    (file, number), *callers = lines
    words = f"{_shortened(file)}, line {number}"
    for outer, line in callers[:1]:
        words += ", called from " + ("" if outer == file else f"{_shortened(outer)}, ") + f"line {line}"
    return words


def _shortened(file: str) -> str:
    return file.removeprefix(os.getcwd() + os.sep)
