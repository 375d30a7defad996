"""Programs in a golden file. It holds their names and settings, and never their code or a path to it."""

import json
from collections.abc import Mapping, Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from worldviews.errors import ModelError, key_path, refuse, show, suggest
from worldviews.harness.compare.figures import moved
from worldviews.harness.compare.programs import shared_figures
from worldviews.programs import Programs
from worldviews.rules import fields
from worldviews.stats.returned import returned_statistics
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
