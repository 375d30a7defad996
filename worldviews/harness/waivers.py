"""What need not agree in a comparison. By default nothing is waived."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from worldviews.errors import ModelError, refuse, suggest
from worldviews.rules import fields
from worldviews.rules.records import EVENTS
from worldviews.trace.records import Records

GRADES = ("identical", "same_states", "same_statistics", "different")

Words = Iterable[str] | str


@dataclass(frozen=True)
class Waivers:
    """It is true if anything is waived. Make it with `of`, which validates."""

    accept: str = GRADES[0]
    """The worst grade that passes."""
    tolerance: float = 0.0
    """By how much times may differ."""
    events: tuple[str, ...] | None = None
    """The only kinds of record that are judged."""
    ignore: tuple[str, ...] = ()

    @classmethod
    def of(cls, kernel: object = None, **options: Any) -> "Waivers":
        """What the class `kernel` declares in attributes, overridden by the `options` that are not `None`."""
        try:
            declared = cls().but(**_declared(kernel))
        except ModelError as error:
            raise refuse(getattr(kernel, "__name__", kernel), f"declares {error}", "kernel") from None
        return declared.but(**options)

    def but(self, **options: Any) -> "Waivers":
        """These waivers, overridden by the `options` that are not `None`."""
        given = {
            name: fields.at(name, _READERS[name], value)
            for name, value in options.items()
            if value is not None
        }
        return replace(self, **given) if given else self

    @property
    def any_order(self) -> bool:
        return self.accept != GRADES[0]

    @property
    def any_server(self) -> bool:
        return "servers" in self.ignore

    @property
    def hides(self) -> bool:
        """Whether `judged` leaves anything out."""
        return self.events is not None or self.any_server

    def judges(self, event: str) -> bool:
        return self.events is None or event in self.events

    def check_events(self, known: Sequence[str]) -> None:
        for event in self.events or ():
            if event not in known:
                raise refuse(event, f"is no kind of record; {suggest(event, known)}", "events")

    def judged(self, records: Records, events: Sequence[str]) -> Records:
        """What is left of `records` to judge. `events` are the names of their codes."""
        if self.events is not None:
            records = records[np.array([self.judges(event) for event in events])[records.event]]
        return replace(records, server=np.zeros_like(records.server)) if self.any_server else records

    def to_dict(self) -> dict[str, Any]:
        """Those that are in force, as the options of `of`."""
        plain = {
            name: list(value) if isinstance(value, tuple) else value for name, value in vars(self).items()
        }
        return {name: value for name, value in plain.items() if value and value != GRADES[0]}

    def flags(self) -> list[str]:
        """The same as words of a command line."""
        values = {name: ",".join(v) if isinstance(v, list) else str(v) for name, v in self.to_dict().items()}
        return [word for name, value in values.items() for word in (f"--{name}", value)]

    def __bool__(self) -> bool:
        return self != NOTHING

    def __str__(self) -> str:
        words = {
            "accept": f"the grade {self.accept} passes",
            "tolerance": f"times may differ by {self.tolerance:g}",
            "events": f"only {', '.join(self.events or ())} records are judged",
            "ignore": "servers are ignored",
        }
        return "; ".join(words[name] for name in self.to_dict()) or "nothing"


NOTHING = Waivers()


def _declared(kernel: object) -> dict[str, Any]:
    """The waivers among a kernel's attributes. One that is misspelt is refused rather than passed over."""
    declared = {}
    for name in dir(kernel):
        near = difflib.get_close_matches(name.lower(), _READERS, n=1, cutoff=0.8)
        if not near or name.startswith("_"):
            continue
        value = getattr(kernel, name, None)
        # A method, a table of handlers or an empty list of such a name is the kernel's own affair.
        if not isinstance(value, str | int | float | tuple | list | set | frozenset) or not value:
            continue
        if name in _READERS:
            declared[name] = value
        elif not hasattr(kernel, near[0]) and _could_be(near[0], value):
            raise ModelError(f"{name}, which is no waiver; did you mean {near[0]}? If not, rename it")
    return declared


def _could_be(waiver: str, value: Any) -> bool:
    try:
        NOTHING.but(**{waiver: value}).check_events(EVENTS)
    except ModelError:
        return False
    return True


def _accept(value: Any) -> str:
    if value == GRADES[-1]:
        raise refuse(value, f"would pass anything; choose from {', '.join(GRADES[:-1])}")
    return fields.choice(*GRADES[:-1])(value.replace("-", "_") if isinstance(value, str) else value)


def _words(value: Any) -> tuple[str, ...]:
    words = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(word, str) for word in words):
        raise refuse(value, "must be names, in a list or with commas between")
    if isinstance(value, set | frozenset):
        words.sort()
    return tuple(dict.fromkeys(part.strip() for word in words for part in word.split(",") if part.strip()))


def _events(value: Any) -> tuple[str, ...]:
    if not (events := _words(value)):
        raise refuse(value, "would leave nothing to judge; name some kinds, such as arrive,start,finish")
    return events


def _ignore(value: Any) -> tuple[str, ...]:
    return tuple(map(fields.choice("servers"), _words(value)))


_READERS: dict[str, Any] = {
    "accept": _accept,
    "tolerance": fields.non_negative,
    "events": _events,
    "ignore": _ignore,
}
