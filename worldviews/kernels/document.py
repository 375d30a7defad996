"""Writes the JSON document that gives a simulator in any language a model and its random draws.

`worldviews export` prints the document. An outside simulator that is run as the kernel `cmd:COMMAND` reads it
on its standard input. That simulator cannot call our generators, so the document lists values for each
*stream*, which is the series of draws for one purpose, such as the service times of one station. In outline:

    {"export_format": 1, ..., "model": {...},
     "streams": {"stations.desk.service": {"values": [12, 7.5, ...], "then": "more"}, ...}}

`docs/kernel-protocol.md` describes every key. The entry point is `document`.
"""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from worldviews.errors import KeyPath
from worldviews.kernels.event import EventKernel
from worldviews.model import Duration, Model, Station
from worldviews.model.features import features_of
from worldviews.model.sources_and_stations import EXIT, Profile
from worldviews.model.table import Table, plain_data
from worldviews.stats.watchdog import Watchdog
from worldviews.streams import Draws
from worldviews.streams.clock import Clock, Floats
from worldviews.streams.recipes import Blocks
from worldviews.streams.stream import Stream
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import CHUNK, Names

FORMAT = 1
# A simulator may draw ahead, or its run may go another way than ours. So a stream from which the event kernel
# drew n values gets n * (1 + _SPARE_SHARE) + _SPARE_DRAWS of them.
_SPARE_SHARE = 0.5
_SPARE_DRAWS = 100


def document(model: Model, draws: Draws) -> Iterator[str]:
    """Yield the document's text in pieces, so that it is never all in memory. This uses up `draws`.

    Before the first piece, a run of the event kernel finds how many draws of each stream are needed.
    """
    counted = _CountedDraws(draws)
    # The records are not kept. They go only to the watchdog, which stops a run that would never end.
    recorder = Recorder(Names.of(model), Watchdog(model, counted, counted.replication))
    EventKernel().run(model, counted, recorder)

    head = _head(model, draws.clock, counted.replication)
    members = "".join(f"{_json(key)}: {_json(value)},\n " for key, value in head.items())
    yield "{" + members + '"streams": {'
    separator = ""
    for stream, places in _streams(model, draws):
        yield f"{separator}\n  {_json(stream.name)}: {{"
        if places is not None:
            yield f'"places": {_json(places)}, '
        count = int(counted.drawn[stream.name] * (1 + _SPARE_SHARE)) + _SPARE_DRAWS
        yield from _values(stream, count)
        yield "}"
        separator = ","
    yield "\n }}\n"


def _head(model: Model, clock: Clock, replication: int) -> dict[str, Any]:
    """Return every member of the document except `streams`."""
    return {
        "export_format": FORMAT,
        "replication": replication,
        # `until` and the streams' durations are in ticks. This fraction is one tick in the model's unit.
        "tick": {"numerator": clock.unit.numerator, "denominator": clock.unit.denominator},
        "until": None if model.until is None else plain_data(clock.ticks(model.until)),
        "features": sorted(features_of(model)),
        # Order settles ties, and some JSON readers do not keep the order of an object's keys.
        "order": {key: list(getattr(model, key)) for key in ("sources", "stations", "crews")},
        "model": _with_all_keys(model),
    }


class _CountedDraws(Draws):
    """A copy of `draws` whose streams start from the beginning. `drawn` counts their values, by name."""

    def __init__(self, draws: Draws):
        # Take over all the attributes of `draws`, but start with no stream open.
        vars(self).update(vars(draws), _opened={})
        self.replication = self._streams.replication
        self.drawn: Counter[str] = Counter()

    def _open(self, path: KeyPath, blocks: Callable[[], Blocks]) -> Stream:
        """Open a stream as `Draws` does, but count its values.

        `blocks()` returns the function by which the stream draws a block of values. This wraps that function.
        """

        def counting_blocks() -> Blocks:
            draw_block = blocks()

            def count_and_draw(size: int) -> Floats:
                self.drawn[stream.name] += size
                return draw_block(size)

            return count_and_draw

        stream = super()._open(path, counting_blocks)  # `count_and_draw` refers to this variable
        return stream


def _streams(model: Model, draws: Draws) -> Iterator[tuple[Stream, list[str] | None]]:
    """Yield `(stream, places)` for every stream of the model.

    `places` is None, except for a random route. It then lists the names of the route's destinations, and the
    stream's values are indices into that list.
    """
    # A table is a section of the model file, with a path such as ("sources", "parts") or ("stations", "cut",
    # "breakdown"). Iterating over a table gives its keys and values.
    for path, table in model.tables():
        if isinstance(table, Profile):
            continue  # An arrival profile has no stream of its own. It shapes the gaps of its source.
        if path[0] == "sources":
            yield draws.gaps(path[1]), None
        for key, value in table:
            if value is None:
                continue
            if isinstance(value, Duration) and key != "interarrival":  # `draws.gaps` has covered that key.
                yield draws.durations(*path, key), None
            elif key == "service_by_server":
                for position in range(len(value)):
                    yield draws.durations(*path, key, position), None
            elif key == "to" and isinstance(value, Mapping):
                yield draws.routes(*path, key), list(value)
            elif key in ("probability", "balk"):
                yield draws.uniforms(*path, key), None
            elif key == "shifts":
                yield draws.shifts(path[1]), None


def _values(stream: Stream, count: int) -> Iterator[str]:
    """Yield the members `values` and `then`: up to `count` values of a stream, and how it goes on after them.

    `then` is "more" if the stream has further values, "never" if its next value is infinite, as when a source
    has stopped, and "error" if it is a written sequence that has run out.
    """
    yield '"values": ['
    then = "more"
    separator = ""
    while count > 0 and then == "more":
        size = min(count, CHUNK)
        values = stream.block(size).tolist()
        if math.inf in values:
            values = values[: values.index(math.inf)]
            then = "never"
        elif len(values) < size:
            then = "error"
        if values:
            yield separator + ",".join(repr(value).removesuffix(".0") for value in values)
        count -= size
        separator = ","
    yield f'], "then": "{then}"'


def _with_all_keys(value: Any) -> Any:
    """Convert a part of a model to JSON data. A key that the file left out has its default, or else null."""
    if isinstance(value, Duration):
        return _long_form(value)
    if isinstance(value, Table):
        keys = {key: _with_all_keys(item) for key, item in value}
        # The model holds None for these two keys when they are left out, so their defaults are added here.
        if isinstance(value, Station) and not value.has_route:
            keys["to"] = EXIT
        if isinstance(value, Model) and value.shortest_by is None:
            keys["shortest_by"] = "jobs"
        return keys
    if isinstance(value, Mapping):
        return {key: _with_all_keys(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_with_all_keys(item) for item in value]
    return plain_data(value)


def _long_form(duration: Duration) -> dict[str, Any]:
    """Convert a duration to a table of only the keys that its distribution has, however it was written."""
    keys = {key: _with_all_keys(item) for key, item in duration if item is not None}
    if duration.dist != "sequence":
        keys.pop("repeat", None)  # Every duration has this field, but only a sequence uses it.
    return keys


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
