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
_SPARE_SHARE, _SPARE_DRAWS = 0.5, 100  # for a program that draws ahead, or whose run goes another way


def document(model: Model, draws: Draws) -> Iterator[str]:
    """The text in pieces, so that memory stays flat. It uses `draws` up.

    Before the first piece, a run of the event kernel finds how many of each are needed.
    """
    rehearsal = _Rehearsal(draws)
    recorder = Recorder(Names.of(model), Watchdog(model, rehearsal, rehearsal.replication))
    EventKernel().run(model, rehearsal, recorder)
    clock = draws.clock
    head = {
        "export_format": FORMAT,
        "replication": rehearsal.replication,
        "tick": {"numerator": clock.unit.numerator, "denominator": clock.unit.denominator},
        "until": None if model.until is None else plain(clock.ticks(model.until)),
        "features": sorted(features_of(model)),
        "order": {key: list(getattr(model, key)) for key in ("sources", "stations", "crews")},
        "model": _filled(model),
    }
    yield "{" + "".join(f"{_text(key)}: {_text(value)},\n " for key, value in head.items()) + '"streams": {'
    for index, (stream, more) in enumerate(_streams(model, draws)):
        separator = "," if index else ""
        yield f'{separator}\n  {_text(stream.name)}: {{{more}"values": ['
        yield from _values(stream, int(rehearsal.drawn[stream.name] * (1 + _SPARE_SHARE)) + _SPARE_DRAWS)
    yield "\n }}\n"


class _Rehearsal(Draws):
    """The same streams as `draws` from their beginning, with a count of what is `drawn` from each."""

    def __init__(self, draws: Draws):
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


def _streams(model: Model, draws: Draws) -> Iterator[tuple[Stream, str]]:
    """Every stream, with the members that go before its values."""
    for path, table in model.tables():
        if isinstance(table, Profile):
            continue  # the gaps allow for it
        if path[0] == "sources":
            yield draws.gaps(path[1]), ""
        for key, value in table:
            if isinstance(value, Duration) and key != "interarrival":
                yield draws.durations(*path, key), ""
            elif key == "service_by_server":
                yield from ((draws.durations(*path, key, n), "") for n in range(len(value or ())))
            elif key == "to" and isinstance(value, Mapping):
                yield draws.routes(*path, key), f'"places": {_text(list(value))}, '
            elif key in ("probability", "balk") and value is not None:
                yield draws.uniforms(*path, key), ""
            elif key == "shifts" and value is not None:
                yield draws.shifts(path[1]), ""


def _values(stream: Stream, count: int) -> Iterator[str]:
    """`count` values, or all that there are, and how the stream goes on."""
    then, separator = "more", ""
    while count and then == "more":
        size = min(count, CHUNK)
        values = stream.block(size).tolist()
        if math.inf in values:
            values, then = values[: values.index(math.inf)], "never"
        elif len(values) < size:
            then = "error"
        if values:
            yield separator + ",".join(repr(value).removesuffix(".0") for value in values)
        count, separator = count - size, ","
    yield f'], "then": "{then}"}}'


def _filled(value: Any) -> Any:
    """A table with every key, where one left out is its default or null, and durations in their long form."""
    if isinstance(value, Duration):
        given = ((key, held) for key, held in value if held is not None)
        return {key: _filled(held) for key, held in given if key != "repeat" or value.dist == "sequence"}
    if isinstance(value, Table):
        keys = {key: _filled(held) for key, held in value}
        if isinstance(value, Station) and not value.has_route:
            keys["to"] = EXIT
        if isinstance(value, Model) and value.shortest_by is None:
            keys["shortest_by"] = "jobs"
        return keys
    if isinstance(value, Mapping):
        return {key: _filled(held) for key, held in value.items()}
    return [_filled(held) for held in value] if isinstance(value, tuple) else plain(value)


def _text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)
