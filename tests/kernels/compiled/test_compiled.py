"""The compiled kernel, against the written cases and against the event kernel."""

import copy
import gc
import random
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from small_models import CASES, cycle, exponential, log, one_station

import worldviews
from worldviews import Model, ModelError
from worldviews.harness.fuzz.generating import generate_model
from worldviews.kernels import kernel_maker
from worldviews.kernels.compiled import kernel as compiled_kernel
from worldviews.kernels.compiled.building import build
from worldviews.kernels.compiled.kernel import _is_plain
from worldviews.model.features import ALL_FEATURES
from worldviews.runner import simulate
from worldviews.stats.statistics import Statistics
from worldviews.trace.records import CHUNK

pytest.importorskip("numba")


def outcome(model, kernel):
    """The bytes of the records, the error if there is one, and the statistics with all their digits."""
    instance, chunks, error = kernel_maker(kernel, model)(), [], None
    statistics = Statistics(model)
    try:
        simulate(model, instance, [chunks.append, statistics])
    except ModelError as refusal:
        error = str(refusal)
    return (
        [column.tobytes() for chunk in chunks for column in chunk.columns],
        error,
        repr(statistics.summary()),
    )


def agrees(model):
    return outcome(model, "compiled") == outcome(model, "event")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.stem)
def test_case_gives_its_trajectory(case, tmp_path):
    worldviews.run(case, "compiled").trace.to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == case.with_suffix(".csv").read_text()


def test_generated_models_give_the_same_records_and_statistics():
    assert [seed for seed in range(250) if not agrees(generate_model(seed, stations=6))] == []


def test_a_fifth_fate_is_refused():
    model = one_station(station={"breakdown": {"uptime": 0.5, "repair": 1}})
    object.__setattr__(model.stations["a"].breakdown, "job", "rework")
    with pytest.raises(ModelError, match=r"breakdown\.job.*worldviews does not understand"):
        worldviews.run(model.model_copy(), "compiled")


def test_many_chunks_give_the_same_records_and_statistics():
    model = worldviews.load("tandem-breakdowns").replace(until=12_000)
    kept, dropped = (worldviews.run(model, "compiled", trace=trace).stats for trace in (True, False))
    assert kept == dropped and kept["records"] > 3 * CHUNK
    assert agrees(model)


def test_the_code_for_plain_models_gives_the_same_records_and_statistics():
    names = [f"s{n}" for n in range(70)]
    stations = {
        name: {"service": cycle(0.1, 0.7, 0), "servers": 1 + n % 3, "to": {names[n - 3]: 0.8, "wide": 0.2}}
        for n, name in enumerate(names)
    }
    stations["wide"] = {"service": exponential(2), "servers": 90}
    sources = {name: {"interarrival": 0.2, "batch": 4, "to": name} for name in ("s0", "s68")}
    model = Model(sources=sources, stations=stations, warmup=10, departures=2000)
    assert model.derived(_is_plain) and worldviews.run(model, "compiled").stats["records"] > CHUNK
    assert agrees(model)


@pytest.mark.parametrize("crew", [None, "staff"])
def test_inf_servers_are_added_in_the_middle_of_an_instant(crew):
    model = one_station({"batch": 5000}, {"servers": "inf", "crew": crew}, crews={"staff": 5000})
    assert log(model, "compiled", only=["start"]) == [f"0 start a {n} (s {n})" for n in range(1, 5001)]


@pytest.mark.parametrize("discipline", ["fifo", "lifo", "priority", "edd", "spt"])
def test_long_queues_grow_their_heaps(discipline):
    station = {
        "servers": 70,
        "service": exponential(1),
        "patience": exponential(10),
        "discipline": discipline,
        "preempt": "resample" if discipline == "priority" else None,
        "breakdown": {"uptime": exponential(2), "repair": exponential(0.5)},
    }
    sources = {
        "backlog": {"batch": 1500, "due": exponential(5), "priority": 1, "to": "a"},
        "urgent": {"interarrival": exponential(1), "batch": 40, "limit": 390, "due": 2, "to": "a"},
    }
    assert agrees(Model(sources=sources, stations={"a": station}))


