"""Lays a run's statistics out as tables, and puts single records into words.

`statistics_tables` makes what `worldviews run` prints. It returns a list of *blocks*, each a sentence or a
`Grid` (a title, a header and rows), which are later written as text or HTML. `describe` and the functions
next to it, at the end of the file, show records in reports and error messages.

A *service level* is a figure that the model asks for, such as `wait_within_20` or `p90_time`.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

from worldviews.stats.returned import ENDED_IN_WARMUP, describe_span, is_from_program, program_tables
from worldviews.stats.summary import RunStatistics, StationFigures, is_served_within, service_level_keys
from worldviews.support.tables import Block, Grid, format_exact, format_value
from worldviews.trace.records import NO_STATION, Record

# These complete "The run ended ..." for each value of `ended_by`.
_ENDINGS = {
    "until": "at its time limit",
    "departures": "with its last departure",
    "empty": "with no job left",
    "deadlock": "in deadlock",
    "stalled": "in a stall",
}
_BARS = " ▁▂▃▄▅▆▇█"  # the bars of a histogram, by height
_MOST_SERVERS_LISTED = 24  # a model with more servers than this gets no rows for single servers
RENEGED_INCLUDED = "Waits include those of the jobs that reneged."

_NamedFigures = list[tuple[str, Mapping[str, Any]]]  # the label and the figures of each row of a table


def statistics_tables(stats: Mapping[str, Any]) -> list[Block]:
    """The tables of a run of a model or a program. Those for features that it does not use are left out."""
    if is_from_program(stats):  # a hand-written program returns statistics of its own choosing
        return program_tables(stats)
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
    """A row for each source, or none if there is only one, which would repeat the row for all jobs."""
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
    """The tables of waits and of times. An indented row under a station is for one source's jobs there."""
    all_jobs = ("all jobs", stats["system"])
    waits: _NamedFigures = []
    times = [*_source_rows(stats), all_jobs]
    for name, station in stats["stations"].items():
        waits.append((name, station))
        waits += [(f"  {source}", figures) for source, figures in station.get("by_source", {}).items()]
        # The time spent at a station gets a row only if there are service levels to show for it.
        if service_level_keys(station, "time"):
            times.append((f"at {name}", station))
    waits += _source_rows(stats)
    if len(stats["stations"]) > 1:  # with one station, its row already covers all jobs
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
    """A table with a column for each of the `keys`, and for each `optional` key that is above 0 in some row.

    `label` is the heading of the first column, which has the names of the rows.
    """
    shown = list(keys)
    for key in optional:
        if any(figures.get(key) for _, figures in rows):
            shown.append(key)
    header = [label, *(key.replace("_", " ") for key in shown)]
    return Grid(title, header, [[name, *(figures[key] for key in shown)] for name, figures in rows])


def service_level_notes(paths: Iterable[str], include_reneged: bool) -> list[str]:
    """Return a note on how `served_within` differs from `wait_within`, or an empty list if it is not needed.

    It is needed if `paths`, the names of the statistics being shown, include a `system.served_within_...`.
    """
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
    return Grid(title, [label, *header, "histogram, 0 to max"], cells, notes=1)  # 1 column of text at the end


def _bars(counts: list[int]) -> str:
    """A histogram with a character for every two bins. Heights round up, so only a count of 0 is blank."""
    pairs = [sum(counts[index : index + 2]) for index in range(0, len(counts), 2)]
    tallest_bar = len(_BARS) - 1
    return "".join(_BARS[math.ceil(count * tallest_bar / max(pairs))] for count in pairs)


def _server_table(stations: Mapping[str, StationFigures]) -> Grid:
    """A row for each station, and under a station with several servers an indented row for each."""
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
                rows.append([f"  {name} {number}", server["serving"], *(server.get(key) for key in keys)])
    return Grid(title, ["server", "serving", *(key.replace("_", " ") for key in keys)], rows)


def record_cells(record: Record) -> list[str]:
    """The fields of a record as text."""
    return [format_exact(record.time), *("" if field is None else str(field) for field in record[1:])]


def describe(record: Record) -> str:
    """A record in a few words, without its time: `start cut 2 (parts 7)`."""
    server = "" if record.server is None else f" {record.server}"
    job = "" if record.job is None else f" ({record.source or 'job'} {record.job})"
    # A program's record that names no station is given the placeholder NO_STATION, which is left out here
    # unless a server or a job follows it.
    names_nothing = record.station == NO_STATION and not server and not job
    station = "" if names_nothing else f" {record.station}"
    return f"{record.event}{station}{server}{job} {describe_values(record, format_value)}".rstrip()


def describe_values(record: Record, format_one: Callable[[Any], str] = repr) -> str:
    """The values that a program attached to a record: `kind='rush', size=40`. By default, in full."""
    return ", ".join(f"{name}={format_one(value)}" for name, value in sorted(record.values.items()))
