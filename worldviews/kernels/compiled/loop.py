"""The compiled loop: which step comes next, and when the clock moves."""

from worldviews.jit.structs import NULL
from worldviews.kernels.compiled import state, steps
from worldviews.kernels.compiled.containers import draw, has_any, lowest, turn_page
from worldviews.kernels.compiled.endings import has_ended
from worldviews.kernels.compiled.moves import set_arrival
from worldviews.kernels.compiled.state import Simulation, Timer
from worldviews.kernels.compiled.steps import jockey, shift
from worldviews.kernels.compiled.timers import earliest, first_patience, gather, set_timer
from worldviews.trace.records import CHUNK

PAUSED, ENDED = range(2)


def advance(sim: Simulation) -> int:
    """Take steps until the run has `ENDED`, or is `PAUSED` because a chunk is full or a supply is needed."""
    sim.requested = 0
    sim.pause_at = CHUNK
    if not sim.begun:
        _begin(sim)
    if sim.written >= CHUNK:
        turn_page(sim)
    while sim.written < sim.pause_at:
        timer = earliest(sim)
        if timer.due > sim.now:
            if _take_conditional_step(sim):
                continue
            # The instant is over, so the clock moves to the next timer of either kind.
            patience_is_next = sim.patiences.size > 0 and first_patience(sim) < timer.due
            time = first_patience(sim) if patience_is_next else timer.due
            if time > sim.until or has_ended(sim):
                return ENDED
            sim.now = time
            if patience_is_next:
                continue  # reneging is a conditional step
        _fire(sim, timer)
    return PAUSED


def _take_conditional_step(sim: Simulation) -> bool:
    """Try the first conditional step in the order of the rules. Return whether there was any to try."""
    starter = NULL  # three branches share one call of `start`, so that its code is copied in only once
    if has_any(sim.admits):
        steps.admit(sim, sim.stations[lowest(sim.admits)])
    elif has_any(sim.repair_starts):
        steps.repair_start(sim, sim.crews[lowest(sim.repair_starts)])
    elif has_any(sim.starts):
        starter = sim.stations[lowest(sim.starts)]
    elif has_any(sim.crew_starts):
        starter = steps.win_crew(sim, sim.crews[lowest(sim.crew_starts)])
    elif sim.takers.size:
        starter = steps.win_units(sim)
    elif has_any(sim.preempts):
        steps.preempt(sim, sim.stations[lowest(sim.preempts)])
    elif has_any(sim.jockeys):
        jockey(sim, sim.groups[lowest(sim.jockeys)])
    elif sim.later.size and (sim.gathering or not sim.patiences.size):
        gather(sim)  # this is no step of the rules, but the test for reneging needs the heap filled
    elif sim.patiences.size and first_patience(sim) <= sim.now:
        steps.renege(sim, sim.patiences.entries[1].handle.owner.job)
    elif has_any(sim.losses):
        steps.lose(sim, sim.stations[lowest(sim.losses)])
    else:
        return False
    if starter:
        steps.start(sim, starter)
    return True


def _fire(sim: Simulation, timer: Timer) -> None:
    """Take the timer's step, which sets or cancels the timer itself."""
    if timer.step == state.FINISH_STEP:
        steps.finish(sim, timer.owner.server)
    elif timer.step == state.ARRIVE_STEP or not sim.has_other_timers:
        # In a plain model `has_other_timers` reads as zero, so the optimiser drops the branches below.
        steps.arrive(sim, timer.owner.source)
    elif timer.step == state.FAIL_STEP:
        steps.fail(sim, timer.owner.server)
    elif timer.step == state.REPAIR_END_STEP:
        steps.repair_end(sim, timer.owner.server)
    else:
        shift(sim, timer.owner.station)


def _begin(sim: Simulation) -> None:
    """Set the timers that run from time 0."""
    sim.begun = 1
    for index in range(sim.source_count):
        set_arrival(sim, sim.sources[index])
    for index in range(sim.station_count):
        station = sim.stations[index]
        if station.shifts:
            set_timer(sim, station.shifts.timer, draw(sim, station.shifts.lengths))
        if station.failure_mode == state.CALENDAR:
            for number in range(station.server_count):
                set_timer(sim, station.servers[number].failure, sim.now + station.servers[number].uptime)
