"""How much work a station can do. Every doubt is settled on the high side, so that no load is overstated.

The output is greatest when the servers are never idle. So this module finds how many servers are at work on
average, and what one job costs such a server, with its share of repairs and of work that is lost.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from worldviews.model import Breakdown, Duration, Station
from worldviews.model.facts import breakdown_of, crews_of, interruption_fates, max_in_service
from worldviews.streams import Clock, Streams
from worldviews.streams.distributions import inverse_transform
from worldviews.theory import formulas
from worldviews.theory.moments import constant_of, is_exponential, moments
from worldviews.theory.routing import OTHER_JOBS, Routing

_QUANTILES = 4096  # over which the mean of a rounded duration is taken
_SAMPLE_SIZE = 10_000
_SAMPLE_DISCOUNT = 0.96  # a sampled cost is marked down, so that chance raises no alarm
_FATES_THAT_KEEP_WORK = ("resume", "restart")  # the other fates can rid a server of a long job


class JobCost(NamedTuple):
    """The mean times of service and of repair for each job, and the share of jobs surely not scrapped."""

    serving: float
    repairing: float = 0.0
    survives: float = 1.0


class Capacity:
    """The mean `servers` at work at each station that jobs can come to, and what a job costs them."""

    def __init__(self, routing: Routing):
        self._model = routing.model
        self._clock = Clock.of(routing.model)
        self._has_priorities = len({source.priority for source in self._model.sources.values()}) > 1
        # These are kept because finding one may take a sample.
        self._costs_with_breakdowns: dict[tuple[Duration, Breakdown], JobCost] = {}
        self.servers: dict[str, float] = {}
        self._costs: dict[str, dict[str, JobCost]] = {}
        for name, classes in routing.visitors.items():
            station = self._model.stations[name]
            # A station treats alike all the classes that its `by_source` does not name.
            distinct = {job_class if job_class in station.by_source else OTHER_JOBS for job_class in classes}
            services = [service for job_class in distinct for service in services_of(station, job_class)]
            self.servers[name] = _mean_servers(station, services, self._model.until)
            self._costs[name] = {job_class: self._station_cost(station, job_class) for job_class in distinct}

    def cost(self, name: str, job_class: str) -> JobCost:
        """What a job of a class that comes to a station costs there."""
        costs = self._costs[name]
        return costs[job_class if job_class in costs else OTHER_JOBS]

    def least_load(self, name: str) -> float:
        """The load that one job in each unit of time would bring, if it were of the quickest class."""
        return min(self.load(name, {job_class: 1.0}) for job_class in self._costs[name])

    def servers_needed(self, name: str, rates: Mapping[str, float]) -> tuple[float, float]:
        """The mean numbers of servers in service and in repair that these rates, by class, would need."""
        serving = repairing = 0.0
        for job_class, rate in rates.items():
            cost = self.cost(name, job_class)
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
        serving, repairing = self.servers_needed(name, rates)
        station = self._model.stations[name]
        breakdown = lasting_breakdown(station)
        has_both_needs = 0 < serving < math.inf and 0 < repairing < math.inf
        if breakdown and breakdown.crew and is_exponential(breakdown.repair) and has_both_needs:
            machines = int(station.servers)
            crew = self._model.crews[breakdown.crew]
            if crew < machines:
                # Failed servers queue for the crew: the machine repair model says how many are up.
                running, _ = formulas.gordon_newell([serving, repairing], [machines, crew], machines)
                return serving / running.busy if running.busy else math.inf
        return (serving + repairing) / servers

    def _station_cost(self, station: Station, job_class: str) -> JobCost:
        """What a job costs at `station`. A cost or a share that no formula gives is taken to be 0."""
        fates = interruption_fates(station)  # for each cause of an interruption, what becomes of the job
        if not self._has_priorities:  # then no job can pre-empt another
            fates.pop("preempt", None)
        drops_work = {cause for cause, fate in fates.items() if fate not in _FATES_THAT_KEEP_WORK}
        only_breakdowns_interrupt = not station.shifts and len(fates) == 1
        if "preempt" in drops_work or ("breakdown" in drops_work and not only_breakdowns_interrupt):
            return JobCost(serving=0.0, survives=0.0)  # no formula says how short a service may be cut
        # With shifts, failures and repairs may fall in the time off duty, and so cost nothing.
        breakdown = None if station.shifts else lasting_breakdown(station)
        costs = [self._server_cost(service, breakdown) for service in services_of(station, job_class)]
        cost = _cost_over_servers(station, costs)
        share_of_scrap_is_known = breakdown is not None and len(costs) == 1
        if "scrap" in fates.values() and not share_of_scrap_is_known:
            return cost._replace(survives=0.0)
        return cost

    def _server_cost(self, service: Duration, breakdown: Breakdown | None) -> JobCost:
        if breakdown is None:
            return JobCost(mean_of(service, self._clock))
        key = (service, breakdown)
        if key not in self._costs_with_breakdowns:
            self._costs_with_breakdowns[key] = _cost_with_breakdowns(service, breakdown, self._clock)
        return self._costs_with_breakdowns[key]


def services_of(station: Station, job_class: str) -> Sequence[Duration]:
    """The durations from which the work of a class of jobs may be drawn."""
    return station.service_by_server or [station.service_of(job_class)]


def mean_of(duration: Duration, clock: Clock) -> float:
    """The mean of a duration as the run will have it, rounded to any `resolution`."""
    if not clock.rounds:
        return moments(duration).mean
    if duration.written_times:
        ticks = np.average(clock.written(duration.written_times), weights=duration.weights)
    elif duration.of:
        ticks = Streams().blocks("sample", duration, clock)(_SAMPLE_SIZE).mean()
    else:
        evenly_spread = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        ticks = inverse_transform(duration, clock)(evenly_spread).mean()
    return clock.time(float(ticks))


def lasting_breakdown(station: Station) -> Breakdown | None:
    """The station's breakdown, if its failures go on for ever."""
    breakdown = breakdown_of(station)
    if breakdown is None or (breakdown.uptime and breakdown.uptime.ends):
        return None
    return breakdown


