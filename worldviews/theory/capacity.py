"""How much work a station can do. Every doubt is settled on the high side, so that no load is overstated."""

import math
from collections.abc import Mapping, Sequence

from worldviews.model import Breakdown, Duration, Station
from worldviews.model.facts import crews_of, interruptions, places
from worldviews.streams import Clock
from worldviews.theory import formulas
from worldviews.theory.completion_time import Effort, effort, lasting_breakdown, mean_of
from worldviews.theory.moments import is_exponential, moments
from worldviews.theory.routing import OTHER_JOBS, Routing

_KEEPS_THE_WORK = ("resume", "restart")  # the other fates can rid a server of a long job


class Capacity:
    """The servers of each station that jobs can come to, and what a job of each class costs them."""

    def __init__(self, routing: Routing):
        self._model, self._clock = routing.model, Clock.of(routing.model)
        self._has_priorities = len({source.priority for source in self._model.sources.values()}) > 1
        self._with_breakdowns: dict[tuple[Duration, Breakdown | None], Effort] = {}
        self.servers: dict[str, float] = {}
        self._efforts: dict[str, dict[str, Effort]] = {}
        for name, classes in routing.visitors.items():
            station = self._model.stations[name]
            # A station treats alike all the classes that its `by_source` does not name.
            distinct = {job_class if job_class in station.by_source else OTHER_JOBS for job_class in classes}
            services = [service for job_class in distinct for service in services_of(station, job_class)]
            self.servers[name] = _mean_servers(station, services, self._model.until)
            self._efforts[name] = {job_class: self._effort(station, job_class) for job_class in distinct}

    def effort(self, name: str, job_class: str) -> Effort:
        """What a job of a class that comes to a station costs there."""
        efforts = self._efforts[name]
        return efforts.get(job_class) or efforts[OTHER_JOBS]

    def least_load(self, name: str) -> float:
        """The load that one job in each unit of time would bring, if it were of the quickest class."""
        return min(self.load(name, {job_class: 1.0}) for job_class in self._efforts[name])

    def work(self, name: str, rates: Mapping[str, float]) -> tuple[float, float]:
        """The mean numbers of servers in service and in repair that these rates, by class, would need."""
        serving = repairing = 0.0
        for job_class, rate in rates.items():
            cost = self.effort(name, job_class)
            serving += rate * cost.serving
            repairing += rate * cost.repairing
        return serving, repairing

    def load(self, name: str, rates: Mapping[str, float]) -> float:
        """The share of a station's greatest output that these rates, by class, would take."""
        servers = self.servers[name]
        if not rates or servers == math.inf:
            return 0.0
        if servers == 0:
            return math.inf
        serving, repairing = self.work(name, rates)
        station = self._model.stations[name]
        breakdown = lasting_breakdown(station)
        if breakdown and breakdown.crew and is_exponential(breakdown.repair) and 0 < repairing < math.inf:
            machines, crew = int(station.servers), self._model.crews[breakdown.crew]
            if crew < machines and 0 < serving < math.inf:
                # Failed servers queue for the crew: the machine repair model says how many are up.
                up = formulas.closed_network([serving, repairing], [machines, crew], machines)[0].busy
                return serving / up if up else math.inf
        return (serving + repairing) / servers

    def _effort(self, station: Station, job_class: str) -> Effort:
        fates = interruptions(station)
        if not self._has_priorities:
            fates.pop("preempt", None)
        drops_work = {cause for cause, fate in fates.items() if fate not in _KEEPS_THE_WORK}
        if "preempt" in drops_work or ("breakdown" in drops_work and (station.shifts or len(fates) > 1)):
            return Effort(0.0, 0.0, 0.0)  # no formula says how short a service may be cut
        # With shifts, failures and repairs may fall in the time off duty, and so cost nothing.
        breakdown = None if station.shifts else lasting_breakdown(station)
        efforts = [self._server_effort(service, breakdown) for service in services_of(station, job_class)]
        pooled = _pooled(station, efforts)
        if "scrap" in fates.values() and (breakdown is None or len(efforts) > 1):
            return pooled._replace(survives=0.0)
        return pooled

    def _server_effort(self, service: Duration, breakdown: Breakdown | None) -> Effort:
        if breakdown is None:
            return Effort(mean_of(service, self._clock))
        if (service, breakdown) not in self._with_breakdowns:  # it may take a sample
            self._with_breakdowns[service, breakdown] = effort(service, breakdown, self._clock)
        return self._with_breakdowns[service, breakdown]


def services_of(station: Station, job_class: str) -> Sequence[Duration]:
    """The durations from which the work of a class of jobs may be drawn."""
    return station.service_by_server or [station.service_of(job_class)]


def total_until(rates: Sequence[float], lengths: Sequence[float], repeat: bool, until: float) -> float:
    """The integral from 0 to `until` of a rate that is constant in each period, and 0 after the last."""
    total, left = 0.0, until
    if repeat:
        if until == math.inf:
            return math.inf
        cycles, left = divmod(until, math.fsum(lengths))
        total = cycles * math.fsum(rate * length for rate, length in zip(rates, lengths, strict=True))
    for rate, length in zip(rates, lengths, strict=True):
        total += rate * min(length, left)
        left = max(left - length, 0.0)
    return total


def _mean_servers(station: Station, services: Sequence[Duration], until: float | None) -> float:
    """The mean number of servers at work, overtime included: in the long run or, if more, up to `until`."""
    shifts = station.shifts
    if shifts is None:
        return places(station)
    lengths = list(shifts.periods)
    working = [float(count) for count in shifts.servers]
    if shifts.job not in _KEEPS_THE_WORK:
        # Each server that goes off is credited with the rest of the job in hand.
        overtime = max(map(_most_left, services))
        following = [*shifts.servers[1:], shifts.servers[0 if shifts.repeat else -1]]
        for index, (now, later) in enumerate(zip(shifts.servers, following, strict=True)):
            if now > later:
                working[index] += (now - later) * overtime / lengths[index]
    if max(working) == math.inf:
        return station.servers
    if shifts.repeat:
        cycle = math.fsum(lengths)
        mean = total_until(working, lengths, False, cycle) / cycle
    else:
        mean, lengths[-1] = working[-1], math.inf
    if until:
        mean = max(mean, total_until(working, lengths, shifts.repeat, until) / until)
    return min(mean, station.servers)


def _most_left(service: Duration) -> float:
    """A bound on the mean work that is left of the job in hand, by Lorden's inequality."""
    mean, square = moments(service)
    return mean if is_exponential(service) or not 0 < mean < math.inf else square / mean


def _pooled(station: Station, efforts: Sequence[Effort]) -> Effort:
    """What a job costs at a station whose servers have these `efforts`."""
    fastest = min(efforts, key=lambda effort: effort.serving + effort.repairing)
    if station.shifts or any(crews_of(station)) or station.take or interruptions(station):
        return fastest  # not all servers work all the time, and the fastest may do most
    if not 0 < fastest.serving < math.inf or len(efforts) == 1:
        return fastest
    return Effort(len(efforts) / math.fsum(1 / effort.serving for effort in efforts))
