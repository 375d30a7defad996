"""Little's law as a check on the statistics of one run.

The area under the number of jobs and the sum of the jobs' times measure the same thing, and are added up
separately. They differ only by time spent before the warm-up ended, and by the time of jobs never observed.
"""

from collections.abc import Mapping
from typing import Any

from worldviews.errors import key_path
from worldviews.support.tables import Block, Grid

_ROUNDING = 1e-9
_NOTES = {
    "unclear": "unclear: jobs that were never observed would have had to stay longer than any that was.",
    "fails": "fails: no job left out can explain the difference. The trajectory or its statistics are wrong.",
}


def littles_law(stats: Mapping[str, Any]) -> dict[str, Any]:
    """Compare the mean number of jobs with rate × mean time, wherever a job's time was observed.

    `checks` holds, for `system` and each `stations.X`, the measured `mean_jobs`, the `rate` and `mean_time`,
    the range from `low` to `high` that the law allows, and a `verdict`: holds, unclear or fails.
    Stations among which jobs have jockeyed share the one check `jockeying`.
    `holds` is false if any check fails, which no sound run can cause.
    """
    checks = {}
    system, stations = stats["system"], stats["stations"]
    if stats["end"] > stats["warmup"]:
        if system["exited"]:
            # A job that is lost or balks straight from its source has spent no time; any other has finished.
            moves = sum(station["finished"] for station in stations.values()) - system["exited"]
            unobserved = system["in_system"] + system["reneged"] + system["scrapped"]
            refused = system["lost"] + system.get("balked", 0)
            early = unobserved + refused + system["exited"] - system["created"]
            unobserved += min(refused, moves)
            checks["system"] = _check(stats, system, system["mean_jobs"], system["exited"], early, unobserved)
        for place, station in _places(stations).items():
            if finished := station["finished"]:
                unobserved = station["present"] + station["reneged"] + station["scrapped"]
                early = unobserved + finished - station["arrived"] + station.get("jockeyed", 0)
                # A station's time ends at the finish, so blocked jobs are left out of the number too.
                jobs = station["mean_queue"] + station["mean_busy"]
                checks[place] = _check(stats, station, jobs, finished, early, unobserved)
    return {"holds": all(check["verdict"] != "fails" for check in checks.values()), "checks": checks}


def _places(stations: Mapping[str, Any]) -> dict[str, Any]:
    """A job that jockeys takes its time along, so the stations that count such moves are checked as one."""
    group = [station for station in stations.values() if "jockeyed" in station]
    moved = any(station["jockeyed"] for station in group)
    places = {key_path(["stations", n]): s for n, s in stations.items() if not (moved and "jockeyed" in s)}
    if moved and (timed := [station for station in group if station["finished"]]):
        keys = (
            "arrived",
            "finished",
            "present",
            "reneged",
            "scrapped",
            "jockeyed",
            "mean_queue",
            "mean_busy",
        )
        places["jockeying"] = together = {key: sum(station[key] for station in group) for key in keys}
        together["mean_time"] = sum(s["finished"] * s["mean_time"] for s in timed) / together["finished"]
        together["max_time"] = max(station["max_time"] for station in timed)
    return places


def _check(
    stats: Mapping[str, Any],
    table: Mapping[str, Any],
    jobs: float,
    observed: int,
    early: int,
    unobserved: int,
) -> dict[str, Any]:
    """At most `early` jobs were there when the warm-up ended, and at most `unobserved` have no time."""
    length, longest = stats["end"] - stats["warmup"], table["max_time"]
    product = observed / length * table["mean_time"]
    rounding = _ROUNDING * max(product, jobs)
    low = max(product - min(max(early, 0), observed) * min(longest, stats["warmup"]) / length, 0.0)
    high = product + unobserved * min(longest / length, 1.0)
    possible = low - rounding <= jobs <= product + unobserved + rounding
    if not possible:
        verdict = "fails"
    elif jobs <= high + rounding:
        verdict = "holds"
    else:
        verdict = "unclear"
    return {
        "mean_jobs": jobs,
        "rate": observed / length,
        "mean_time": table["mean_time"],
        "low": low,
        "high": high,
        "verdict": verdict,
    }


def littles_law_tables(stats: Mapping[str, Any]) -> list[Block]:
    """`littles_law` for people to read. Empty if no job's time was observed."""
    checks = littles_law(stats)["checks"]
    rows = [
        [place, c["mean_jobs"], c["rate"] * c["mean_time"], c["low"], c["high"], c["verdict"]]
        for place, c in checks.items()
    ]
    header = ["place", "mean jobs", "rate × time", "allowed from", "to", "verdict"]
    notes = [note for verdict, note in _NOTES.items() if any(row[-1] == verdict for row in rows)]
    return [Grid("Little's law", header, rows, notes=1), *notes] if rows else []
