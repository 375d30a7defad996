"""The golden file: JSON, with one line for each part of a pinned model, so that a diff of it is short."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from importlib.metadata import PackageNotFoundError, version
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from worldviews.errors import ModelError, key_path, refuse, show, suggest
from worldviews.harness.compare.figures import moved
from worldviews.harness.compare.program_comparison import shared_figures
from worldviews.harness.golden.digests import Checkpoint
from worldviews.harness.waivers import NOTHING, Waivers
from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.rules import fields, limits
from worldviews.rules.records import EVENTS
from worldviews.runner import prepare
from worldviews.stats.returned import returned_statistics
from worldviews.support.files import StrPath, read_text, whole_file
from worldviews.trace.records import Names, Records

_ODD = 0x9E3779B97F4A7C15 - (1 << 64)  # spreads a job's number over all 64 bits


class PinnedProgram(NamedTuple):
    """`name` is that of the file or the list in which `program` stood."""

    name: str
    program: str
    settings: dict[str, Any]

    @classmethod
    def of(cls, programs: Programs) -> "PinnedProgram":
        settings = {**programs.settings, "seed": programs.seed, "until": programs.until}
        if "generator" in settings:
            settings["generator"] = programs.to_dict()["settings"]["generator"]
        try:
            json.dumps(settings, allow_nan=False)
        except (TypeError, ValueError):
            raise refuse(
                settings, "cannot stand in a golden file; make them the program's defaults"
            ) from None
        return cls(programs.name, programs.choose("event"), settings)

    @classmethod
    def read(cls, keys: dict[str, Any]) -> "PinnedProgram":
        if keys.keys() != set(cls._fields) or not isinstance(keys["settings"], dict):
            raise ModelError("must have a name, a program and a table of settings; record the file again")
        name, program = (fields.at(key, fields.text, keys[key]) for key in ("name", "program"))
        return cls(name, program, keys["settings"])

    def found_in(self, given: Sequence[Programs], instead: object) -> Programs:
        """The program itself, or the one that `instead` stands for, ready to run as it was pinned."""
        named = [programs for programs in given if programs.name == self.name]
        named = named or [
            programs for programs in given if self.program in programs.programs or len(given) == 1
        ]
        if len(named) != 1:
            problem = f"pins the program {self.program} of {self.name}, and a golden file holds no code"
            raise ModelError(f"{problem}; name {self.name}.py after it, or in Python give programs=")
        if instead == "event" and self.program not in named[0].programs:
            problem = (
                f"has no program {self.program}, which is pinned; {suggest(self.program, named[0].programs)}"
            )
            raise ModelError(problem, file=named[0].file)
        return named[0].only(self.program if instead == "event" else instead).replace(**self.settings)


def changed_figure(pinned: Mapping[str, Any], run: Mapping[str, Any], *, all_needed: bool) -> str | None:
    """The first figure of the `pinned` statistics that is another in the summary of a `run`, in words."""
    before = {**run, "statistics": pinned}
    changes = moved(shared_figures(before, run, 0.0), shared_figures(run, before, 0.0))
    if changes:
        path, (then, now) = next(iter(changes.items()))
        return f"{path} was {show(then)} and is now {show(now)}"
    returned = dict(returned_statistics(run["statistics"]))
    missing = [path for path, _ in returned_statistics(pinned) if path not in returned]
    return f"no longer returns {key_path(missing[0])}" if missing and all_needed else None


def by_name(records: Records, names: Names) -> Records:
    """Records whose job stands for their names and values too, since the numbers of names are not fixed."""

    def hashed(kind: str, listed: Sequence[str]) -> Any:
        digests = (blake2b(f"{kind} {name}".encode(), digest_size=8).digest() for name in (*listed, ""))
        return np.frombuffer(b"".join(digests), "<i8")[getattr(records, kind)]

    mixed = records.job * _ODD ^ records.columns[6] ^ hashed("event", names.events)
    mixed ^= hashed("station", names.stations) ^ hashed("source", names.sources)
    zeros = np.zeros(len(records))
    return Records.from_columns(records.time, zeros, zeros, records.server, zeros, mixed)


FORMAT = 3  # a file has the lowest format that can hold its pins, so that older versions read it if they can
_FORMAT_OF_KEY = {"waived": 2, "native": 2, "rules": 2, "kernel": 3, "statistics": 3}
_KEY = "golden_format"
_LARGEST = 4 * limits.DATA_BYTES
_WAY_OUT = "restore the file, or record it again"


@dataclass(frozen=True)
class Pin:
    """A model and its trajectory. If that rests on a `maths` library, `steady` is one that does not."""

    model: Any
    """A `Model`, or one program: as `Programs` to be run, or as the `PinnedProgram` that a file holds."""
    exact: list[Checkpoint]
    maths: str | None = None
    steady: list[Checkpoint] | None = None
    waived: Waivers = NOTHING
    """Its kinds of record and its servers are all that was digested."""
    native: bool = False
    rules: list[Checkpoint] | None = None
    """If the trajectory is an outside kernel's own: the ends of the `exact` and `steady` runs of `event`."""
    kernel: str | None = None
    """The name of the outside kernel that made it. It is only ever shown, never run."""
    statistics: dict[str, Any] | None = None
    """What a program returned, as `run --json` gives it."""

    @property
    def format(self) -> int:
        """The lowest format that can hold it."""
        least = 1 if isinstance(self.model, Model) else 2
        return max([least, *(number for key, number in _FORMAT_OF_KEY.items() if getattr(self, key))])


