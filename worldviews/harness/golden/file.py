"""The golden file: JSON, with one line for each part of a pinned model, so that a diff of it is short."""

import json
import os
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from itertools import pairwise
from typing import Any

from worldviews.errors import ModelError, refuse
from worldviews.harness.golden.digests import Checkpoint
from worldviews.harness.golden.programs import PinnedProgram
from worldviews.harness.waivers import NOTHING, Waivers
from worldviews.model import Model
from worldviews.rules import fields, limits
from worldviews.rules.records import EVENTS
from worldviews.runner import prepare
from worldviews.support.files import StrPath, read_text, whole_file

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
