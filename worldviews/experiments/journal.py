"""The journal: the file in which `--out` stores an experiment's replications, so that it can be resumed.

The file is JSON Lines. The first line is a *header*, which identifies the experiment: the kernel, and the
settings of each *variant* of the model (a sweep has several variants, and other experiments have one). Each
later line is one finished replication. Lines are only appended, so a crash can damage only the last line.

Begin at `open_journal`. It reads what the file has, and refuses a file whose header describes another
experiment.

A variant is either a `Model` or a *program*, which is a simulation written in Python. A header cannot show
that a program's code has changed, so `reruns.py` checks that by running a stored replication again.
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

FORMAT = 1  # the version of the file's layout
_KIND = "worldviews replications"  # marks a file as a journal
LITTLES_LAW_VERDICTS = ("holds", "unclear", "fails")  # from best to worst
START_AFRESH = "give another file, or delete this one to start afresh"

_LONGEST_LISTED = 16  # the header has a hash in place of any longer array, such as a data file's values
_MOST_LINE_BYTES = 1 << 28  # so that a huge file of some other kind is not read into memory as one line
_SYNC_SECONDS = 1.0  # the least time between two syncs to disk
# These keys of a model add statistics without changing the run, so they may differ when resuming. A stored
# replication that lacks a statistic is then run again.
_STATISTICS_KEYS = ("within", "percentiles", "waits_by_source", "every")
# Release 0.2.0 put digests (hashes) of a program's source in the header, under keys that begin with this.
_CODE_DIGEST_PREFIX = "code."


class RunId(NamedTuple):
    """Identifies one replication of one variant. Both are counted from 0."""

    variant: int
    replication: int


class Summary(NamedTuple):
    """All that is kept of one replication."""

    statistics: Mapping[str, float | None]
    """Each statistic by its path, such as `stations.cut.mean_wait`."""
    deadlock: bool
    littles_law: str | None
    """The worst verdict of the run's checks of Little's law, or `None` if nothing could be checked."""
    stalled: bool = False
    """Whether the run ended with jobs to which nothing more could happen."""
    periods: Any = None
    """The figures for each period, if the model's key `every` cuts the run into periods."""


@contextmanager
def open_journal(
    path: StrPath | None, variants: Sequence[Runnable], kernel: str, native: bool
) -> Iterator["Journal"]:
    """Open and lock the journal at `path`, creating it if necessary. With no `path`, nothing is stored.

    The other arguments describe the experiment. `native` says whether the kernel orders simultaneous steps in
    its own way. Raises `ModelError` if the file has replications of another experiment.
    """
    if path is None:
        yield Journal()
        return
    name = os.fspath(path)
    if os.path.exists(name) and not os.path.isfile(name):
        raise ModelError("is not a file; name one, such as runs.jsonl", file=name)
    if name.lower().endswith((".csv", ".xlsx")):
        problem = "would hold JSON Lines; name it like runs.jsonl, and use --csv for a table"
        raise ModelError(problem, file=name)
    # Each variant is described by a flat dict, such as {"stations.cut.servers": 2, "seed": 1}.
    described = [dict(_flattened(_fixed_settings(model), path=())) for model in variants]
    header = {"kind": _KIND, "format": FORMAT, "kernel": kernel, "native": native, "variants": described}
    with _file_errors(name):
        # Append mode creates a missing file, and sends every write to the end. The `finally` below closes it.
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


