"""An upper bound on how many jobs each station can serve, for the warnings about overload.

A station serves the most when its servers are never idle. So `Capacity` finds the mean number of servers at
work, and the *cost* of a job: the time for which it occupies such a server, including its share of repairs
and of work that is lost. The station's *load* is then arrival rate × cost / servers. Where no formula is
exact, the cost is estimated low and the servers high, so that a load is never overstated.

A *class* of jobs is a source that some station treats specially, or `OTHER_JOBS` for all the rest. A job's
*work* is its service time. If a service is interrupted, by a breakdown, the end of a shift or pre-emption,
the model chooses the job's *fate*: it will "resume" the work left, "restart" the same work, "resample" new
work, or be discarded ("scrap").

A `Clock` converts between the model's time and ticks, the unit in which a simulation counts.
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

_QUANTILES = 4096  # the mean of a rounded distribution is taken over this many evenly spaced quantiles
_SAMPLE_SIZE = 10_000  # the draws from which a mean is estimated where there is no formula
_SAMPLE_DISCOUNT = 0.96  # a sampled cost is reduced by this factor, so that sampling error causes no warning

# With these fates, an interrupted job still has to do at least all its work. With the others, a long job can
# be dropped or redrawn, so an interruption may even lower the cost.
_FATES_THAT_KEEP_WORK = ("resume", "restart")


class JobCost(NamedTuple):
    """What one job costs a server that is never idle."""

    serving: float  # the mean time in service, including attempts that are interrupted
    repairing: float = 0.0  # the mean time in repair, for each job
    survives: float = 1.0  # a lower bound on the share of jobs that are not scrapped


class Capacity:
    """The servers and the costs at each station that jobs can reach. Its methods take the station's `name`.

    `servers[name]` is the mean number of servers at work. `rates` are always arrival rates, by class.
    """

    def __init__(self, routing: Routing):
        self._model = routing.model
        self._clock = Clock.of(routing.model)
        self._has_priorities = len({source.priority for source in self._model.sources.values()}) > 1
        # These costs are cached because finding one may take a small simulation.
        self._costs_with_breakdowns: dict[tuple[Duration, Breakdown], JobCost] = {}
        self.servers: dict[str, float] = {}
        self._costs: dict[str, dict[str, JobCost]] = {}  # by station and then by class
        for name, classes in routing.visitors.items():  # each station, and the classes that can reach it
            station = self._model.stations[name]
            # A station treats alike all the classes that its `by_source` does not name.
            distinct = {job_class if job_class in station.by_source else OTHER_JOBS for job_class in classes}
            services = [service for job_class in distinct for service in services_of(station, job_class)]
            self.servers[name] = _mean_servers(station, services, self._model.until)
            self._costs[name] = {
                job_class: self._cost_at_station(station, job_class) for job_class in distinct
            }

    def cost(self, name: str, job_class: str) -> JobCost:
        """Return the cost of a job of this class at the station."""
        costs = self._costs[name]
        return costs[job_class if job_class in costs else OTHER_JOBS]

    def least_load_per_job(self, name: str) -> float:
        """Return the load that an arrival rate of 1 would cause, if all jobs were of the cheapest class."""
        return min(self.load(name, {job_class: 1.0}) for job_class in self._costs[name])

    def servers_needed(self, name: str, rates: Mapping[str, float]) -> tuple[float, float]:
        """Return the mean numbers of servers in service and in repair, if all `rates` were served."""
        serving = repairing = 0.0
        for job_class, rate in rates.items():
            cost = self.cost(name, job_class)
            serving += rate * cost.serving
            repairing += rate * cost.repairing
        return serving, repairing

    def load(self, name: str, rates: Mapping[str, float]) -> float:
        """Return the `rates` as a share of the most that the station can serve. Above 1, it is overloaded."""
        servers = self.servers[name]
        if not rates or servers == math.inf:
            return 0.0
        if servers == 0:
            return math.inf
        serving, repairing = self.servers_needed(name, rates)
        station = self._model.stations[name]
        repairers = self._scarce_repairers(station)
        if repairers is not None and 0 < serving < math.inf and 0 < repairing < math.inf:
            # Failed servers queue for a repairer. This is the machine repair model, a closed network in which
            # the servers ("machines") circulate between two nodes, running and repair. It gives the mean
            # number that are running, `running.busy`. The load compares the number needed with that.
            machines = int(station.servers)
            running, _in_repair = formulas.gordon_newell(
                demands=[serving, repairing], servers=[machines, repairers], jobs=machines
            )
            return serving / running.busy if running.busy else math.inf
        return (serving + repairing) / servers

    def _scarce_repairers(self, station: Station) -> int | None:
        """Return the size of the repair crew, if repairs are exponential and the servers outnumber it."""
        breakdown = lasting_breakdown(station)
        if breakdown is None or breakdown.crew is None or not is_exponential(breakdown.repair):
            return None
        size = self._model.crews[breakdown.crew]
        return size if size < station.servers else None

    def _cost_at_station(self, station: Station, job_class: str) -> JobCost:
        """Work out a job's cost at `station`. Where it cannot be estimated, use the safe lower bound 0."""
        fates = interruption_fates(station)  # for each cause of an interruption, what becomes of the job
        if not self._has_priorities:  # then no job can pre-empt another
            fates.pop("preempt", None)
        causes_that_drop_work = {cause for cause, fate in fates.items() if fate not in _FATES_THAT_KEEP_WORK}
        only_breakdowns_interrupt = not station.shifts and set(fates) == {"breakdown"}
        # The work that is dropped can be computed for breakdowns, but only if nothing else interrupts. It
        # cannot be computed for pre-emption. For shifts, `_mean_servers` allows for it.
        breakdowns_drop_unknown_work = "breakdown" in causes_that_drop_work and not only_breakdowns_interrupt
        if "preempt" in causes_that_drop_work or breakdowns_drop_unknown_work:
            return JobCost(serving=0.0, survives=0.0)
        # With shifts, failures and repairs may fall in the time off duty, and so cost nothing.
        breakdown = None if station.shifts else lasting_breakdown(station)
        costs = [self._cost_on_server(service, breakdown) for service in services_of(station, job_class)]
        cost = _cost_over_servers(station, costs)
        # The share of jobs that are scrapped is known only for breakdowns, on servers that are all alike.
        share_of_scrap_is_known = breakdown is not None and len(costs) == 1
        if "scrap" in fates.values() and not share_of_scrap_is_known:
            return cost._replace(survives=0.0)
        return cost

    def _cost_on_server(self, service: Duration, breakdown: Breakdown | None) -> JobCost:
        if breakdown is None:
            return JobCost(rounded_mean(service, self._clock))
        key = (service, breakdown)
        if key not in self._costs_with_breakdowns:
            self._costs_with_breakdowns[key] = _cost_with_breakdowns(service, breakdown, self._clock)
        return self._costs_with_breakdowns[key]