@pytest.mark.parametrize("patience", [900, cycle(40, 900, 300), exponential(500)], ids=str)
def test_thousands_of_patience_timers_fire_in_order(patience):
    stations = {name: {"service": exponential(1), "patience": patience} for name in "ab"}
    source = {"interarrival": 100, "batch": 1000, "limit": 4000, "to": {"a": 0.5, "b": 0.5}}
    assert agrees(Model(sources={"s": source}, stations=stations))


def test_more_stations_and_servers_than_a_word_has_bits():
    names = [f"s{n}" for n in range(130)]
    stations = {
        name: {"service": cycle(1, 2, 0), "capacity": 2, "crew": "staff" if n % 3 else None, "to": "pool"}
        for n, name in enumerate(names)
    }
    stations["pool"] = {"servers": 4200, "capacity": 4200, "service": cycle(3, 1, 2)}
    sources = {
        "filler": {"batch": 4300, "to": "pool"},
        "jobs": {"interarrival": 1, "batch": 150, "limit": 900, "to_shortest": names},
    }
    assert agrees(Model(sources=sources, stations=stations, crews={"staff": 40}))


TIMES = [1.5] * 40  # more than the first block of draws
STREAMS = {
    "sources.s.due": ({"due": TIMES}, {}),
    "stations.a.service": ({}, {"service": TIMES}),
    "stations.a.patience": ({}, {"patience": TIMES}),
    "stations.a.breakdown.repair": ({}, {"breakdown": {"uptime": 0.5, "repair": TIMES}}),
    "stations.a.by_source.s.service": (
        {"limit": 1},
        {"by_source": {"s": {"service": TIMES}}, "breakdown": {"uptime": 1, "repair": 1, "job": "resample"}},
    ),
}


@pytest.mark.parametrize("key", STREAMS)
def test_a_sequence_runs_out_at_the_draw_that_finds_it_empty(key):
    source, station = STREAMS[key]
    model = one_station({"interarrival": 0.7} | source, station, until=1000)
    records, error, _ = ours = outcome(model, "compiled")
    assert records and error.startswith(f"{key}: at time ") and "has run out" in error
    assert ours == outcome(model, "event")


def test_a_sequence_that_is_just_long_enough_is_no_error():
    model = one_station({"batch": 32}, {"service": [1] * 32})
    assert worldviews.run(model, "compiled").stats["end"] == 32


@pytest.mark.parametrize("station", [{}, {"capacity": 1}], ids=["joining", "at a full door"])
def test_an_endless_source_is_stopped(station):
    model = one_station({"first": 2.5, "interarrival": 0}, station, until=5)
    with pytest.raises(ModelError, match=r"sources\.s: at time 2\.5, it creates jobs without time passing"):
        worldviews.run(model, "compiled")


@pytest.mark.parametrize("patience", [None, 9])
def test_a_deadlock_ends_an_open_run_unless_patience_will_undo_it(patience):
    stations = {
        "a": {"service": 1, "capacity": 2, "patience": patience, "to": "b"},
        "b": {"service": 1, "capacity": 1, "to": {"a": 0.9, "exit": 0.1}},
    }
    model = Model(sources={"s": {"interarrival": 0.5, "limit": 400, "to": "a"}}, stations=stations)
    assert (worldviews.run(model, "compiled").stats["end"] < 9) == (patience is None)
    assert agrees(model)


