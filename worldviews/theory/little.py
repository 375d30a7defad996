"""Checks the statistics of a run against Little's law, L = λ W.

The law says that the mean number of jobs in a place, L, equals the rate λ at which jobs pass through times
their mean time there, W. A run measures L and W separately, so a mismatch reveals a faulty simulator.

In a finite run, the two sides differ for two legitimate reasons, and `_check` allows for both:

- A job that was present when the warm-up ended has its whole time in W, but only the later part in L.
- An *unobserved* job adds to L but not to W, because it is still there at the end, or left without finishing.
  It may have been `scrapped`, or have `reneged` (given up waiting).

The places checked are the whole system and each station. `stats` is a run's `Result.stats`, whose counts all
start when the warm-up ends.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from worldviews.errors import key_path
from worldviews.support.tables import Block, Grid

_ROUNDING = 1e-9  # the relative error that is put down to floating-point arithmetic
_NOTES = {
    "unclear": "unclear: jobs that were never observed would have had to stay longer than any that was.",
    "fails": "fails: no job left out can explain the difference. The trajectory or its statistics are wrong.",
}
# The statistics that are summed when several stations are checked as one.
_ADDITIVE_STATISTICS = (
    "arrived",
    "finished",
    "present",
    "reneged",
    "scrapped",
    "jockeyed",
    "mean_queue",
    "mean_busy",
)


class _Observations(NamedTuple):
    """What the check needs to know of the system or of a station."""

    mean_jobs: float
    mean_time: float
    max_time: float  # the longest time of an observed job
    observed: int  # the number of jobs whose time is in `mean_time`
    from_warmup: int  # an upper bound on the jobs that were present when the warm-up ended
    unobserved: int  # an upper bound on the unobserved jobs


def littles_law(stats: Mapping[str, Any]) -> dict[str, Any]:
    """Compare the mean number of jobs with rate × mean time, wherever a job's time was observed.

    The result has two keys. `holds` is false if any check fails, which cannot happen in a correct run.

    `checks` has, for `system` and each `stations.X`, the measured `mean_jobs`, `rate` and `mean_time`, the
    range of `mean_jobs` from `low` to `high` that the law allows, and a `verdict`: "holds", "unclear" or
    "fails". Stations among which jobs have changed queues share the one check `jockeying`.
    """
    checks = {}
    warmup = stats["warmup"]
    length = stats["end"] - warmup
    if length > 0:
        if stats["system"]["exited"]:
            checks["system"] = _check(_observe_system(stats), warmup, length)
        for name, station in _stations_to_check(stats["stations"]).items():
            if station["finished"]:
                checks[name] = _check(_observe_station(station), warmup, length)
    return {"holds": all(check["verdict"] != "fails" for check in checks.values()), "checks": checks}


def _observe_system(stats: Mapping[str, Any]) -> _Observations:
    system = stats["system"]
    exited = system["exited"]
    joined_without_exit = system["in_system"] + system["reneged"] + system["scrapped"]
    refused = system["lost"] + system.get("balked", 0)  # only a model with balking has that key
    # A job that is refused at its first station has spent no time in the system. A job that is refused later
    # has, and is unobserved. Each such job has finished a service without exiting, so their number is at most
    # the number of those finishes.
    finishes_without_exit = sum(station["finished"] for station in stats["stations"].values()) - exited
    # If more jobs have left or remain than were created, the surplus was present when the warm-up ended.
    accounted_for = joined_without_exit + refused + exited
    return _Observations(
        mean_jobs=system["mean_jobs"],
        mean_time=system["mean_time"],
        max_time=system["max_time"],
        observed=exited,
        from_warmup=accounted_for - system["created"],
        unobserved=joined_without_exit + min(refused, finishes_without_exit),
    )


def _observe_station(station: Mapping[str, Any]) -> _Observations:
    unfinished = station["present"] + station["reneged"] + station["scrapped"]
    accounted_for = unfinished + station["finished"] + station.get("jockeyed", 0)
    return _Observations(
        # A job's time at a station ends when it finishes, even if it then stays because the next station is
        # full. So the station's own `mean_jobs`, which counts such blocked jobs, is not used.
        mean_jobs=station["mean_queue"] + station["mean_busy"],
        mean_time=station["mean_time"],
        max_time=station["max_time"],
        observed=station["finished"],
        from_warmup=accounted_for - station["arrived"],
        unobserved=unfinished,
    )


def _stations_to_check(stations: Mapping[str, Any]) -> dict[str, Any]:
    """Return the statistics of each station, by the name of its check.

    A job that jockeys, or changes queues, has its whole wait counted at the station that serves it. The law
    then holds only for such stations together. So if any job has jockeyed, the stations in jockeying groups,
    which are those with the statistic `jockeyed`, are merged into one.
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
    total = {key: sum(station[key] for station in stations) for key in _ADDITIVE_STATISTICS}
    with_times = [station for station in stations if station["finished"]]
    total_time = sum(station["finished"] * station["mean_time"] for station in with_times)
    total["mean_time"] = total_time / total["finished"]
    total["max_time"] = max(station["max_time"] for station in with_times)
    return total


def _check(place: _Observations, warmup: float, length: float) -> dict[str, Any]:
    """Return the entry in `checks` for a place that was observed for the time `length` after the `warmup`."""
    rate = place.observed / length
    by_law = rate * place.mean_time  # the mean number of jobs that the law predicts
    # Each observed job from the warm-up can make `by_law` too high, by the time that it spent in the warm-up.
    from_warmup = min(max(place.from_warmup, 0), place.observed)
    low = max(by_law - from_warmup * min(place.max_time, warmup) / length, 0.0)
    # Each unobserved job makes `by_law` too low, by its stay divided by `length`. That stay is probably at
    # most `max_time`, which gives `high`, and certainly at most `length`, which gives `highest_possible`.
    # Between these two bounds, the verdict is "unclear".
    high = by_law + place.unobserved * min(place.max_time / length, 1.0)
    highest_possible = by_law + place.unobserved

    rounding = _ROUNDING * max(by_law, place.mean_jobs)
    if not low - rounding <= place.mean_jobs <= highest_possible + rounding:
        verdict = "fails"
    elif place.mean_jobs <= high + rounding:
        verdict = "holds"
    else:
        verdict = "unclear"
    return {
        "mean_jobs": place.mean_jobs,
        "rate": rate,
        "mean_time": place.mean_time,
        "low": low,
        "high": high,
        "verdict": verdict,
    }


def littles_law_tables(stats: Mapping[str, Any]) -> list[Block]:
    """Return the result of `littles_law` as a table with notes, or nothing if no job's time was observed."""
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
