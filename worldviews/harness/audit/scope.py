"""Which models and which logs the auditor can follow."""

from collections.abc import Collection

from worldviews.model import Model
from worldviews.model.facts import breakdown_of, impatient, interruptions, when_full
from worldviews.rules.records import EVENTS


def unlogged(model: Model, events: Collection[str] | None) -> list[str]:
    """The kinds of record that `model` can write and the auditor needs, but that are not among `events`."""
    if events is None:
        return []
    needed = {"arrive", "start", "finish", *["jockey"] * bool(model.jockeying)}
    fed = {place for source in model.sources.values() for place in source.destinations}
    tables = [table for x in model.stations.values() for table in (x, *x.by_source.values())]
    reached = {place for table in tables for place in table.destinations}
    for name, station in model.stations.items():
        fates, full = set(interruptions(station).values()), when_full(station)
        fates |= {station.shifts.job} - {"finish"} if station.shifts else set()
        possible = {
            "block": full == "block" and name in reached,
            "lose": full == "lose" or (full and name in fed),
            "renege": impatient(station),
            "interrupt": fates - {"scrap"},
            "scrap": "scrap" in fates,
            "fail repair_start repair_end": breakdown_of(station),
            "on off": station.shifts,
            "balk": any(any(station.balk_of(source) or ()) for source in model.sources),
        }
        needed.update(kind for kinds, so in possible.items() if so for kind in kinds.split())
    return [kind for kind in EVENTS if kind in needed and kind not in events]
