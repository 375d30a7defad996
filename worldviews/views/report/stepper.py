"""Builds the data for the report's stepper, in which a reader steps through the kernels side by side.

Begin at `Stepper`. It makes a `Recording` of each kernel, which has an opening *frame* and then a frame of
what to show after each step. All the steps at one time make an *instant*. Every frame has a *moment*: its
time, and the number of its step in the instant, or 0 for the opening frame. Frames with the same moment are
shown together, and the page's slider moves from one moment to the next.

A `Segment` holds the recordings of one stretch of time. The first segment is the *window* that the user asked
for. If the kernels differ outside the window, further segments, called *excerpts*, show those places. The
functions at the end pack the segments as JSON for `stepper.js`.
"""

import json
from bisect import bisect_right
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from worldviews.harness.compare.verdict import Verdict, worst_pair
from worldviews.runner import Runnable
from worldviews.views.probes.base import format_time
from worldviews.views.report.frames import Frame, Moment, Recording

_DEFAULT_STEPS = 400  # in a window whose end was not given
_MOST_STEPS = 3000  # in a window whose end was given
_MOST_BYTES = 2_000_000  # of a window as JSON
_EXCERPT_STEPS = 40
_RECORDS_BEFORE_DIFFERENCE = 12  # An excerpt begins this many records before the first difference.


@dataclass(eq=False)
class Segment:
    """A recording of each kernel over the same stretch of time."""

    recordings: list[Recording]
    moments: list[Moment]  # the positions of the slider, in order
    cut: bool  # whether a limit on its size ended it before the end that was asked for

    @classmethod
    def of(cls, recordings: list[Recording]) -> "Segment":
        """Return the segment whose moments are those that all the recordings cover."""
        every_moment: set[Moment] = set()
        for recording in recordings:
            every_moment.update(frame.moment for frame in recording.frames)
        moments = sorted(every_moment)
        first = moments[0]
        last = moments[-1]
        for recording in recordings:
            if recording.skipped and len(recording.frames) > 1:
                # An excerpt that begins in mid-instant has skipped the steps between frames 0 and 1.
                first = max(first, recording.frames[1].moment)
            if recording.cut:  # It reached a limit on its size, so it says nothing about later moments.
                last = min(last, recording.frames[-1].moment)
        last = max(first, last)  # A segment has at least one moment.
        covered = [moment for moment in moments if first <= moment <= last]
        return cls(recordings, covered, cut=any(recording.cut for recording in recordings))

    def moment_of_record(self, index: int) -> Moment | None:
        """Return the first moment at which any kernel writes the run's record number `index`, or None."""
        found = []
        for recording in self.recordings:
            for frame in recording.frames:
                if index in frame.written and self.moments[0] <= frame.moment <= self.moments[-1]:
                    found.append(frame.moment)
        return min(found, default=None)

    def holds_instant(self, time: float) -> bool:
        """Return whether the segment includes the last of the steps at `time`."""
        if time == self.moments[-1].time:
            return not self.cut  # A cut may have fallen in the middle of the last instant.
        return self.moments[0].time <= time < self.moments[-1].time


