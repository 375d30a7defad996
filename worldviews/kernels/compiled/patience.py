"""Patience timers, of which there can be as many as jobs that wait.

One heap of them all would outgrow the processor's caches. So only those due by a horizon are in a heap,
`patiences`. The rest lie in `later` in no order, with negated positions, until that heap is empty.
"""

from worldviews.kernels.compiled.containers import push, remove, request
from worldviews.kernels.compiled.state import Job, World

_FEW = 256  # so few are all sorted at once
_SAMPLES = 16  # of more, about one in this many


def set_patience(world: World, job: Job, due: float, rank: int) -> None:
    if due <= world.horizon:
        push(world, world.patiences, job.patience, due, rank)
        return
    later = world.later
    later.size += 1
    entry = later.entries[later.size]
    entry.key = due
    entry.rank = rank
    entry.ticket = job.patience
    job.patience.position = -later.size
    if later.size == later.room:
        request(world, later.supply)


def cancel_patience(world: World, job: Job) -> None:
    if job.patience.position > 0:
        remove(world.patiences, job.patience)
    else:
        _take_out(world, -job.patience.position)
        job.patience.position = 0


def _take_out(world: World, position: int) -> None:
    later = world.later
    entry, last = later.entries[position], later.entries[later.size]
    entry.key = last.key
    entry.rank = last.rank
    entry.ticket = last.ticket
    entry.ticket.position = -position
    later.size -= 1


def gather(world: World) -> None:
    """Move the horizon on, and sort in the timers due by then. This may pause for the heap to grow."""
    later = world.later
    if not world.gathering:
        world.horizon = _next_horizon(world)
    position = later.size
    while position and not world.requested:
        entry = later.entries[position]
        if entry.key <= world.horizon:
            ticket, key, rank = entry.ticket, entry.key, entry.rank
            _take_out(world, position)
            push(world, world.patiences, ticket, key, rank)
        position -= 1
    world.gathering = position


def _next_horizon(world: World) -> float:
    """The latest of a few timers, or the earliest of a sample. The choice bears on speed alone."""
    later = world.later
    horizon = later.entries[later.size].key
    if later.size <= _FEW:
        for position in range(1, later.size):
            if later.entries[position].key > horizon:
                horizon = later.entries[position].key
        return horizon
    for _ in range(_SAMPLES):
        # Evenly spaced samples could fall in with a pattern in the model.
        world.sampler = (world.sampler * 1_103_515_245 + 12_345) & 0x7FFFFFFF
        key = later.entries[1 + (world.sampler * later.size >> 31)].key
        if key < horizon:
            horizon = key
    return horizon
