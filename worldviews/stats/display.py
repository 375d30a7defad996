"""Statistics and records as tables."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from worldviews.stats.returned import is_returned, returned_tables
from worldviews.stats.service_levels import asked_of, is_served_within
from worldviews.support.tables import Block, Grid, exact, figure
from worldviews.trace.records import NO_STATION, Record

_ENDINGS = {
    "until": "at its time limit",
    "departures": "with its last departure",
    "empty": "with no job left",
    "deadlock": "in deadlock",
    "stalled": "in a stall",
}
_BARS = " ▁▂▃▄▅▆▇█"
_MOST_SERVERS_LISTED = 24
RENEGED_INCLUDED = "Waits include those of the jobs that reneged."


def statistics_tables(stats: Mapping[str, Any]) -> list[Block]:
    """The tables of a run. Those that would hold nothing but zeros are left out."""
    if is_returned(stats):
        return returned_tables(stats)
    stations, system = stats["stations"], stats["system"]
    origins = [*(stats["sources"].items() if len(stats["sources"]) > 1 else ()), ("all jobs", system)]
    blocks: list[Block] = [
        f"Statistics from time {figure(stats['warmup'])} to {figure(stats['end'])}. "
        f"The run ended {_ENDINGS[stats['ended_by']]}, after {stats['records']:,} records."
    ]
    if stats["end"] <= stats["warmup"] > 0:
        blocks.append("It ended before its warm-up was over, so no time was observed.")
    if stats["deadlock"]:
        blocked = ", ".join(stats["deadlock"]["stations"])
        blocks.append(f"Deadlock since time {exact(stats['deadlock']['time'])}: {blocked}.")
    if stall := stats.get("stalled"):
        blocks.append(describe_stall(stall))
    if stats.get("include_reneged"):
        blocks.append(RENEGED_INCLUDED)

    def table(title: str, label: str, rows: Any, *keys: str, optional: Sequence[str] = ()) -> None:
        shown = [*keys, *(key for key in optional if any(row.get(key) for _, row in rows))]
        header = [label, *(key.replace("_", " ") for key in shown)]
        blocks.append(Grid(title, header, [[name, *(row[key] for key in shown)] for name, row in rows]))

    leaving = ("lost", "balked", "reneged", "scrapped")
    table("Jobs", "source", origins, "created", "exited", "in_system", "mean_jobs", optional=leaving)
    places = stations.items()
    mishaps = (*leaving, "jockeyed", "interrupted", "failures")
    table("Flow", "station", places, "arrived", "finished", "present", "throughput", optional=mishaps)
    table("Queues", "station", places, "mean_queue", "max_queue", "mean_jobs", optional=("occupancy",))
    waiting = []
    for name, station in places:
        waiting += [(name, station), *((f"  {s}", own) for s, own in station.get("by_source", {}).items())]
    waiting += origins if len(stations) > 1 else origins[:-1]
    # A station's own times are listed only for the service levels that were asked of them.
    staying = [*origins, *((f"at {name}", row) for name, row in places if asked_of(row, "time"))]
    blocks += [
        _spread("Waits", "station", waiting, "wait"),
        *service_level_notes((f"system.{key}" for key in system), stats.get("include_reneged", False)),
        _spread("Time in system", "source", staying, "time"),
        _shares(stations),
    ]
    if stats["crews"]:
        table("Crews", "crew", stats["crews"].items(), "mean_busy", "utilization", "serving", "repairing")
    if stats.get("pools"):
        table("Pools", "pool", stats["pools"].items(), "mean_busy", "max_busy", "utilization")
    if stats.get("stocks"):
        table("Stocks", "stock", stats["stocks"].items(), "mean_level", "min_level", "max_level", "level")
    return blocks


def service_level_notes(paths: Iterable[str], include_reneged: bool) -> list[str]:
    """What the two kinds of service level count, if the `paths` of some statistics have both."""
    if not any(
        path.startswith("system.") and is_served_within(path.removeprefix("system.")) for path in paths
    ):
        return []
    waited = "started or reneged" if include_reneged else "started"
    return [
        f"wait_within is a share of the jobs that {waited}. "
        "served_within is a share of all that started, reneged, balked or were lost."
    ]


def describe_stall(stall: Mapping[str, Any]) -> str:
    lacks = "; ".join(f"{name} lacks {' and '.join(what)}" for name, what in stall["stations"].items())
    return f"Stalled at time {exact(stall['time'])}: {lacks}."


def _spread(title: str, label: str, rows: Any, name: str) -> Grid:
    asked = dict.fromkeys(key for _, row in rows for key in asked_of(row, name))
    keys = [*(f"{key}_{name}" for key in ("mean", "sd", "min", "max")), *asked]
    cells = [[place, *map(row.get, keys), _bars(row[f"{name}_histogram"]["counts"])] for place, row in rows]
    header = [key.replace(name, "").replace("_", " ").strip() for key in keys]
    return Grid(title, [label, *header, "histogram, 0 to max"], cells, notes=1)


def _bars(counts: list[int]) -> str:
    pairs = [sum(counts[index : index + 2]) for index in range(0, len(counts), 2)]
    return "".join(_BARS[-(-count * 8 // max(pairs))] for count in pairs)


def _shares(stations: Mapping[str, Any]) -> Grid:
    each = sum(len(station["servers"]) for station in stations.values()) <= _MOST_SERVERS_LISTED
    shifts = any("on_duty" in station for station in stations.values())
    keys = ("blocked", "down", "idle", *(("on_duty", "overtime") if shifts else ()))
    rows = []
    for name, station in stations.items():
        rows.append([name, *(station[key] for key in ("utilization", *keys))])
        if each and len(station["servers"]) > 1:
            rows += [[f"  {name} {n}", *shares.values()] for n, shares in enumerate(station["servers"], 1)]
    header = ["server", "serving", *(key.replace("_", " ") for key in keys)]
    return Grid("Servers' share of time" + " on duty" * shifts, header, rows)


def record_cells(record: Record) -> list[str]:
    """The fields of a record as text."""
    return [exact(record.time), *("" if field is None else str(field) for field in record[1:])]


def describe(record: Record) -> str:
    """A record in a few words, without its time: `start cut 2 (parts 7)`."""
    server = "" if record.server is None else f" {record.server}"
    job = "" if record.job is None else f" ({record.source or 'job'} {record.job})"
    station = "" if record.station == NO_STATION and not server + job else f" {record.station}"
    return f"{record.event}{station}{server}{job} {describe_values(record, figure)}".rstrip()


def describe_values(record: Record, spell: Callable[[Any], str] = repr) -> str:
    """The values that a record carries: `kind='rush', size=40`. By default they have all their digits."""
    return ", ".join(f"{name}={spell(value)}" for name, value in sorted(record.values.items()))
