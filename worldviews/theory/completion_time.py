"""What one job costs a server that is never idle, allowing for breakdowns."""

import math
from typing import NamedTuple

import numpy as np

from worldviews.model import Breakdown, Duration, Station
from worldviews.model.facts import breakdown_of
from worldviews.streams import Clock, Streams
from worldviews.streams.distributions import transform
from worldviews.theory.moments import constant_of, is_exponential, moments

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
