"""One run of a program, its parameters, its mistakes, and experiments with it."""

import json
import tracemalloc
from pathlib import Path

import pytest
from example_models import ROOT, example

import worldviews
from worldviews import ModelError, program
from worldviews.engines import (
    EventEngine,
    Histogram,
    Resource,
    Streams,
    Tally,
    TimeWeighted,
    hold,
    release,
    seize,
)
from worldviews.eventgraph import EventGraph
from worldviews.kernels import WORLD_VIEWS
from worldviews.programs import execution

SHOP = str(Path(__file__).with_name("shop.py"))
INVENTORY = str(ROOT / "models" / "inventory.py")


@pytest.mark.parametrize("view", WORLD_VIEWS)
def test_the_shop_by_hand(view):
    # The stock is 10 until time 2, then 7, 4 + 5, 6, and 3 + 5 at time 8.
    result = worldviews.run(SHOP, view)
    assert [(r.time, r.event, r.values["level"]) for r in result.trace] == [
        *[(2, "sell", 7), (4, "sell", 4), (4, "restock", 9)],
        *[(6, "sell", 6), (8, "sell", 3), (8, "restock", 8)],
    ]
    figures = result.stats["statistics"]
    assert figures["stock"] == {"mean": 8, "min": 6, "max": 10, "area": 64, "value": 8}
    assert (figures["sold"]["count"], figures["takings"]) == (4, 24)


@pytest.mark.parametrize("view", WORLD_VIEWS)
def test_what_happens_at_the_time_of_the_warm_up_counts(cli, view):
    figures = json.loads(cli("run", SHOP, "--kernel", view, "--set", "warmup=4", "--json")[1])["statistics"]
    assert (figures["stock"]["mean"], figures["sold"]["count"]) == (7.5, 3)


def test_parameters_are_set_and_varied(cli):
    assert (
        json.loads(cli("run", SHOP, "--set", "sale=1", "--until", 4, "--json")[1])["statistics"]["takings"]
        == 4
    )
    varied = worldviews.sweep(SHOP, {"sale": [1, 2]}, 2, kernel="process").variants[1]
    assert (varied.estimates["takings"].mean, varied.differences["takings"].mean) == (16, 8)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", SHOP, "--set", "sail=1"], 'sail: is no parameter of these programs; did you mean "sale"?'),
        (["run", SHOP, "--set", "sale=many"], "must be a number"),
        (["run", SHOP, "--kernel", "compiled"], "is none of these programs"),
        (["run", SHOP, "--native"], "is for the kernels"),
        (["run", SHOP, "--batches", 4], "use --replications"),
        (["run", SHOP, "--set", "warmup=8"], "leaves no time"),
        (["run", f"{SHOP}:by_event"], 'did you mean "by_events"'),
        (["run", "inventry.py"], 'did you mean "inventory.py"'),
        (["run", "multi_server.py", "--until", 5], "tellers: has no default"),
        (["theory", SHOP], "only a model file declares"),
        (["show", SHOP], "only a model file declares"),
        (["audit", SHOP, "trace.csv"], "only a model file declares"),
        (["compare", SHOP, "--audit"], "only a model file declares"),
    ],
)
def test_refusals(cli, arguments, words):
    status, _, err = cli(*arguments)
    assert status == 2 and words in err


MARKED = "import worldviews\n@worldviews.program('event', until=5)\ndef f(engine, streams, log):\n"


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("x = 1", "has no program"),
        ("x = (", "SyntaxError"),
        ("\n1 / 0", "line 2: ZeroDivisionError"),
        (MARKED.replace("('event', until=5)", "") + " pass", "needs its world view"),
        (MARKED.replace(", log", "") + " pass", r"must take \(engine, streams, log\)"),
        (MARKED + " yield", "yields"),
        (2 * (MARKED + " pass\n"), "defines f twice"),
        (MARKED + " engine.run(3)", "leave that to the harness"),
        (MARKED + " return {'cost': 0}", "returns 0 as cost, before the run has begun"),
        (MARKED + " return 3, 4", "return its statistics by name"),
        (MARKED + " return {'cost': lambda: 'high'}", "in the statistic cost: it gives 'high'"),
        (MARKED + " engine.schedule(2, lambda: 1 / 0)", r"at time 2, .* ZeroDivisionError.*m\.py, line 4"),
        (MARKED + " log.record('x', level=float('nan'))", "level is nan"),
    ],
)
def test_mistakes_in_a_file(tmp_path, code, words):
    (tmp_path / "m.py").write_text(code)
    with pytest.raises(ModelError, match=words):
        worldviews.run(tmp_path / "m.py")


def ticking(engine, streams, log):
    def tick():
        log.record("tick", at=engine.now)
        engine.schedule(1, tick)

    tick()


def test_an_endless_run_asks_for_until(monkeypatch):
    monkeypatch.setattr(execution, "OPEN_STEPS", 10_000)
    with pytest.raises(ModelError, match="set until"):
        worldviews.run(program("event")(ticking))


def test_memory_stays_flat(monkeypatch):
    monkeypatch.setattr("worldviews.trace.recorder.CHUNK", 1024)

    def peak(until):
        tracemalloc.start()
        worldviews.run(program("event")(ticking), until=until, trace=False)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    assert peak(40_000) < 1.3 * peak(10_000)


