"""Every stream of one run of a model, in the ticks of its clock."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from worldviews.errors import ModelError, key_path
from worldviews.model import Model
from worldviews.model.spec import Routed
from worldviews.rules import limits
from worldviews.streams.clock import Clock, Floats
from worldviews.streams.distributions import chooser
from worldviews.streams.stream import Blocks, Stream, Streams, listed

ENDLESS_SOURCE = "it creates jobs without time passing; give it gaps above 0, or a smaller limit"
_CHANCE_ZEROS = 20_000  # more zero gaps in a row than chance would give


class Draws:
    """What a kernel draws from. Streams are asked for by their key's path, and each is opened once."""

    def __init__(self, model: Model, replication: int = 0):
        self.clock = Clock.of(model)
        self._model = model
        self._streams = Streams(model.seed, replication, model.generator)
        self._tables = dict(model.tables())
        self._opened: dict[tuple[str, ...], Stream] = {}

    def gaps(self, source: str) -> Stream:
        """The durations of a source's timers, the one set at time 0 included; `inf` once it has stopped.

        `first`, `times`, `limit` and a sequence that runs out are all allowed for.
        """
        path = ("sources", source, "interarrival")
        return self._open(path, lambda: _then_never(self._gaps(source, key_path(path))))

    def durations(self, *path: str) -> Stream:
        """The draws of a duration such as `"stations", "cut", "service"`.

        An `uptime` that has run out gives `inf`. Any other sequence raises `ModelError` at the draw that
        finds it empty; its `block` comes back short, and the error is the stream's `run_out`.
        """

        def blocks() -> Blocks:
            duration = getattr(self._tables[path[:-1]], path[-1])
            block = self._streams.blocks(key_path(path), duration, self.clock)
            return _then_never(block) if path[-1] == "uptime" and duration.runs_out else block

        return self._open(path, blocks)

    def routes(self, *path: str) -> Stream:
        """For a table of probabilities such as `"stations", "cut", "to"`: positions in it, from 0."""

        def blocks() -> Blocks:
            table = self._tables[path[:-1]]
            assert isinstance(table, Routed) and isinstance(table.to, Mapping)
            uniforms, pick = self._streams.generator(key_path(path)), chooser(table.to.values())
            return lambda count: pick(uniforms(count)).astype(np.float64)

        return self._open(path, blocks)

    def uniforms(self, *path: str) -> Stream:
        """The uniforms of a key such as `"stations", "cut", "breakdown", "probability"`."""
        return self._open(path, lambda: self._streams.generator(key_path(path)))

    def burst(self, source: str) -> int:
        """The most jobs that `source` can create in one instant without being in a zero-time loop."""
        spec = self._model.sources[source]
        zeros = spec.interarrival.written_times.count(0) if spec.interarrival else len(spec.times or ())
        at_once = min(spec.batch * (zeros + 100), max(spec.batch * (zeros + 2), limits.BATCH)) + _CHANCE_ZEROS
        return max(at_once, int(spec.jobs)) if spec.jobs <= limits.BATCH else at_once

    def discard(self) -> None:
        """After the run. A kernel's objects form cycles, which would hold every stream's block for long."""
        for stream in self._opened.values():
            stream.discard()

    def _open(self, path: tuple[str, ...], blocks: Callable[[], Blocks]) -> Stream:
        if path not in self._opened:
            run_out = ModelError(
                "the sequence has run out; add values, or set repeat = true in its long form", path
            )
            self._opened[path] = Stream(key_path(path), blocks(), run_out)
        return self._opened[path]

    def _gaps(self, source: str, name: str) -> Blocks:
        spec = self._model.sources[source]
        if spec.times is not None:
            block = listed(_gaps_between(self.clock.written(spec.times)))
        elif spec.interarrival is None:
            block = listed(self.clock.written([spec.first or 0.0]))
        else:
            block = self._streams.blocks(name, spec.interarrival, self.clock)
            if spec.first is not None:
                block = _joined(listed(self.clock.written([spec.first])), block)
        return block if spec.limit is None else _at_most(block, -(-spec.limit // spec.batch))


def _gaps_between(times: Floats) -> Floats:
    """Gaps taken from where the clock will really stand, so that rounding errors do not add up."""
    gaps, now = [], 0.0
    for time in times.tolist():
        gaps.append(max(time - now, 0.0))
        now += gaps[-1]
    return np.array(gaps)


def _joined(first: Blocks, second: Blocks) -> Blocks:
    def block(count: int) -> Floats:
        head = first(count)
        return head if len(head) == count else np.concatenate([head, second(count - len(head))])

    return block


def _then_never(blocks: Blocks) -> Blocks:
    return _joined(blocks, lambda count: np.full(count, math.inf))


def _at_most(blocks: Blocks, total: int) -> Blocks:
    def block(count: int) -> Floats:
        nonlocal total
        values = blocks(min(count, total))
        total -= len(values)
        return values

    return block
