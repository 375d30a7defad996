"""Puts the kernels' recordings on one clock, as the data that the page's stepper plays."""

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
_MOST_STEPS = 3000
_MOST_BYTES = 2_000_000
_EXCERPT_STEPS = 40
_LEAD_IN = 12  # An excerpt begins this many records before the first difference.


@dataclass(eq=False)
class Segment:
    """A stretch of the common clock. In a tie, each kernel's first step stands beside the others' first.

    It is `cut` if a limit ended it before the end that was asked for.
    """

    recordings: list[Recording]
    moments: list[Moment]
    cut: bool

    @classmethod
    def of(cls, recordings: list[Recording]) -> "Segment":
        """The stretch that all the recordings cover."""
        every_moment: set[Moment] = set()
        for recording in recordings:
            every_moment.update(frame.moment for frame in recording.frames)
        moments = sorted(every_moment)
        first = moments[0]
        last = moments[-1]
        for recording in recordings:
            if recording.skipped and len(recording.frames) > 1:
                first = max(first, recording.frames[1].moment)  # frame 0 is from before the skipped steps
            if recording.cut:
                last = min(last, recording.frames[-1].moment)
        last = max(first, last)  # A segment has at least one moment.
        covered = [moment for moment in moments if first <= moment <= last]
        return cls(recordings, covered, cut=any(recording.cut for recording in recordings))

    def moment_of_record(self, index: int) -> Moment | None:
        """The first moment at which some kernel writes that record, if one does in this segment."""
        found = []
        for recording in self.recordings:
            for frame in recording.frames:
                if index in frame.written and self.moments[0] <= frame.moment <= self.moments[-1]:
                    found.append(frame.moment)
        return min(found, default=None)

    def holds_instant(self, time: float) -> bool:
        """Whether the segment covers the instant `time` up to that instant's last step."""
        if time == self.moments[-1].time:
            return not self.cut
        return self.moments[0].time <= time < self.moments[-1].time


class Stepper:
    """Records the `window` that was asked for, and marks where the kernels first differ and where they part.

    If such a place lies outside the window, a short excerpt is recorded there too.
    """

    def __init__(self, model: Runnable, verdict: Verdict, start: float, end: float | None):
        self._model = model
        self._verdict = verdict
        most_steps = _DEFAULT_STEPS if end is None else _MOST_STEPS
        self.window = _within_budget(self._record(start, end, most_steps))
        self._segments = [self.window]
        # The page's buttons jump to these places. Each is the index of a segment, and of a moment in that.
        self._marks: dict[str, tuple[int, int]] = {}
        self._mark_difference()
        self._mark_parting()

    def data(self) -> dict[str, Any]:
        """What `stepper.js` plays."""
        return _encoded(self._segments) | {"marks": self._marks}

    def _mark_difference(self) -> None:
        """Mark the first record that differs."""
        difference = self._verdict.first_difference
        if difference is None:
            return
        segment = self.window
        if segment.moment_of_record(difference.index) is None or not segment.holds_instant(difference.time):
            since = min((record.time for record in difference.before), default=0.0)
            segment = self._add_excerpt(since, first_record=difference.index - _LEAD_IN)
        self._mark("difference", segment, segment.moment_of_record(difference.index))

    def _mark_parting(self) -> None:
        """Mark the instant that the verdict explains, if that is later than the first difference."""
        difference = self._verdict.first_difference
        explanation = worst_pair(self._verdict).explanation
        if difference is None or explanation is None or explanation.time <= difference.time:
            return
        holding = [segment for segment in self._segments if segment.holds_instant(explanation.time)]
        segment = holding[0] if holding else self._add_excerpt(explanation.time, first_record=0)
        steps = [moment for moment in segment.moments if moment.step > 0 and moment.time >= explanation.time]
        self._mark("parting", segment, min(steps, default=None))

    def _mark(self, name: str, segment: Segment, moment: Moment | None) -> None:
        """A mark whose moment the segment did not reach stands at the segment's end."""
        position = len(segment.moments) - 1 if moment is None else segment.moments.index(moment)
        self._marks[name] = (self._segments.index(segment), position)

    def _add_excerpt(self, start: float, first_record: int) -> Segment:
        excerpt = self._record(start, None, _EXCERPT_STEPS, first_record)
        self._segments.append(excerpt)
        return excerpt

    def _record(self, start: float, end: float | None, most_steps: int, first_record: int = 0) -> Segment:
        verdict = self._verdict
        marked = None if verdict.first_difference is None else verdict.first_difference.index
        recordings = []
        for name, run in verdict.kernels.items():
            recording = Recording(self._model, name, verdict.native, most_steps, first_record, marked)
            recording.run(start, end, known_to_fail=bool(run.failure))
            recordings.append(recording)
        return Segment.of(recordings)


def _within_budget(segment: Segment) -> Segment:
    """Drop a third of the moments at a time, until the data is small enough for a page."""
    while len(segment.moments) > _EXCERPT_STEPS and len(as_json(_encoded([segment]))) > _MOST_BYTES:
        kept = len(segment.moments) * 2 // 3
        segment = Segment(segment.recordings, segment.moments[:kept], cut=True)
    return segment


class _Pool:
    """Lines and states recur from frame to frame, so each is stored once and is named by its index."""

    def __init__(self) -> None:
        self.index_of: dict[Hashable, int] = {}

    def indices(self, values: Iterable[Hashable]) -> list[int]:
        return [self.index_of.setdefault(value, len(self.index_of)) for value in values]


def _encoded(segments: Iterable[Segment]) -> dict[str, Any]:
    """The form that the head of `stepper.js` describes."""
    pool = _Pool()
    encoded = []
    for segment in segments:
        times = dict.fromkeys(moment.time for moment in segment.moments)
        instants = {time: index for index, time in enumerate(times)}
        encoded.append(
            {
                "times": [format_time(time) for time in times],
                "clock": [[instants[moment.time], moment.step] for moment in segment.moments],
                "columns": [_encoded_column(each, segment.moments, pool) for each in segment.recordings],
            }
        )
    return {"segments": encoded, "pool": list(pool.index_of)}


def _encoded_column(recording: Recording, moments: list[Moment], pool: _Pool) -> dict[str, Any]:
    frames = [frame for frame in recording.frames if frame.moment <= moments[-1]]
    own_moments = [frame.moment for frame in frames]
    shown = []
    for moment in moments:
        latest = max(bisect_right(own_moments, moment) - 1, 0)
        makes_a_step = bool(frames) and own_moments[latest] == moment
        # A negative entry tells the script that the column stands still at its latest frame.
        shown.append(latest if makes_a_step else -1 - latest)
    return {"frames": [_encoded_frame(frame, pool) for frame in frames], "shown": shown}


def _encoded_frame(frame: Frame, pool: _Pool) -> list[Any]:
    pooled = (frame.records, frame.work, frame.closing, frame.pending, frame.state)
    return [frame.phases, frame.touched, *map(pool.indices, pooled)]


def as_json(data: Any) -> str:
    """JSON that is safe inside a script element, and whose length is its size in bytes."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