class Journal:
    """An open journal. If `file` is `None`, it has no replications and discards those that are added."""

    def __init__(self, file: IO[bytes] | None = None):
        self.stored: dict[RunId, Summary] = {}  # the replications that the file had when it was opened
        self.resumed = 0  # how many of those the experiment has used; the caller counts them
        self.name = "" if file is None else str(file.name)
        self.has_code_digests = False  # whether the file is one that release 0.2.0 began for a program
        self._file = file
        self._last_sync = time.monotonic()

    def add(self, run_id: RunId, summary: Summary) -> None:
        """Append a finished replication to the file."""
        if self._file is not None:
            fields = summary._asdict()
            for optional in ("stalled", "periods"):
                if not fields[optional]:
                    del fields[optional]
            self._append(self._file, _json_line(run_id._asdict() | fields))

    def _append(self, file: IO[bytes], data: bytes) -> None:
        with _file_errors(file.name):
            file.write(data)
            # A flush saves the line if the process dies. Only a sync saves it if the machine does, but a sync
            # for every line would be slow.
            file.flush()
            if time.monotonic() - self._last_sync >= _SYNC_SECONDS:
                os.fsync(file.fileno())
                self._last_sync = time.monotonic()

    def _resume(self, file: IO[bytes], header: dict[str, Any]) -> None:
        """Read the file's replications, and leave the file ready for the next line.

        `header` describes the present experiment. If the file is damaged, or has replications of another
        experiment, raise `ModelError` without changing it.
        """
        file.seek(0)
        lines = iter(lambda: file.readline(_MOST_LINE_BYTES), b"")
        first_line = next(lines, b"")
        header_line = _json_line(header)
        if not first_line.endswith(b"\n") and header_line.startswith(first_line):
            # The file is empty, or a crash cut this same header short. Write the rest of the header.
            self._append(file, header_line[len(first_line) :])
            return

        stored_header = _checked_header(_parse_json(first_line))
        has_code_digests = _has_code_digests(stored_header)
        if has_code_digests:
            stored_header = _without_digests(stored_header, header)
        change = next(_changes(stored_header, header), None)
        if change is None:
            self.has_code_digests = has_code_digests
            self._read_entries(file, lines, first_line, len(header["variants"]))
        elif any(line.strip() for line in lines):
            raise ModelError(f"cannot be resumed, since {change}; {START_AFRESH}")
        else:
            # The other experiment never finished a replication, so nothing is lost by replacing it.
            file.truncate(0)
            self._append(file, header_line)

    def _read_entries(
        self, file: IO[bytes], lines: Iterator[bytes], first_line: bytes, variant_count: int
    ) -> None:
        """Store the replications in the `lines` below the header, and repair the end of the file."""
        last_kept = first_line
        for number, line in enumerate(lines, 2):
            entry = _parse_entry(_parse_json(line), variant_count)
            if entry is not None:
                self._store(*entry)
            elif line.strip() and line.endswith(b"\n"):
                raise ModelError(f"line {number} is damaged; delete that line, and its replication is rerun")
            elif line.strip():  # a crash cut the last line short, so remove that line
                file.truncate(file.tell() - len(line))
                break
            last_kept = line
        if not last_kept.endswith(b"\n"):  # otherwise the next replication would be appended to this line
            self._append(file, b"\n")

    def _store(self, run_id: RunId, summary: Summary) -> None:
        # A replication has a second line if it was run again for a statistic that the first line lacks.
        # Keep the statistics of both lines.
        earlier = self.stored.get(run_id, summary)
        figures = {**earlier.statistics, **summary.statistics}
        self.stored[run_id] = summary._replace(statistics=figures, periods=summary.periods or earlier.periods)


def _fixed_settings(model: Runnable) -> dict[str, Any]:
    """Return the settings of a variant that must be the same on resuming, as nested dicts."""
    if not isinstance(model, Model):
        return model.to_dict()
    keys = model.replace(**dict.fromkeys(_STATISTICS_KEYS, None)).to_dict()  # `None` takes a key out
    # A model that reads its times from a log gets the key `ticks_per_unit` automatically, to keep those times
    # exact. Older journals lack the key, so leave it out where it has no effect, and they will still match.
    if not uses_ticks_per_unit(model):
        keys.pop("ticks_per_unit", None)
    return keys


def _flattened(value: Any, path: KeyPath) -> Iterator[tuple[str, Any]]:
    """Yield each setting within `value` as a pair such as `("stations.cut.servers", 2)`.

    `path` leads to `value` from the top of the model. The model's order is kept, since the order of stations
    affects a run. Labels, such as the model's name, do not affect it and are skipped.
    """
    if isinstance(value, dict):
        for key, item in value.items():
            is_label = not path and key in ("format", "name", "description")
            if not is_label:
                yield from _flattened(item, (*path, key))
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
        raise ModelError(f"line 1 is damaged; {START_AFRESH}")
    return found


