import math
import shutil
import subprocess
import xml.etree.ElementTree as ET
from types import SimpleNamespace

import numpy as np
import pytest

from worldviews import ModelError
from worldviews.engines import SimulationError, Streams
from worldviews.eventgraph import EventGraph
from worldviews.eventgraph.simulation import brief_text


@pytest.fixture
def graph():
    graph = EventGraph("g", n=0, log=[])

    @graph.vertex
    def Tick(s):
        s.n += 1

    @graph.vertex
    def Note(s, word):
        s.log.append((s.now, word))

    graph.edge("Run", Tick, delay=1)
    return graph


def test_edges_see_the_changes_and_pass_arguments_as_they_were(graph):
    graph.edge("Tick", "Tick", condition=lambda s: s.n < 3, delay=lambda s: s.n)
    graph.edge("Tick", "Note", delay=10, arguments=lambda s: s.n)
    run = graph.run()
    assert run.state.log == [(11, 1), (12, 2), (14, 3)]
    assert (run.now, run.ended_by, run.events) == (14, "empty", 7)
    assert run.statistics["n"].area == 1 + 2 * 2 + 3 * 10
    assert graph.run().state.log == run.state.log


def test_ties_go_by_priority_and_then_as_scheduled(graph):
    for word, priority in [("c", 1), ("a", lambda s: -s.n), ("d", 1), ("b", 0)]:
        graph.edge("Tick", "Note", priority=priority, arguments=word)
    assert [word for _, word in graph.run().state.log] == list("abcd")


@pytest.mark.parametrize(
    ("options", "left"),
    [
        ({}, [3, 4]),
        ({"arguments": "b"}, [2, 4]),
        ({"arguments": "z"}, [2, 3, 4]),
        ({"condition": lambda s: s.n == 0}, [2, 3, 4]),
    ],
)
def test_a_cancelling_edge_takes_the_first_match_or_nothing(graph, options, left):
    for delay, word in [(4, "b"), (3, "b"), (2, "a")]:
        graph.edge("Run", "Note", delay=delay, arguments=word)
    graph.cancel("Tick", "Note", **options)
    assert [time for time, _ in graph.run().state.log] == left


def test_the_ways_to_stop_and_a_warm_up(graph):
    graph.edge("Tick", "Tick", delay=1)
    graph.edge("Tick", "Note", arguments="x")
    graph.edge("Tick", "Note", delay=math.inf, arguments="never")
    run = graph.run(until=3)
    assert (run.state.n, len(run.state.log), run.ended_by) == (3, 3, "until")
    run = graph.run(until=9, stop=lambda s: s.n == 3)
    assert (run.now, len(run.state.log), run.ended_by) == (3, 2, "stop")
    run = graph.run(until=3.5, warmup=2.5)
    assert (run.now, run.statistics["n"].mean, run.statistics["n"].min) == (3.5, 2.5, 2)


def test_each_run_takes_its_streams_from_their_beginning(graph):
    graph.edge("Run", "Note", arguments=graph.stream("u"))
    streams = Streams(seed=5)
    expected = [(0, streams.uniforms("u")())]
    assert graph.run(streams=streams).state.log == graph.run(streams=streams).state.log == expected
    assert graph.run().state.log != expected


def test_an_invariant_is_checked_after_each_event(graph):
    graph.edge("Tick", "Tick", delay=0.5)
    graph.invariant(lambda s: s.n < 2)
    with pytest.raises(SimulationError) as caught:
        graph.run()
    assert (
        str(caught.value) == "at time 1.5, in event Tick: the invariant n < 2 is broken, with n = 2, log = []"
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"delay": lambda s: -s.n}, "on the edge Note -> Tick, the delay -1 is not"),
        ({"delay": lambda s: math.nan}, "the delay nan"),
        ({"priority": lambda s: None}, "the priority None"),
        ({"arguments": lambda s: tuple(range(2))}, "gives 2 arguments, but Tick takes 0"),
        ({"condition": lambda s: s.N}, 'no state variable N; did you mean "n"'),
        ({"condition": lambda s: setattr(s, "lgo", 1)}, "no state variable lgo"),
        ({"condition": lambda s, word: 1 / 0}, "ZeroDivisionError"),
    ],
)
def test_a_mistake_names_the_time_and_the_event(graph, options, words):
    graph.edge("Tick", "Note", delay=1, arguments="x")
    graph.edge("Note", "Tick", **options)
    with pytest.raises(SimulationError, match=rf"^at time 2, in event Note\(x\): .*{words}"):
        graph.run(until=5)


