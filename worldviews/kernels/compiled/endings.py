"""Decides whether a run of the compiled kernel ends early. The loop calls `has_ended` after each instant.

A run ends at the model's time `until`, or when enough jobs have exited. An *open-ended* run, which has no
`until`, also ends when no job is left, when no job can move any more, or at a deadlock. Most of this file is
the search for a deadlock. It is compiled to machine code, so it loops over indices, and flags are 0 or 1.

A job that has finished but finds its next station full is *blocked*. It keeps its server, and waits at the
*door* of the full station. The search marks as `stuck` every station that has blocked jobs and cannot move by
itself. It then clears the mark of each station from which a job may yet leave, until it can clear no more.
Any that stay marked are in a deadlock. A job may leave in two ways:

1. It is blocked by a station that is not stuck, which will make room in time.
2. It waits in the queue, and *jockeys*: it changes to the queue of another station in the same `group`. For
   that, its station needs a large enough *lead*, which is how many more jobs it has than the other, counting
   those at the door. The lead that is needed depends on the servers on duty. With one server at each it is 2.
   So if A has 2 jobs and B has 1, nobody moves, unless one more job can still come to A's door.

Where there is doubt, the search assumes that a job will move. `docs/rules.md` has the exact definitions.
"""

from math import inf

from worldviews.kernels.compiled import queues
from worldviews.kernels.compiled.containers import is_empty
from worldviews.kernels.compiled.state import Simulation, Station


def has_ended(sim: Simulation) -> bool:
    if sim.exits_left <= 0:
        return True
    if not sim.open_ended:
        return False
    if not sim.running_sources:
        # `customers` counts the jobs in the system, except *residents*, such as a supplier that never leaves.
        if not sim.customers:
            return True
        # In a *stall*, jobs wait for ever for units of a pool or a stock, or for a server to come on duty.
        if (sim.can_stall or sim.can_deadlock) and _no_job_can_move(sim):
            return True
    # The search is costly, so it runs only after a step has found a station full and unable to move.
    return sim.may_be_deadlocked != 0 and _is_deadlocked(sim)


def _no_job_can_move(sim: Simulation) -> bool:
    """Whether no job will ever finish, renege, start or jockey, given that all sources have stopped."""
    # The two `patiences` together hold the timers of the jobs that will renege, or give up waiting.
    if sim.jobs_in_service or sim.near_patiences.size or sim.far_patiences.size:
        return False
    for index in range(sim.station_count):
        if _may_start_later(sim.stations[index]):
            return False
    # Only jockeying is left. `_may_jockey` assumes that jobs may yet leave any station that is not `stuck`.
    # Here none will, so every station is marked.
    for index in range(sim.station_count):
        sim.stations[index].stuck = 1
    for index in range(sim.station_count):
        station = sim.stations[index]
        if _may_jockey(station, station.present + station.at_door):
            return False
    return True


def _may_start_later(station: Station) -> bool:
    """Whether a job waits, lacks no units, and has a server that may yet be repaired or come on duty."""
    return station.waiting > 0 and not queues.lacks_units(station) and not queues.is_jammed(station)


def _is_deadlocked(sim: Simulation) -> bool:
    """Run the search, and return whether any station stays stuck."""
    # A station is held up if it has a blocked job, and no job that is in service, can renege or can start.
    for index in range(sim.station_count):
        sim.stations[index].stuck = queues.is_held_up(sim.stations[index])
    is_any_stuck = _clear_by_unblocking(sim)
    # If stations are stuck at this point, only jockeying can free them. A later step at any station may take
    # that chance away, so the search must then run again after the next instant.
    sim.may_be_deadlocked = is_any_stuck
    while is_any_stuck and _clear_by_jockeying(sim):
        is_any_stuck = _clear_by_unblocking(sim)
    return is_any_stuck


# The first way out: a blocked job gets in


def _clear_by_unblocking(sim: Simulation) -> bool:
    """Clear each station that is blocked by one that is not stuck. Return whether any station stays stuck."""
    stuck_count = 0
    for index in range(sim.station_count):
        stuck_count += sim.stations[index].stuck
    count_before_pass = -1
    while stuck_count and stuck_count != count_before_pass:
        count_before_pass = stuck_count
        # Jobs mostly flow from earlier stations to later ones, so going backwards clears a chain in one pass.
        for from_last in range(sim.station_count):
            station = sim.stations[sim.station_count - 1 - from_last]
            if not station.stuck:
                stuck_count -= _clear_those_blocked_by(station)
    return stuck_count > 0


def _clear_those_blocked_by(station: Station) -> int:
    """Clear the stations whose blocked jobs wait to enter `station`. Return how many of them were stuck."""
    cleared = 0
    job = station.blocked_at_door.next
    while job is not station.blocked_at_door:  # The list is circular, and this is its head.
        upstream = job.server.station
        cleared += upstream.stuck
        upstream.stuck = 0
        job = job.next
    return cleared


# The second way out: a waiting job jockeys


def _clear_by_jockeying(sim: Simulation) -> bool:
    """Clear stations from which a job may yet jockey, and return whether there were any."""
    if not sim.may_jockey_out_of_deadlock:
        return False
    # The first test is much the cheaper, so the second runs only if the first clears nothing.
    return _clear_with_present_jobs(sim) or _clear_with_jobs_to_come(sim)


