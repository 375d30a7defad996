"""The passive bookkeeping that the four kernels share.

Nothing here holds a clock, sets a timer or triggers a step. Jobs, servers, stations, sources and crews
each have a `control` slot for whatever the running kernel keeps on them, which this code never reads.
"""

from worldviews.kernels.books.jobs import Job, Source
from worldviews.kernels.books.queues import JobHeap
from worldviews.kernels.books.stations import Crew, Server, Station
from worldviews.kernels.books.system import System

__all__ = ["Crew", "Job", "JobHeap", "Server", "Source", "Station", "System"]
