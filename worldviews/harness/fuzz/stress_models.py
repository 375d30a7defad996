"""Knots and crowds: generated models that reach code which the ordinary ones seldom do."""

from collections.abc import Set

from worldviews.harness.fuzz.choices import Chooser, Keys, stretched, with_overrides
from worldviews.model import EXIT

# What every such model uses. It has shifts, pools and a few more features if those are allowed too.
KNOT_FEATURES = frozenset(
    {"jockeying", "network.loops", "network.branches", "capacity.block", "random_routing", "open_end"}
)
FEWEST_KNOT_STATIONS = 3


def make_knot(choose: Chooser, names: list[str], allowed: Set[str]) -> Keys:
    """A jockeying group, and a cycle from its first station through those outside it and back."""
    group = names[: choose.whole(2, len(names) - 1)]
    cycle = [group[0], *names[len(group) :]]
    stations = {name: _station(choose, allowed) for name in names}
    for name, following in zip(cycle, [*cycle[1:], cycle[0]], strict=True):
        stations[name]["to"] = {following: 0.8, EXIT: 0.2}
    for name in group[1:]:
        stations[name]["to"] = choose.pick([EXIT, cycle[1], cycle[1]])
        stations[name]["capacity"] = choose.pick([stations[name]["capacity"], "inf"])
    keys: Keys = {
        "seed": choose.whole(1, 999),
        "jockeying": [choose.shuffled(group)],
        "sources": {"red": _source(choose, group, allowed)},
        "stations": stations,
    }
    if "shifts.finish" in allowed and choose.chance(0.7):
        _add_shifts(choose, stations, group)
    if "stocks" in allowed and choose.chance(0.2):
        keys["stocks"] = {"parts": choose.whole(0, 6)}
        for name in choose.some(group, choose.whole(1, len(group))):
            stations[name]["take"] = {"parts": 1}
    elif "pools" in allowed and choose.chance(0.3):
        keys["pools"] = {"berths": choose.whole(1, 3), "tugs": choose.whole(1, 2)}
        for station in stations.values():
            station["take"] = choose.pick([{}, {"berths": 1}, {"tugs": 1}])
            station["give"] = choose.pick([{}, {"berths": 1}, {"tugs": 1}])
    if "shortest_by" in allowed and choose.chance(0.5):
        keys["shortest_by"] = "excess"
    return keys


def _source(choose: Chooser, group: list[str], allowed: Set[str]) -> Keys:
    keys: Keys = {"interarrival": choose.duration(3), "limit": choose.whole(4, 16)}
    if "batch" in allowed:
        keys["batch"] = choose.pick([1, 1, 2, 3])
    if "to_shortest" in allowed and choose.chance(0.5):
        return keys | {"to_shortest": group}
    return keys | {"to": group[0]}


def _station(choose: Chooser, allowed: Set[str]) -> Keys:
    servers = choose.pick([1, 1, 2]) if "multi_server" in allowed else 1
    service = choose.duration(choose.pick([2, 4, 12]))
    return {"service": service, "servers": servers, "capacity": servers + choose.pick([0, 1, 1, 2])}


def _add_shifts(choose: Chooser, stations: dict[str, Keys], group: list[str]) -> None:
    """Give the group shifts that repeat, or any stations shifts that end.

    Shifts that repeat are the same for the whole group, or it could pass a job to and fro for ever.
    """
    if choose.chance(0.2):
        lengths = [choose.time(choose.whole(1, 10)) for _ in range(2)]
        for name in group:
            stations[name] |= {
                "servers": 1,
                "shifts": {"servers": [1, 0], "lengths": lengths, "repeat": True},
            }
        return
    for station in choose.some(list(stations.values()), choose.whole(1, len(stations))):
        servers = station["servers"]
        on_duty = choose.shuffled([servers, 0, choose.whole(0, servers)])
        station["shifts"] = {
            "servers": on_duty,
            "lengths": [choose.time(choose.whole(1, 30)) for _ in on_duty],
        }


