"""Named random streams, distributions, and the clock's unit."""

from worldviews.streams.clock import Clock
from worldviews.streams.draws import Draws
from worldviews.streams.generators import LinearCongruential, MarseRoberts
from worldviews.streams.stream import Stream, Streams

__all__ = ["Clock", "Draws", "LinearCongruential", "MarseRoberts", "Stream", "Streams"]
