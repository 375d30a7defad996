"""The file of `--out`: a line that says what the experiment is, then a line for each finished replication.

Lines are only ever appended, so a crash can spoil none but the last.
"""

import hashlib
import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from typing import IO, Any, NamedTuple

from worldviews.errors import KeyPath, ModelError, key_path, quote_value
from worldviews.model import Model
from worldviews.runner import Runnable
from worldviews.streams.clock import uses_ticks_per_unit
from worldviews.support.files import StrPath, os_error_text

FORMAT = 1
VERDICTS = ("holds", "unclear", "fails")
_KIND = "worldviews replications"
_LONGEST_LISTED = 16  # a longer array is stored as its digest
_LINE_BYTES = 1 << 28
_SYNC_SECONDS = 1.0
# Keys of a model that only add statistics. A replication that lacks one is run again.
_STATISTICS_KEYS = ("within", "percentiles", "waits_by_source", "every")
_CODE = "code."  # release 0.2.0 stored a digest of a program's source under this key
AFRESH = "give another file, or delete this one to start afresh"


class Key(NamedTuple):
    variant: int
    replication: int


class Summary(NamedTuple):
    """All that is kept of a replication: its statistics by their paths, and how it fared."""

    statistics: Mapping[str, float | None]
    deadlock: bool
    littles_law: str | None
    """The worst of its checks, from `VERDICTS`; `None` if nothing could be checked."""
    stalled: bool = False
    periods: Any = None


class Journal:
    """The replications `stored` before, and the place for new ones. Without a file it keeps none."""

    def __init__(self, file: IO[bytes] | None = None):
        self.stored: dict[Key, Summary] = {}
        self.resumed = 0  # how many of the stored have been used
        self.name = "" if file is None else str(file.name)
        self.has_digests = False
        """Whether release 0.2.0 began it for a program, and so stored digests of its code."""
        self._file = file
        self._synced = time.monotonic()

    def add(self, key: Key, summary: Summary) -> None:
        if self._file is not None:
            fields = summary._asdict()
            for optional in ("stalled", "periods"):
                if not fields[optional]:
                    del fields[optional]
            self._append(self._file, _line(key._asdict() | fields))

    def _append(self, file: IO[bytes], data: bytes) -> None:
        with _file_errors(file.name):
            file.write(data)
            file.flush()  # enough if only the process dies; a sync for every line would be slow
            if time.monotonic() - self._synced >= _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._synced = time.monotonic()

    def _resume(self, file: IO[bytes], header: dict[str, Any]) -> None:
        """Read what is there, and leave the file ready for the next line. If refused, it is not changed."""
        file.seek(0)
        lines = iter(lambda: file.readline(_LINE_BYTES), b"")
        first_line = next(lines, b"")
        if not first_line.endswith(b"\n") and _line(header).startswith(first_line):
            # The file is new, or a crash cut this same header short.
            self._append(file, _line(header)[len(first_line) :])
            return
        found = _checked_header(_parsed(first_line))
        has_digests = any(key.startswith(_CODE) for variant in found["variants"] for key in variant)
        if has_digests:
            found = _without_digests(found, header)
        change = next(_changes(found, header), None)
        if change is not None:
            if any(line.strip() for line in lines):
                raise ModelError(f"cannot be resumed, since {change}; {AFRESH}")
            file.truncate(0)  # its first replication never ended, so there is nothing to lose
            self._append(file, _line(header))
            return
        self.has_digests = has_digests
        self._read_entries(file, lines, first_line, len(header["variants"]))

    def _read_entries(
        self, file: IO[bytes], lines: Iterator[bytes], first_line: bytes, variants: int
    ) -> None:
        """Store the replications in the `lines` below the header, and mend the end of the file."""
        last_kept = first_line
        for number, line in enumerate(lines, 2):
            entry = _entry(_parsed(line), variants)
            if entry is not None:
                self._store(*entry)
            elif line.strip() and line.endswith(b"\n"):
                raise ModelError(f"line {number} is damaged; delete that line, and its replication is rerun")
            elif line.strip():  # a crash cut the last line short
                file.truncate(file.tell() - len(line))
                break
            last_kept = line
        if not last_kept.endswith(b"\n"):
            self._append(file, b"\n")

    def _store(self, key: Key, summary: Summary) -> None:
        # A replication has a second line if it was run again for a statistic that the first lacks.
        earlier = self.stored.get(key, summary)
        figures = {**earlier.statistics, **summary.statistics}
        self.stored[key] = summary._replace(statistics=figures, periods=summary.periods or earlier.periods)


@contextmanager
def open_journal(
    path: StrPath | None, variants: Sequence[Runnable], kernel: str, native: bool
) -> Iterator[Journal]:
    """The journal at `path`, which is made if it is not there and refused if it is another experiment's."""
    if path is None:
        yield Journal()
        return
    name = os.fspath(path)
    if os.path.exists(name) and not os.path.isfile(name):
        raise ModelError("is not a file; name one, such as runs.jsonl", file=name)
    if name.lower().endswith((".csv", ".xlsx")):
        problem = "would hold JSON Lines; name it like runs.jsonl, and use --csv for a table"
        raise ModelError(problem, file=name)
    described = [dict(_settings(_keys(model), ())) for model in variants]
    header = {"kind": _KIND, "format": FORMAT, "kernel": kernel, "native": native, "variants": described}
    with _file_errors(name):
        file = open(name, "a+b")  # noqa: SIM115
    try:
        journal = Journal(file)
        with _file_errors(name):
            _lock(file)
            journal._resume(file, header)
        yield journal
    finally:
        with _file_errors(name), file:
            os.fsync(file.fileno())