def test_a_loop_in_zero_time(graph):
    graph.instant_limit = 1000
    graph.edge("Tick", "Tick")
    with pytest.raises(SimulationError, match=r"at time 1, in event Tick: .* without time passing"):
        graph.run()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda g: g.edge("Run", "Tick", condition="n > 0"), "is not a function"),
        (lambda g: g.edge("Run", "Tick", delay="n + 1"), "the delay 'n \\+ 1'"),
        (lambda g: g.edge("Run", print), "'print' is not a vertex"),
        (lambda g: g.edge("Run", "Tock") or g.run(), 'no vertex Tock; did you mean "Tick"'),
        (lambda g: g.vertex("Tick"), "already a vertex"),
        (lambda g: g.vertex(lambda: 0), "must take the state"),
        (lambda g: g.invariant("n > 0"), "must be a function of the state"),
        (lambda g: g.run(stop=lambda: True), "stop: must be a function of the state"),
        (lambda g: g.run(until=-1), "until = -1"),
        (lambda g: g.run(until=1, warmup=1), "warmup = 1"),
        (lambda g: g.run(warmup=math.inf), "warmup = inf"),
        (lambda g: g.run(arguments=3), "gives 1 argument, but Run takes 0"),
        (lambda g: g.table(show=["m"]), "no such state variable"),
        (lambda g: (g.stream("a", 1), g.stream("a", 2)), "another distribution"),
        (lambda g: EventGraph(now=0), "rename"),
    ],
)
def test_bad_input(graph, call, words):
    with pytest.raises(ModelError, match=words):
        call(graph)


def test_the_table(graph):
    graph.edge("Run", "Note", delay=5, arguments="a")
    graph.cancel("Tick", "Note")
    graph.edge("Tick", "Note", delay=1, arguments="b")
    lines = [" ".join(line.split()) for line in str(graph.table()).splitlines()]
    assert [lines[1], *lines[3:]] == [
        "time event n log schedules list",
        "0 Run 0 [] Tick at 1, Note(a) at 5 Tick at 1, Note(a) at 5",
        "1 Tick 1 [] Note(b) at 2, cancels Note(a) at 5 Note(b) at 2",
        "2 Note(b) 1 [[2, b]]",
    ]
    assert not graph.table(limit=3).cut
    assert "Cut after 2 events" in str(graph.table(limit=2))


def test_a_sentence_for_each_edge(graph):
    def is_late(s):
        """The shop has shut."""
        return s.now > 9

    graph.edge("Tick", "Note", condition=lambda s: s.n > 0, delay=lambda z: z.n / 2, arguments=lambda s: s.n)
    graph.edge("Note", "Tick", condition=is_late, priority=-1)
    graph.cancel("Note", "Note", arguments=lambda s, word: word)
    graph.edge("Tick", "Tick", condition=eval("lambda s: True"), delay=graph.stream("gap", 1))  # no source
    assert graph.describe().splitlines() == [
        "At the start, schedule Tick after 1.",
        "When Tick occurs, if n > 0, schedule Note(n) after n / 2.",
        "When Note(word) occurs, if the shop has shut, schedule Tick at once, with priority -1.",
        "When Note(word) occurs, cancel the first pending Note(word), if there is one.",
        "When Tick occurs, if its condition holds, schedule Tick after a draw of gap.",
    ]


