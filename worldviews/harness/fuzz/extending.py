"""Adds to a generated model the rules beyond `FEATURES`: pools, stocks, shifts, balking and the rest."""

from collections.abc import Set

from worldviews.harness.fuzz.choices import LONG, Dice, Keys
from worldviews.model.features import ALL_FEATURES, FEATURES, words_of

_ROUTE = ("to", "to_shortest")


class Extension:
    """Changes `keys` in place. `loops` says whether a job may come back to a station."""

    def __init__(self, dice: Dice, keys: Keys, allowed: Set[str], horizon: int, loops: bool):
        self.dice, self.keys, self.allowed, self.horizon, self.loops = dice, keys, allowed, horizon, loops
        richness = dice.pick([0.2, 0.5, 0.5, 1.0])
        offered = {name.partition(".")[0] for name in allowed}
        self.features = {x for x in sorted(ALL_FEATURES - FEATURES) if dice.chance(richness) and x in offered}
        self.open = "until" not in keys
        self.stations: dict[str, Keys] = keys["stations"]
        self.sources: dict[str, Keys] = keys["sources"]

    def uses(self, feature: str, probability: float) -> bool:
        return self.dice.chance(probability) and feature in self.features

    def apply(self) -> None:
        if not self.features:
            return
        dice, keys = self.dice, self.keys
        if self.uses("jockeying", 0.9) and "network.branches" in self.allowed:
            self.group()
        if self.uses("pools", 0.8):
            keys["pools"] = {name: dice.whole(1, 4) for name in ("berths", "tugs")[: dice.whole(1, 2)]}
        if self.uses("stocks", 0.7):
            keys["stocks"] = {name: dice.pick([0, 2, 5, 12]) for name in ("parts", "oil")[: dice.whole(1, 2)]}
        for station in self.stations.values():
            self.units(station)
            self.station(station)
        if self.open:
            self.end_shifts_of_groups()
        for position, source in enumerate(self.sources.values()):
            self.source(source)
            if self.uses("resident", 0.4) and (position or not self.open):
                source["resident"] = True
        if "ties" in keys and self.uses("shifts", 0.6):
            keys["ties"].insert(dice.whole(0, len(keys["ties"])), "shift")
        if self.uses("shortest_by", 0.8):
            keys["shortest_by"] = "excess"

    def group(self) -> None:
        dice, finite = self.dice, [name for name, x in self.stations.items() if x["servers"] != "inf"]
        if len(finite) < 2:
            return
        first = dice.whole(0, len(finite) - 2)
        members = finite[first : first + dice.whole(2, 4)]
        if self.open or not self.loops:
            # Side by side, or a job could jockey back along its route for ever, even within one instant.
            members = [name for name in self.stations if members[0] <= name <= members[-1]]
            route = {key: value for key, value in self.stations[members[-1]].items() if key in _ROUTE}
            for station in map(self.stations.__getitem__, members):
                _without(station, *_ROUTE)
                station |= route
        members = dice.some([name for name in members if name in finite], len(members))
        split = len(members) == 4 and dice.chance(0.5)
        self.keys["jockeying"] = [members[:2], members[2:]] if split else [members]
        for source in self.sources.values():
            if dice.chance(0.4) and "to_shortest" in self.allowed:
                source |= {"to": None, "to_shortest": dice.some(members, len(members))}

    def end_shifts_of_groups(self) -> None:
        """Shifts that repeat could pass a job that cannot start to and fro, and the run would never end."""
        for group in self.keys.get("jockeying", ()):
            for name in group:
                if "shifts" in self.stations[name]:
                    self.stations[name]["shifts"]["repeat"] = False

    def units(self, station: Keys) -> None:
        dice = self.dice
        most = {**self.keys.get("pools", {}), **dict.fromkeys(self.keys.get("stocks", ()), 2)}
        if most and dice.chance(0.6):
            station |= {"crew": None, "preempt": None}
            station["take"] = {
                name: dice.whole(1, most[name]) for name in dice.some([*most], dice.whole(1, 2))
            }
        if most and dice.chance(0.65):
            station["give"] = {name: dice.whole(1, 3) for name in dice.some([*most], dice.whole(1, 3))}
        if self.uses("rank", 0.6):
            station["rank"] = dice.pick([-1, 1, 1, 2, 0.5])

    def station(self, station: Keys) -> None:
        dice, servers = self.dice, station["servers"]
        if servers != "inf" and self.uses("shifts", 0.55):
            station["shifts"] = self.shifts(servers)
        for table in (station, *station.get("by_source", {}).values()):
            if self.uses("balk", 0.4):
                table["balk"] = [dice.pick([0, 0, 0.25, 0.5, 0.5, 1]) for _ in range(dice.whole(1, 4))]
            self.compound(table, "service", "patience")
        self.compound(station.get("breakdown", {}), "repair")
        if not self.open:
            self.compound(station.get("breakdown", {}), "uptime")
        if servers != "inf" and station.get("discipline") != "spt" and self.uses("service_by_server", 0.4):
            others = [dice.duration(4, zero=not self.loops) for _ in range(servers - 1)]
            station["service_by_server"] = dice.some([station["service"], *others], servers)
            _without(station, "service")

    def shifts(self, servers: int) -> Keys:
        dice = self.dice
        periods = dice.whole(1, 4) + dice.chance(0.8)
        on_duty = dice.some([servers, *(dice.whole(0, servers) for _ in range(periods - 1))], periods)
        lengths = [length or dice.time(1) for length in dice.values(10, periods, zero=False)]
        job = dice.pick(words_of("shifts", self.allowed))
        if self.open and job in ("restart", "resample"):
            lengths[on_duty.index(servers)] = dice.time(LONG)
        return {
            "servers": on_duty,
            "lengths": max(lengths) if dice.chance(0.3) else lengths,
            "repeat": dice.chance(0.6),
            "job": job,
        }

    def source(self, source: Keys) -> None:
        dice = self.dice
        if self.uses("profile", 0.3):
            expected = dice.some([dice.whole(1, 6), *(dice.pick([0, 0.5, 3]) for _ in range(3))], 4)
            lengths = [length or dice.time(1) for length in dice.values(self.horizon // 3, 4, zero=False)]
            profile = {"expected": expected, "lengths": dice.pick([lengths, max(lengths)])}
            scale = dice.pick([None, None, 1.5, {"dist": "gamma", "mean": 1, "sd": 0.5}])
            _without(source, "interarrival", "first", "times")
            source["profile"] = profile | {"repeat": dice.chance(0.5), "scale": scale}
        self.compound(source, "interarrival", "due")
        if self.uses("last", 0.4):
            source["last"] = dice.time(dice.whole(0, self.horizon))
        if self.open and "last" not in source:  # jobs may now be kept from the exit
            source.setdefault("limit", dice.whole(2, 20))

    def compound(self, table: Keys, *names: str) -> None:
        dice = self.dice
        for name in names:
            while table.get(name, "inf") != "inf" and dice.chance(0.25):
                if (kind := dice.pick(["sum", "mixture"])) not in self.features:
                    break
                parts = [
                    table[name],
                    *(dice.duration(3, zero=kind == "sum") for _ in range(dice.whole(1, 2))),
                ]
                table[name] = {"dist": kind, "of": parts}
                if kind == "mixture":
                    table[name]["weights"] = [2, *(dice.whole(0, 2) for _ in parts[1:])]
                if name == "uptime" or dice.chance(0.7):
                    break


def _without(table: Keys, *names: str) -> None:
    """Take keys out of a table, and out of what it has for each source."""
    for own in (table, *table.get("by_source", {}).values()):
        for name in names:
            own.pop(name, None)
