"""Random models that tie themselves in knots: small capacities on a cycle, jockeying, and shifts that end.

Their runs often come to a halt that a job can still jockey out of, which tests the rules for endings.
"""

from collections.abc import Set

from worldviews.harness.fuzz.choices import Dice, Keys
from worldviews.model import EXIT

# What every such model uses. It has shifts, pools and a few more features if those are allowed too.
NEEDED = frozenset(
    {"jockeying", "network.loops", "network.branches", "capacity.block", "random_routing", "open_end"}
)
FEWEST_STATIONS = 3


def knot(dice: Dice, names: list[str], allowed: Set[str]) -> Keys:
    """Some tills side by side, and a cycle from the first till through the other stations and back."""
    tills = names[: dice.whole(2, len(names) - 1)]
    cycle = [tills[0], *names[len(tills) :]]
    stations = {name: _station(dice, allowed) for name in names}
    for name, following in zip(cycle, [*cycle[1:], cycle[0]], strict=True):
        stations[name]["to"] = {following: 0.8, EXIT: 0.2}
    for name in tills[1:]:
        stations[name]["to"] = dice.pick([EXIT, cycle[1], cycle[1]])
        stations[name]["capacity"] = dice.pick([stations[name]["capacity"], "inf"])
    keys: Keys = {
        "seed": dice.whole(1, 999),
        "jockeying": [dice.some(tills, len(tills))],
        "sources": {"red": _source(dice, tills, allowed)},
        "stations": stations,
    }
    if "shifts.finish" in allowed and dice.chance(0.7):
        _add_shifts(dice, stations, tills)
    if "stocks" in allowed and dice.chance(0.2):
        keys["stocks"] = {"parts": dice.whole(0, 6)}
        for name in dice.some(tills, dice.whole(1, len(tills))):
            stations[name]["take"] = {"parts": 1}
    elif "pools" in allowed and dice.chance(0.3):
        keys["pools"] = {"berths": dice.whole(1, 3), "tugs": dice.whole(1, 2)}
        for station in stations.values():
            station["take"] = dice.pick([{}, {"berths": 1}, {"tugs": 1}])
            station["give"] = dice.pick([{}, {"berths": 1}, {"tugs": 1}])
    if "shortest_by" in allowed and dice.chance(0.5):
        keys["shortest_by"] = "excess"
    return keys


def _source(dice: Dice, tills: list[str], allowed: Set[str]) -> Keys:
    keys: Keys = {"interarrival": dice.duration(3), "limit": dice.whole(4, 16)}
    if "batch" in allowed:
        keys["batch"] = dice.pick([1, 1, 2, 3])
    if "to_shortest" in allowed and dice.chance(0.5):
        return keys | {"to_shortest": tills}
    return keys | {"to": tills[0]}


def _station(dice: Dice, allowed: Set[str]) -> Keys:
    servers = dice.pick([1, 1, 2]) if "multi_server" in allowed else 1
    service = dice.duration(dice.pick([2, 4, 12]))
    return {"service": service, "servers": servers, "capacity": servers + dice.pick([0, 1, 1, 2])}


def _add_shifts(dice: Dice, stations: dict[str, Keys], tills: list[str]) -> None:
    """Tills whose repeating shifts differ could pass a job to and fro for ever, so theirs are alike."""
    if dice.chance(0.2):
        lengths = [dice.time(dice.whole(1, 10)) for _ in range(2)]
        for name in tills:
            stations[name] |= {
                "servers": 1,
                "shifts": {"servers": [1, 0], "lengths": lengths, "repeat": True},
            }
        return
    for station in dice.some(list(stations.values()), dice.whole(1, len(stations))):
        servers = station["servers"]
        on_duty = dice.some([servers, 0, dice.whole(0, servers)], 3)
        station["shifts"] = {"servers": on_duty, "lengths": [dice.time(dice.whole(1, 30)) for _ in on_duty]}
