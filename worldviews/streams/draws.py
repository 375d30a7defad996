"""Every stream of one run of a model, in the ticks of its clock."""

import math
from collections.abc import Callable, Hashable, Mapping

from worldviews.errors import KeyPath, ModelError, key_path
from worldviews.model import Duration, Model
from worldviews.model.spec import Routed
from worldviews.rules import limits
from worldviews.streams.arrivals import gaps_recipe
from worldviews.streams.clock import Clock
from worldviews.streams.recipes import (
    Blocks,
    Recipe,
    choice_recipe,
    duration_recipe,
    listed_recipe,
    then_never,
)
from worldviews.streams.stream import Stream, Streams

ENDLESS_SOURCE = "it creates jobs without time passing; give it gaps above 0, or a smaller limit"
_CHANCE_ZEROS = 20_000  # more zero gaps in a row than chance would give
_LARGEST_BLOCK = 65_536  # gaps are skipped in blocks, which bounds the memory


class Draws:
    """What a kernel draws from. Streams are asked for by their key's path, and each is opened once."""

    def __init__(self, model: Model, replication: int = 0):
        self.clock, self._recipes = model.derived(_shared_by_runs)
        self._model = model
        self._streams = Streams(model.seed, replication, model.generator)
        self._opened: dict[KeyPath, Stream] = {}

    def gaps(self, source: str) -> Stream:
        """The durations of a source's timers, the one set at time 0 included; `inf` once it has stopped.

        `first`, `times`, `profile`, `limit`, `last` and a sequence that runs out are all allowed for.
        """
        return self._open_by_recipe(("sources", source, "interarrival"), _gaps)

    def shifts(self, station: str) -> Stream:
        """The durations of a station's shift timers, the one set at time 0 included; `inf` after the last."""
        return self._open_by_recipe(("stations", station, "shifts", "lengths"), _shifts)

    def durations(self, *path: str | int) -> Stream:
        """The draws of a duration such as `"stations", "cut", "service"`.

        For one server's, the path ends in `"service_by_server", n`, where the first server's n is 0.
        An `uptime` that has run out gives `inf`. Any other sequence raises `ModelError` at the draw that
        finds it empty; its `block` comes back short, and the error is the stream's `run_out`.
        """
        return self._open_by_recipe(path, _duration)

    def routes(self, *path: str) -> Stream:
        """For a table of probabilities such as `"stations", "cut", "to"`: positions in it, from 0."""
        return self._open_by_recipe(path, _route)

    def uniforms(self, *path: str) -> Stream:
        """The uniforms of a key such as `"stations", "cut", "breakdown", "probability"`, or `"balk"`."""
        return self._open(path, lambda: self._streams.generator(key_path(path)))

    def burst(self, source: str) -> int:
        """The most jobs that `source` can create in one instant without being in a zero-time loop."""
        spec = self._model.sources[source]
        # The model itself may put this many arrivals at one instant.
        if spec.profile is not None and self.clock.rounds:  # a whole period may fall within one tick
            tied = int(min(4 * max(spec.profile.expected), limits.BATCH))
        elif spec.interarrival:
            tied = _zeros(spec.interarrival)
        else:
            tied = len(spec.times or ())
        # A margin of 100 more arrivals is allowed. With huge batches it shrinks to as few as 2,
        # so that a loop is stopped before its jobs fill the memory.
        with_margin = spec.batch * (tied + 100)
        ceiling = max(spec.batch * (tied + 2), limits.BATCH)
        at_once = min(with_margin, ceiling) + _CHANCE_ZEROS
        if spec.jobs <= limits.BATCH:  # a source that soon stops is in no loop, even if all come at once
            return max(at_once, int(spec.jobs))
        return at_once

    def discard(self) -> None:
        """Free the values drawn ahead. After a run, a kernel's cycles of objects would keep them alive."""
        for stream in self._opened.values():
            stream.discard()

    def _open_by_recipe(self, path: KeyPath, recipe_of: Callable[[Model, KeyPath, Clock], Recipe]) -> Stream:
        """Open a stream by its recipe, which is worked out once for a model and a clock."""

        def blocks() -> Blocks:
            key = (recipe_of, path, self.clock)
            if key not in self._recipes:
                self._recipes[key] = recipe_of(self._model, path, self.clock)
            recipe = self._recipes[key]
            return recipe(self._streams.generator)

        return self._open(path, blocks)

    def _open(self, path: KeyPath, blocks: Callable[[], Blocks]) -> Stream:
        if path not in self._opened:
            run_out = ModelError(
                "the sequence has run out; add values, or set repeat = true in its long form", path
            )
            self._opened[path] = Stream(key_path(path), blocks(), run_out)
        return self._opened[path]


def has_stopped(model: Model, replication: int, source: str, arrivals: int) -> bool:
    """Whether `source` sets no timer after so many `arrivals`, which a trajectory alone may not show."""
    gaps = Draws(model, replication).gaps(source)
    while arrivals:
        skipped = gaps.block(min(arrivals, _LARGEST_BLOCK))
        arrivals -= len(skipped)
    return bool(gaps.block(1)[0] == math.inf)


def _shared_by_runs(model: Model) -> tuple[Clock, dict[Hashable, Recipe]]:
    """The model's clock, and a cache that its runs fill with recipes."""
    return Clock.of(model), {}


def _gaps(model: Model, path: KeyPath, clock: Clock) -> Recipe:
    name = str(path[1])
    return gaps_recipe(name, model.sources[name], clock)


def _shifts(model: Model, path: KeyPath, clock: Clock) -> Recipe:
    shifts = model.stations[str(path[1])].shifts
    assert shifts is not None
    lengths = clock.written(shifts.periods)
    if len(set(shifts.servers)) == 1:
        # Shifts that change nothing get no timer. They would write no record, so the watchdog could not
        # see a run that did nothing else.
        return _then_never(listed_recipe(lengths[:0]))
    if shifts.repeat:
        return listed_recipe(lengths, repeat=True)
    return _then_never(listed_recipe(lengths[:-1]))  # the last shift holds for ever


def _duration(model: Model, path: KeyPath, clock: Clock) -> Recipe:
    duration = model.derived(_durations)[path]
    recipe = duration_recipe(key_path(path), duration, clock)
    if path[-1] == "uptime" and duration.ends:  # a server whose uptimes have run out fails no more
        return _then_never(recipe)
    return recipe


def _route(model: Model, path: KeyPath, clock: Clock) -> Recipe:
    table = model.derived(_tables)[path[:-1]]
    assert isinstance(table, Routed) and isinstance(table.to, Mapping)
    return choice_recipe(key_path(path), table.to.values())


def _then_never(recipe: Recipe) -> Recipe:
    """A recipe whose stream gives `inf` once the values of this one have run out."""
    return lambda generators: then_never(recipe(generators))


def _tables(model: Model) -> dict[KeyPath, object]:
    return dict(model.tables())


def _durations(model: Model) -> dict[KeyPath, Duration]:
    return dict(model.durations())


def _zeros(duration: Duration) -> int:
    """How many zeros are written in a duration and its parts."""
    return duration.written_times.count(0) + sum(map(_zeros, duration.drawn_parts))
