"""The compiled loop: which step comes next, when the clock moves, and when the run ends."""

from math import inf

from worldviews.kernels.compiled.containers import lowest, remove
from worldviews.kernels.compiled.moves import is_stuck, set_arrival, set_failure
from worldviews.kernels.compiled.patience import gather
from worldviews.kernels.compiled.state import (
    ARRIVE_STEP,
    CALENDAR,
    FAIL_STEP,
    FINISH_STEP,
    PLACE_SHIFT,
    SERVER_SHIFT,
    World,
)
from worldviews.kernels.compiled.steps import (
    admit,
    arrive,
    fail,
    finish,
    lose,
    preempt,
    renege,
    repair_end,
    repair_start,
    start,
    start_with_crew,
)
from worldviews.trace.records import CHUNK


def advance(world: World) -> int:
    """Take steps until a chunk is full or a supply is needed (0), or until the run ends (1)."""
    if not world.begun:
        _begin(world)
    while world.written < CHUNK and not world.requested:
        timer, patience = world.timers.entries[1], world.patiences.entries[1]
        if world.creating:
            arrive(world, world.creating)
        elif timer.key <= world.now:
            step, owner = timer.rank & (1 << SERVER_SHIFT) - 1, timer.ticket.owner
            remove(world.timers, timer.ticket)
            if step == FINISH_STEP:
                finish(world, owner.server)
            elif step == ARRIVE_STEP:
                world.creating = owner.source
            elif step == FAIL_STEP:
                fail(world, owner.server)
            else:
                repair_end(world, owner.server)
        elif world.admits.count:
            admit(world, world.stations[lowest(world.admits)])
        elif world.repair_starts.count:
            repair_start(world, world.crews[lowest(world.repair_starts)])
        elif world.starts.count:
            start(world, world.stations[lowest(world.starts)])
        elif world.crew_starts.count:
            start_with_crew(world, world.crews[lowest(world.crew_starts)])
        elif world.preempts.count:
            preempt(world, world.stations[lowest(world.preempts)])
        elif world.later.size and (world.gathering or not world.patiences.size):
            gather(world)
        elif patience.key <= world.now:
            renege(world, patience.ticket.owner.job, world.stations[patience.rank >> PLACE_SHIFT])
        elif world.losses.count:
            lose(world, world.stations[lowest(world.losses)])
        else:
            time = timer.key if timer.key < patience.key else patience.key
            if time > world.until or time == inf or _has_ended(world):
                return 1
            world.now = time
    return 0


def _begin(world: World) -> None:
    world.begun = 1
    for index in range(world.source_count):
        set_arrival(world, world.sources[index])
    for index in range(world.station_count):
        station = world.stations[index]
        if station.wear == CALENDAR:
            for number in range(station.server_count):
                set_failure(world, station.servers[number], station.servers[number].uptime)


def _has_ended(world: World) -> bool:
    if world.exits_left <= 0:
        return True
    if not world.open_ended:
        return False
    return not world.alive or (world.suspect != 0 and _is_deadlocked(world))


def _is_deadlocked(world: World) -> bool:
    """Whether any station is still stuck once all that wait for one that is not have been cleared."""
    world.suspect = 0
    stuck = 0
    for index in range(world.station_count):
        world.stations[index].stuck = is_stuck(world.stations[index])
        stuck += world.stations[index].stuck
    before = -1
    while stuck and stuck != before:
        before = stuck
        # Jobs mostly flow in file order, so going backwards clears a whole line in one pass.
        for count in range(world.station_count):
            station = world.stations[world.station_count - 1 - count]
            job = station.blocked_at_door.next
            while not station.stuck and job is not station.blocked_at_door:
                stuck -= job.server.station.stuck
                job.server.station.stuck = 0
                job = job.next
    return stuck > 0