def check_replaceable(path: StrPath) -> None:
    """Refuse to write over anything but a golden file: the model file is an easy slip."""
    if os.path.isfile(path) and os.path.getsize(path) and f'"{_KEY}"' not in read_text(path, _LARGEST):
        raise ModelError("is not a golden file, and would be lost; choose another name", file=os.fspath(path))


def write_pins(pins: list[Pin], path: StrPath) -> None:
    def lines(pin: Pin) -> str:
        model = pin.model.to_dict() if isinstance(pin.model, Model) else PinnedProgram.of(pin.model)._asdict()
        parts = vars(pin) | {"model": model, "waived": pin.waived.to_dict()}
        return ",\n  ".join(f'"{key}": {_compact(part)}' for key, part in parts.items() if part)

    number = max(pin.format for pin in pins)
    with whole_file(path) as file:
        file.write(f'{{"{_KEY}": {number}, "recorded_by": {_compact(_version())}, "pins": [\n')
        file.write(",\n".join(f" {{{lines(pin)}}}" for pin in pins) + "\n]}\n")


def _compact(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _version() -> str:
    try:
        return f"worldviews {version('worldviews')}"
    except PackageNotFoundError:  # run from a checkout
        return "worldviews"


def read_pins(path: StrPath) -> list[Pin]:
    text = read_text(path, _LARGEST)
    try:
        try:
            keys = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise ModelError(f"is not a golden file, which is JSON: {error}; {_WAY_OUT}") from None
        if not isinstance(keys, dict) or _KEY not in keys:
            raise ModelError("is not a golden file; make one with: worldviews golden record MODEL --out FILE")
        if fields.at(_KEY, fields.whole(1), keys[_KEY]) > FORMAT:
            raise refuse(keys[_KEY], f"this version of worldviews reads format {FORMAT}; upgrade it", _KEY)
        return list(fields.at("pins", fields.array(_pin), keys.get("pins")))
    except ModelError as error:
        raise error.in_file(os.fspath(path)) from None


def _pin(keys: Any) -> Pin:
    first_keys = set(keys).difference(_FORMAT_OF_KEY) if isinstance(keys, dict) else None
    if first_keys not in ({"model", "exact"}, {"model", "exact", "maths", "steady"}):
        raise ModelError(f"must have model and exact, and both or neither of maths and steady; {_WAY_OUT}")
    readers: dict[str, Any] = {
        "model": _model,
        "exact": _checkpoints,
        "maths": fields.text,
        "steady": _checkpoints,
        "waived": _waivers,
        "native": fields.flag,
        "rules": fields.array(_checkpoint),
        "kernel": fields.text,
        "statistics": _statistics,
    }
    parts: dict[str, Any] = {key: fields.at(key, readers[key], value) for key, value in keys.items()}
    return Pin(**parts)


def _waivers(keys: Any) -> Waivers:
    if not isinstance(keys, dict) or not keys.keys() <= vars(NOTHING).keys():
        raise refuse(keys, f"must be a table with some of {', '.join(vars(NOTHING))}; {_WAY_OUT}")
    waivers = Waivers.of(**keys)
    waivers.check_events(EVENTS)
    return waivers


def _statistics(tree: Any) -> dict[str, Any]:
    """Tables of numbers, with lists of them in a histogram."""
    if not isinstance(tree, dict):
        raise refuse(tree, f"must be a table of figures; {_WAY_OUT}")
    for name, inner in tree.items():
        if isinstance(inner, dict):
            fields.at(name, _statistics, inner)
            continue
        numbers = inner if isinstance(inner, list) and "edges" in tree else [inner]
        if not all(number is None or isinstance(number, int | float) for number in numbers):
            raise refuse(inner, f"must be a number; {_WAY_OUT}", name)
    return tree


def _model(keys: Any) -> Model | PinnedProgram:
    if isinstance(keys, dict) and "program" in keys:
        return PinnedProgram.read(keys)
    return prepare(Model.from_dict(keys))


def _checkpoint(entry: Any) -> Checkpoint:
    if not isinstance(entry, list) or len(entry) != 3 or type(entry[1]) not in (int, float):
        raise refuse(entry, f"must be a count of records, a time and a digest; {_WAY_OUT}")
    if not 0 <= entry[1] < 1e300:
        raise refuse(entry, f"has a time that no run has; {_WAY_OUT}")
    return Checkpoint(fields.whole(0, 2**63)(entry[0]), float(entry[1]), fields.text(entry[2]))


def _checkpoints(value: Any) -> list[Checkpoint]:
    checkpoints = list(fields.array(_checkpoint)(value))
    if any(not 0 < a.records < b.records for a, b in pairwise(checkpoints)):
        raise ModelError(f"has its checkpoints out of order; {_WAY_OUT}")
    return checkpoints
