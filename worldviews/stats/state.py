"""The state in which a trajectory leaves the system, for those who look for a deadlock or a stall in it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.integer]
Floats = NDArray[np.float64]


class OpenJobs(NamedTuple):
    """The jobs in the system, by number and then source. They are columns, since there may be millions."""

    source: Integers
    number: Integers
    event: Integers  # of its last record
    time: Floats  # of that record
    station: Integers  # where it is; a blocked job is still where it finished
    server: Integers  # the one that it is on, if it is in service or blocked
    awaited: Integers  # the station that it waits for, if it is blocked
    created: Floats
    arrived: Floats  # at its station; jockeying does not count as arriving


class Holding(NamedTuple):
    """Some units of a pool, held by the job at position `job` of the `OpenJobs`."""

    job: int
    pool: str
    units: int


class RunState(NamedTuple):
    """A copy, so later records do not change it."""

    jobs: OpenJobs
    holdings: list[Holding]
    available: Mapping[str, int]  # the units of each pool and stock that could be taken now
    made: list[int]  # the jobs of each source since time 0
    last_move: float  # the time of the last record of a job
