"""The step `jockey`. It reads each station of a group a few times, and no queue."""

from worldviews.kernels.compiled import moves, queues
from worldviews.kernels.compiled.containers import discard
from worldviews.kernels.compiled.state import LAST, Group, Simulation, Station
from worldviews.rules.records import JOCKEY

_GAIN = 2  # the least difference in excess that is worth a move


def jockey(sim: Simulation, group: Group) -> None:
    strongest = -LAST
    for index in range(group.size):
        if _urge(group.stations[index]) > strongest:
            strongest = _urge(group.stations[index])
    for index in range(group.size):
        target = group.stations[index]
        needed = queues.excess(target) + _GAIN
        if needed <= strongest and queues.has_room(target) and not queues.is_closed(target):
            _move(sim, _nearest(group, index, needed), target)
            return
    discard(sim.jockeys, group.index)


def _urge(station: Station) -> int:
    """Its excess; but the least of all if no job can move, and the most if it is closed."""
    if station.line.previous is station.line:
        return -LAST
    return LAST if queues.is_closed(station) else queues.excess(station)


def _nearest(group: Group, index: int, urge: int) -> Station:
    """The station nearest to `index` with at least this urge, of which there is one."""
    distance = 1
    while True:
        if index >= distance and _urge(group.stations[index - distance]) >= urge:
            return group.stations[index - distance]
        if index + distance < group.size and _urge(group.stations[index + distance]) >= urge:
            return group.stations[index + distance]
        distance += 1


def _move(sim: Simulation, origin: Station, target: Station) -> None:
    job = origin.line.previous
    moves.record(sim, JOCKEY, origin, 0, job)
    queues.dequeue(sim, job, origin)
    moves.free_place(sim, origin)
    queues.notice(sim, origin)
    moves.join(sim, job, target)
