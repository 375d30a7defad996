"""The compiled loop: which step comes next, when the clock moves, and when the run ends."""

from math import inf

from worldviews.kernels.compiled import steps
from worldviews.kernels.compiled.containers import lowest, remove
from worldviews.kernels.compiled.moves import is_stuck, set_arrival, set_failure
from worldviews.kernels.compiled.patience import gather
from worldviews.kernels.compiled.state import (
    ARRIVE_STEP,
    CALENDAR,
    FAIL_STEP,
    FINISH_STEP,
    Simulation,
    step_of,
)
from worldviews.trace.records import CHUNK


def advance(sim: Simulation) -> int:
    """Take steps until a chunk is full or a supply is needed (0), or until the run ends (1)."""
    if not sim.begun:
        _begin(sim)
    while sim.written < CHUNK and not sim.requested:
        timer, patience = sim.timers.entries[1], sim.patiences.entries[1]
        if sim.creating:
            steps.arrive(sim, sim.creating)
        elif timer.key <= sim.now:
            step, owner = step_of(timer.rank), timer.ticket.owner
            remove(sim.timers, timer.ticket)
            if step == FINISH_STEP:
                steps.finish(sim, owner.server)
            elif step == ARRIVE_STEP:
                sim.creating = owner.source
            elif step == FAIL_STEP:
                steps.fail(sim, owner.server)
            else:
                steps.repair_end(sim, owner.server)
        elif sim.admits.count:
            steps.admit(sim, sim.stations[lowest(sim.admits)])
        elif sim.repair_starts.count:
            steps.repair_start(sim, sim.crews[lowest(sim.repair_starts)])
        elif sim.starts.count:
            steps.start(sim, sim.stations[lowest(sim.starts)])
        elif sim.crew_starts.count:
            steps.start_with_crew(sim, sim.crews[lowest(sim.crew_starts)])
        elif sim.preempts.count:
            steps.preempt(sim, sim.stations[lowest(sim.preempts)])
        elif sim.later.size and (sim.gathering or not sim.patiences.size):
            gather(sim)
        elif patience.key <= sim.now:
            steps.renege(sim, patience.ticket.owner.job)
        elif sim.losses.count:
            steps.lose(sim, sim.stations[lowest(sim.losses)])
        else:
            time = timer.key if timer.key < patience.key else patience.key
            if time > sim.until or time == inf or _has_ended(sim):
                return 1
            sim.now = time
    return 0


def _begin(sim: Simulation) -> None:
    sim.begun = 1
    for index in range(sim.source_count):
        set_arrival(sim, sim.sources[index])
    for index in range(sim.station_count):
        station = sim.stations[index]
        if station.wear == CALENDAR:
            for number in range(station.server_count):
                set_failure(sim, station.servers[number], station.servers[number].uptime)


def _has_ended(sim: Simulation) -> bool:
    if sim.exits_left <= 0:
        return True
    if not sim.open_ended:
        return False
    return not sim.alive or (sim.suspect != 0 and _is_deadlocked(sim))


def _is_deadlocked(sim: Simulation) -> bool:
    """Whether any station is still stuck once all that wait for one that is not have been cleared."""
    sim.suspect = 0
    stuck = 0
    for index in range(sim.station_count):
        sim.stations[index].stuck = is_stuck(sim.stations[index])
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
