"""Puts the four kernels' films on one clock, as the data that the page's stepper plays."""

import json
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from worldviews.harness.compare.verdict import Verdict, worst_pair
from worldviews.runner import Runnable
from worldviews.views.probes.base import brief
from worldviews.views.report.frames import Film, Frame, Key

STEPS = 400  # in a window whose end was not given
MOST_STEPS = 3000
BYTES = 2_000_000
_EXCERPT_STEPS = 40
_LEAD_IN = 12  # records before the first difference


@dataclass
class Reel:
    """A stretch of the common clock. In a tie, each kernel's first step stands beside the others' first."""

    films: list[Film]
    keys: list[Key]
    cut: bool

    @classmethod
    def of(cls, films: list[Film]) -> "Reel":
        keys = sorted({frame.key for film in films for frame in film.frames})
        first = max((f.frames[1].key for f in films if f.skipped and f.frames[1:]), default=keys[0])
        last = min((film.frames[-1].key for film in films if film.cut), default=keys[-1])
        return cls(
            films, [key for key in keys if first <= key <= max(first, last)], any(f.cut for f in films)
        )

    def key_of_record(self, index: int) -> Key | None:
        """The first place at which some kernel writes that record."""
        keys = (frame.key for film in self.films for frame in film.frames if index in frame.written)
        return min((key for key in keys if self.keys[0] <= key <= self.keys[-1]), default=None)

    def holds_instant(self, time: float) -> bool:
        return self.keys[0][0] <= time < self.keys[-1][0] or (time == self.keys[-1][0] and not self.cut)


class Stepper:
    """The window that was asked for, and excerpts where the kernels differ and part outside it."""

    def __init__(self, model: Runnable, verdict: Verdict, start: float, end: float | None):
        self._model, self._verdict = model, verdict
        difference, explanation = verdict.first_difference, worst_pair(verdict).explanation
        self._marked = -1 if difference is None else difference.index
        self.window = self._shoot(start, end, STEPS if end is None else MOST_STEPS)
        while len(self.window.keys) > _EXCERPT_STEPS and len(as_json(_encode([self.window]))) > BYTES:
            self.window = Reel(self.window.films, self.window.keys[: len(self.window.keys) * 2 // 3], True)
        self._reels = [self.window]
        self._marks: dict[str, tuple[Reel, Key]] = {}
        if difference is not None:
            reel = self.window
            if reel.key_of_record(difference.index) is None or not reel.holds_instant(difference.time):
                since = min(record.time for record in difference.before) if difference.before else 0.0
                reel = self._excerpt(since, difference.index - _LEAD_IN)
            self._marks["difference"] = (reel, reel.key_of_record(difference.index) or reel.keys[-1])
        if difference is not None and explanation is not None and explanation.time > difference.time:
            time = explanation.time
            reel = next((r for r in self._reels if r.holds_instant(time)), None) or self._excerpt(time, 0)
            self._marks["parting"] = (
                reel,
                next((k for k in reel.keys if k[1] and k[0] >= time), reel.keys[-1]),
            )

    def _shoot(self, start: float, end: float | None, most: int, skip: int = 0) -> Reel:
        films = []
        for name, run in self._verdict.kernels.items():
            film = Film(self._model, name, self._verdict.native, most, skip, self._marked)
            films.append(film.shoot(start, end, known_to_fail=bool(run.failure)))
        return Reel.of(films)

    def _excerpt(self, start: float, skip: int) -> Reel:
        self._reels.append(self._shoot(start, None, _EXCERPT_STEPS, skip))
        return self._reels[-1]

    def data(self) -> dict[str, Any]:
        marks = {
            name: [next(i for i, other in enumerate(self._reels) if other is reel), reel.keys.index(key)]
            for name, (reel, key) in self._marks.items()
        }
        return _encode(self._reels) | {"marks": marks}


def _encode(reels: Iterable[Reel]) -> dict[str, Any]:
    """Lines and states recur from frame to frame, so each stands once in `pool` and is named by its index."""
    pool: dict[Hashable, int] = {}

    def pooled(values: Iterable[Hashable]) -> list[int]:
        return [pool.setdefault(value, len(pool)) for value in values]

    def frame(frame: Frame) -> list[Any]:
        lists = (frame.records, frame.work, frame.closing, frame.pending, frame.network)
        return [frame.phases, frame.touched, *map(pooled, lists)]

    encoded = []
    for reel in reels:
        columns = []
        for film in reel.films:
            frames = [frame for frame in film.frames if frame.key <= reel.keys[-1]]
            at, shown = 0, []
            for key in reel.keys:
                while at + 1 < len(frames) and frames[at + 1].key <= key:
                    at += 1
                shown.append(at if frames and frames[at].key == key else ~at)  # negative: it stands still
            columns.append({"frames": [frame(each) for each in frames], "shown": shown})
        instants = {time: index for index, time in enumerate(dict.fromkeys(time for time, _ in reel.keys))}
        clock = [[instants[time], ordinal] for time, ordinal in reel.keys]
        encoded.append({"times": [brief(time) for time in instants], "clock": clock, "columns": columns})
    return {"reels": encoded, "pool": list(pool)}


def as_json(data: Any) -> str:
    """JSON that is safe inside a script element, and whose length is its size in bytes."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
