"""The books: the passive bookkeeping that the four world-view kernels share.

The books record where every job is, which servers are free, and how many units are left in each pool and
stock. Nothing here holds a clock, sets a timer or triggers a step. Each kernel does those things in its own
way, which is why the kernels' agreement is evidence that each is right.

Begin with `System`, which builds all the books of one run from a model.
"""

from worldviews.kernels.books.jobs import Job, Source, Store, Storeroom
from worldviews.kernels.books.queues import JobHeap, as_priority
from worldviews.kernels.books.servers import Crew, Server
from worldviews.kernels.books.stations import Group, Station
from worldviews.kernels.books.system import System

__all__ = [
    "Crew",
    "Group",
    "Job",
    "JobHeap",
    "Server",
    "Source",
    "Station",
    "Store",
    "Storeroom",
    "System",
    "as_priority",
]
