"""Gives a kernel every stream of durations and random choices that one run of a model needs.

Each key of the model that has something to draw, such as `stations.cut.service`, has a stream of its own,
named by that key's path. Every kernel thus gets the same draws, in whatever order it asks for them.
Durations come in the ticks of `Draws.clock`, to which `clock.written` converts times written in the model.

A stream takes its values from a function of the type `Blocks`, which returns the next n of them. A `Recipe`
makes that function for one replication. Recipes depend only on the model, so all its runs share them.
"""

import math
from collections.abc import Callable, Hashable, Mapping

import numpy as np

from worldviews.errors import KeyPath, ModelError, key_path
from worldviews.model import Duration, Model, Source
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

# This is the error message for a source that makes more jobs in one instant than `Draws.burst` allows.
ENDLESS_SOURCE = "it creates jobs without time passing; give it gaps above 0, or a smaller limit"
_CHANCE_ZEROS = 20_000  # `Draws.burst` allows this many more jobs, since random gaps may happen to be 0
_LARGEST_BLOCK = 65_536  # `has_stopped` skips at most this many gaps at once, to bound its memory


class Draws:
    """What a kernel draws from. Streams are asked for by their key's path, and each is opened once."""

    def __init__(self, model: Model, replication: int = 0):
        # `model.derived(f)` computes `f(model)` once, and keeps the result for all runs of the model.
        self.clock, self._recipes = model.derived(_clock_and_recipe_cache)
        self._model = model
        self._streams = Streams(model.seed, replication, model.generator)
        self._opened: dict[KeyPath, Stream] = {}

    def gaps(self, source: str) -> Stream:
        """The durations of a source's timers, the one set at time 0 included; `inf` once it has stopped.

        They take account of the source's keys `first`, `times`, `profile`, `limit` and `last`, and of a
        sequence that runs out.
        """
        return self._open_by_recipe(("sources", source, "interarrival"), _source_recipe)

    def shifts(self, station: str) -> Stream:
        """The durations of a station's shift timers, the one set at time 0 included; `inf` after the last."""
        return self._open_by_recipe(("stations", station, "shifts", "lengths"), _shifts_recipe)

    def durations(self, *path: str | int) -> Stream:
        """The draws of a duration such as `"stations", "cut", "service"`.

        For one server's own service, the path ends in `"service_by_server", n`, with n counted from 0.

        A duration may be a finite sequence. An `uptime` gives `inf` once that has run out. For any other
        key, the next draw raises `ModelError`. A kernel that reads by `Stream.block` gets a short block
        instead, and should raise the stream's `run_out` when it needs a value that is missing.
        """
        return self._open_by_recipe(path, _duration_recipe_at)

    def routes(self, *path: str) -> Stream:
        """Random indices, from 0, into a table of probabilities such as `"stations", "cut", "to"`."""
        return self._open_by_recipe(path, _route_recipe)

    def uniforms(self, *path: str) -> Stream:
        """Uniforms between 0 and 1 for a key that is a probability, such as `"stations", "cut", "balk"`."""
        return self._open(path, lambda: self._streams.generator(key_path(path)))

    def burst(self, source: str) -> int:
        """The most jobs that `source` may create in one instant before it is taken to be in an endless loop.

        The bound is generous. Each arrival brings `batch` jobs, which may be up to `limits.BATCH`, a million.
        """
        spec = self._model.sources[source]
        tied_arrivals = self._most_tied_arrivals(spec)
        # Allow a margin of 100 more arrivals. If that passes a million jobs, cut the margin, though not below
        # 2 arrivals, so that a loop is stopped before its jobs fill the memory.
        with_margin = spec.batch * (tied_arrivals + 100)
        ceiling = max(spec.batch * (tied_arrivals + 2), limits.BATCH)
        at_once = min(with_margin, ceiling) + _CHANCE_ZEROS
        # `spec.jobs` is the most jobs that the source can ever make. If that is few, all may come at once.
        if spec.jobs <= limits.BATCH:
            return max(at_once, int(spec.jobs))
        return at_once

    def _most_tied_arrivals(self, spec: Source) -> int:
        """How many of a source's arrivals the model itself may put at one instant."""
        if spec.profile is not None and self.clock.rounds:
            # A profile gives the expected arrivals in each period. A clock that rounds times to whole ticks
            # may put a whole period into one tick. The actual count is random, so allow 4 times the mean.
            return int(min(4 * max(spec.profile.expected), limits.BATCH))
        if spec.interarrival:  # each gap of 0 makes an arrival tie with the one before
            return _count_written_zeros(spec.interarrival)
        return len(spec.times or ())  # listed times may all be equal

    def discard(self) -> None:
        """Free the values that the streams have drawn ahead, once the run is over.

        A kernel's objects refer to one another, and would hold the values until a garbage collection.
        """
        for stream in self._opened.values():
            stream.discard()

    def _open_by_recipe(self, path: KeyPath, recipe_of: Callable[[Model, KeyPath, Clock], Recipe]) -> Stream:
        """Return the stream for `path`. `recipe_of` makes its recipe, unless an earlier run has done so."""

        def blocks() -> Blocks:
            key = (recipe_of, path, self.clock)  # the harness may give a run another `clock`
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
    """Whether `source` has no arrival to come after its first `arrivals`.

    A run's records may not show that, so the source's gaps are drawn again from the beginning.
    """
    gaps = Draws(model, replication).gaps(source)
    while arrivals:
        skipped = gaps.block(min(arrivals, _LARGEST_BLOCK))
        arrivals -= len(skipped)
    return bool(gaps.block(1)[0] == math.inf)


