"""The warning of jobs that can never finish, because every shift ends first and they begin again."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from worldviews.errors import key_path
from worldviews.model import Duration
from worldviews.model.facts import interruptions
from worldviews.model.periods import Shifts
from worldviews.streams import Clock, Streams
from worldviews.theory.capacity import services_of
from worldviews.theory.routing import Routing

_DRAWS = 4000
_RARE = 0.001  # a smaller share of jobs is not worth a warning


def restart_warnings(routing: Routing) -> Iterator[str]:
    model, clock = routing.model, Clock.of(routing.model)
    finish_wins_ties = "shift" not in model.ties[: model.ties.index("finish")]

    @cache
    def share_too_long(service: Duration, on_duty: float) -> float:
        if service.written_times:
            work = clock.written(service.written_times)
        else:
            work = Streams().blocks("sample", service, clock)(_DRAWS)
        too_long = work > on_duty if finish_wins_ties else work >= on_duty
        return float(np.average(too_long, weights=service.weights if service.written_times else None))

    for name in routing.in_station_order(routing.visitors):
        station = model.stations[name]
        fates = interruptions(station)
        fate = fates.pop("shifts", None)
        if station.shifts is None or fate not in ("restart", "resample") or "scrap" in fates.values():
            continue
        on_duty = _longest_on_duty(station.shifts, clock)
        if on_duty == math.inf:
            continue
        share = max(
            min(share_too_long(service, on_duty) for service in services_of(station, job_class))
            for job_class in routing.visitors[name]
        )
        may_draw_again = fate == "resample" or "resample" in fates.values()
        if share < _RARE or (may_draw_again and share < 1):
            continue
        jobs = "a job that restarts"
        if share < 0.99:
            jobs = f"some jobs that restart (about {100 * share:.2g} in 100)"
        problem = f"no shift is long enough for {jobs}, since no server is on duty for more than"
        way_out = 'lengthen a shift, or make its job "resume" or "finish"'
        yield (
            f"{key_path(['stations', name, 'shifts'])}: {problem} {clock.time(on_duty):g} at a time; "
            f"such a job never finishes; {way_out}"
        )


def _longest_on_duty(shifts: Shifts, clock: Clock) -> float:
    """The longest unbroken duty in ticks. It is the first server's, which is on whenever any is."""
    if all(shifts.servers) or (shifts.servers[-1] and not shifts.repeat):
        return math.inf
    periods = list(zip(shifts.servers, clock.written(shifts.periods).tolist(), strict=True))
    if shifts.repeat:
        periods += periods  # a duty may run on from one cycle into the next
    longest = current = 0.0
    for servers, length in periods:
        current = current + length if servers else 0.0
        longest = max(longest, current)
    return longest