def total_until(rates: Sequence[float], lengths: Sequence[float], *, repeat: bool, until: float) -> float:
    """The integral from 0 to `until` of a rate that is constant in each period.

    Unless the periods `repeat`, the rate is 0 after the last.
    """
    total = 0.0
    time_left = until
    if repeat:
        if until == math.inf:
            return math.inf
        cycles, time_left = divmod(until, math.fsum(lengths))
        total = cycles * math.fsum(rate * length for rate, length in zip(rates, lengths, strict=True))
    for rate, length in zip(rates, lengths, strict=True):
        total += rate * min(length, time_left)
        time_left = max(time_left - length, 0.0)
    return total


# The servers at work


def _mean_servers(station: Station, services: Sequence[Duration], until: float | None) -> float:
    """The mean number of servers at work, overtime included: in the long run or, if more, up to `until`."""
    shifts = station.shifts
    if shifts is None:
        return max_in_service(station)
    lengths = list(shifts.periods)
    working = [float(count) for count in shifts.servers]
    if shifts.job not in _FATES_THAT_KEEP_WORK:
        # Each server that goes off is credited with the rest of the job in hand.
        overtime = max(map(_most_residual_work, services))
        after_last = shifts.servers[0] if shifts.repeat else shifts.servers[-1]
        for index, (in_shift, in_next) in enumerate(pairwise([*shifts.servers, after_last])):
            going_off = in_shift - in_next
            if going_off > 0:
                working[index] += going_off * overtime / lengths[index]
    if max(working) == math.inf:
        return station.servers
    if shifts.repeat:
        cycle = math.fsum(lengths)
        mean = total_until(working, lengths, repeat=False, until=cycle) / cycle
    else:  # the last shift holds for ever
        mean = working[-1]
        lengths[-1] = math.inf
    if until:
        mean = max(mean, total_until(working, lengths, repeat=shifts.repeat, until=until) / until)
    return min(mean, station.servers)


def _most_residual_work(service: Duration) -> float:
    """A bound on the mean work that is left of the job in hand: E[S²] / E[S], by Lorden's inequality."""
    mean, square = moments(service)
    if is_exponential(service):
        return mean  # which is exact, as such work has no memory
    return square / mean if 0 < mean < math.inf else mean


# The cost of a job