def tangle(seed):
    """Small full stations that send jobs to one another. Generated models seldom reach a deadlock."""
    pick, names = random.Random(seed).choice, "abcde"[: 2 + seed % 4]
    stations = {
        name: {
            "service": cycle(pick([1, 2]), pick([0, 1, 3])),
            "servers": pick([1, 2, "inf"]),
            "capacity": pick([2, 3]),
            "patience": pick([None, None, None, 4]),
            "to": {pick(names): 0.5, "z": 0.4, "exit": 0.1},
        }
        for name in names
    }
    stations["z"] = {"service": 1, "capacity": 1, "to_shortest": [pick(names), pick(names)]}
    return Model(sources={"s": {"interarrival": 1, "batch": 2, "limit": 30, "to": "a"}}, stations=stations)


def test_open_runs_end_with_the_same_deadlocks():
    models = [tangle(seed) for seed in range(40)]
    endings = [worldviews.run(model, "compiled").stats["ended_by"] for model in models]
    assert 10 < endings.count("deadlock") < 40
    assert [seed for seed, model in enumerate(models) if not agrees(model)] == []


def test_cancelled_timers_and_finished_jobs_take_no_memory():
    def peak(until):
        model = one_station({"interarrival": 1}, {"service": 0.5, "patience": 1e9}, until=until)
        tracemalloc.start()
        try:
            worldviews.run(model, "compiled", trace=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # A timer left behind would take 24 bytes for each of 450,000 more jobs.
    assert peak(500_000) < peak(50_000) + 1_000_000


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_ctrl_c_ends_a_run_that_would_take_days():
    worldviews.run("mm1", "compiled", until=1000)
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
            worldviews.run("mm1", "compiled", until=1e13, trace=False)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)


def test_it_joins_a_comparison_only_when_asked(cli):
    assert "compiled" not in cli("compare", "bank-teller")[1]
    status, out, _ = cli("compare", "mm1", "--until", 10_000, "--kernels", "event,compiled")
    assert status == 0 and "compiled" in out


@pytest.mark.parametrize(
    "command", [("run", "--kernel", "compiled"), ("compare", "--kernels", "event,compiled")]
)
def test_without_numba_it_says_what_to_install(cli, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "numba", None)
    status, out, err = cli(command[0], "bank-teller", *command[1:])
    assert (status, out) == (2, "") and "pip install numba" in err
    assert cli("run", "bank-teller")[0] == 0


def test_a_cached_start_is_silent_and_imports_neither_numba_nor_the_other_kernels():
    worldviews.run("bank-teller", "compiled")
    code = "import sys, worldviews; worldviews.run('bank-teller', 'compiled'); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stderr == ""
    assert {"numba", "worldviews.kernels.books", "worldviews.engines.event"}.isdisjoint(done.stdout.split())


def test_a_simulation_that_is_used_again_is_as_new():
    checked = 0
    for seed in range(60):
        model = generate_model(seed, features=ALL_FEATURES)
        with suppress(ModelError):
            worldviews.run(model, "compiled", replication=1)
            checked += 1
        assert agrees(model), seed
    assert checked > 50


def crowded():
    """Servers, jobs, lots and heaps all outgrow their first memory, by more or less in each replication."""
    station = {"servers": "inf", "service": exponential(300), "take": {"beds": 1}, "patience": 50}
    return one_station({"interarrival": exponential(1)}, station, pools={"beds": 200}, until=400)


def test_replications_build_once_and_give_what_the_event_kernel_gives(monkeypatch):
    builds = []
    monkeypatch.setattr(compiled_kernel, "build", lambda *given: builds.append(1) or build(*given))
    values = worldviews.replicate(crowded(), 4, kernel="compiled").values
    assert values == worldviews.replicate(crowded(), 4).values
    assert len(builds) == 1


def test_threads_and_copies_of_a_model_share_no_simulation():
    model = crowded()
    expected = worldviews.replicate(model, 12, kernel="compiled").values
    with ThreadPoolExecutor(3) as threads:
        assert worldviews.replicate(model, 12, kernel="compiled", executor=threads).values == expected
    twin = copy.deepcopy(model)
    del model
    gc.collect()
    assert worldviews.replicate(twin, 12, kernel="compiled").values == expected
