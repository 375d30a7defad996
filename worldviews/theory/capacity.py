"""How much work a station can do. Every doubt is settled on the high side, so that no load is overstated."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from worldviews.model import Breakdown, Duration, Station
from worldviews.model.facts import breakdown_of, crews_of, interruptions, places
from worldviews.streams import Clock, Streams
from worldviews.streams.distributions import transform
from worldviews.theory import formulas
from worldviews.theory.moments import constant_of, is_exponential, moments
from worldviews.theory.routing import OTHER_JOBS, Routing

_GRID = 4096
_TRIALS = 10_000
_MARGIN = 0.96  # a sampled cost is marked down, so that chance raises no alarm


class Effort(NamedTuple):
    """The mean times of serving and of repair for each job, and the share surely not scrapped."""

    serving: float
    repairing: float = 0.0
    survives: float = 1.0


def mean_of(duration: Duration, clock: Clock) -> float:
    """The mean of a duration as the run will have it, rounded to any `resolution`."""
    if not clock.rounds:
        return moments(duration).mean
    if values := duration.written_times:
        return clock.time(float(np.average(clock.written(values), weights=duration.weights)))
    if duration.of:
        return clock.time(float(Streams().blocks("sample", duration, clock)(_TRIALS).mean()))
    return clock.time(float(transform(duration, clock)((np.arange(_GRID) + 0.5) / _GRID).mean()))


def lasting_breakdown(station: Station) -> Breakdown | None:
    """The station's breakdown, if its failures go on for ever."""
    breakdown = breakdown_of(station)
    return None if breakdown is None or (breakdown.uptime and breakdown.uptime.ends) else breakdown


def effort(service: Duration, breakdown: Breakdown, clock: Clock) -> Effort:
    """Both clocks give the same, since a server that is never idle is busy whenever it is up."""
    work = mean_of(service, clock)
    if work == 0:
        return Effort(work)
    repair = mean_of(breakdown.repair, clock)
    if breakdown.uptime is None:
        chance = breakdown.probability or 0.0  # a start that fails gets halfway, on average
        if breakdown.job == "scrap":
            return Effort(work * (1 - chance / 2), chance * repair, 1 - chance)
        failures = chance / (1 - chance)
        return Effort(work if breakdown.job == "resume" else work * (1 + failures / 2), failures * repair)
    uptime = mean_of(breakdown.uptime, clock)
    if uptime == 0:
        return Effort(0.0, repair, 0.0) if breakdown.job == "scrap" else Effort(math.inf)
    if breakdown.job == "resume":
        serving, survives = work, 1.0
    else:
        exact = _exact(service, work / uptime, breakdown.job) if is_exponential(breakdown.uptime) else None
        if exact is None or clock.rounds:
            serving = _sampled(service, breakdown.uptime, breakdown.job, clock)
            survives = 0.0 if breakdown.job == "scrap" else 1.0
        else:
            serving, survives = exact[0] * uptime, exact[1]
    return Effort(serving, serving * repair / uptime if repair else 0.0, survives)


def _exact(service: Duration, ratio: float, fate: str) -> tuple[float, float] | None:
    """Failures for each job, and the share that survive, when failures come at random.

    `ratio` is mean work over mean uptime.
    """
    if is_exponential(service):
        if fate == "scrap":
            return ratio / (1 + ratio), 1 / (1 + ratio)
        if fate == "resample":
            return ratio, 1.0
        return (ratio / (1 - ratio) if ratio < 1 else math.inf), 1.0
    if constant_of(service) is None:
        return None
    if fate == "scrap":
        return -math.expm1(-ratio), math.exp(-ratio)
    return math.expm1(ratio) if ratio < 700 else math.inf, 1.0


def _sampled(service: Duration, uptime: Duration, fate: str, clock: Clock) -> float:
    """The time of serving for each job, from a fixed sample of starts on one server."""
    streams = Streams()
    works, uptimes = (
        iter(np.resize(streams.blocks(name, duration, clock)(_TRIALS + 1), _TRIALS + 1).tolist())
        for name, duration in (("service", service), ("uptime", uptime))
    )
    work, left = next(works), next(uptimes)
    served, finished, scrapped = 0.0, 0, 0
    for _ in range(_TRIALS):
        served += min(work, left)
        if work <= left:
            finished, left, work = finished + 1, left - work, next(works)
        else:
            scrapped, left = scrapped + (fate == "scrap"), next(uptimes)
            work = work if fate == "restart" else next(works)
    jobs = finished + scrapped
    return _MARGIN * clock.time(served) / jobs if jobs else math.inf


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