def test_plain_functions_a_resource_and_an_engine_of_one_s_own():
    @program("process", until=5, warmup=1)
    def lathe(engine, streams, log):
        machine, times = Resource(engine), Histogram(edges=[0, 3, 9])

        def job():
            seize(machine)
            hold(2)
            release(machine)
            times.add(engine.now)
            hold(9)

        engine.start(job)
        engine.start(job)
        return {"lathe": machine, "times": times}

    figures = worldviews.run(lathe).stats["statistics"]
    assert (figures["lathe"]["utilization"], figures["lathe"]["waits"]["mean"]) == (0.75, 2)
    assert figures["times"]["counts"] == [1, 1]

    class Mine(EventEngine):
        pass

    assert worldviews.run(program(Mine)(lambda e, s, log: {"own": lambda: int(type(e) is Mine)})).stats[
        "statistics"
    ] == {"own": 1}


def test_workers_and_resuming_give_the_same_and_changed_code_is_refused(tmp_path):
    file, out = tmp_path / "store.py", tmp_path / "runs.jsonl"
    file.write_text(Path(INVENTORY).read_text(encoding="utf-8"), encoding="utf-8")
    alone = worldviews.replicate(file, 4, until=6)
    worldviews.replicate(file, 2, until=6, out=out)
    shared = worldviews.replicate(file, 4, until=6, out=out, workers=2)
    assert (shared.resumed, shared.values) == (2, alone.values) and len(set(alone.values["cost"])) == 4
    file.write_text(file.read_text(encoding="utf-8").replace("32 + 3", "33 + 3"), encoding="utf-8")
    with pytest.raises(ModelError, match="cannot be resumed, since replication 3 gave cost = "):
        worldviews.replicate(file, 4, until=6, out=out)


def test_a_closure_reaches_workers_and_a_change_of_its_values_is_refused(tmp_path):
    def costing(price):
        return program("event")(lambda engine, streams, log: {"price": lambda: price})

    assert worldviews.replicate(costing(3), 2, workers=2, out=tmp_path / "o").values["price"] == (3, 3)
    with pytest.raises(ModelError, match="cannot be resumed"):
        worldviews.replicate(costing(4), 2, out=tmp_path / "o")


def test_an_event_graph_is_a_program(cli):
    own = example("multi_server").graph.run(200, streams=Streams(3), arguments=2).statistics["Q"]
    out = cli("run", "multi_server.py", "--set", "tellers=2", "--until", 200, "--seed", 3, "--json")[1]
    assert json.loads(out)["statistics"]["Q"]["mean"] == pytest.approx(own.mean, rel=1e-12)

    graph = EventGraph("count", n=1, seen=Tally())

    @graph.vertex
    def Add(s, job):
        s.n += job
        s.seen.add(job)

    graph.edge("Run", Add, delay=1, arguments=2)
    result = worldviews.run(program("event", until=4)(graph).with_values(n=5))
    assert [dict(record.values) for record in result.trace] == [{"n": 5}, {"job_": 2, "n": 7}]
    assert (result.stats["statistics"]["n"]["mean"], result.stats["statistics"]["seen"]["total"]) == (6.5, 2)


def test_a_graph_variable_that_turns_from_a_number_into_a_dict_has_no_figures():
    graph = EventGraph("desk", current=0)

    @graph.vertex
    def Take(s):
        s.current = {"id": 1}

    graph.edge("Run", Take, delay=1)
    graph.edge(Take, Take, delay=1)
    figures = worldviews.run(program("event", until=5)(graph)).stats["statistics"]["current"]
    assert figures == {"mean": None, "min": None, "max": None, "area": None, "value": None}


def test_a_graph_reports_a_statistic_of_another_class_that_replaces_its_first():
    class Waits(Tally):
        pass

    graph = EventGraph("desk", waits=Tally())

    @graph.vertex
    def Run(s):
        s.waits = Waits()
        s.waits.add(4)

    figures = worldviews.run(program("event", until=5)(graph)).stats["statistics"]["waits"]
    assert (figures["count"], figures["mean"]) == (1, 4)


def test_programs_are_told_from_a_model_file_under_the_released_name():
    assert worldviews.programs.is_written("shop.py")
    assert not worldviews.programs.is_written("shop.toml")


def test_a_graph_with_a_log_writes_its_own_records():
    graph = EventGraph("bell", log=None)
    graph.edge("Run", graph.vertex(lambda s: s.log.record("ring"), "Ring"), delay=3)

    @program("process")
    def ringer(engine, streams, log):
        engine.start(lambda: (hold(3), log.record("ring")))
        return {"level": TimeWeighted(engine)}

    assert worldviews.compare([graph, ringer]).identical


def test_replications_show_a_program_s_only_statistic_under_sources():
    @program("event")
    def wells(engine, streams, log):
        north = Tally()
        north.add(12.5)
        return {"sources": {"north": north}}

    printed = str(worldviews.replicate(wells, 2))
    assert "sources.north" in printed
    assert "12.5" in printed


def test_replications_keep_the_figures_that_a_program_names_as_a_model_file_would():
    @program("event")
    def wells(engine, streams, log):
        system = {"mean_time": lambda: 3, "end": lambda: 77}
        return {"system": system, "sources": {"north": {"depth": lambda: 12.5}}}

    printed = str(worldviews.replicate(wells, 2))
    assert "sources.north" in printed
    assert "12.5" in printed
    assert "77" in printed
    assert "Always 0: end." in printed  # this is the run's own end, and not the program's `system.end`
