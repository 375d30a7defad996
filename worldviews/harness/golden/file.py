"""Reads and writes golden files, through `read_pins` and `write_pins`.

A golden file is JSON, with a `Pin` for each trajectory. A pin holds a model and the *checkpoints* of its run,
which are hashes of the records up to certain points. A later run can be checked against those.

Functions such as `log` can differ in the last bit between machines, and then so do the random draws and all
the hashes. If a model's draws need such functions, its pin also has a *steady* run, whose draws are rounded
so that their last bits do not matter. The ordinary run is called the *exact* run.

A trajectory may instead come from a *program*, which is a model written in Python. A golden file never holds
code, or a path to code, so it has only the program's name and settings, as a `PinnedProgram`. Whoever checks
the file must supply the program again, in a `Programs`, which is a `.py` file or a list of programs.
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

# This is the newest format. A file is written in the oldest format that can hold its pins, so that older
# versions can read it where possible.
FORMAT = 3
_FORMAT_KEY = "golden_format"
# The optional keys of a pin that were added after format 1, each with the format that added it.
_FORMAT_THAT_ADDED = {"waived": 2, "native": 2, "rules": 2, "kernel": 3, "statistics": 3}
_MOST_BYTES = 4 * limits.DATA_BYTES  # a golden file holds its models' data, so it may exceed one data file
_ADVICE = "restore the file, or record it again"


@dataclass(frozen=True)
class Pin:
    """A model, and the checkpoints of its trajectory. The names of the fields are the keys in the file."""

    model: Any
    """A `Model`, or a `Programs` with one program. `read_pins` gives a `PinnedProgram` in place of the
    latter, and `PinnedProgram.find_in` converts it."""
    exact: list[Checkpoint]
    """The checkpoints of the exact run."""
    maths: str | None = None
    """If the draws need functions such as `log`, a fingerprint of the maths library that computed them."""
    steady: list[Checkpoint] | None = None
    """The checkpoints of the steady run. A pin has them only if it has `maths`."""
    waived: Waivers = NO_WAIVERS
    """The differences that were allowed. Any records or servers that they hide are not in the checkpoints."""
    native: bool = False
    """Whether the kernel ordered simultaneous steps in its own way, and not as the rules prescribe."""
    rules: list[Checkpoint] | None = None
    """The last checkpoints of the exact run and of any steady run on `event`, the built-in kernel.

    They are stored if a user's own kernel is pinned with waivers. A later check may excuse a change in that
    kernel because it still agrees with `event`, and must then know that `event` itself has not changed.
    """
    kernel: str | None = None
    """If a user's own kernel made the pin, its name. This is shown in messages, and is never run."""
    statistics: dict[str, Any] | None = None
    """What a program returned, as `run --json` gives it."""

    @property
    def format(self) -> int:
        """The oldest format that can hold this pin."""
        for_model = 1 if isinstance(self.model, Model) else 2  # format 2 added programs
        for_keys = [number for key, number in _FORMAT_THAT_ADDED.items() if getattr(self, key)]
        return max([for_model, *for_keys])