class Stepper:
    """Records the kernels from time `start` to `end`, and marks the places that the page's buttons jump to.

    `verdict` is the result of comparing the kernels. If they disagree, there are up to two marks:

    - "difference" is the first record that is not the same in all of them.
    - "parting" is a later time at which their *states* come to differ. The first difference may be only a
      harmless change in the order of two steps, after which the states are still the same.
    """

    def __init__(self, model: Runnable, verdict: Verdict, start: float, end: float | None):
        self._model = model
        self._verdict = verdict
        most_steps = _DEFAULT_STEPS if end is None else _MOST_STEPS
        self.window = _cut_to_size(self._record(start, end, most_steps))
        self._segments = [self.window]
        # Each mark is the index of a segment, and the index of a moment in that segment.
        self._marks: dict[str, tuple[int, int]] = {}
        self._mark_difference()
        self._mark_parting()

    def data(self) -> dict[str, Any]:
        """Return the data that `stepper.js` plays."""
        return _encoded(self._segments) | {"marks": self._marks}

    def _mark_difference(self) -> None:
        """Mark the first record that differs, in an excerpt if the window lacks it or its instant's end."""
        difference = self._verdict.first_difference
        if difference is None:
            return
        segment = self.window
        if segment.moment_of_record(difference.index) is None or not segment.holds_instant(difference.time):
            # `difference.before` has the last few records on which the kernels agree.
            since = min((record.time for record in difference.before), default=0.0)
            segment = self._add_excerpt(since, first_record=difference.index - _RECORDS_BEFORE_DIFFERENCE)
        self._mark("difference", segment, segment.moment_of_record(difference.index))

    def _mark_parting(self) -> None:
        """Mark where the states part, if that is after the first difference.

        The time comes from the verdict's explanation of the two kernels that differ most.
        """
        difference = self._verdict.first_difference
        explanation = worst_pair(self._verdict).explanation
        if difference is None or explanation is None or explanation.time <= difference.time:
            return
        holding = [segment for segment in self._segments if segment.holds_instant(explanation.time)]
        segment = holding[0] if holding else self._add_excerpt(explanation.time)
        # The mark belongs on a real step, and not on the opening frame.
        steps = [moment for moment in segment.moments if moment.step > 0 and moment.time >= explanation.time]
        self._mark("parting", segment, min(steps, default=None))

    def _mark(self, name: str, segment: Segment, moment: Moment | None) -> None:
        """Put the mark `name` at `moment`, or at the segment's end if `moment` is None."""
        position = len(segment.moments) - 1 if moment is None else segment.moments.index(moment)
        self._marks[name] = (self._segments.index(segment), position)

    def _add_excerpt(self, start: float, first_record: int = 0) -> Segment:
        excerpt = self._record(start, None, _EXCERPT_STEPS, first_record)
        self._segments.append(excerpt)
        return excerpt

    def _record(self, start: float, end: float | None, most_steps: int, first_record: int = 0) -> Segment:
        """Record every kernel from time `start`, skipping the steps before the record `first_record`."""
        verdict = self._verdict
        highlighted = None if verdict.first_difference is None else verdict.first_difference.index
        recordings = []
        for name, run in verdict.kernels.items():
            recording = Recording(
                self._model,
                name,
                native=verdict.native,
                most_steps=most_steps,
                first_record=first_record,
                marked_record=highlighted,
            )
            recording.run(start, end, known_to_fail=bool(run.failure))
            recordings.append(recording)
        return Segment.of(recordings)


def _cut_to_size(segment: Segment) -> Segment:
    """Drop the last third of the moments, again and again, until the data is small enough for a page."""
    while len(segment.moments) > _EXCERPT_STEPS and len(as_json(_encoded([segment]))) > _MOST_BYTES:
        kept = len(segment.moments) * 2 // 3
        segment = Segment(segment.recordings, segment.moments[:kept], cut=True)
    return segment


class _SharedValues:
    """A table of the lines and states that frames contain. Many recur, so frames refer to them by index."""

    def __init__(self) -> None:
        self.index_of: dict[Hashable, int] = {}

    def indices(self, values: Iterable[Hashable]) -> list[int]:
        """Return the index of each value. A value that is new is added to the table."""
        return [self.index_of.setdefault(value, len(self.index_of)) for value in values]


def _encoded(segments: Iterable[Segment]) -> dict[str, Any]:
    """Return the segments in a compact form for JSON. The table of shared values goes under "pool"."""
    shared = _SharedValues()
    encoded = []
    for segment in segments:
        distinct_times = list(dict.fromkeys(moment.time for moment in segment.moments))
        index_of_time = {time: index for index, time in enumerate(distinct_times)}
        columns = [_encoded_column(recording, segment.moments, shared) for recording in segment.recordings]
        encoded.append(
            {
                "times": [format_time(time) for time in distinct_times],
                "clock": [[index_of_time[moment.time], moment.step] for moment in segment.moments],
                "columns": columns,
            }
        )
    return {"segments": encoded, "pool": list(shared.index_of)}


def _encoded_column(recording: Recording, moments: list[Moment], shared: _SharedValues) -> dict[str, Any]:
    """Return one kernel's frames and, under "shown", the index of the frame to show at each moment.

    At some moments only other kernels make a step. This kernel then stays at its latest frame, and the index
    n is written as -1 - n, which tells the script not to show that frame's step as new.
    """
    frames = [frame for frame in recording.frames if frame.moment <= moments[-1]]
    own_moments = [frame.moment for frame in frames]
    shown = []
    for moment in moments:
        frames_so_far = bisect_right(own_moments, moment)
        latest = max(frames_so_far - 1, 0)
        makes_a_step = bool(frames) and own_moments[latest] == moment
        shown.append(latest if makes_a_step else -1 - latest)
    return {"frames": [_encoded_frame(frame, shared) for frame in frames], "shown": shown}


def _encoded_frame(frame: Frame, shared: _SharedValues) -> list[Any]:
    """Return the fields of a frame as a list, in the order in which the script's `decodeFrame` reads them."""
    lists_of_values = (frame.records, frame.work, frame.closing, frame.pending, frame.state)
    return [frame.phases, frame.touched, *map(shared.indices, lists_of_values)]


def as_json(data: Any) -> str:
    """Return JSON in ASCII, so that its length is its size in bytes. `<` is escaped, for a script tag."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
