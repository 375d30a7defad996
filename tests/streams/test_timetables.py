"""The leads that shifts allow, against a walk through time."""

import math
import random

from worldviews import Model
from worldviews.streams.timetables import Timetables

HORIZON = 200  # longer than the joint cycle of any two of these timetables, after their first shifts


def timetables(first, second):
    stations = {"a": {"service": 1, "shifts": first}, "b": {"service": 1, "shifts": second}}
    return Timetables(Model(jockeying=[["a", "b"]], sources={"s": {"to": "a"}}, stations=stations))


def random_shifts(rng, repeat):
    servers = rng.sample([0, 0, 1, 1, 2, 3], 3)
    return {"servers": servers, "lengths": [rng.randint(1, 4) for _ in servers], "repeat": repeat}


def shift_at(shifts, time):
    ticks = [position for position, length in enumerate(shifts["lengths"]) for _ in range(length)]
    return ticks[time % len(ticks) if shifts["repeat"] else min(time, len(ticks) - 1)]


def least_by_walking(first, second, start):
    leads = []
    for time in range(start, HORIZON):
        here, there = (shifts["servers"][shift_at(shifts, time)] for shifts in (first, second))
        if there:
            leads.append(2 + here - there if here else -math.inf)
    return min(leads, default=None)


def test_the_least_lead_is_that_of_the_times_to_come():
    rng = random.Random(1)
    for _ in range(300):
        first, second = (random_shifts(rng, rng.random() < 0.5) for _ in range(2))
        known = timetables(first, second)
        for time in (0, 3, 7, 12):
            least = known.least_lead("a", shift_at(first, time), "b", shift_at(second, time))
            true = least_by_walking(first, second, time)
            if first["repeat"] == second["repeat"] or time == 12:
                assert least == true, (first, second, time)
            else:  # it may err, but only toward a move, and only until the last shift has begun
                assert true is None or least <= true, (first, second, time)


def test_lengths_that_rounding_can_move_apart_may_overlap_in_any_way():
    def hours(length, shifts):
        return {"servers": [1] * shifts + [0] * shifts, "lengths": length / shifts, "repeat": True}

    assert timetables(hours(math.pi, 1), hours(math.pi, 1)).least_lead("a", 0, "b", 0) == 2
    assert timetables(hours(math.pi, 1), hours(math.pi, 3)).least_lead("a", 0, "b", 0) == -math.inf
