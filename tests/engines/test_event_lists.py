"""Event lists, a replaced scan of the Cs, and counts of a kernel's own."""

import math
import random
import runpy
import sys

import pytest
from example_models import ROOT

import worldviews
from worldviews import ModelError
from worldviews.engines import (
    CalendarQueue,
    CountedList,
    EventEngine,
    Heap,
    SimulationError,
    SortedList,
    ThreePhaseEngine,
)
from worldviews.harness.fuzz.generating import generate_model
from worldviews.kernels.event import EventKernel
from worldviews.model.features import ALL_FEATURES

CellularKernel = runpy.run_path(str(ROOT / "examples" / "cellular.py"))["CellularKernel"]
TIMES = [
    lambda dice: dice.expovariate(1),
    lambda dice: float(dice.randrange(4)),
    lambda dice: dice.randrange(99) / 10,
    lambda dice: 10 ** dice.uniform(-320, 308),
]


@pytest.mark.parametrize("kind", [Heap, SortedList, CalendarQueue])
@pytest.mark.parametrize("time", TIMES)
def test_a_list_gives_its_smallest_entry_as_it_grows_and_shrinks(kind, time):
    dice, entries, expected = random.Random(1), kind(), []
    for serial in range(1200):
        if not expected or dice.random() < (0.7 if serial % 600 < 300 else 0.25):
            expected.append(entry := (time(dice), dice.randrange(2), serial, None))
            entries.push(entry)
        else:
            expected.remove(smallest := min(expected))
            assert entries.first() is entries.pop() is smallest
        assert len(entries) == len(expected)
    assert sorted(entries) == sorted(expected)


@pytest.mark.parametrize("kind", [EventEngine, ThreePhaseEngine])
def test_pending_steps_move_to_a_new_list_and_can_be_cancelled_there(kind):
    engine, log = kind(event_list=SortedList()), []
    steps = [engine.schedule(delay, log.append, delay) for delay in (*range(100, 0, -1), math.inf)]
    engine.event_list = CalendarQueue()
    for step in steps[:97]:
        engine.cancel(step)
    engine.schedule(2, engine.halt)
    engine.run()
    assert (log, [step.time for step in engine.pending()]) == ([1, 2], [3, math.inf])
    engine.run()
    assert log == [1, 2, 3] and len(engine.event_list) == 0


def test_comparisons_are_counted():
    counted = CountedList(SortedList())
    for serial, time in enumerate([1.0, 2.0, 3.0, 0.5]):
        counted.push((time, 0, serial, None))
    assert counted.pop() == (0.5, 0, 3, None)
    assert counted.work_counts() == {"list_operations": 5, "list_comparisons": 0 + 1 + 1 + 3}


class Unsorted(SortedList):
    def push(self, entry):
        self.entries.append(entry)


class IgnoresTies(SortedList):
    def push(self, entry):
        self.entries.insert(sum(other[0] < entry[0] for other in self.entries), entry)


def test_every_named_list_agrees_and_a_wrong_one_does_not():
    names = [f"{view}+{name}" for view in ("event", "three-phase") for name in ("heap", "sorted", "calendar")]
    verdict = worldviews.compare("tandem-breakdowns", names, until=100, cost=True)
    assert verdict.identical
    stock, heap, in_order = (verdict.kernels[name].cost for name in ("event", *names[:2]))
    assert stock == heap and heap["list_comparisons"] != in_order["list_comparisons"]
    assert not worldviews.compare("two-servers-tie", f"event+{__name__}:IgnoresTies").identical
    failure = worldviews.compare("tandem", f"event+{__name__}:Unsorted", until=50).kernels.values()
    assert "Unsorted has not given its smallest entry" in list(failure)[1].failure


def test_a_program_can_be_named_with_a_list():
    verdict = worldviews.compare(ROOT / "models" / "cashiers.py", "event,event+calendar", cost=True)
    assert verdict.identical and verdict.kernels["by_events+calendar"].cost["pages_turned"] > 0


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("event+calender", 'did you mean "calendar"'),
        ("process+heap", "only event and three-phase"),
        ("event+collections:deque", "names no event list"),
    ],
)
def test_a_bad_name_of_a_list_is_refused(name, words):
    with pytest.raises(ModelError, match=words):
        worldviews.run("mm1", name)


def test_a_list_is_an_empty_object_that_stays_through_a_run():
    with pytest.raises(ModelError, match=r"such as CalendarQueue\(\)"):
        EventEngine(event_list=CalendarQueue)
    engine = EventEngine()
    engine.schedule(1, setattr, engine, "event_list", Heap())
    with pytest.raises(ModelError, match="is in use"):
        EventEngine(event_list=engine.event_list)
    with pytest.raises(SimulationError, match="during a run"):
        engine.run()


def test_a_scan_is_told_what_has_run():
    class Told(ThreePhaseEngine):
        def scan(self, steps):
            told.append(steps and [step.name for step in steps])
            return super().scan(steps)

    engine, told, line = Told(), [], []
    engine.conditional(line.__len__, line.pop)
    engine.schedule(1, line.append, "job")
    engine.run()
    assert told == [None, ["append"], ["pop"]]


def test_cells_save_tests_and_change_nothing():
    verdict = worldviews.compare("job-shop", ["three-phase", CellularKernel], until=30, cost=True)
    whole, cells = (run.cost for run in verdict.kernels.values())
    assert verdict.identical and cells["conditions_tested"] < whole["conditions_tested"]
    assert cells["cells_woken"] > 0
    for seed in range(40):
        model = generate_model(seed, features=ALL_FEATURES, stations=6)
        assert worldviews.compare(model, ["three-phase", CellularKernel]).identical, seed


def test_a_scan_that_misses_a_c_is_found_out():
    class Lazy(CellularKernel):
        def list_cs(self):
            self.engine.near = {name: {name} for name in self.engine.near}
            super().list_cs()

    assert not worldviews.compare("tandem", ["three-phase", Lazy], until=50).identical


class Bare:
    """It has no engine of ours to show."""

    counts = {"seeds": 1}  # noqa: RUF012

    def run(self, model, draws, recorder):
        EventKernel().run(model, draws, recorder)

    def work_counts(self):
        return self.counts


def test_any_kernel_reports_its_own_counts(tmp_path):
    class Wrong(Bare):
        counts = ("many",)

    worldviews.run("bank-teller", trace=tmp_path / "trace.csv")
    script = tmp_path / "sim.py"
    script.write_text(
        "import sys\nprint(open(sys.argv[1]).read())\nprint('work_count swaps 12', file=sys.stderr)"
    )
    program = f"cmd:'{sys.executable}' '{script}' '{tmp_path / 'trace.csv'}'"
    runs = worldviews.compare("bank-teller", [Bare, program, Wrong], cost=True).kernels
    assert (runs["Bare"].cost, runs[program].cost) == ({"seeds": 1}, {"swaps": 12})
    assert "return a dict of finite numbers" in runs["Wrong"].failure


def test_cost_over_replications_is_the_mean_of_the_single_runs():
    options = {"kernels": ["event", Bare], "until": 50, "cost": True}
    singles = [worldviews.compare("tandem", replication=number, **options) for number in (0, 1)]
    first, second = (verdict.kernels["event"].cost["list_insertions"] for verdict in singles)
    agreement = worldviews.compare_replications("tandem", 2, **options)
    insertions = agreement.to_dict()["cost"]["event"]["list_insertions"]
    assert insertions["mean"] == (first + second) / 2
    assert insertions["half_width"] == pytest.approx(12.706 * abs(first - second) / 2, rel=1e-4)
    assert "seeds" in str(agreement)
