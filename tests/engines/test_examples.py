import re
import runpy
from itertools import combinations

import numpy as np
import pytest
from example_models import ROOT, example

import worldviews
from worldviews.engines import Streams

CASHIERS = ["cashier_event", "cashier_activity", "cashier_three_phase", "cashier_process", "cashier_gpss"]
GRAPHS = [
    "carwash",
    "multi_server",
    "server_failure",
    "tandem",
    "difference_equation",
    "spheres",
    "law_kelton",
]
CROWDED = {"dist": "discrete", "values": [0, 1, 2], "weights": [1, 1, 1]}


@pytest.mark.parametrize("name", CASHIERS)
@pytest.mark.parametrize("ties", [False, True], ids=["as written", "with ties and zeros"])
def test_a_cashier_gives_the_trajectory_of_the_model_file(name, ties):
    cashier, model = example(name), worldviews.load("cashier")
    if ties:
        cashier.GAP = cashier.SERVICE = CROWDED
        model = model.replace(
            sources={"customers": {"interarrival": CROWDED, "to": "cashier"}},
            stations={"cashier": {"service": CROWDED}},
        )
    for seed in (1, 2):
        trace, waits, queue = cashier.simulate(seed)
        result = worldviews.run(model, seed=seed)
        assert len(trace) > 300 and worldviews.diff(trace, result.trace).identical
        station = result.stats["stations"]["cashier"]
        assert [waits.mean, queue.mean, queue.max] == pytest.approx(
            [station["mean_wait"], station["mean_queue"], station["max_queue"]], rel=1e-12
        )
    assert not worldviews.diff(trace, worldviews.run(model, seed=4).trace).identical


EVENTS = {"Enter": "arrive", "Leave": "finish", "Repair": "repair_end"}


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("name", "arguments"), [("carwash", ()), ("multi_server", 3), ("server_failure", ()), ("tandem", ())]
)
def test_a_graph_has_the_events_of_its_model_file_at_the_same_times(name, arguments, seed):
    graph = example(name).graph
    model = worldviews.load(name.replace("_", "-")).replace(until=400, warmup=50, seed=seed)
    result, stations = worldviews.run(model), list(model.stations)
    steps = graph.table(400, streams=Streams(seed), arguments=arguments, show=[], limit=10**5).steps[1:]
    records = [r for r in result.trace if r.event in ("arrive", "start", "finish", "fail", "repair_end")]
    assert len(steps) > 200
    assert [(s.time, EVENTS.get(s.event, s.event.lower())) for s in steps] == [r[:2] for r in records]
    if name == "tandem":
        assert [stations[step.arguments[0]] for step in steps] == [record.station for record in records]
        return
    if name == "server_failure":
        assert [s.arguments for s in steps] == [(r.server,) if r.server else () for r in records]
        assert sum(len(step.cancelled) for step in steps) == sum(r.event == "fail" for r in records) > 20
    queue = graph.run(400, streams=Streams(seed), arguments=arguments, warmup=50).statistics["Q"]
    station = result.stats["stations"][stations[0]]
    assert (queue.mean, queue.max) == pytest.approx((station["mean_queue"], station["max_queue"]), rel=1e-12)


def test_law_and_kelton_s_figures(capsys):
    runpy.run_path(str(ROOT / "models" / "law_kelton.py"), run_name="__main__")
    assert re.findall(r"[\d.]+", capsys.readouterr().out) == ["0.430", "0.418", "0.460", "1027.915"]


@pytest.mark.parametrize(("y", "a", "b"), [(0, 0.5, 1), (3, -1.1, 2)])
def test_the_difference_equation_follows_its_closed_form(y, a, b):
    steps = example("difference_equation").graph.table(until=20, arguments=(y, a, b)).steps
    assert [step.state["y"] for step in steps] == pytest.approx(
        [a**k * y + b * (1 - a**k) / (1 - a) for k in range(21)]
    )


@pytest.mark.parametrize("seed", [1, 2])
def test_spheres_touch_when_they_collide_and_never_overlap(seed):
    spheres = example("spheres")
    collisions = []

    def watch(s):
        if s.collisions > len(collisions):
            collisions.append((s.now, s.x.copy(), s.v.copy()))

    state = spheres.graph.run(stop=watch, arguments=3, streams=Streams(seed)).state
    assert len(collisions) > 20
    i, j = np.array(list(combinations(range(27), 2))).T
    for (time, x, v), end in zip(collisions, [c[0] for c in collisions[1:]] + [1e9], strict=True):
        apart, closing = x[i] - x[j], v[i] - v[j]
        assert np.linalg.norm(apart, axis=1).min() == pytest.approx(1, abs=1e-9)
        nearest = np.clip(-(apart * closing).sum(axis=1) / (closing**2).sum(axis=1), 0, end - time)
        assert np.linalg.norm(apart + nearest[:, None] * closing, axis=1).min() > 1 - 1e-9
    energy = sum(m * (v @ v) / 2 for m, v in zip(state.mass, state.v, strict=True))
    assert [energy, *(state.mass[:, None] * state.v).sum(axis=0)] == pytest.approx(state.first, abs=1e-10)


def test_spheres_cancel_collisions_that_a_third_has_made_stale():
    steps = example("spheres").graph.table(arguments=2, show=[], limit=10**5).steps
    assert any(step.cancelled for step in steps)
    assert all(
        len({n.label for n in step.pending if n.event == "Collide"})
        == sum(n.event == "Collide" for n in step.pending)
        for step in steps
    )


@pytest.mark.parametrize("name", GRAPHS)
def test_the_graphs_are_free_of_lint(name):
    assert example(name).graph.lint() == []


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.py")), ids=lambda path: path.stem)
def test_each_example_runs_as_a_script(path, capsys, monkeypatch):
    monkeypatch.syspath_prepend(path.parent)
    few = worldviews.replicate
    monkeypatch.setattr(worldviews, "replicate", lambda model, _: few(model, 2))
    runpy.run_path(str(path), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)