def _clock_and_recipe_cache(model: Model) -> tuple[Clock, dict[Hashable, Recipe]]:
    """The model's clock, and a cache that its runs fill with recipes."""
    return Clock.of(model), {}


def _source_recipe(model: Model, path: KeyPath, clock: Clock) -> Recipe:
    name = str(path[1])  # a path begins ("sources", name) or ("stations", name)
    return gaps_recipe(name, model.sources[name], clock)


def _shifts_recipe(model: Model, path: KeyPath, clock: Clock) -> Recipe:
    shifts = model.stations[str(path[1])].shifts
    assert shifts is not None
    lengths = clock.written(shifts.periods)
    if len(set(shifts.servers)) == 1:
        # If every shift has the same servers, the station gets no timer. A change of shift would write no
        # record, so the check for endless runs, which looks only at records, would miss endless changes.
        return _recipe_then_never(listed_recipe(np.empty(0)))
    if shifts.repeat:
        return listed_recipe(lengths, repeat=True)
    return _recipe_then_never(listed_recipe(lengths[:-1]))  # the last shift holds for ever


def _duration_recipe_at(model: Model, path: KeyPath, clock: Clock) -> Recipe:
    duration = model.derived(_durations_by_path)[path]
    recipe = duration_recipe(key_path(path), duration, clock)
    if path[-1] == "uptime" and duration.ends:  # a server whose uptimes have run out fails no more
        return _recipe_then_never(recipe)
    return recipe


def _route_recipe(model: Model, path: KeyPath, clock: Clock) -> Recipe:
    owner = model.derived(_tables_by_path)[path[:-1]]  # the part of the model that has this key `to`
    assert isinstance(owner, Routed) and isinstance(owner.to, Mapping)
    return choice_recipe(key_path(path), owner.to.values())


def _recipe_then_never(recipe: Recipe) -> Recipe:
    """A recipe that gives the values of `recipe`, and `inf` once those have run out."""
    return lambda generators: then_never(recipe(generators))


def _tables_by_path(model: Model) -> dict[KeyPath, object]:
    return dict(model.tables())


def _durations_by_path(model: Model) -> dict[KeyPath, Duration]:
    return dict(model.durations())


def _count_written_zeros(duration: Duration) -> int:
    """How many zeros are written in a duration and its parts."""
    return duration.written_times.count(0) + sum(map(_count_written_zeros, duration.drawn_parts))
