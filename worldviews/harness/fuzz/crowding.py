"""Turns a small generated model into a crowd, which reaches the code for long queues and many servers."""

from collections.abc import Set

from worldviews.harness.fuzz.choices import Dice, Keys, stretched

_GAP = 2  # steps between arrivals, roughly


def crowd(dice: Dice, keys: Keys, allowed: Set[str], jobs: int) -> None:
    """Change `keys` so that about `jobs` come, many of them within one service."""
    slow = dice.pick([20, 50, 150])  # everything but the arrivals
    wide = dice.pick([1, 1, slow // 4, 2 * slow]) if "multi_server" in allowed else 1
    for source in keys["sources"].values():
        for key in ("times", "profile", "last"):
            source.pop(key, None)
        source["interarrival"] = dice.duration(2 * _GAP * len(keys["sources"]) * source.get("batch", 1))
        source["limit"] = jobs // len(keys["sources"]) + 1
        _stretch(source, slow, "due")
    for position, station in enumerate(keys["stations"].values()):
        impatient = position == 0 and "patience" in allowed
        if impatient and dice.chance(0.5):
            _long_queue(dice, station)
        else:
            _widen(station, wide, dice.pick([1, slow]))
            if impatient and wide == 1:  # quick services, each of which cancels a timer that is far off
                station["patience"] = dice.time(20 * slow)
                continue
        for table in (station, station.get("breakdown", {}), *station.get("by_source", {}).values()):
            _stretch(table, slow, "service", "service_by_server", "patience", "uptime", "repair")
        _stretch(station.get("shifts", {}), slow, "lengths")
    for table in ("crews", "pools", "stocks"):
        keys[table] = {name: size * wide for name, size in keys.get(table, {}).items()}
    if "departures" in keys:
        keys["departures"] = jobs
    if "until" in keys:
        keys["until"] = dice.time(_GAP * jobs + 10 * slow)


def _long_queue(dice: Dice, station: Keys) -> None:
    """Let everyone in, and have many leave from the middle of the queue, behind a few who stay."""
    for key in ("capacity", "balk", "by_source", *dice.pick([(), ("discipline", "preempt")])):
        station.pop(key, None)
    station["patience"] = {"dist": "empirical", "values": [*dice.values(2, 7), dice.time(20)]}
    _widen(station, 1, 1)


def _stretch(table: Keys, factor: int, *names: str) -> None:
    table |= {name: stretched(table[name], factor) for name in names if name in table}


def _widen(station: Keys, wide: int, room: int) -> None:
    # With no limit on servers, jobs that circulate would make the run grow with the square of their number.
    servers = 3 if station["servers"] == "inf" else station["servers"]
    station["servers"] = servers * wide
    if "capacity" in station:
        station["capacity"] = servers * wide + (max(station["capacity"] - servers, 0) + (room > 1)) * room
    if "service_by_server" in station:
        station["service_by_server"] = station["service_by_server"] * wide
    if "shifts" in station:
        station["shifts"]["servers"] = [count * wide for count in station["shifts"]["servers"]]
    if "balk" in station:
        station["balk"] = [0] * room + station["balk"]
