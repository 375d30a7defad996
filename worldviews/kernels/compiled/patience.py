"""Patience timers, of which there can be as many as jobs that wait.

One heap of them all would outgrow the processor's caches. So only those due by a horizon are in a heap,
`patiences`. The rest lie in `later` in no order until that heap is empty.
"""

from worldviews.jit.structs import seldom
from worldviews.kernels.compiled.containers import push, put, remove, request
from worldviews.kernels.compiled.state import Job, Simulation

_ORDERS = 2**48  # more joinings than any run has
_FEW = 256  # so few are all sorted at once
_SAMPLES = 16  # of more, about one in this many


def first_patience(sim: Simulation) -> float:
    return sim.patiences.entries[1].key


@seldom
def set_patience(sim: Simulation, job: Job, due: float) -> None:
    turn = job.station.index * _ORDERS + job.order  # first station, then first to join
    if due <= sim.horizon:
        push(sim, sim.patiences, job.patience, due, turn)
        return
    later = sim.later
    later.size += 1
    put(later.entries, later.size, job.patience, due, turn)
    if later.size == later.room:
        request(sim, later.supply)


@seldom
def cancel_patience(sim: Simulation, job: Job) -> None:
    position = job.patience.position
    if position <= sim.later.size and sim.later.entries[position].ticket is job.patience:
        _take_out(sim, position)
        job.patience.position = 0
    else:
        remove(sim.patiences, job.patience)


def _take_out(sim: Simulation, position: int) -> None:
    last = sim.later.entries[sim.later.size]
    put(sim.later.entries, position, last.ticket, last.key, last.turn)
    sim.later.size -= 1


def gather(sim: Simulation) -> None:
    """Move the horizon on, and sort in the timers due by then. This may pause for the heap to grow."""
    later = sim.later
    if not sim.gathering:
        sim.horizon = _next_horizon(sim)
    position = later.size
    while position and not sim.requested:
        entry = later.entries[position]
        if entry.key <= sim.horizon:
            ticket, key, turn = entry.ticket, entry.key, entry.turn
            _take_out(sim, position)
            push(sim, sim.patiences, ticket, key, turn)
        position -= 1
    sim.gathering = position


def _next_horizon(sim: Simulation) -> float:
    """The latest of a few timers, or the earliest of a sample. The choice bears on speed alone."""
    later = sim.later
    horizon = later.entries[later.size].key
    if later.size <= _FEW:
        for position in range(1, later.size):
            if later.entries[position].key > horizon:
                horizon = later.entries[position].key
        return horizon
    for _ in range(_SAMPLES):
        # Evenly spaced samples could fall in with a pattern in the model.
        sim.sampler = (sim.sampler * 1_103_515_245 + 12_345) & 0x7FFFFFFF
        key = later.entries[1 + (sim.sampler * later.size >> 31)].key
        if key < horizon:
            horizon = key
    return horizon
