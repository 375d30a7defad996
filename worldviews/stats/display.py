"""Statistics and records as tables."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

from worldviews.stats.returned import ENDED_IN_WARMUP, describe_span, is_from_program, returned_tables
from worldviews.stats.summary import RunStatistics, StationFigures, is_served_within, service_level_keys
from worldviews.support.tables import Block, Grid, format_exact, format_value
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

_NamedFigures = list[tuple[str, Mapping[str, Any]]]  # the label and the figures of each row of a table


def statistics_tables(stats: Mapping[str, Any]) -> list[Block]:
    """The tables of a run of a model or a program. Those that would hold nothing but zeros are left out."""
    if is_from_program(stats):
        return returned_tables(stats)
    run = cast(RunStatistics, stats)
    return [
        *_headlines(run),
        *_count_tables(run),
        *_wait_and_time_tables(run),
        _server_table(run["stations"]),
        *_resource_tables(run),
    ]


def _headlines(stats: RunStatistics) -> list[str]:
    lines = [describe_span(stats, _ENDINGS)]
    if stats["warmup"] > 0 and stats["end"] <= stats["warmup"]:
        lines.append(ENDED_IN_WARMUP)
    if deadlock := stats["deadlock"]:
        lines.append(
            f"Deadlock since time {format_exact(deadlock['time'])}: {', '.join(deadlock['stations'])}."
        )
    if stall := stats.get("stalled"):
        lines.append(describe_stall(stall))
    if stats.get("include_reneged"):
        lines.append(RENEGED_INCLUDED)
    return lines


def _source_rows(stats: RunStatistics) -> _NamedFigures:
    """A lone source gets no row, since its figures are those of all jobs."""
    return list(stats["sources"].items()) if len(stats["sources"]) > 1 else []


def _count_tables(stats: RunStatistics) -> list[Block]:
    sources = [*_source_rows(stats), ("all jobs", stats["system"])]
    stations: _NamedFigures = list(stats["stations"].items())
    losses = ["lost", "balked", "reneged", "scrapped"]
    mishaps = [*losses, "jockeyed", "interrupted", "failures"]
    return [
        _table("Jobs", "source", sources, ["created", "exited", "in_system", "mean_jobs"], losses),
        _table("Flow", "station", stations, ["arrived", "finished", "present", "throughput"], mishaps),
        _table("Queues", "station", stations, ["mean_queue", "max_queue", "mean_jobs"], ["occupancy"]),
    ]


def _wait_and_time_tables(stats: RunStatistics) -> list[Block]:
    all_jobs = ("all jobs", stats["system"])
    waits: _NamedFigures = []
    times = [*_source_rows(stats), all_jobs]
    for name, station in stats["stations"].items():
        waits.append((name, station))
        waits += [(f"  {source}", figures) for source, figures in station.get("by_source", {}).items()]
        # A station's own times are listed only for the service levels that were asked of them.
        if service_level_keys(station, "time"):
            times.append((f"at {name}", station))
    waits += _source_rows(stats)
    if len(stats["stations"]) > 1:
        waits.append(all_jobs)
    system_paths = [f"system.{key}" for key in stats["system"]]
    return [
        _spread_table("Waits", "station", waits, "wait"),
        *service_level_notes(system_paths, stats.get("include_reneged", False)),
        _spread_table("Time in system", "source", times, "time"),
    ]


def _resource_tables(stats: RunStatistics) -> list[Block]:
    tables: list[Block] = []
    if crews := stats["crews"]:
        keys = ["mean_busy", "utilization", "serving", "repairing"]
        tables.append(_table("Crews", "crew", list(crews.items()), keys))
    if pools := stats.get("pools"):
        tables.append(_table("Pools", "pool", list(pools.items()), ["mean_busy", "max_busy", "utilization"]))
    if stocks := stats.get("stocks"):
        keys = ["mean_level", "min_level", "max_level", "level"]
        tables.append(_table("Stocks", "stock", list(stocks.items()), keys))
    return tables


def _table(
    title: str, label: str, rows: _NamedFigures, keys: list[str], optional: Sequence[str] = ()
) -> Grid:
    """A column for each of the `keys`, and for each `optional` key that is above 0 in some row."""
    shown = list(keys)
    for key in optional:
        if any(figures.get(key) for _, figures in rows):
            shown.append(key)
    header = [label, *(key.replace("_", " ") for key in shown)]
    return Grid(title, header, [[name, *(figures[key] for key in shown)] for name, figures in rows])


def service_level_notes(paths: Iterable[str], include_reneged: bool) -> list[str]:
    """What the two kinds of service level count, if the `paths` of some statistics have both."""
    system_keys = [path.removeprefix("system.") for path in paths if path.startswith("system.")]
    if not any(is_served_within(key) for key in system_keys):
        return []
    waited = "started or reneged" if include_reneged else "started"
    return [
        f"wait_within is a share of the jobs that {waited}. "
        "served_within is a share of all that started, reneged, balked or were lost."
    ]


def describe_stall(stall: Mapping[str, Any]) -> str:
    lacks = "; ".join(f"{name} lacks {' and '.join(what)}" for name, what in stall["stations"].items())
    return f"Stalled at time {format_exact(stall['time'])}: {lacks}."


def _spread_table(title: str, label: str, rows: _NamedFigures, name: str) -> Grid:
    """The mean, spread, service levels and histogram of `name`, which is `wait` or `time`."""
    keys = [f"mean_{name}", f"sd_{name}", f"min_{name}", f"max_{name}"]
    for _, figures in rows:
        keys += [key for key in service_level_keys(figures, name) if key not in keys]
    cells = []
    for place, figures in rows:
        bars = _bars(figures[f"{name}_histogram"]["counts"])
        cells.append([place, *(figures.get(key) for key in keys), bars])
    # The title already has the name, so `mean_wait` is headed "mean", and `wait_within_20` "within 20".
    header = [key.replace(name, "").replace("_", " ").strip() for key in keys]
    return Grid(title, [label, *header, "histogram, 0 to max"], cells, notes=1)


def _bars(counts: list[int]) -> str:
    """A histogram with a character for every two bins. Heights round up, so that only 0 is blank."""
    pairs = [sum(counts[index : index + 2]) for index in range(0, len(counts), 2)]
    tallest_bar = len(_BARS) - 1
    return "".join(_BARS[math.ceil(count * tallest_bar / max(pairs))] for count in pairs)


def _server_table(stations: Mapping[str, StationFigures]) -> Grid:
    lists_servers = sum(len(station["servers"]) for station in stations.values()) <= _MOST_SERVERS_LISTED
    title = "Servers' share of time"
    keys = ["blocked", "down", "idle"]
    if any("on_duty" in station for station in stations.values()):
        title += " on duty"
        keys += ["on_duty", "overtime"]
    rows = []
    for name, station in stations.items():
        rows.append([name, station["utilization"], *(station.get(key) for key in keys)])
        if lists_servers and len(station["servers"]) > 1:
            for number, server in enumerate(station["servers"], 1):
                rows.append([f"  {name} {number}", *server.values()])
    return Grid(title, ["server", "serving", *(key.replace("_", " ") for key in keys)], rows)


def record_cells(record: Record) -> list[str]:
    """The fields of a record as text."""
    return [format_exact(record.time), *("" if field is None else str(field) for field in record[1:])]


def describe(record: Record) -> str:
    """A record in a few words, without its time: `start cut 2 (parts 7)`."""
    server = "" if record.server is None else f" {record.server}"
    job = "" if record.job is None else f" ({record.source or 'job'} {record.job})"
    names_nothing = record.station == NO_STATION and record.server is None and record.job is None
    station = "" if names_nothing else f" {record.station}"
    return f"{record.event}{station}{server}{job} {describe_values(record, format_value)}".rstrip()


def describe_values(record: Record, spell: Callable[[Any], str] = repr) -> str:
    """The values that a record carries: `kind='rush', size=40`. By default they have all their digits."""
    return ", ".join(f"{name}={spell(value)}" for name, value in sorted(record.values.items()))
