"""The JSON document that gives a program in any language a model and its draws."""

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
from worldviews.model.table import Table, plain
from worldviews.stats.watchdog import Watchdog
from worldviews.streams import Draws
from worldviews.streams.clock import Floats
from worldviews.streams.recipes import Blocks
from worldviews.streams.stream import Stream
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import CHUNK, Names

FORMAT = 1
# A program may draw ahead, or its run may go another way. So each stream is given more draws than the
# event kernel's run needed: this share more, and this number on top.
_SPARE_SHARE = 0.5
_SPARE_DRAWS = 100


def document(model: Model, draws: Draws) -> Iterator[str]:
    """The document's text, in pieces so that memory stays flat. Writing it consumes `draws`.

    Before the first piece, a run of the event kernel finds how many draws of each stream are needed.
    """
    counted = _CountedDraws(draws)
    recorder = Recorder(Names.of(model), Watchdog(model, counted, counted.replication))
    EventKernel().run(model, counted, recorder)
    clock = draws.clock
    head = {
        "export_format": FORMAT,
        "replication": counted.replication,
        "tick": {"numerator": clock.unit.numerator, "denominator": clock.unit.denominator},
        "until": None if model.until is None else plain(clock.ticks(model.until)),
        "features": sorted(features_of(model)),
        "order": {key: list(getattr(model, key)) for key in ("sources", "stations", "crews")},
        "model": _filled(model),
    }
    members = "".join(f"{_text(key)}: {_text(value)},\n " for key, value in head.items())
    yield "{" + members + '"streams": {'
    separator = ""
    for stream, places in _streams(model, draws):
        yield f"{separator}\n  {_text(stream.name)}: {{"
        if places is not None:
            yield f'"places": {_text(places)}, '
        count = int(counted.drawn[stream.name] * (1 + _SPARE_SHARE)) + _SPARE_DRAWS
        yield from _values(stream, count)
        yield "}"
        separator = ","
    yield "\n }}\n"


class _CountedDraws(Draws):
    """The same streams as `draws` from their beginning, with a count of what is `drawn` from each."""

    def __init__(self, draws: Draws):
        # It shares all that `draws` has, except for the streams that are already open.
        vars(self).update(vars(draws), _opened={})
        self.replication = self._streams.replication
        self.drawn: Counter[str] = Counter()

    def _open(self, path: KeyPath, blocks: Callable[[], Blocks]) -> Stream:
        def counted() -> Blocks:
            block = blocks()

            def count(size: int) -> Floats:
                self.drawn[stream.name] += size
                return block(size)

            return count

        stream = super()._open(path, counted)
        return stream


def _streams(model: Model, draws: Draws) -> Iterator[tuple[Stream, list[str] | None]]:
    """Every stream of the model. That of a route comes with the places that its values stand for."""
    for path, table in model.tables():
        if isinstance(table, Profile):
            continue  # The gaps of its source already follow it.
        if path[0] == "sources":
            yield draws.gaps(path[1]), None
        for key, value in table:
            if value is None:
                continue
            if isinstance(value, Duration) and key != "interarrival":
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
    """The members `values` and `then`: up to `count` values of a stream, and how it goes on after them.

    `then` is "more" if the stream has further values, "never" if its next is infinite, and "error" if it
    has run out.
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


def _filled(value: Any) -> Any:
    """A part of a model as plain data. A table has every key; one left out is its default or null."""
    if isinstance(value, Duration):
        return _long_form(value)
    if isinstance(value, Table):
        keys = {key: _filled(held) for key, held in value}
        if isinstance(value, Station) and not value.has_route:
            keys["to"] = EXIT
        if isinstance(value, Model) and value.shortest_by is None:
            keys["shortest_by"] = "jobs"
        return keys
    if isinstance(value, Mapping):
        return {key: _filled(held) for key, held in value.items()}
    if isinstance(value, tuple):
        return [_filled(held) for held in value]
    return plain(value)


def _long_form(duration: Duration) -> dict[str, Any]:
    """A duration as a table of just the keys that its distribution has."""
    keys = {key: _filled(held) for key, held in duration if held is not None}
    if duration.dist != "sequence":
        keys.pop("repeat", None)
    return keys


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
