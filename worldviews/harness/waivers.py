"""The grades of agreement between trajectories, and the waivers that let a comparison pass with less.

By default, a comparison passes only if the trajectories have identical records. A *waiver* allows one kind of
difference, so that a simulator which, say, prints its times with three decimals can still be checked. There
are four waivers, which are the fields of `Waivers`. They come from the options of `compare`, `diff`, `fuzz`
and `golden`, or from attributes that a kernel declares:

    class MyKernel:
        tolerance = 0.001
        events = ("arrive", "start", "finish")

The records that the waivers leave to be compared are called the *judged* records.
"""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any

import numpy as np

from worldviews.errors import ModelError, bad_value, spelling_hint
from worldviews.rules import fields
from worldviews.rules.records import EVENTS
from worldviews.trace.records import Records

Words = Iterable[str] | str  # names, given in a list or as one text with commas between them


class Grade(StrEnum):
    """How well two trajectories agree, from best to worst. Each grade is a string, such as "identical"."""

    IDENTICAL = auto()
    SAME_STATES = auto()  # only the order of the records within an instant differs
    SAME_STATISTICS = auto()  # the records differ, but the statistics computed from them agree
    DIFFERENT = auto()

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def rank(self) -> int:
        """0 for the best grade, and more for a worse one."""
        return GRADES.index(self)

    @property
    def label(self) -> str:
        """The grade as it is printed, such as "same states"."""
        return self.value.replace("_", " ")

    @classmethod
    def worst(cls, grades: Iterable["Grade"]) -> "Grade":
        """Return the worst of `grades`, or `DIFFERENT` if there are none, since nothing was seen to agree."""
        return max(grades, key=lambda grade: grade.rank, default=cls.DIFFERENT)


GRADES = tuple(Grade)


@dataclass(frozen=True)
class Waivers:
    """What a comparison lets pass. Make it with `of`, which validates. It is falsy if nothing is waived."""

    accept: Grade = Grade.IDENTICAL
    """The worst grade that passes."""
    tolerance: float = 0.0
    """By how much times may differ, in the model's unit of time."""
    events: tuple[str, ...] | None = None
    """The only kinds of record that are judged, or `None` if all are."""
    ignore: tuple[str, ...] = ()
    """The fields that are left out of each record. The only choice is "servers", the servers' numbers."""

    @classmethod
    def of(cls, kernel: object = None, **options: Any) -> "Waivers":
        """Return the waivers that the class `kernel` declares, if one is given, overridden by `options`."""
        try:
            declared = cls().overridden_by(**_declared_waivers(kernel))
        except ModelError as error:
            raise bad_value(getattr(kernel, "__name__", kernel), f"declares {error}", "kernel") from None
        return declared.overridden_by(**options)

    def overridden_by(self, **options: Any) -> "Waivers":
        """Return a copy in which each of the `options` replaces the waiver of its name.

        An option that is `None` counts as not given. A bad value raises a `ModelError` that names the option.
        """
        given = {
            name: fields.validate_at(name, _VALIDATORS[name], value)
            for name, value in options.items()
            if value is not None
        }
        return replace(self, **given) if given else self

    @property
    def any_order(self) -> bool:
        """Whether the events of one instant may come in another order."""
        return self.accept != Grade.IDENTICAL

    @property
    def any_server(self) -> bool:
        """Whether a job may take any free server, or name none."""
        return "servers" in self.ignore

    @property
    def hides_anything(self) -> bool:
        """Whether some kinds of record, or the numbers of servers, are left out of the comparison."""
        return self.events is not None or self.any_server

    # Results such as `Verdict.waived` hand out `Waivers`, so users' programs may have these shorter names.
    but = overridden_by
    hides = hides_anything

    def judges(self, event: str) -> bool:
        """Whether records of this kind are compared."""
        return self.events is None or event in self.events

    def check_events(self, known: Sequence[str]) -> None:
        """Raise `ModelError` if `events` has a name that is not among the `known` kinds of record."""
        for event in self.events or ():
            if event not in known:
                raise bad_value(event, f"is no kind of record; {spelling_hint(event, known)}", "events")

    def judged(self, records: Records, events: Sequence[str]) -> Records:
        """Return what is left of `records` to compare. `events` has the name for each event's code."""
        if self.events is not None:
            is_judged_by_code = np.array([self.judges(event) for event in events])
            records = records[is_judged_by_code[records.event]]
        if self.any_server:
            records = replace(records, server=np.zeros_like(records.server))  # 0 means no server
        return records

    def to_dict(self) -> dict[str, Any]:
        """Return the waivers that are in force, as keyword arguments for `of`."""
        options: dict[str, Any] = {}
        if self.any_order:
            options["accept"] = str(self.accept)
        if self.tolerance:
            options["tolerance"] = self.tolerance
        if self.events:
            options["events"] = list(self.events)
        if self.ignore:
            options["ignore"] = list(self.ignore)
        return options

    def flags(self) -> list[str]:
        """Return the waivers that are in force, as the arguments of a command line."""
        words = []
        for name, value in self.to_dict().items():
            words += [f"--{name}", ",".join(value) if isinstance(value, list) else str(value)]
        return words

    def __bool__(self) -> bool:
        return self != NO_WAIVERS

    def __str__(self) -> str:
        words = {
            "accept": f"the grade {self.accept} passes",
            "tolerance": f"times may differ by {self.tolerance:g}",
            "events": f"only {', '.join(self.events or ())} records are judged",
            "ignore": "servers are ignored",
        }
        return "; ".join(words[name] for name in self.to_dict()) or "nothing"