def services_of(station: Station, job_class: str) -> Sequence[Duration]:
    """Return the service duration of this class in a list, or that of each server if the servers differ."""
    return station.service_by_server or [station.service_of(job_class)]


def rounded_mean(duration: Duration, clock: Clock) -> float:
    """Return the mean of `duration` in a run, which rounds every value if the model has a `resolution`."""
    if not clock.rounds:
        return moments(duration).mean
    if duration.written_times:  # a constant or a list of values
        values_in_ticks = clock.written(duration.written_times)
        ticks = np.average(values_in_ticks, weights=duration.weights)
    elif duration.of:  # a sum or a mixture, which has no quantile function
        draw_ticks = Streams().blocks("sample", duration, clock)
        ticks = draw_ticks(_SAMPLE_SIZE).mean()
    else:
        evenly_spread = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        quantile_in_ticks = inverse_transform(duration, clock)
        ticks = quantile_in_ticks(evenly_spread).mean()
    return clock.time(float(ticks))


def lasting_breakdown(station: Station) -> Breakdown | None:
    """Return the station's breakdown, or `None` if it has none or its sequence of uptimes comes to an end."""
    breakdown = breakdown_of(station)
    if breakdown is None or (breakdown.uptime and breakdown.uptime.ends):
        return None
    return breakdown


