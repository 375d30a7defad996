"""Puts a kernel's work into the lines of text that its column shows in the report's stepper.

The stepper shows the kernels side by side, one step of the simulation at a time. `frames` records the steps,
and calls the three functions here that fill a column:

- `work_lines` lists what the kernel did to make the step. It reads `Note`s, each of which has a `verb`, such
  as "scheduled", and the `step` and `subject` that it was done to, such as "finish" and "teller 1". A note's
  `time` is when it was made, and `due` is the time of the event that it concerns.
- `closing_lines` lists what the kernel did after the last step of an instant, before the clock moved on.
- `pending_lines` lists the `Pending` items: the kernel's scheduled events, its suspended processes or, in the
  activity view, its *time cells*, each of which holds the time at which one timer runs out.

`view` is the kernel's world view: "event", "activity", "three-phase" or "process". In the three-phase view,
phase A moves the clock, B runs the events that are bound to happen, and C tests the conditional ones.
"""

import math
from collections.abc import Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from worldviews.views.diagrams.words import shortened
from worldviews.views.probes.base import Note, Pending, format_time

MOST_LISTED = 10  # A column lists this many pending items, and counts the rest.
_MOST_WORK_LINES = 7
_MOST_CLOSING_LINES = 3
_MOST_CANCELLED = 3
_LONGEST_SERIES = 3  # More notes in a row with the same verb are shown as a count and the last note.


class Line(NamedTuple):
    """One line of a column, such as `+  schedule finish teller 1  2.9`."""

    look: str  # a class of the style sheet, such as "added" or "faint"
    lead: str  # the symbol or the time on the left
    text: str
    tail: str = ""  # the remark on the right


# How each world view moves its clock: the lead and the text of the line.
_CLOCKS = {
    "event": ("→", "clock to the first notice"),
    "activity": ("→", "clock to the smallest cell"),
    "three-phase": ("A", "clock to the calendar's top"),
    "process": ("→", "clock to the next timeout"),
}
# The look and the lead of a change to the list of what is pending, by verb. "listed" means that the kernel
# tried to schedule an event that was on the list already.
_EFFECTS = {"scheduled": ("added", "+"), "listed": ("faint", "="), "cancelled": ("cancelled", "−")}
# The world views that keep such a list have their own words for its changes.
_VERBS = {
    "event": {"scheduled": "schedule", "listed": "already listed:", "cancelled": "cancel"},
    "three-phase": {"scheduled": "book", "cancelled": "strike out"},
}
# In the process view, a resource answers a request by running a method that wakes a process. The note's
# `step` is the method's name. These words for it follow the resource's name, as in "teller grants a server".
_ANSWERS = {
    "grant_server": "grants a server",
    "grant_place": "grants a place",
    "refuse_place": "refuses a place",
    "displace": "displaces a job",
    "grant_repair": "grants a repairer",
    "grant_service": "grants a member",  # of a crew
    "grant_units": "are granted",
    "call_over": "move a job over",
}


def more_line(count: int, what: str = "") -> Line:
    """Return a line such as "5 more records", to stand for things that are left out."""
    return Line("faint", "⋮", f"{count:,} more {what}".rstrip())


def work_lines(view: str, notes: Sequence[Note], moved_to: float | None) -> list[Line]:
    """The work that led up to a step and made it. `moved_to` is the new time, if the clock moved."""
    lines = []
    if moved_to is not None:
        lead, text = _CLOCKS[view]
        lines.append(Line("clock", lead, text, format_time(moved_to)))
    lines += _note_lines(view, notes)
    if len(lines) > _MOST_WORK_LINES:
        kept = _MOST_WORK_LINES // 2  # at each end
        lines = [*lines[:kept], more_line(len(lines) - 2 * kept, "lines"), *lines[-kept:]]
    return lines


def closing_lines(view: str, notes: Sequence[Note]) -> list[Line]:
    """Return the lines for the work after an instant's last step, in which the kernel found no more to do."""
    if len(notes) >= _MOST_CLOSING_LINES and all(note.verb == "failed" for note in notes):
        return [_false_condition(view, f"{len(notes):,} more tests")]
    lines = _note_lines(view, notes)
    if len(lines) > _MOST_CLOSING_LINES:
        kept = _MOST_CLOSING_LINES - 1
        lines = [*lines[:kept], more_line(len(lines) - kept, "lines")]
    return lines


