"""Whether jobs have come to a standstill that ends a run. Neither test reads through a queue."""

from collections import defaultdict

from worldviews.kernels.books.stations import Station


def deadlocked(stations: list[Station]) -> bool:
    awaited: dict[Station, list[Station]] = defaultdict(list)  # one entry for each blocked job
    for station in stations:
        for _, job in station.blocked_at_door:
            assert job.server is not None
            awaited[job.server.station].append(station)
    stuck = {
        station
        for station, targets in awaited.items()
        if station.present == station.capacity == len(targets) + station.queue.size()
        and not station.impatient
        and (not station.queue or _no_server_to_come(station))
    }
    while freed := {station for station in stuck if not stuck.issuperset(awaited[station])}:
        stuck -= freed
    return bool(stuck)


def stalled(stations: list[Station]) -> bool:
    """For a run whose sources have stopped, and in which a customer is left."""
    in_service = sum(s.present - s.queue.size() - len(s.blocked_at_door) for s in stations)
    if in_service or any(station.impatient for station in stations):
        return False
    waiting = [station for station in stations if station.queue]
    starved = {s for s in waiting if s.lacking() or (s.roster and not s.roster.most_to_come())}
    return bool(starved) and all(station in starved or _no_server_to_come(station) for station in waiting)


def _no_server_to_come(station: Station) -> bool:
    """Whether every server that is on duty, now or in a later shift, holds a blocked job."""
    servers = station.servers[: station.roster.most_to_come()] if station.roster else station.servers
    return all(server.blocked for server in servers)
