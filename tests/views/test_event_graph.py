"""The drawn event graph against what the event kernel really schedules and cancels."""

import random
from pathlib import Path

import pytest
from small_models import CASES, WIDER_CASES

import worldviews
from worldviews.errors import ModelError
from worldviews.harness.fuzz.generating import generate_model
from worldviews.kernels.books import Crew, Server
from worldviews.model import Model, bundled_models
from worldviews.rules.steps import DEFAULT_TIES
from worldviews.runner import prepare_model
from worldviews.views.diagrams import draw
from worldviews.views.diagrams.event_graph import Vertex
from worldviews.views.probes import probe_of
from worldviews.views.probes.base import Enough, Watcher

EXAMPLES = [name for name, path in bundled_models().items() if not path.read_text().startswith("# Source")]


def drawn(model):
    edges = draw(model, "event-graph")._edges.values()
    return {(edge.tail, edge.head, "cancels" if edge.kind == "broken" else "schedules") for edge in edges}


class EdgeWatcher(Watcher):
    def __init__(self, probe, events):
        self.probe, self.events = probe, events
        self.edges = set()

    def vertex(self, note):
        subject = note.subject[0] if isinstance(note.subject, tuple) else note.subject
        subject = subject.station if isinstance(subject, Server) else subject
        return Vertex(
            note.step, subject.name, isinstance(subject, Crew) and subject in self.probe.system.crews
        )

    def opened(self):
        self.moved(None)

    def moved(self, step):
        tail = Vertex("run")
        for note in self.probe.notes:
            if note.verb in ("ran", "in vain"):
                tail = self.vertex(note)
            else:
                self.edges.add(
                    (tail, self.vertex(note), "cancels" if note.verb == "cancelled" else "schedules")
                )
        self.probe.notes.clear()
        self.events -= 1
        if not self.events:
            raise Enough


def taken(model, events=250, native=False):
    probe = probe_of("event", native=native)
    probe._report = lambda *_: watcher.moved(None)  # the steps' records are not needed, and cost the most
    probe.subject_text = lambda subject: subject
    watcher = EdgeWatcher(probe, events)
    try:
        probe.watch(prepare_model(model), watcher)
    except ModelError as error:
        assert "sequence" in str(error) or "time pass" in str(error)
    return watcher.edges


def stirred(model, rng):
    """The same structure with other times, batches and tie order, so that rare conditions come true."""
    keys = model.to_dict() | {"until": 1e6, "departures": None, "seed": rng.randrange(10**6)}
    keys["resolution"] = 1  # so that failures by chance tie too
    keys["ties"] = rng.sample(DEFAULT_TIES, 4)
    for path, duration in model.durations():
        table = keys
        for key in path[:-1]:
            table = table[key]
        if not duration.never:
            values = [[1], [0, 1], [0, 1, 1, 2], [1, 2], [2], [4], [0, 4, 8], [12], [1, 12, 24]]
            table[path[-1]] = {"dist": "empirical", "values": rng.choice(values)}
    for name, source in model.sources.items():
        table = keys["sources"][name]
        once, endless = source.jobs <= source.batch, source.jobs == float("inf")
        table["batch"] = rng.choice([1, 2, 5, 12] if once else [1, 1, 2, 5])
        table["limit"] = table["batch"] if once else None if endless else 1000
        if source.times and not once:
            table["times"] = sorted(rng.randrange(60) for _ in range(rng.choice([10, 60])))
    return Model.from_dict({key: value for key, value in keys.items() if value is not None})


def check_both_ways(model, tries):
    """No run takes an edge that is not drawn. The result is the drawn edges that no run took."""
    edges, rng = drawn(model), random.Random(1)
    seen = taken(model) | taken(model, native=True)
    for _ in range(tries):
        if seen >= edges:
            break
        variant = stirred(model, rng)
        assert drawn(variant) == edges
        seen |= taken(variant, native=rng.random() < 0.1)
    assert seen <= edges, seen - edges
    return edges - seen


def test_single_queue_is_the_textbook_graph():
    assert {(tail.kind, head.kind) for tail, head, _ in drawn("mm1")} == {
        ("run", "arrive"),
        ("arrive", "arrive"),
        ("arrive", "start"),
        ("start", "finish"),
        ("finish", "start"),
    }


def test_a_failure_cancels_the_finish():
    edge = (Vertex("fail", "center"), Vertex("finish", "center"), "cancels")
    assert edge in drawn("machine-center")
    assert edge in taken(worldviews.load("machine-center"))


@pytest.mark.parametrize(
    "name",
    [*EXAMPLES, *(c for c in CASES if "mixed" not in c.name)],
    ids=lambda name: Path(name).name,
)
def test_drawn_and_taken_edges_are_the_same(name):
    assert check_both_ways(worldviews.load(name), tries=300) == set()


def test_edges_of_models_that_mix_every_feature():
    """Whether a door can ever fill is a question of counting, so a few drawn edges may never be taken."""
    models = [worldviews.load(case) for case in CASES if "mixed" in case.name]
    models += [generate_model(seed) for seed in range(20)]
    edges, untaken = [], []
    for model in models:
        missed = check_both_ways(model, tries=10)
        edges += drawn(model) - missed
        untaken += missed

    def kinds(some):
        return {(tail.kind, head.kind, verb) for tail, head, verb in some}

    assert kinds(untaken) <= kinds(edges)
    assert len(untaken) < 0.1 * len(edges)


def test_no_run_with_units_shifts_or_jockeying_takes_an_edge_that_is_not_drawn():
    routines = set()
    for model in map(worldviews.load, WIDER_CASES):
        seen = taken(model) | taken(model, native=True)
        assert seen <= drawn(model), model.name
        routines |= {tail.kind for tail, _, _ in seen}
    assert routines >= {"shift", "jockey", "ask_units", "start_with_units"}