def _cost_over_servers(station: Station, costs: Sequence[JobCost]) -> JobCost:
    """What a job costs at a station whose servers differ, and have these `costs`."""
    fastest = min(costs, key=lambda cost: cost.serving + cost.repairing)
    if station.shifts or any(crews_of(station)) or station.take or interruption_fates(station):
        return fastest  # not all servers work all the time, and the fastest may do most
    if not 0 < fastest.serving < math.inf or len(costs) == 1:
        return fastest
    # The servers' rates add up, so the cost is the harmonic mean of theirs.
    return JobCost(len(costs) / math.fsum(1 / cost.serving for cost in costs))


def _cost_with_breakdowns(service: Duration, breakdown: Breakdown, clock: Clock) -> JobCost:
    """The cost is the same on both clocks, since a server that is never idle is busy whenever it is up."""
    work = mean_of(service, clock)
    if work == 0:
        return JobCost(0.0)
    fate = breakdown.job
    repair = mean_of(breakdown.repair, clock)
    if breakdown.uptime is None:
        return _cost_with_failing_starts(work, repair, breakdown.probability or 0.0, fate)
    uptime = mean_of(breakdown.uptime, clock)
    if uptime == 0:
        return JobCost(0.0, repair, survives=0.0) if fate == "scrap" else JobCost(math.inf)

    # By the renewal-reward theorem, each failure stands for one mean uptime of service and one mean repair.
    has_formula = is_exponential(service) or constant_of(service) is not None
    if fate == "resume":
        serving = work
        survives = 1.0
    elif has_formula and is_exponential(breakdown.uptime) and not clock.rounds:
        failures, survives = _failures_per_job(service, work / uptime, fate)
        serving = failures * uptime
    else:
        serving = _sampled_serving_time(service, breakdown.uptime, fate, clock)
        survives = 0.0 if fate == "scrap" else 1.0
    repairing = serving * repair / uptime if repair else 0.0
    return JobCost(serving, repairing, survives)


def _cost_with_failing_starts(work: float, repair: float, chance: float, fate: str) -> JobCost:
    """Each start fails with this `chance`. One that does gets halfway through its work, on average."""
    if fate == "scrap":
        return JobCost(work * (1 - chance / 2), chance * repair, survives=1 - chance)
    failures = chance / (1 - chance)  # the mean of a geometric distribution
    serving = work if fate == "resume" else work * (1 + failures / 2)
    return JobCost(serving, failures * repair)


def _failures_per_job(service: Duration, ratio: float, fate: str) -> tuple[float, float]:
    """The mean failures for each job, and the share of jobs that survive, if uptimes are exponential.

    `service` is exponential or constant, and `ratio` is its mean over the mean uptime u. Work S gets through
    with the chance exp(-S/u), so a job that restarts meets E[exp(S/u)] - 1 failures.
    """
    if is_exponential(service):
        if fate == "scrap":
            return ratio / (1 + ratio), 1 / (1 + ratio)
        if fate == "resample":  # which for such work is the same as resuming
            return ratio, 1.0
        failures = ratio / (1 - ratio) if ratio < 1 else math.inf
        return failures, 1.0
    if fate == "scrap":
        return -math.expm1(-ratio), math.exp(-ratio)
    failures = math.expm1(ratio) if ratio < 700 else math.inf  # a larger power would overflow
    return failures, 1.0


def _sampled_serving_time(service: Duration, uptime: Duration, fate: str, clock: Clock) -> float:
    """The time of service for each job, from a fixed sample of starts on one server."""
    works = _sample("service", service, clock)
    uptimes = _sample("uptime", uptime, clock)
    work = next(works)
    uptime_left = next(uptimes)
    serving = 0.0
    jobs = 0  # that have finished or been scrapped
    for _ in range(_SAMPLE_SIZE):
        serving += min(work, uptime_left)
        if work <= uptime_left:
            jobs += 1
            uptime_left -= work
            work = next(works)
        else:
            uptime_left = next(uptimes)
            if fate == "scrap":
                jobs += 1
            if fate != "restart":
                work = next(works)
    return _SAMPLE_DISCOUNT * clock.time(serving) / jobs if jobs else math.inf


def _sample(stream: str, duration: Duration, clock: Clock) -> Iterator[float]:
    """Enough draws for `_SAMPLE_SIZE` starts. A sequence that runs out is repeated."""
    count = _SAMPLE_SIZE + 1
    draws = Streams().blocks(stream, duration, clock)(count)
    return iter(np.resize(draws, count).tolist())