_GAP = 2  # steps between arrivals, roughly


def make_crowded(choose: Chooser, keys: Keys, allowed: Set[str], jobs: int) -> None:
    """Change `keys` so that about `jobs` come, many of them within one service."""
    slowdown = choose.pick([20, 50, 150])  # the factor for every duration but the gaps between arrivals
    widening = 1  # the factor for the numbers of servers
    if "multi_server" in allowed:
        widening = choose.pick([1, 1, slowdown // 4, 2 * slowdown])
    for source in keys["sources"].values():
        _crowd_source(choose, source, len(keys["sources"]), jobs)
        _stretch(source, slowdown, "due")
    for position, station in enumerate(keys["stations"].values()):
        may_be_impatient = position == 0 and "patience" in allowed
        _crowd_station(choose, station, slowdown, widening, may_be_impatient=may_be_impatient)
    for table in ("crews", "pools", "stocks"):
        keys[table] = {name: size * widening for name, size in keys.get(table, {}).items()}
    if "departures" in keys:
        keys["departures"] = jobs
    if "until" in keys:
        keys["until"] = choose.time(_GAP * jobs + 10 * slowdown)


def _crowd_source(choose: Chooser, source: Keys, sources: int, jobs: int) -> None:
    """Have one of so many `sources` bring its share of the `jobs`, at a steady rate."""
    for key in ("times", "profile", "last"):
        source.pop(key, None)
    source["interarrival"] = choose.duration(2 * _GAP * sources * source.get("batch", 1))
    source["limit"] = jobs // sources + 1


def _crowd_station(
    choose: Chooser, station: Keys, slowdown: int, widening: int, *, may_be_impatient: bool
) -> None:
    """Give a station a long queue that jobs renege from, many cancelled timers, or just many jobs at once."""
    if may_be_impatient and choose.chance(0.5):
        _long_queue(choose, station)
        _slow_down(station, slowdown)
        return
    _widen(station, widening, room=choose.pick([1, slowdown]))
    if may_be_impatient and widening == 1:
        # Its services stay quick, so the start of each cancels a patience timer that is far off.
        station["patience"] = choose.time(20 * slowdown)
    else:
        _slow_down(station, slowdown)


def _slow_down(station: Keys, factor: int) -> None:
    for table in (*with_overrides(station), station.get("breakdown", {})):
        _stretch(table, factor, "service", "service_by_server", "patience", "uptime", "repair")
    _stretch(station.get("shifts", {}), factor, "lengths")


def _long_queue(choose: Chooser, station: Keys) -> None:
    """Let everyone in, and have many leave from the middle of the queue, behind a few who stay."""
    removed = ["capacity", "balk", "by_source"]
    if not choose.chance(0.5):
        removed += ["discipline", "preempt"]
    for key in removed:
        station.pop(key, None)
    station["patience"] = {"dist": "empirical", "values": [*choose.times(2, 7), choose.time(20)]}
    _widen(station, widening=1, room=1)  # this only makes unlimited servers few, so that a queue forms


def _stretch(table: Keys, factor: int, *names: str) -> None:
    """Multiply those of the named durations that `table` has by `factor`, in place."""
    for name in names:
        if name in table:
            table[name] = stretched(table[name], factor)


def _widen(station: Keys, widening: int, room: int) -> None:
    """Multiply a station's servers by `widening`, and its places to wait by `room`."""
    # With no limit on servers, jobs that circulate would make the run grow with the square of their number.
    servers = 3 if station["servers"] == "inf" else station["servers"]
    station["servers"] = servers * widening
    if "capacity" in station:
        places = max(station["capacity"] - servers, 0)
        if room > 1:
            places += 1  # a station that had no queue gets one
        station["capacity"] = servers * widening + places * room
    if "service_by_server" in station:
        station["service_by_server"] = station["service_by_server"] * widening
    if "shifts" in station:
        station["shifts"]["servers"] = [count * widening for count in station["shifts"]["servers"]]
    if "balk" in station:
        station["balk"] = [0] * room + station["balk"]