class PinnedProgram(NamedTuple):
    """A program as a golden file holds it."""

    name: str
    """The name of the `.py` file, or of the list, that had the program."""
    program: str
    """The name of the program itself."""
    settings: dict[str, Any]

    @classmethod
    def of(cls, programs: Programs) -> "PinnedProgram":
        """Describe the only program in `programs`. Raise `ModelError` if JSON cannot hold its settings."""
        settings = {**programs.settings, "seed": programs.seed, "until": programs.until}
        if "generator" in settings:  # `to_dict` gives the random number generator in a form for JSON
            settings["generator"] = programs.to_dict()["settings"]["generator"]
        try:
            json.dumps(settings, allow_nan=False)
        except (TypeError, ValueError):
            problem = "cannot stand in a golden file; make them the program's defaults"
            raise bad_value(settings, problem) from None
        return cls(programs.name, only_program_name(programs), settings)

    @classmethod
    def read(cls, keys: dict[str, Any]) -> "PinnedProgram":
        if keys.keys() != set(cls._fields) or not isinstance(keys["settings"], dict):
            raise ModelError("must have a name, a program and a table of settings; record the file again")
        name = fields.validate_at("name", fields.text, keys["name"])
        program = fields.validate_at("program", fields.text, keys["program"])
        return cls(name, program, keys["settings"])

    def find_in(self, given: Sequence[Programs], substitute: object | None) -> Programs:
        """Find this program in the `given` files or lists, and return it with the pinned settings.

        `substitute` may name another program of the same file or list, which is then returned instead. That
        lets a user check a rewritten program against the pin of the original.
        """
        programs = self._own_file(given)
        if substitute is not None:
            return programs.only(substitute).replace(**self.settings)
        if self.program not in programs.programs:
            hint = spelling_hint(self.program, programs.programs)
            raise ModelError(f"has no program {self.program}, which is pinned; {hint}", file=programs.file)
        return programs.only(self.program).replace(**self.settings)

    def _own_file(self, given: Sequence[Programs]) -> Programs:
        """Return the file or list in which to look for this program."""
        if len(given) == 1:
            return given[0]
        candidates = [programs for programs in given if programs.name == self.name]
        if not candidates:  # the file may have been renamed
            candidates = [programs for programs in given if self.program in programs.programs]
        if len(candidates) != 1:
            problem = f"pins the program {self.program} of {self.name}, and a golden file holds no code"
            raise ModelError(f"{problem}; name {self.name}.py after it, or in Python give programs=")
        return candidates[0]


def only_program_name(programs: Programs) -> str:
    """Return the name of the single program in the `model` of a pin."""
    (name,) = programs.programs
    return name


# Writing


def check_replaceable(path: StrPath) -> None:
    """Raise `ModelError` if `path` holds anything but a golden file, such as the user's model."""
    has_content = os.path.isfile(path) and os.path.getsize(path) > 0
    if has_content and f'"{_FORMAT_KEY}"' not in read_text(path, _MOST_BYTES):
        raise ModelError("is not a golden file, and would be lost; choose another name", file=os.fspath(path))


def write_pins(pins: list[Pin], path: StrPath) -> None:
    """Write a golden file. Each key of a pin gets one line, so that a diff of two such files is short."""
    file_format = max(pin.format for pin in pins)
    with atomic_write(path) as file:
        file.write(
            f'{{"{_FORMAT_KEY}": {file_format}, "recorded_by": {_compact_json(_version())}, "pins": [\n'
        )
        file.write(",\n".join(map(_pin_text, pins)) + "\n]}\n")


def _pin_text(pin: Pin) -> str:
    """Return the pin as a JSON object, without the keys whose values are empty."""
    model = pin.model.to_dict() if isinstance(pin.model, Model) else PinnedProgram.of(pin.model)._asdict()
    keys = vars(pin) | {"model": model, "waived": pin.waived.to_dict()}
    lines = [f'"{key}": {_compact_json(value)}' for key, value in keys.items() if value]
    return " {" + ",\n  ".join(lines) + "}"


def _compact_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _version() -> str:
    try:
        return f"worldviews {version('worldviews')}"
    except PackageNotFoundError:  # the package is being run from a checkout, and is not installed
        return "worldviews"


# Reading
#
# Below, `fields.validate_at(key, read, value)` returns `read(value)`, and names `key` in any error.


def read_pins(path: StrPath) -> list[Pin]:
    """Read a golden file. Raise `ModelError`, with the place of the fault, if it is damaged."""
    text = read_text(path, _MOST_BYTES)
    try:
        return _parse_pins(text)
    except ModelError as error:
        raise error.in_file(os.fspath(path)) from None


