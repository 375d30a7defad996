"""Whether a run ends with this instant, before its `until`."""

from worldviews.kernels.compiled import queues
from worldviews.kernels.compiled.state import Simulation


def has_ended(sim: Simulation) -> bool:
    if sim.exits_left <= 0:
        return True
    if not sim.open_ended:
        return False
    if not sim.running_sources and (not sim.customers or (sim.can_stall and _has_stalled(sim))):
        return True
    return sim.suspect != 0 and _is_deadlocked(sim)


def _has_stalled(sim: Simulation) -> bool:
    if sim.services or sim.patiences.size or sim.later.size:
        return False
    has_a_cause = False
    for index in range(sim.station_count):
        station = sim.stations[index]
        if station.waiting:
            if queues.lacks_units(station) or not queues.servers_ahead(station):
                has_a_cause = True
            elif not queues.is_all_blocked(station):
                return False
    return has_a_cause


def _is_deadlocked(sim: Simulation) -> bool:
    """Whether any station is still stuck once all that wait for one that is not have been cleared."""
    sim.suspect = 0
    stuck = 0
    for index in range(sim.station_count):
        sim.stations[index].stuck = queues.is_stuck(sim.stations[index])
        stuck += sim.stations[index].stuck
    before = -1
    while stuck and stuck != before:
        before = stuck
        # Jobs mostly flow in file order, so going backwards clears a whole line in one pass.
        for count in range(sim.station_count):
            station = sim.stations[sim.station_count - 1 - count]
            job = station.blocked_at_door.next
            while not station.stuck and job is not station.blocked_at_door:
                stuck -= job.server.station.stuck
                job.server.station.stuck = 0
                job = job.next
    return stuck > 0