def _keys(model: Runnable) -> dict[str, Any]:
    """The keys of a model, or the settings of programs, without those that may change before resuming."""
    if not isinstance(model, Model):
        return model.to_dict()
    keys = model.replace(**dict.fromkeys(_STATISTICS_KEYS, None)).to_dict()  # `None` takes a key out
    if not uses_ticks_per_unit(model):  # reading a log sets it, and older journals do not have it
        keys.pop("ticks_per_unit", None)
    return keys


def _settings(value: Any, path: KeyPath) -> Iterator[tuple[str, Any]]:
    """Every key of a model that bears on its results, in order, since the order of stations does too."""
    if isinstance(value, dict):
        for key, item in value.items():
            is_label = not path and key in ("format", "name", "description")
            if not is_label:
                yield from _settings(item, (*path, key))
    elif isinstance(value, list) and len(value) > _LONGEST_LISTED:
        digest = hashlib.sha256(json.dumps(value).encode()).hexdigest()
        yield key_path(path), f"{len(value)} values with digest {digest[:32]}"
    else:
        yield key_path(path), value


def _checked_header(found: Any) -> dict[str, Any]:
    if not isinstance(found, dict) or found.get("kind") != _KIND:
        raise ModelError("is not a file of replications as worldviews writes it; give another file")
    if found.get("format") != FORMAT:
        problem = (
            f"has format {quote_value(found.get('format'))}, and this version of worldviews reads {FORMAT}"
        )
        raise ModelError(f"{problem}; upgrade it")
    variants = found.get("variants")
    if not isinstance(variants, list) or not all(isinstance(variant, dict) for variant in variants):
        raise ModelError(f"line 1 is damaged; {AFRESH}")
    return found


def _without_digests(found: dict[str, Any], header: dict[str, Any]) -> dict[str, Any]:
    """A program's header of release 0.2.0 in today's form.

    It has digests of the code, and of each setting that JSON cannot hold. Today's `header` has neither,
    since a stored replication is run again instead.
    """
    variants = list(found["variants"])
    for number, (old, new) in enumerate(zip(variants, header["variants"], strict=False)):
        variants[number] = {key: value for key, value in old.items() if key in new}
    return found | {"variants": variants}


def _changes(before: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    """In words, each way in which two headers describe different experiments."""
    yield from _changed_keys(before, now, ("kernel", "native"))
    for old, new in zip_longest(before["variants"], now["variants"]):
        if old is None or new is None:
            yield f"the number of variants was {len(before['variants'])} and is now {len(now['variants'])}"
            return
        if "ticks_per_unit" in new.keys() - old.keys():
            yield "its runs did not keep logged times exact (ticks_per_unit), so their ties may differ"
        for change in _changed_keys(old, new, keys=new | old):
            yield f"the model has changed: {change}"
        if list(old) != list(new):
            yield "the model has changed: its tables are in another order"


def _changed_keys(old: dict[str, Any], new: dict[str, Any], keys: Iterable[str]) -> Iterator[str]:
    """In words, each of `keys` whose value has changed."""
    for key in keys:
        # The texts are compared too, since nan does not equal itself.
        if old.get(key) != new.get(key) and json.dumps(old.get(key)) != json.dumps(new.get(key)):
            old_value = quote_value(old[key]) if key in old else "the default"
            new_value = quote_value(new[key]) if key in new else "the default"
            yield f"{key} was {old_value} and is now {new_value}"


def _entry(line: Any, variants: int) -> tuple[Key, Summary] | None:
    """The replication in a line of a file with so many `variants`, or `None` if it is not all there."""
    required = {"variant": int, "replication": int, "statistics": dict, "deadlock": bool}
    if not isinstance(line, dict) or not all(isinstance(line.get(k), kind) for k, kind in required.items()):
        return None
    if not 0 <= line["variant"] < variants or line.get("littles_law", "") not in (*VERDICTS, None):
        return None
    # Every line has the same paths, so one copy of each saves much memory.
    figures = {sys.intern(path): value for path, value in line["statistics"].items()}
    if not all(map(_is_figure, figures.values())):
        return None
    stalled = line.get("stalled") is True
    summary = Summary(figures, line["deadlock"], line["littles_law"], stalled, line.get("periods"))
    return Key(line["variant"], line["replication"]), summary


def _is_figure(value: Any) -> bool:
    """Whether this is `None`, or a number that is small enough to be squared for an interval."""
    return value is None or (isinstance(value, int | float) and abs(value) < 1e150)


def _line(data: dict[str, Any]) -> bytes:
    return json.dumps(data, separators=(",", ":")).encode() + b"\n"


def _parsed(line: bytes) -> Any:
    try:
        return json.loads(line.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        return None


def _lock(file: IO[bytes]) -> None:
    """Keep a second command off the file. The lock ends with this process, and workers do not inherit it."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise ModelError("is in use by another command; wait for it, or give another file") from None
        except OSError:
            pass  # some network file systems have no locks


@contextmanager
def _file_errors(name: str) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise error.in_file(name) from None
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot be written: {os_error_text(error)}", file=name) from None
