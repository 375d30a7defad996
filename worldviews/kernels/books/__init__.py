"""The books: the passive bookkeeping that the four kernels share.

They say where every job, server and unit is. Nothing here holds a clock, sets a timer or triggers a step;
each kernel keeps that control in tables of its own. `System` builds all the books of one run from a model.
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
