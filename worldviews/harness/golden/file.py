"""The golden file, which has a `Pin` for each trajectory.

It is JSON, with one line for each part of a pin, so that a diff of it is short. It holds a model whole, but
of a program only the name and settings: never code, or a path to code.
"""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from itertools import pairwise
from typing import Any, NamedTuple

from worldviews.errors import ModelError, bad_value, spelling_hint
from worldviews.harness.golden.digests import Checkpoint
from worldviews.harness.waivers import NO_WAIVERS, Waivers
from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.rules import fields, limits
from worldviews.rules.records import EVENTS
from worldviews.runner import prepare_model
from worldviews.support.files import StrPath, atomic_write, read_text

FORMAT = 3  # a file has the lowest format that can hold its pins, so that older versions read it if they can
_FORMAT_OF_KEY = {"waived": 2, "native": 2, "rules": 2, "kernel": 3, "statistics": 3}
_KEY = "golden_format"
_LARGEST = 4 * limits.DATA_BYTES
_WAY_OUT = "restore the file, or record it again"


class PinnedProgram(NamedTuple):
    """A program as a golden file holds it. `name` is that of the file or the list in which it stood."""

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
            problem = "cannot stand in a golden file; make them the program's defaults"
            raise bad_value(settings, problem) from None
        return cls(programs.name, programs.choose("event"), settings)

    @classmethod
    def read(cls, keys: dict[str, Any]) -> "PinnedProgram":
        if keys.keys() != set(cls._fields) or not isinstance(keys["settings"], dict):
            raise ModelError("must have a name, a program and a table of settings; record the file again")
        name = fields.validate_at("name", fields.text, keys["name"])
        program = fields.validate_at("program", fields.text, keys["program"])
        return cls(name, program, keys["settings"])

    def found_in(self, given: Sequence[Programs], kernel: object) -> Programs:
        """The program among the `given`, ready to run as it was pinned.

        A `kernel` other than the default, `event`, names another program to run in its place.
        """
        programs = self._file_among(given)
        if kernel != "event":
            return programs.only(kernel).replace(**self.settings)
        if self.program not in programs.programs:
            hint = spelling_hint(self.program, programs.programs)
            problem = f"has no program {self.program}, which is pinned; {hint}"
            raise ModelError(problem, file=programs.file)
        return programs.only(self.program).replace(**self.settings)

    def _file_among(self, given: Sequence[Programs]) -> Programs:
        """The only file or list given; else the one of that name; else the one that has the program."""
        if len(given) == 1:
            return given[0]
        candidates = [programs for programs in given if programs.name == self.name]
        if not candidates:
            candidates = [programs for programs in given if self.program in programs.programs]
        if len(candidates) != 1:
            problem = f"pins the program {self.program} of {self.name}, and a golden file holds no code"
            raise ModelError(f"{problem}; name {self.name}.py after it, or in Python give programs=")
        return candidates[0]


@dataclass(frozen=True)
class Pin:
    """A model, and the checkpoints of its trajectory. The names of the fields are the keys in the file."""

    model: Any
    """A `Model`, or one program: as `Programs` to be run, or as the `PinnedProgram` that a file holds."""
    exact: list[Checkpoint]
    maths: str | None = None
    """If the draws need the maths library, a digest of how that library rounded."""
    steady: list[Checkpoint] | None = None
    """With `maths`, the checkpoints of a second run, on draws that are the same with any library."""
    waived: Waivers = NO_WAIVERS
    """The waivers that it was recorded with. What they hide is left out of the digests."""
    native: bool = False
    rules: list[Checkpoint] | None = None
    """If the trajectory is an outside kernel's own: the last checkpoints of `event`, exact and steady."""
    kernel: str | None = None
    """The name of the outside kernel that made it. It is only ever shown, never run."""
    statistics: dict[str, Any] | None = None
    """What a program returned, as `run --json` gives it."""

    @property
    def format(self) -> int:
        """The lowest format that can hold it."""
        least = 1 if isinstance(self.model, Model) else 2
        needed = [number for key, number in _FORMAT_OF_KEY.items() if getattr(self, key)]
        return max([least, *needed])


def check_replaceable(path: StrPath) -> None:
    """Refuse to write over anything but a golden file, since it is easy to name the model file by mistake."""
    if os.path.isfile(path) and os.path.getsize(path) and f'"{_KEY}"' not in read_text(path, _LARGEST):
        raise ModelError("is not a golden file, and would be lost; choose another name", file=os.fspath(path))