def integrate_rate(rates: Sequence[float], lengths: Sequence[float], *, repeat: bool, until: float) -> float:
    """Integrate from time 0 to `until` a rate that is constant within each period.

    `rates` and `lengths` have an entry for each period. Unless the periods `repeat`, the rate is 0 after the
    last.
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
    """Return the mean number of servers at work, allowing for shifts and overtime.

    This is the long-run mean, or the mean up to the end of the run, `until`, if that is higher.
    """
    shifts = station.shifts
    if shifts is None:
        return max_in_service(station)
    lengths = list(shifts.periods)
    working = [float(count) for count in shifts.servers]  # the mean servers at work in each shift
    if shifts.job not in _FATES_THAT_KEEP_WORK:
        # A server that goes off duty either finishes its job in overtime, or drops the rest of the work. In
        # both cases the rest of that job costs no time on duty, so it counts as extra time of the shift.
        overtime = max(map(_residual_work_bound, services))
        after_last = shifts.servers[0] if shifts.repeat else shifts.servers[-1]
        for index, (in_shift, in_next) in enumerate(pairwise([*shifts.servers, after_last])):
            going_off = in_shift - in_next
            if going_off > 0:
                working[index] += going_off * overtime / lengths[index]
    if max(working) == math.inf:  # the overtime has no finite bound
        return station.servers  # this is the number on duty in the fullest shift
    if shifts.repeat:
        cycle = math.fsum(lengths)
        mean = integrate_rate(working, lengths, repeat=False, until=cycle) / cycle
    else:  # the last shift holds for ever
        mean = working[-1]
        lengths[-1] = math.inf
    if until:
        mean = max(mean, integrate_rate(working, lengths, repeat=shifts.repeat, until=until) / until)
    return min(mean, station.servers)


def _residual_work_bound(service: Duration) -> float:
    """Return an upper bound on the mean work left of the job in service at any given time.

    For a service time S, Lorden's inequality gives the bound E[S²] / E[S].
    """
    mean, square = moments(service)
    if is_exponential(service):
        return mean  # this is exact, because the exponential distribution is memoryless
    return square / mean if 0 < mean < math.inf else mean


# The cost of a job


def _cost_over_servers(station: Station, costs: Sequence[JobCost]) -> JobCost:
    """Combine a job's `costs`, which has an entry for each server if they differ, into a single cost."""
    fastest = min(costs, key=lambda cost: cost.serving + cost.repairing)
    # A server may have to stop work although jobs are waiting: it goes off duty, is interrupted, or lacks a
    # crew member or the units that a job must `take` from a pool or stock. If the slow servers are the ones
    # that stop, the fastest does nearly all the jobs, so only its cost is a safe lower bound.
    can_pause = station.shifts or interruption_fates(station) or any(crews_of(station)) or station.take
    if can_pause:
        return fastest
    if not 0 < fastest.serving < math.inf or len(costs) == 1:
        return fastest
    # All the servers work all the time and their rates add up, so the cost is the harmonic mean of theirs.
    return JobCost(len(costs) / math.fsum(1 / cost.serving for cost in costs))


