"""Whether a run ends with this instant, before its `until`.

The search for a deadlock marks as `stuck` every station that stands still. It then clears the mark of each
from which a job may yet leave, by being admitted elsewhere or by jockeying. Any that stay marked are in a
deadlock.
"""

from math import inf

from worldviews.kernels.compiled import queues
from worldviews.kernels.compiled.state import Simulation, Station


def has_ended(sim: Simulation) -> bool:
    if sim.exits_left <= 0:
        return True
    if not sim.open_ended:
        return False
    if not sim.running_sources:
        if not sim.customers:
            return True
        if (sim.can_stall or sim.can_deadlock) and _no_job_can_move(sim):
            return True
    return sim.may_be_deadlocked != 0 and _is_deadlocked(sim)


def _no_job_can_move(sim: Simulation) -> bool:
    """Whether a run whose sources have stopped is in a stall or a deadlock that holds every job."""
    if sim.services or sim.patiences.size or sim.later.size:
        return False
    for index in range(sim.station_count):
        station = sim.stations[index]
        if station.waiting and not queues.lacks_units(station) and not queues.is_jammed(station):
            return False
    for index in range(sim.station_count):
        sim.stations[index].stuck = 1  # `_may_jockey` then assumes that every station keeps its jobs
    for index in range(sim.station_count):
        station = sim.stations[index]
        if _may_jockey(station, station.present + station.at_door):
            return False
    return True


def _is_deadlocked(sim: Simulation) -> bool:
    """Whether any station is still stuck once all from which a job may yet leave have been cleared."""
    for index in range(sim.station_count):
        sim.stations[index].stuck = queues.stands_still(sim.stations[index])
    is_any_stuck = _clear_those_that_may_unblock(sim)
    # If only jockeying may undo the deadlock, any later step can settle it, so the next instant looks again.
    sim.may_be_deadlocked = is_any_stuck
    while is_any_stuck and _clear_those_that_may_jockey(sim):
        is_any_stuck = _clear_those_that_may_unblock(sim)
    return is_any_stuck


def _clear_those_that_may_unblock(sim: Simulation) -> bool:
    """Clear the stations that wait to enter one that is not stuck. Return whether any is still stuck."""
    stuck = 0
    for index in range(sim.station_count):
        stuck += sim.stations[index].stuck
    before = -1
    while stuck and stuck != before:
        before = stuck
        # Jobs mostly flow in file order, so going backwards clears stations in series in one pass.
        for count in range(sim.station_count):
            station = sim.stations[sim.station_count - 1 - count]
            job = station.blocked_at_door.next  # a station with a job at its door is full
            while not station.stuck and job is not station.blocked_at_door:
                upstream = job.server.station
                stuck -= upstream.stuck  # the mark is 1 or 0
                upstream.stuck = 0
                job = job.next
    return stuck > 0


def _clear_those_that_may_jockey(sim: Simulation) -> bool:
    """Clear the stations from which a job may yet jockey. The result is whether there were any."""
    if not sim.has_doors:
        return False
    is_any_cleared = False
    for index in range(sim.station_count):
        station = sim.stations[index]
        if station.stuck and _may_jockey(station, station.present + station.at_door):
            station.stuck = 0
            is_any_cleared = True
    if is_any_cleared:
        return True  # this spares the costlier search for jobs that are yet to come
    _mark_those_that_may_get_jobs(sim)
    for index in range(sim.station_count):
        station = sim.stations[index]
        # At a station with room, the jobs that come later join it, and jockey first.
        if station.stuck and station.group and not queues.has_room(station):
            most_jobs = station.present + station.at_door + _yet_to_come(station)
            if _may_jockey(station, most_jobs):
                station.stuck = 0
                is_any_cleared = True
    return is_any_cleared


def _mark_those_that_may_get_jobs(sim: Simulation) -> None:
    """Mark the stations that hold or may get a job, other than one that is blocked for good."""
    for index in range(sim.station_count):
        station = sim.stations[index]
        station.may_get_jobs = 0
        if station.is_entrance or station.present > _blocked_for_good(station):
            _mark(station)
    marked = 1
    while marked:
        marked = 0
        for index in range(sim.station_count):
            if sim.stations[index].may_get_jobs:
                marked += _mark_next_places(sim.stations[index])


def _mark_next_places(station: Station) -> int:
    """Mark the stations to which its jobs may go or jockey. The result is how many are newly marked."""
    marked = 0
    position = 0
    # Jobs go onward only if some server is not blocked for good.
    while station.places > _blocked_for_good(station) and station.onward[position]:
        marked += _mark(station.onward[position])
        position += 1
    if station.group:
        for index in range(station.group.size):
            marked += _mark(station.group.stations[index])
    return marked


def _mark(station: Station) -> int:
    """Mark that a station may get jobs, unless it is full for good. The result is 1 if the mark is new."""
    if station.may_get_jobs or (station.stuck and not queues.has_room(station)):
        return 0
    station.may_get_jobs = 1
    return 1


def _blocked_for_good(station: Station) -> int:
    return station.blocked_servers if station.stuck else 0


def _yet_to_come(station: Station) -> float:
    """How many more jobs can be at its door at once and make a job jockey."""
    jobs = station.door.arrivals
    all_balance = station.door.arrivals_balance
    feeder = station.door.feeders
    while feeder:
        free_servers = feeder.station.places - _blocked_for_good(feeder.station)
        if feeder.station.may_get_jobs and free_servers > 0:
            # A blocked job keeps its server, which limits their number. Jobs that are lost have no limit.
            jobs += free_servers if station.blocks else inf
            all_balance &= feeder.balances
        feeder = feeder.next
    # Jobs that pick the shortest of like stations never make a job jockey.
    return 0.0 if all_balance else jobs


def _may_jockey(origin: Station, jobs: float) -> bool:
    """Whether a job may ever jockey from `origin` if it has this many `jobs`. Stuck stations keep theirs."""
    if not origin.group or origin.line.previous is origin.line:
        return False
    for position in range(origin.group.size):
        target = origin.group.stations[position]
        lead = _least_lead(origin, position)
        if target is origin or lead == inf:
            continue
        if not target.stuck or (queues.has_room(target) and jobs - target.present >= lead):
            return True
    return False


def _least_lead(origin: Station, position: int) -> float:
    """The least lead over the station at `position` that makes a job jockey, now or later, or else `inf`."""
    target = origin.group.stations[position]
    least = inf
    lead = origin.leads[position]
    while lead:
        is_to_come = _shift(origin) <= lead.origin_shift and _shift(target) <= lead.target_shift
        if is_to_come and lead.jobs < least:
            least = lead.jobs
        lead = lead.next
    return least


def _shift(station: Station) -> int:
    return station.shifts.entry if station.shifts else 0