ODD = 'end "<b>&amp;\\N|#`'


@pytest.fixture
def odd(graph):
    graph.vertex(ODD)
    graph.cancel("Tick", ODD, condition=lambda s: s.n < 2)
    return graph


def test_mermaid(odd):
    assert odd.to_mermaid().splitlines() == [
        "flowchart LR",
        '  n0("Run")',
        '  n1("Tick<br>n += 1")',
        '  n2("Note(word)<br>log.append((now, word))")',
        '  n3("end #34;#60;b#62;#38;amp#59;#92;N#124;#35;#96;")',
        '  n0 -->|"after 1"| n1',
        '  n1 -.->|"if n #60; 2"| n3',
        "  linkStyle 1 stroke:#b3400a",
    ]


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_graphviz_draws_every_name_as_it_was_written(odd):
    svg = subprocess.run(["dot", "-Tsvg"], input=odd.to_dot(), capture_output=True, text=True, check=True)
    texts = {node.text for node in ET.fromstring(svg.stdout).iterfind(".//{*}text")}
    assert texts == {
        "g",  # the title
        "Run",
        "Tick",
        "n += 1",
        "Note(word)",
        "log.append((now, word))",
        ODD,
        "after 1",
        "if n < 2",
    }
    assert svg.stdout.count("stroke-dasharray") == 1


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda g: g.vertex("Lost"), "the vertex Lost is unreachable"),
        (lambda g: g.edge("Tick", "Nowhere"), "there is no vertex Nowhere"),
        (lambda g: g.edge("Tick", "Note"), "gives 0 arguments, but Note(word) takes 1"),
        (lambda g: g.edge("Tick", "Note", arguments=(1, 2)), "gives 2 arguments"),
        (lambda g: g.edge("Tick", "Note", arguments=lambda s: (s.n, 2)), "gives 2 arguments"),
        (lambda g: g.cancel("Note", "Tick", arguments=lambda s, word: word), "gives 1 argument,"),
        (lambda g: g.edge("Tick", "Tick", delay=lambda s, i: i), "its delay does not fit Tick"),
        (lambda g: g.edge("Tick", "Tick"), "on a loop with no condition and no delay"),
        (lambda g: g.cancel("Tick", "Run"), "never anything to cancel"),
        (lambda g: g.invariant(lambda s: s.N > 0), "there is no state variable N"),
    ],
)
def test_lint(graph, mistake, words):
    graph.edge("Run", "Note", arguments="x")
    assert graph.lint() == []
    mistake(graph)
    (finding,) = graph.lint()
    assert words in finding


def test_a_cancelling_edge_does_not_make_a_vertex_reachable(graph):
    graph.cancel("Tick", "Note")
    assert "the vertex Note is unreachable" in graph.lint()[0]


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        # Five items of six digits take 38 of the 40 characters.
        (list(range(100001, 100006)), "[100001, 100002, 100003, 100004, 100005]"),
        (list(range(100001, 100007)), "[100001, 100002, 100003, 100004, 100005, ...]"),
        ([(100001, "rush order")] * 3, "[[100001, rush order], ...]"),
        ({f"machine {n}": 123456 for n in range(9)}, "{machine 0: 123456, machine 1: 123456, ...}"),
        ({10**20, 10**20 + 1}, "{100000000000000000000, ...}"),
        (np.arange(100001, 100007), "[100001, 100002, 100003, 100004, 100005, ...]"),
        (
            [SimpleNamespace(number=1, arrived=0.123456789)] * 2,
            "[namespace(number=1, arrived=0.123456789), ...]",
        ),
        pytest.param("rush order " * 500, "rush order " * 27 + "...", id="an endless text"),
        pytest.param(12 * 10**5000, "1.200e+5001", id="an endless number"),
    ],
)
def test_a_long_value_loses_whole_items_or_words(value, shown):
    assert brief_text(value) == shown
