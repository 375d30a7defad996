"""The grades of agreement, and what need not agree in a comparison. By default nothing is waived."""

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

Words = Iterable[str] | str


class Grade(StrEnum):
    """How well two trajectories agree, from best to worst. A grade prints and compares as its word does."""

    IDENTICAL = auto()
    SAME_STATES = auto()
    SAME_STATISTICS = auto()
    DIFFERENT = auto()

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def rank(self) -> int:
        """0 for the best grade, and more for a worse one."""
        return GRADES.index(self)

    @property
    def label(self) -> str:
        """Its word, with a space for the underscore."""
        return self.value.replace("_", " ")

    @classmethod
    def worst(cls, grades: Iterable["Grade"]) -> "Grade":
        """The worst of `grades`. If there are none, nothing was seen to agree, which is `DIFFERENT`."""
        return max(grades, key=lambda grade: grade.rank, default=cls.DIFFERENT)


GRADES = tuple(Grade)


@dataclass(frozen=True)
class Waivers:
    """What a comparison lets pass. It is true if anything is waived. Make it with `of`, which validates."""

    accept: Grade = Grade.IDENTICAL
    """The worst grade that passes."""
    tolerance: float = 0.0
    """By how much times may differ."""
    events: tuple[str, ...] | None = None
    """The only kinds of record that are judged."""
    ignore: tuple[str, ...] = ()
    """What is left out of each record. The only choice is `servers`."""

    @classmethod
    def of(cls, kernel: object = None, **options: Any) -> "Waivers":
        """What the class `kernel` declares in attributes, overridden by the `options` that are not `None`."""
        try:
            declared = cls().but(**_declared(kernel))
        except ModelError as error:
            raise bad_value(getattr(kernel, "__name__", kernel), f"declares {error}", "kernel") from None
        return declared.but(**options)

    def but(self, **options: Any) -> "Waivers":
        """These waivers, overridden by the `options` that are not `None`."""
        given = {
            name: fields.validate_at(name, _READERS[name], value)
            for name, value in options.items()
            if value is not None
        }
        return replace(self, **given) if given else self

    @property
    def any_order(self) -> bool:
        """Whether simultaneous steps may come in another order."""
        return self.accept != Grade.IDENTICAL

    @property
    def any_server(self) -> bool:
        """Whether a job may take any free server, or name none."""
        return "servers" in self.ignore

    @property
    def hides(self) -> bool:
        """Whether `judged` leaves anything out."""
        return self.events is not None or self.any_server

    def judges(self, event: str) -> bool:
        return self.events is None or event in self.events

    def check_events(self, known: Sequence[str]) -> None:
        """Refuse `events` that are not among the `known` kinds of record."""
        for event in self.events or ():
            if event not in known:
                raise bad_value(event, f"is no kind of record; {spelling_hint(event, known)}", "events")

    def judged(self, records: Records, events: Sequence[str]) -> Records:
        """What is left of `records` to judge. `events` are the names of their codes."""
        if self.events is not None:
            is_judged = np.array([self.judges(event) for event in events])
            records = records[is_judged[records.event]]
        if self.any_server:
            records = replace(records, server=np.zeros_like(records.server))
        return records

    def to_dict(self) -> dict[str, Any]:
        """The waivers that are in force, as the options of `of`."""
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
        """The waivers that are in force, as the words of a command line."""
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


def _declared(kernel: object) -> dict[str, Any]:
    """The waivers among a kernel's attributes. One that is misspelt is refused rather than passed over."""
    declared = {}
    for name in dir(kernel):
        similar = difflib.get_close_matches(name.lower(), _READERS, n=1, cutoff=0.8)
        if not similar or name.startswith("_"):
            continue
        value = getattr(kernel, name, None)
        # A method, a dictionary or an empty value is no waiver, even if it has the name of one.
        if not isinstance(value, str | int | float | tuple | list | set | frozenset) or not value:
            continue
        if name in _READERS:
            declared[name] = value
        elif not hasattr(kernel, similar[0]) and _could_be(similar[0], value):
            raise ModelError(f"{name}, which is no waiver; did you mean {similar[0]}? If not, rename it")
    return declared


def _could_be(waiver: str, value: Any) -> bool:
    """Whether `value` would be valid for that waiver."""
    try:
        NO_WAIVERS.but(**{waiver: value}).check_events(EVENTS)
    except ModelError:
        return False
    return True


def _accept(value: Any) -> Grade:
    choices = [grade.value for grade in Grade if grade != Grade.DIFFERENT]
    if value == Grade.DIFFERENT:
        raise bad_value(value, f"would pass anything; choose from {', '.join(choices)}")
    if isinstance(value, str):
        value = value.replace("-", "_")
    return Grade(fields.choice(*choices)(value))


def _words(value: Any) -> tuple[str, ...]:
    """The distinct names in a list, or in a text with commas between."""
    words = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(word, str) for word in words):
        raise bad_value(value, "must be names, in a list or with commas between")
    if isinstance(value, set | frozenset):
        words.sort()
    names = [name.strip() for name in ",".join(words).split(",")]
    return tuple(dict.fromkeys(name for name in names if name))


def _events(value: Any) -> tuple[str, ...]:
    events = _words(value)
    if not events:
        raise bad_value(value, "would leave nothing to judge; name some kinds, such as arrive,start,finish")
    return events


def _ignore(value: Any) -> tuple[str, ...]:
    return tuple(map(fields.choice("servers"), _words(value)))


_READERS: dict[str, Any] = {
    "accept": _accept,
    "tolerance": fields.non_negative,
    "events": _events,
    "ignore": _ignore,
}
