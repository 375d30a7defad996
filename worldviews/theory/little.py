"""Little's law, L = λ W, as a check on the statistics of one run.

The area under the number of jobs and the sum of the jobs' times measure the same thing, and are added up
separately. They differ only by time spent before the warm-up ended, and by the time of jobs never observed.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from worldviews.errors import key_path
from worldviews.support.tables import Block, Grid

_ROUNDING = 1e-9
_NOTES = {
    "unclear": "unclear: jobs that were never observed would have had to stay longer than any that was.",
    "fails": "fails: no job left out can explain the difference. The trajectory or its statistics are wrong.",
}
_ADDITIVE = ("arrived", "finished", "present", "reneged", "scrapped", "jockeyed", "mean_queue", "mean_busy")


class _Observations(NamedTuple):
    """What the check needs to know of the system or of a station."""

    mean_jobs: float
    mean_time: float
    max_time: float
    observed: int  # the jobs whose time is in `mean_time`
    early: int  # at most so many were there when the warm-up ended
    unobserved: int  # at most so many have spent time there that is not in `mean_time`


def littles_law(stats: Mapping[str, Any]) -> dict[str, Any]:
    """Compare the mean number of jobs with rate × mean time, wherever a job's time was observed.

    `checks` holds, for `system` and each `stations.X`, the measured `mean_jobs`, the `rate` and `mean_time`,
    the range from `low` to `high` that the law allows, and a `verdict`: holds, unclear or fails.
    Stations among which jobs have jockeyed share the one check `jockeying`.
    `holds` is false if any check fails, which no sound run can cause.
    """
    checks = {}
    warmup = stats["warmup"]
    length = stats["end"] - warmup
    if length > 0:
        if stats["system"]["exited"]:
            checks["system"] = _check(_observe_system(stats), warmup, length)
        for place, station in _places(stats["stations"]).items():
            if station["finished"]:
                checks[place] = _check(_observe_station(station), warmup, length)
    return {"holds": all(check["verdict"] != "fails" for check in checks.values()), "checks": checks}


def _observe_system(stats: Mapping[str, Any]) -> _Observations:
    system = stats["system"]
    exited = system["exited"]
    joined_without_exit = system["in_system"] + system["reneged"] + system["scrapped"]
    refused = system["lost"] + system.get("balked", 0)
    # A job that is refused straight from its source has spent no time. Any other has finished somewhere.
    finishes_without_exit = sum(station["finished"] for station in stats["stations"].values()) - exited
    # The counts start when the warm-up ends. Jobs that they account for beyond those created were there then.
    accounted_for = joined_without_exit + refused + exited
    return _Observations(
        mean_jobs=system["mean_jobs"],
        mean_time=system["mean_time"],
        max_time=system["max_time"],
        observed=exited,
        early=accounted_for - system["created"],
        unobserved=joined_without_exit + min(refused, finishes_without_exit),
    )


def _observe_station(station: Mapping[str, Any]) -> _Observations:
    unfinished = station["present"] + station["reneged"] + station["scrapped"]
    accounted_for = unfinished + station["finished"] + station.get("jockeyed", 0)
    return _Observations(
        # A station's time ends at the finish, so blocked jobs are left out of the number too.
        mean_jobs=station["mean_queue"] + station["mean_busy"],
        mean_time=station["mean_time"],
        max_time=station["max_time"],
        observed=station["finished"],
        early=accounted_for - station["arrived"],
        unobserved=unfinished,
    )


def _places(stations: Mapping[str, Any]) -> dict[str, Any]:
    """The statistics of each place to check, by its path.

    A job that jockeys takes its time along, so if any has, the stations that count such moves are one place.
    """
    any_jockeyed = any(station.get("jockeyed") for station in stations.values())
    places = {}
    together = []
    for name, station in stations.items():
        if any_jockeyed and "jockeyed" in station:
            together.append(station)
        else:
            places[key_path(["stations", name])] = station
    if any(station["finished"] for station in together):
        places["jockeying"] = _as_one_station(together)
    return places


def _as_one_station(stations: list[Mapping[str, Any]]) -> dict[str, Any]:
    total = {key: sum(station[key] for station in stations) for key in _ADDITIVE}
    with_times = [station for station in stations if station["finished"]]
    total_time = sum(station["finished"] * station["mean_time"] for station in with_times)
    total["mean_time"] = total_time / total["finished"]
    total["max_time"] = max(station["max_time"] for station in with_times)
    return total


def _check(seen: _Observations, warmup: float, length: float) -> dict[str, Any]:
    """Check one place, which was observed for `length` after the `warmup`."""
    rate = seen.observed / length
    by_law = rate * seen.mean_time
    # An early job's time may include some from before the warm-up ended, which the mean number leaves out.
    early = min(max(seen.early, 0), seen.observed)
    low = max(by_law - early * min(seen.max_time, warmup) / length, 0.0)
    # An unobserved job adds to the mean number. It is unlikely to have stayed longer than any that was
    # observed, and cannot have stayed longer than the whole `length`.
    high = by_law + seen.unobserved * min(seen.max_time / length, 1.0)
    highest_possible = by_law + seen.unobserved

    rounding = _ROUNDING * max(by_law, seen.mean_jobs)
    if not low - rounding <= seen.mean_jobs <= highest_possible + rounding:
        verdict = "fails"
    elif seen.mean_jobs <= high + rounding:
        verdict = "holds"
    else:
        verdict = "unclear"
    return {
        "mean_jobs": seen.mean_jobs,
        "rate": rate,
        "mean_time": seen.mean_time,
        "low": low,
        "high": high,
        "verdict": verdict,
    }


def littles_law_tables(stats: Mapping[str, Any]) -> list[Block]:
    """`littles_law` for people to read. Empty if no job's time was observed."""
    checks = littles_law(stats)["checks"]
    if not checks:
        return []
    rows = []
    for place, check in checks.items():
        by_law = check["rate"] * check["mean_time"]
        rows.append([place, check["mean_jobs"], by_law, check["low"], check["high"], check["verdict"]])
    header = ["place", "mean jobs", "rate × time", "allowed from", "to", "verdict"]
    verdicts = {check["verdict"] for check in checks.values()}
    notes = [note for verdict, note in _NOTES.items() if verdict in verdicts]
    return [Grid("Little's law", header, rows, notes=1), *notes]