def _note_lines(view: str, notes: Sequence[Note]) -> list[Line]:
    """Return a line for each note, except that a long series with one verb shows only its last."""
    lines = []
    for verb, group in groupby(notes, key=lambda note: note.verb):
        series = list(group)
        if len(series) > _LONGEST_SERIES:
            hidden = len(series) - 1
            if verb == "failed":
                lines.append(_false_condition(view, f"{hidden:,} conditions"))
            else:
                lines.append(more_line(hidden, verb))
            series = series[-1:]
        lines += [_note_line(view, note) for note in series]
    return lines


def _note_line(view: str, note: Note) -> Line:
    what = shortened(f"{note.step} {note.subject}")
    match note.verb:
        case "scheduled" | "listed" | "cancelled":
            look, lead = _EFFECTS[note.verb]
            when = "now" if note.due == note.time else format_time(note.due)
            return Line(look, lead, f"{_VERBS[view][note.verb]} {what}", when)
        # A condition that was tested has either "held" or "failed".
        case "held":
            return Line("acted", _condition_lead(view), what, "✓ true")
        case "failed":
            return _false_condition(view, what)
        case "ran":
            return Line("acted", "▸", what)
        case "bound":  # The three-phase view ran a B event.
            return Line("acted", "B", what)
        case "in vain" if view == "event":  # The event ran, but found nothing to do.
            return Line("faint", "▸", what, "in vain")
        # The remaining verbs are those of the process view.
        case "in vain":
            return Line("faint", "◇", shortened(f"{note.subject} wakes nobody"), "in vain")
        case "answered":
            return Line("", "◇", shortened(f"{note.subject} {_ANSWERS.get(note.step, note.step)}"))
        case "started":
            return Line("added", "+", what, note.verb)
        case "ended":
            return Line("faint", "■", what, note.verb)
        case _:  # A process was "resumed" or "interrupted".
            return Line("acted", "▸", what, note.verb)


def _condition_lead(view: str) -> str:
    return "C" if view == "three-phase" else "?"


def _false_condition(view: str, text: str) -> Line:
    return Line("faint", _condition_lead(view), text, "✗ false")


def pending_lines(
    view: str, pending: Sequence[Pending], count: int, before: Sequence[Pending] | None, notes: Sequence[Note]
) -> list[Line]:
    """Return the lines for the pending items. New items are marked, and those just cancelled are struck out.

    `pending` has the first few of the `count` items that the kernel holds. `before` is what `pending` was at
    the previous step, or None at the first. `notes` are the notes of this step.
    """
    new = _new_items(view, pending, count, before, notes)
    timed_lines = [(item.time, _pending_line(item, _identity(item) in new)) for item in pending]
    cancelled = [note for note in notes if note.verb == "cancelled"]
    if cancelled:
        # A cancelled item is no longer pending, so it is rebuilt from its note and sorted into its old place.
        for note in cancelled[:_MOST_CANCELLED]:
            line = _pending_line(Pending(note.due, note.step, note.subject), is_new=False)
            timed_lines.append((note.due, line._replace(look="cancelled", tail="cancelled")))
        timed_lines.sort(key=itemgetter(0))
    lines = [line for _, line in timed_lines]
    if count > len(pending):
        lines.append(more_line(count - len(pending)))
    return lines


def _identity(item: Pending) -> tuple[float, str, str]:
    """Return an item's time, step and subject, by which a note can be matched to the item."""
    return item.time, item.step, item.subject


def _new_items(
    view: str, pending: Sequence[Pending], count: int, before: Sequence[Pending] | None, notes: Sequence[Note]
) -> set[tuple[float, str, str]]:
    """The identities of the items that the step being shown has added or changed."""
    if view in ("event", "three-phase"):
        return {(note.due, note.step, note.subject) for note in notes if note.verb == "scheduled"}
    if view == "process":
        # A note on a process has its kind as `step` and its name as `subject`, as in "job" and "parts 2".
        # Joined, they give the `process` of its pending item.
        processes_that_ran = {f"{note.step} {note.subject}" for note in notes}
        return {_identity(item) for item in pending if item.process in processes_that_ran}
    # The activity view leaves no note when it sets a time cell, so the cells are compared with those before.
    # That works only if all the cells are listed. Otherwise an old cell that has just moved up among the
    # earliest would look new, so none is marked.
    if before is None or count > MOST_LISTED:
        return set()
    return {_identity(item) for item in pending if item not in before}


def _pending_line(item: Pending, is_new: bool) -> Line:
    """Return an item's line. Only an item of the process view has a `process` and a `waits_for`."""
    has_timer = item.time < math.inf
    look = ""
    if is_new:
        look = "new"
    elif not has_timer and not item.process:  # an empty time cell
        look = "faint"
    text = item.process if item.process else f"{item.step} {item.subject}"
    return Line(
        look, format_time(item.time) if has_timer else "–", shortened(text), shortened(item.waits_for)
    )