NO_WAIVERS = Waivers()


def _declared_waivers(kernel: object) -> dict[str, Any]:
    """Return the waivers among a kernel's attributes, by name.

    Raise `ModelError` for an attribute that looks like a misspelt waiver, such as `tolerence = 0.001`, which
    would otherwise have no effect without anyone noticing.
    """
    waiver_names = list(_VALIDATORS)
    declared = {}
    for name in dir(kernel):
        close_matches = difflib.get_close_matches(name.lower(), waiver_names, n=1, cutoff=0.8)
        if not close_matches or name.startswith("_"):
            continue
        waiver = close_matches[0]
        value = getattr(kernel, name, None)
        # A kernel may use such a name for something else, such as a method `accept` or an empty list of
        # `events`. Only a value that has a fitting type and is not empty counts as a waiver.
        if not isinstance(value, str | int | float | tuple | list | set | frozenset) or not value:
            continue
        if name in waiver_names:
            declared[name] = value
        elif not hasattr(kernel, waiver) and _is_valid_for(waiver, value):
            raise ModelError(f"{name}, which is no waiver; did you mean {waiver}? If not, rename it")
    return declared


def _is_valid_for(waiver: str, value: Any) -> bool:
    """Whether `value` would be accepted for the waiver of that name."""
    try:
        NO_WAIVERS.overridden_by(**{waiver: value}).check_events(EVENTS)
    except ModelError:
        return False
    return True


def _validate_accept(value: Any) -> Grade:
    choices = [grade.value for grade in Grade if grade != Grade.DIFFERENT]
    if value == Grade.DIFFERENT:
        raise bad_value(value, f"would pass anything; choose from {', '.join(choices)}")
    if isinstance(value, str):
        value = value.replace("-", "_")
    return Grade(fields.choice(*choices)(value))


def _distinct_names(value: Any) -> tuple[str, ...]:
    """Return the distinct names in `value`, which is one text or several, each split at its commas."""
    words = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(word, str) for word in words):
        raise bad_value(value, "must be names, in a list or with commas between")
    if isinstance(value, set | frozenset):
        words.sort()  # the order of a set varies from run to run, and messages should not
    names = [name.strip() for name in ",".join(words).split(",")]
    return tuple(dict.fromkeys(name for name in names if name))


def _validate_events(value: Any) -> tuple[str, ...]:
    events = _distinct_names(value)
    if not events:
        raise bad_value(value, "would leave nothing to judge; name some kinds, such as arrive,start,finish")
    return events


def _validate_ignore(value: Any) -> tuple[str, ...]:
    return tuple(map(fields.choice("servers"), _distinct_names(value)))


# For each waiver, the function that checks a user's value and converts it to the type of the field.
_VALIDATORS: dict[str, Any] = {
    "accept": _validate_accept,
    "tolerance": fields.non_negative,
    "events": _validate_events,
    "ignore": _validate_ignore,
}
