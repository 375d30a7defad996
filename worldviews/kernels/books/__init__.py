"""The passive bookkeeping that the four kernels share.

Nothing here holds a clock, sets a timer or triggers a step. A kernel keeps its control in tables of its own.
"""

from worldviews.kernels.books.jobs import Job, Source
from worldviews.kernels.books.queues import JobHeap, as_priority
from worldviews.kernels.books.servers import Crew, Server
from worldviews.kernels.books.stations import Group, Station
from worldviews.kernels.books.system import System
from worldviews.kernels.books.units import Store, Storeroom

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