def _has_code_digests(header: dict[str, Any]) -> bool:
    return any(key.startswith(_CODE_DIGEST_PREFIX) for variant in header["variants"] for key in variant)


def _without_digests(stored_header: dict[str, Any], header: dict[str, Any]) -> dict[str, Any]:
    """Return a program's header from release 0.2.0, with only the keys that the present `header` has.

    That release stored digests of the code, and of each setting that JSON cannot hold. The present header has
    neither, so they would be mistaken for changes.
    """
    variants = list(stored_header["variants"])
    for number, (old, new) in enumerate(zip(variants, header["variants"], strict=False)):
        variants[number] = {key: value for key, value in old.items() if key in new}
    return stored_header | {"variants": variants}


def _changes(before: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    """Yield, in words, each way in which two headers describe different experiments."""
    yield from _changed_keys(before, now, ("kernel", "native"))
    for old, new in zip_longest(before["variants"], now["variants"]):
        if old is None or new is None:
            yield f"the number of variants was {len(before['variants'])} and is now {len(now['variants'])}"
            return
        # The user probably did not write this key (see `_fixed_settings`), so it gets a message of its own.
        if "ticks_per_unit" in new and "ticks_per_unit" not in old:
            yield "its runs did not keep logged times exact (ticks_per_unit), so their ties may differ"
        for change in _changed_keys(old, new, keys=new | old):  # the keys that either has
            yield f"the model has changed: {change}"
        if list(old) != list(new):
            yield "the model has changed: its tables are in another order"


def _changed_keys(old: dict[str, Any], new: dict[str, Any], keys: Iterable[str]) -> Iterator[str]:
    """Yield, in words, each of `keys` whose value has changed."""
    for key in keys:
        # NaN does not equal itself, so a value counts as changed only if its JSON text differs too.
        if old.get(key) != new.get(key) and json.dumps(old.get(key)) != json.dumps(new.get(key)):
            old_value = quote_value(old[key]) if key in old else "the default"
            new_value = quote_value(new[key]) if key in new else "the default"
            yield f"{key} was {old_value} and is now {new_value}"


def _parse_entry(entry: Any, variant_count: int) -> tuple[RunId, Summary] | None:
    """Return the replication in `entry`, the JSON of one line, or `None` if the entry is not valid."""
    if not isinstance(entry, dict):
        return None
    required = {"variant": int, "replication": int, "statistics": dict, "deadlock": bool}
    if not all(isinstance(entry.get(name), kind) for name, kind in required.items()):
        return None
    if not 0 <= entry["variant"] < variant_count:
        return None
    if "littles_law" not in entry or entry["littles_law"] not in (*LITTLES_LAW_VERDICTS, None):
        return None
    # Every line has the same paths, so sharing one copy of each saves much memory.
    figures = {sys.intern(path): value for path, value in entry["statistics"].items()}
    if not all(map(_is_figure, figures.values())):
        return None
    stalled = entry.get("stalled") is True
    summary = Summary(figures, entry["deadlock"], entry["littles_law"], stalled, entry.get("periods"))
    return RunId(entry["variant"], entry["replication"]), summary


def _is_figure(value: Any) -> bool:
    """Whether `value` is `None` or a number whose square, which a variance needs, does not overflow."""
    return value is None or (isinstance(value, int | float) and abs(value) < 1e150)


def _json_line(data: dict[str, Any]) -> bytes:
    return json.dumps(data, separators=(",", ":")).encode() + b"\n"


def _parse_json(line: bytes) -> Any:
    """Return the value in a line of JSON, or `None` if the line is not JSON."""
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
    """Turn any error in the block into a `ModelError` that names the file."""
    try:
        yield
    except ModelError as error:
        raise error.in_file(name) from None
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot be written: {os_error_text(error)}", file=name) from None
