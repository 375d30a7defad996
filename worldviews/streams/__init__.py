"""Random numbers for runs, and the unit in which kernels count time.

Each purpose, such as one station's services, draws from its own named *stream*, so that a change to one part
of a model leaves the draws of the other parts as they were.

- `Draws` gives a kernel the streams of one run of a model. `Streams` gives a hand-written program its own.
- `generators` makes uniform numbers, and `distributions` turns them into durations.
- `recipes` and `arrivals` combine those into the values of a stream, and `Stream` hands the values out.
- `Clock` converts between a model's time and *ticks*, the unit in which kernels count.
- `timetables` works out from the stations' shifts how unequal two queues must be for a job to switch.
"""

from worldviews.streams.clock import Clock
from worldviews.streams.draws import Draws
from worldviews.streams.generators import LinearCongruential, MarseRoberts
from worldviews.streams.stream import Stream, Streams

__all__ = ["Clock", "Draws", "LinearCongruential", "MarseRoberts", "Stream", "Streams"]