def _cost_with_breakdowns(service: Duration, breakdown: Breakdown, clock: Clock) -> JobCost:
    """Return the cost of a job on a server that breaks down.

    It makes no difference whether uptime passes only during service or all the time, since the server is
    never idle.
    """
    work = rounded_mean(service, clock)
    if work == 0:
        return JobCost(0.0)
    fate = breakdown.job
    repair = rounded_mean(breakdown.repair, clock)
    if breakdown.uptime is None:  # the model gives a `probability` of failure instead
        return _cost_with_failing_starts(work, repair, breakdown.probability or 0.0, fate)
    uptime = rounded_mean(breakdown.uptime, clock)
    if uptime == 0:  # every attempt fails at once, so no job ever finishes
        return JobCost(0.0, repair, survives=0.0) if fate == "scrap" else JobCost(math.inf)

    # In the long run, each failure comes with one mean uptime of service and one mean repair (the
    # renewal-reward theorem). So for each job, serving = failures × uptime and repairing = failures × repair.
    service_has_formula = is_exponential(service) or constant_of(service) is not None
    if fate == "resume":
        serving = work
        survives = 1.0
    elif service_has_formula and is_exponential(breakdown.uptime) and not clock.rounds:
        failures, survives = _failures_per_job(service, work / uptime, fate)
        serving = failures * uptime
    else:
        serving = _sampled_serving_time(service, breakdown.uptime, fate, clock)
        survives = 0.0 if fate == "scrap" else 1.0
    repairing = serving * repair / uptime if repair else 0.0
    return JobCost(serving, repairing, survives)


def _cost_with_failing_starts(work: float, repair: float, chance: float, fate: str) -> JobCost:
    """Return the cost of a job if each attempt at its service fails with this `chance`.

    `work` and `repair` are mean times. An attempt that fails gets halfway through the work, on average.
    """
    if fate == "scrap":
        return JobCost(work * (1 - chance / 2), chance * repair, survives=1 - chance)
    failures = chance / (1 - chance)  # the mean number of failures before the first success
    serving = work if fate == "resume" else work * (1 + failures / 2)
    return JobCost(serving, failures * repair)


def _failures_per_job(service: Duration, ratio: float, fate: str) -> tuple[float, float]:
    """Return the mean number of failures for each job, and the share of jobs that are not scrapped.

    Uptimes are exponential with the mean u. The work S is exponential or constant, and `ratio` is E[S] / u.
    An attempt succeeds with the probability exp(-S/u). So a job that is scrapped at its first failure
    survives with the probability E[exp(-S/u)], and a job that restarts meets E[exp(S/u)] - 1 failures. For
    exponential work, E[exp(-S/u)] = 1 / (1 + ratio) and E[exp(S/u)] = 1 / (1 - ratio).
    """
    if is_exponential(service):
        if fate == "scrap":
            return ratio / (1 + ratio), 1 / (1 + ratio)
        if fate == "resample":  # for memoryless work, this is the same as resuming
            return ratio, 1.0
        failures = ratio / (1 - ratio) if ratio < 1 else math.inf
        return failures, 1.0
    if fate == "scrap":
        return -math.expm1(-ratio), math.exp(-ratio)
    # The work is constant, so drawing it again is the same as restarting.
    failures = math.expm1(ratio) if ratio < 700 else math.inf  # a larger power would overflow
    return failures, 1.0


def _sampled_serving_time(service: Duration, uptime: Duration, fate: str, clock: Clock) -> float:
    """Estimate the time in service for each job, by simulating attempts on one server with a fixed seed."""
    works = _sample("service", service, clock)
    uptimes = _sample("uptime", uptime, clock)
    work = next(works)
    uptime_left = next(uptimes)
    serving = 0.0
    jobs = 0  # the number finished or scrapped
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
            if fate != "restart":  # "scrap" and "resample" draw new work; "resume" is never sampled
                work = next(works)
    return _SAMPLE_DISCOUNT * clock.time(serving) / jobs if jobs else math.inf


def _sample(stream: str, duration: Duration, clock: Clock) -> Iterator[float]:
    """Return enough draws, in ticks, for `_SAMPLE_SIZE` attempts. A short sequence is repeated."""
    count = _SAMPLE_SIZE + 1
    draw_ticks = Streams().blocks(stream, duration, clock)
    return iter(np.resize(draw_ticks(count), count).tolist())
