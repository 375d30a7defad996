"""What a column of the stepper shows of its kernel: rows for the work just done, and for what is pending."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from worldviews.views.probes.base import Note, Pending, brief, label

MOST_LISTED = 10
_MOST_NOTES = 7


class Line(NamedTuple):
    """`look` is a class of the page's style sheet."""

    look: str
    lead: str
    text: str
    tail: str = ""


_CLOCKS = {
    "event": ("→", "clock to the first notice"),
    "activity": ("→", "clock to the smallest cell"),
    "three-phase": ("A", "clock to the calendar's top"),
    "process": ("→", "clock to the next timeout"),
}
_EFFECTS = {"scheduled": ("added", "+"), "listed": ("faint", "="), "cancelled": ("cancelled", "−")}
_VERBS = {
    "event": {"scheduled": "schedule", "listed": "already listed:", "cancelled": "cancel"},
    "three-phase": {"scheduled": "book", "cancelled": "strike out"},
}
_ANSWERS = {
    "grant_server": "grants a server",
    "grant_place": "grants a place",
    "refuse_place": "refuses a place",
    "displace": "displaces a job",
    "grant_repair": "grants a repairer",
    "grant_service": "grants a member",
    "grant_units": "are granted",
    "call_over": "move a job over",
}


def clipped(text: str, most: int = 90) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _line(kernel: str, note: Note) -> Line:
    what = clipped(f"{note.step} {label(note.subject)}")
    if note.verb in _EFFECTS:
        when = "now" if note.due == note.time else brief(note.due)
        return Line(*_EFFECTS[note.verb], f"{_VERBS[kernel][note.verb]} {what}", when)
    if note.verb in ("held", "failed"):
        lead = "C" if kernel == "three-phase" else "?"
        return (
            Line("acted", lead, what, "✓ true")
            if note.verb == "held"
            else Line("faint", lead, what, "✗ false")
        )
    if note.verb in ("ran", "bound"):
        return Line("acted", "▸" if note.verb == "ran" else "B", what)
    if kernel == "event":
        return Line("faint", "▸", what, "in vain")
    if note.verb == "answered":
        return Line("", "◇", clipped(f"{note.subject} {_ANSWERS.get(note.step, note.step)}"))
    if note.verb == "in vain":
        return Line("faint", "◇", clipped(f"{note.subject} wakes nobody"), "in vain")
    look, lead = {"ended": ("faint", "■"), "started": ("added", "+")}.get(note.verb, ("acted", "▸"))
    return Line(look, lead, what, note.verb)


def _lines(kernel: str, notes: Sequence[Note]) -> Iterator[Line]:
    """A long run of false conditions, or of anything else, is cut to its last."""
    for verb, group in groupby(notes, key=lambda note: note.verb):
        run = list(group)
        hidden = len(run) - 1 if len(run) > 3 else 0
        if hidden and verb == "failed":
            yield _line(kernel, run[0])._replace(text=f"{hidden:,} conditions")
        elif hidden:
            yield Line("faint", "⋮", f"{hidden:,} more {verb}")
        yield from (_line(kernel, note) for note in run[hidden:])


def work_lines(kernel: str, notes: Sequence[Note], moved_to: float | None) -> list[Line]:
    """The work that led up to a step and made it. `moved_to` is the new time, if the clock moved."""
    lines = [] if moved_to is None else [Line("clock", *_CLOCKS[kernel], brief(moved_to))]
    lines += _lines(kernel, notes)
    if len(lines) > _MOST_NOTES:
        lines[3:-3] = [Line("faint", "⋮", f"{len(lines) - 6:,} more lines")]
    return lines


def closing_lines(kernel: str, notes: Sequence[Note]) -> list[Line]:
    """The work after an instant's last step, which found nothing more to do."""
    if len(notes) > 2 and all(note.verb == "failed" for note in notes):
        return [_line(kernel, notes[0])._replace(text=f"{len(notes):,} more tests")]
    lines = list(_lines(kernel, notes))
    return lines if len(lines) <= 3 else [*lines[:2], Line("faint", "⋮", f"{len(lines) - 2:,} more lines")]


def pending_lines(
    pending: Sequence[Pending],
    count: int,
    before: Sequence[Pending] | None,
    notes: Sequence[Note],
    kernel: str,
) -> list[Line]:
    """The list as it stands, with what is new marked, and what was just cancelled struck out in its place."""
    if kernel in _VERBS:
        new = {(n.due, n.step, label(n.subject)) for n in notes if n.verb == "scheduled"}
    elif kernel == "process":
        woken = {f"{note.step} {note.subject}" for note in notes}
        new = {item[:3] for item in pending if item.process in woken}
    else:
        # Only the earliest of many cells are known, so one that has just come into view proves nothing.
        known = before is not None and count <= MOST_LISTED
        new = {item[:3] for item in set(pending) - set(before or ())} if known else set()
    items = [
        ("new" if item[:3] in new else "faint" if item.time == math.inf else "", item) for item in pending
    ]
    struck = [Pending(n.due, n.step, label(n.subject)) for n in notes if n.verb == "cancelled"]
    if struck:
        items += [("cancelled", item) for item in struck[:3]]
        items.sort(key=lambda pair: pair[1].time)
    lines = [
        Line(
            look if look != "faint" or not item.process else "",
            "–" if item.time == math.inf else brief(item.time),
            clipped(item.process or f"{item.step} {item.subject}"),
            "cancelled" if look == "cancelled" else clipped(item.waits_for),
        )
        for look, item in items
    ]
    if count > len(pending):
        lines.append(Line("faint", "⋮", f"{count - len(pending):,} more"))
    return lines
