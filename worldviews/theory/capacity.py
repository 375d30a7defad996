"""How much servers can do that work shifts or differ in speed. It errs on the high side."""

import math
from collections.abc import Iterable, Sequence

from worldviews.model import Duration, Station
from worldviews.model.facts import crews_of, interruptions, places
from worldviews.theory.completion_time import Effort
from worldviews.theory.moments import is_exponential, moments


def mean_servers(station: Station, services: Iterable[Duration], until: float | None) -> float:
    """The mean number of servers that can be at work, overtime included."""
    shifts = station.shifts
    if shifts is None:
        return places(station)
    servers, lengths = list(shifts.servers), list(shifts.periods)
    if not shifts.repeat:
        if not until:
            return servers[-1]
        left = until
        for index, length in enumerate([*lengths[:-1], math.inf]):
            lengths[index] = min(length, left)
            left -= lengths[index]
    following = servers[1:] + (servers[:1] if shifts.repeat else servers[-1:])
    worked = math.fsum(count * length for count, length in zip(servers, lengths, strict=True))
    if shifts.job not in ("resume", "restart"):  # a server that goes off disposes of the job in hand
        leaving = sum(
            max(a - b, 0) for a, b, length in zip(servers, following, lengths, strict=True) if length
        )
        worked += leaving and leaving * max(map(_most_left, services), default=0.0)
    return min(worked / math.fsum(lengths), station.servers)


def _most_left(service: Duration) -> float:
    """A bound on the mean work that is left of the job in hand, by Lorden's inequality."""
    mean, square = moments(service)
    return mean if is_exponential(service) or not 0 < mean < math.inf else square / mean


def pooled(station: Station, efforts: Sequence[Effort]) -> Effort:
    """What a job costs at a station whose servers have these `efforts`."""
    fastest = min(efforts, key=lambda effort: effort.serving + effort.repairing)
    if station.shifts or any(crews_of(station)) or station.take or interruptions(station):
        return fastest  # not all servers work all the time, and the fastest may do most
    if not 0 < fastest.serving < math.inf or len(efforts) == 1:
        return fastest
    return Effort(len(efforts) / math.fsum(1 / effort.serving for effort in efforts))
