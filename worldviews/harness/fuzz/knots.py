"""Knots: random models with small capacities on a cycle, jockeying, and shifts that end.

Their runs often come to a halt that a job can still jockey out of, which tests the rules for endings.
"""

from collections.abc import Set

from worldviews.harness.fuzz.choices import Chooser, Keys
from worldviews.model import EXIT

# What every such model uses. It has shifts, pools and a few more features if those are allowed too.
NEEDED = frozenset(
    {"jockeying", "network.loops", "network.branches", "capacity.block", "random_routing", "open_end"}
)
FEWEST_STATIONS = 3


def knot(choose: Chooser, names: list[str], allowed: Set[str]) -> Keys:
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