def _clear_with_present_jobs(sim: Simulation) -> bool:
    """Clear the stations that already have enough jobs for one to jockey. Return whether there were any."""
    is_any_cleared = False
    for index in range(sim.station_count):
        station = sim.stations[index]
        if station.stuck and _may_jockey(station, station.present + station.at_door):
            station.stuck = 0
            is_any_cleared = True
    return is_any_cleared


def _clear_with_jobs_to_come(sim: Simulation) -> bool:
    """Clear the stations to whose door enough jobs may still come. Return whether there were any."""
    _mark_those_that_may_get_jobs(sim)
    is_any_cleared = False
    for index in range(sim.station_count):
        station = sim.stations[index]
        # Later jobs help only if the station is full, so that they stay at its door. If it has room, they
        # join its queue. The last to join is the first to jockey, so they would move, not the present jobs.
        if station.stuck and station.group and not queues.has_room(station):
            most_jobs = station.present + station.at_door + _jobs_yet_to_come(station)
            if _may_jockey(station, most_jobs):
                station.stuck = 0
                is_any_cleared = True
    return is_any_cleared


def _may_jockey(origin: Station, jobs: float) -> bool:
    """Whether a job may ever jockey from `origin`, if `jobs` are at that station and its door."""
    # Only a job that has not started may jockey. Such jobs are in `line`.
    if not origin.group or is_empty(origin.line):
        return False
    for position in range(origin.group.size):
        target = origin.group.stations[position]
        lead_needed = _least_lead_needed(origin, position)
        if target is origin or lead_needed == inf:
            continue
        if not target.stuck:  # Its jobs may leave, which could give the origin the lead that it needs.
            return True
        if queues.has_room(target) and jobs - target.present >= lead_needed:
            return True
    return False


def _least_lead_needed(origin: Station, position: int) -> float:
    """Return the least lead that makes a job jockey to the station at `position` in the origin's group.

    The servers on duty change with the shifts, and the lead with them, so this is the least over the present
    shift and all later ones. It is inf if the target has no server on duty in any of them.
    """
    target = origin.group.stations[position]
    least = inf
    # This is a linked list of the leads that are ever needed. Each has its size in `jobs`, and the last shift
    # of the origin and of the target in which it applies.
    lead = origin.leads[position]
    while lead:
        still_applies = _shift(origin) <= lead.origin_shift and _shift(target) <= lead.target_shift
        if still_applies and lead.jobs < least:
            least = lead.jobs
        lead = lead.next
    return least


def _shift(station: Station) -> int:
    """The index of the station's present shift, or 0 if it has no shifts."""
    return station.shifts.current if station.shifts else 0


# How many jobs may still come to a door


def _mark_those_that_may_get_jobs(sim: Simulation) -> None:
    """Set `may_get_jobs` at each station that has, or may later get, a job that is not blocked for good.

    The marks begin at the entrances, to which sources send jobs, and at the stations that have such a job
    now. From there they spread along the routes.
    """
    for index in range(sim.station_count):
        station = sim.stations[index]
        station.may_get_jobs = 0
        if station.is_entrance or station.present > _blocked_for_good(station):
            _mark_may_get_jobs(station)
    newly_marked = 1
    while newly_marked:
        newly_marked = 0
        for index in range(sim.station_count):
            if sim.stations[index].may_get_jobs:
                newly_marked += _mark_next_stations(sim.stations[index])


def _mark_next_stations(station: Station) -> int:
    """Mark the stations to which its jobs may go on or jockey. Return how many are newly marked."""
    newly_marked = 0
    if _usable_servers(station) > 0:  # Otherwise no job can be served here, and so none goes on.
        position = 0
        while station.onward[position]:  # A null ends the array.
            newly_marked += _mark_may_get_jobs(station.onward[position])
            position += 1
    if station.group:
        for index in range(station.group.size):
            newly_marked += _mark_may_get_jobs(station.group.stations[index])
    return newly_marked


def _mark_may_get_jobs(station: Station) -> int:
    """Mark the station, unless it is full for good. Return 1 if the mark is new, and otherwise 0."""
    if station.may_get_jobs or (station.stuck and not queues.has_room(station)):
        return 0
    station.may_get_jobs = 1
    return 1


def _blocked_for_good(station: Station) -> int:
    return station.blocked_servers if station.stuck else 0


def _usable_servers(station: Station) -> float:
    return station.most_in_service - _blocked_for_good(station)


def _jobs_yet_to_come(station: Station) -> float:
    """Return the most jobs that can come to the station's door, wait there together and add to its lead.

    They come from sources, or from *feeders*, which are the stations whose routes lead here. A route
    *balances* if the group's stations are alike, and its jobs pick the shortest queue among them. If every
    route balances, no station gets far enough ahead for a job to jockey, so the result is 0.
    """
    jobs = station.door.arrivals  # the most that the sources can send in one instant
    all_balance = station.door.arrivals_balance
    feeder = station.door.feeders
    while feeder:
        servers = _usable_servers(feeder.station)
        if feeder.station.may_get_jobs and servers > 0:
            # If `station` blocks the jobs that find it full, each holds a server of the feeder. If it turns
            # them away instead, they hold nothing, so any number can come to its door in one instant.
            jobs += servers if station.blocks else inf
            all_balance &= feeder.balances
        feeder = feeder.next
    return 0.0 if all_balance else jobs