def _parse_pins(text: str) -> list[Pin]:
    try:
        keys = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"is not a golden file, which is JSON: {error}; {_ADVICE}") from None
    if not isinstance(keys, dict) or _FORMAT_KEY not in keys:
        raise ModelError("is not a golden file; make one with: worldviews golden record MODEL --out FILE")
    if fields.validate_at(_FORMAT_KEY, fields.whole(1), keys[_FORMAT_KEY]) > FORMAT:
        problem = f"this version of worldviews reads format {FORMAT}; upgrade it"
        raise bad_value(keys[_FORMAT_KEY], problem, _FORMAT_KEY)
    return list(fields.validate_at("pins", fields.array(_read_pin), keys.get("pins")))


def _read_pin(keys: Any) -> Pin:
    if not isinstance(keys, dict) or not _has_valid_keys(keys):
        raise ModelError(f"must have model and exact, and both or neither of maths and steady; {_ADVICE}")
    readers: dict[str, Any] = {
        "model": _read_model,
        "exact": _read_checkpoints,
        "maths": fields.text,
        "steady": _read_checkpoints,
        "waived": _read_waivers,
        "native": fields.flag,
        "rules": fields.array(_read_checkpoint),
        "kernel": fields.text,
        "statistics": _read_statistics,
    }
    values: dict[str, Any] = {
        key: fields.validate_at(key, readers[key], value) for key, value in keys.items()
    }
    return Pin(**values)


def _has_valid_keys(keys: dict[str, Any]) -> bool:
    """Whether a pin has the keys that it needs, and no unknown ones."""
    keys_of_format_1 = {key for key in keys if key not in _FORMAT_THAT_ADDED}
    return keys_of_format_1 in ({"model", "exact"}, {"model", "exact", "maths", "steady"})


def _read_waivers(keys: Any) -> Waivers:
    waiver_names = vars(NO_WAIVERS).keys()
    if not isinstance(keys, dict) or not keys.keys() <= waiver_names:
        raise bad_value(keys, f"must be a table with some of {', '.join(waiver_names)}; {_ADVICE}")
    waivers = Waivers.of(**keys)
    waivers.check_events(EVENTS)
    return waivers


def _read_statistics(tree: Any) -> dict[str, Any]:
    """Check that `tree` is nested tables of numbers, and return it. Only a histogram may hold lists."""
    if not isinstance(tree, dict):
        raise bad_value(tree, f"must be a table of figures; {_ADVICE}")
    for name, inner in tree.items():
        if isinstance(inner, dict):
            fields.validate_at(name, _read_statistics, inner)
            continue
        is_histogram = "edges" in tree  # only a histogram has this key, for the edges of its bins
        numbers = inner if is_histogram and isinstance(inner, list) else [inner]
        if not all(number is None or isinstance(number, int | float) for number in numbers):
            raise bad_value(inner, f"must be a number; {_ADVICE}", name)
    return tree


def _read_model(keys: Any) -> Model | PinnedProgram:
    if isinstance(keys, dict) and "program" in keys:
        return PinnedProgram.read(keys)
    return prepare_model(Model.from_dict(keys))


def _read_checkpoint(entry: Any) -> Checkpoint:
    if not isinstance(entry, list) or len(entry) != 3 or type(entry[1]) not in (int, float):
        raise bad_value(entry, f"must be a count of records, a time and a digest; {_ADVICE}")
    record_count, time, digest = entry
    if not 0 <= time < 1e300:  # this also rejects NaN, and an integer too large for a float
        raise bad_value(entry, f"has a time that no run has; {_ADVICE}")
    return Checkpoint(fields.whole(0, 2**63)(record_count), float(time), fields.text(digest))


def _read_checkpoints(value: Any) -> list[Checkpoint]:
    checkpoints = list(fields.array(_read_checkpoint)(value))
    for earlier, later in pairwise(checkpoints):
        if not 0 < earlier.record_count < later.record_count:
            raise ModelError(f"has its checkpoints out of order; {_ADVICE}")
    return checkpoints