def write_pins(pins: list[Pin], path: StrPath) -> None:
    number = max(pin.format for pin in pins)
    with atomic_write(path) as file:
        file.write(f'{{"{_KEY}": {number}, "recorded_by": {_compact(_version())}, "pins": [\n')
        file.write(",\n".join(map(_pin_text, pins)) + "\n]}\n")


def _pin_text(pin: Pin) -> str:
    """A JSON object with a line for each part of the pin that is not empty."""
    model = pin.model.to_dict() if isinstance(pin.model, Model) else PinnedProgram.of(pin.model)._asdict()
    parts = vars(pin) | {"model": model, "waived": pin.waived.to_dict()}
    lines = [f'"{key}": {_compact(part)}' for key, part in parts.items() if part]
    return " {" + ",\n  ".join(lines) + "}"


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
        return _pins(text)
    except ModelError as error:
        raise error.in_file(os.fspath(path)) from None


def _pins(text: str) -> list[Pin]:
    try:
        keys = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"is not a golden file, which is JSON: {error}; {_WAY_OUT}") from None
    if not isinstance(keys, dict) or _KEY not in keys:
        raise ModelError("is not a golden file; make one with: worldviews golden record MODEL --out FILE")
    if fields.validate_at(_KEY, fields.whole(1), keys[_KEY]) > FORMAT:
        raise bad_value(keys[_KEY], f"this version of worldviews reads format {FORMAT}; upgrade it", _KEY)
    return list(fields.validate_at("pins", fields.array(_pin), keys.get("pins")))


def _pin(keys: Any) -> Pin:
    if not isinstance(keys, dict) or not _has_valid_keys(keys):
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
    parts: dict[str, Any] = {key: fields.validate_at(key, readers[key], value) for key, value in keys.items()}
    return Pin(**parts)


def _has_valid_keys(keys: dict[str, Any]) -> bool:
    """The keys of the later formats are all optional. The others must be one of two sets."""
    others = {key for key in keys if key not in _FORMAT_OF_KEY}
    return others in ({"model", "exact"}, {"model", "exact", "maths", "steady"})


def _waivers(keys: Any) -> Waivers:
    if not isinstance(keys, dict) or not keys.keys() <= vars(NO_WAIVERS).keys():
        raise bad_value(keys, f"must be a table with some of {', '.join(vars(NO_WAIVERS))}; {_WAY_OUT}")
    waivers = Waivers.of(**keys)
    waivers.check_events(EVENTS)
    return waivers


def _statistics(tree: Any) -> dict[str, Any]:
    """Tables of numbers, with lists of them in a histogram."""
    if not isinstance(tree, dict):
        raise bad_value(tree, f"must be a table of figures; {_WAY_OUT}")
    for name, inner in tree.items():
        if isinstance(inner, dict):
            fields.validate_at(name, _statistics, inner)
            continue
        is_histogram = "edges" in tree
        numbers = inner if is_histogram and isinstance(inner, list) else [inner]
        if not all(number is None or isinstance(number, int | float) for number in numbers):
            raise bad_value(inner, f"must be a number; {_WAY_OUT}", name)
    return tree


def _model(keys: Any) -> Model | PinnedProgram:
    if isinstance(keys, dict) and "program" in keys:
        return PinnedProgram.read(keys)
    return prepare_model(Model.from_dict(keys))


def _checkpoint(entry: Any) -> Checkpoint:
    if not isinstance(entry, list) or len(entry) != 3 or type(entry[1]) not in (int, float):
        raise bad_value(entry, f"must be a count of records, a time and a digest; {_WAY_OUT}")
    records, time, digest = entry
    if not 0 <= time < 1e300:
        raise bad_value(entry, f"has a time that no run has; {_WAY_OUT}")
    return Checkpoint(fields.whole(0, 2**63)(records), float(time), fields.text(digest))


def _checkpoints(value: Any) -> list[Checkpoint]:
    checkpoints = list(fields.array(_checkpoint)(value))
    for earlier, later in pairwise(checkpoints):
        if not 0 < earlier.records < later.records:
            raise ModelError(f"has its checkpoints out of order; {_WAY_OUT}")
    return checkpoints
