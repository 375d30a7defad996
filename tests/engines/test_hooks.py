"""Work is counted on the engine that a kernel really has."""

from heapq import heappop, heappush

import pytest

import worldviews
from worldviews.engines import ActivityEngine, EventEngine, ProcessEngine, ThreePhaseEngine, hold
from worldviews.engines.base import attach
from worldviews.harness.compare.cost import Meter
from worldviews.kernels.registry import find_kernel

ENGINES = {"event": EventEngine, "activity": ActivityEngine, "three-phase": ThreePhaseEngine}


def on(view, engine):
    class Mine(find_kernel(view)):
        def __init__(self):
            super().__init__()
            self.engine = engine()

    return Mine


def compared(view, engine):
    return worldviews.compare("tandem", [view, on(view, engine)], until=100, cost=True)


@pytest.mark.parametrize(("view", "base"), [*ENGINES.items(), ("process", ProcessEngine)])
def test_a_broken_engine_fails_when_its_work_is_counted(view, base):
    class Broken(base):
        def run(self, *args, **options):
            raise RuntimeError("no good")

    assert "no good" in compared(view, Broken).kernels["Mine"].failure


def test_a_better_engine_gets_its_own_figures():
    class SkipsEmptyRows(ActivityEngine):
        def _next_time(self):
            times = []
            for row in self.time_cells:
                if row.count(float("inf")) < len(row):
                    heappush(times, min(row))
            return heappop(times) if times else float("inf")

    verdict = compared("activity", SkipsEmptyRows)
    stock, better = (run.cost for run in verdict.kernels.values())
    assert verdict.identical
    assert 0 < better["time_cells_read"] < stock["time_cells_read"]
    assert better["conditions_tested"] == stock["conditions_tested"]


def test_a_notice_counts_once_whichever_methods_it_passes_through():
    class Roundabout(EventEngine):
        def post(self, notice, delay):
            self.post_at(notice, self.now + delay)

    stock, mine = (run.cost for run in compared("event", Roundabout).kernels.values())
    assert mine == stock


def test_an_engine_put_in_during_run_is_the_one_counted():
    class Late(find_kernel("event")):
        def run(self, model, draws, recorder):
            self.engine = EventEngine()
            super().run(model, draws, recorder)

    stock, late = worldviews.compare("tandem", ["event", Late], until=100, cost=True).kernels.values()
    assert late.cost == stock.cost


def test_a_hand_written_model_is_counted_too():
    engine, meter, times = ProcessEngine(), Meter(int), []
    assert attach(engine, meter) and not attach(object(), meter)
    engine.start(lambda: (hold(1), hold(2), times.append(engine.now)))
    engine.run()
    assert (times, meter.cost.process_switches) == ([3], 3)


def test_cells_that_were_made_before_the_hooks_are_counted():
    engine, meter = ActivityEngine(), Meter(int)
    engine.cells("early", 3).set(1)
    attach(engine, meter)
    engine.cells("late", 2)
    engine.run()
    assert meter.cost.time_cells_read == 2 * (3 + 2)  # one search at time 0, and one at time 1


def test_an_engine_that_could_not_be_counted_gets_no_figures():
    class Outsider:
        def __init__(self):
            self.engine = EventEngine()

        def run(self, model, draws, recorder):
            self.engine = ActivityEngine()
            find_kernel("event")().run(model, draws, recorder)

    runs = worldviews.compare("tandem", ["event", Outsider], until=20, cost=True).kernels
    assert runs["Outsider"].cost is None
