"""The formulas against figures from textbooks and against Markov chains solved from their transitions."""

import math

import numpy as np
import pytest
from theory_models import desk, exp, line

import worldviews
from worldviews import Duration, Model
from worldviews.stats.statistics import flatten
from worldviews.streams import Streams
from worldviews.theory import theory
from worldviews.theory.moments import moments


def of(result, place, **expected):
    assert {key: result.values[f"{place}.{key}"] for key in expected} == pytest.approx(expected, rel=1e-7)


def chain(start, moves):
    """The long-run mean of any function of the state, in the chain whose `moves` are (state, rate) pairs."""
    index, states, entries = {start: 0}, [start], []
    for state in states:
        for target, rate in moves(state):
            if rate > 0:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries.append((index[state], index[target], rate))
    balance = np.zeros((len(states), len(states)))
    for origin, target, rate in entries:
        balance[target, origin] += rate
        balance[origin, origin] -= rate
    balance[0] = 1
    chances = np.linalg.solve(balance, np.eye(1, len(states))[0])
    return lambda function: float(chances @ [function(state) for state in states])


def test_mm1():
    result = theory("mm1")
    assert (result.name, result.reasons) == ("M/M/1", ())
    of(result, "stations.desk", mean_wait=3.2, mean_queue=3.2, mean_time=4, utilization=0.8, idle=0.2)
    of(result, "system", mean_jobs=4, mean_time=4, throughput=1)


@pytest.mark.parametrize(
    ("service", "variance", "name"),
    [(0.8, 0, "M/D/1"), ({"dist": "uniform", "low": 0.2, "high": 1.4}, 0.12, "M/G/1")],
)
def test_mg1(service, variance, name):
    result = theory(desk(service))
    assert result.name == name
    of(result, "stations.desk", mean_queue=0.64 * (1 + variance / 0.64) / 0.4)


def test_batch_computer():
    result = theory("batch-computer")
    assert result.name == "open Jackson network"
    loads = [result.values[f"stations.{s}.utilization"] for s in ("scheduler", "cpu1", "cpu2", "printer")]
    assert loads == pytest.approx([0.70, 0.85, 0.75, 0.80], abs=1e-4)
    assert result.values["system.mean_jobs"] == pytest.approx(15, abs=0.001)
    assert result.values["system.mean_time"] == pytest.approx(2400, abs=0.1)


@pytest.mark.parametrize(("clock", "time"), [("busy", 3.5), ("calendar", 23 / 6)])
def test_unreliable_server(clock, time):
    result = theory(desk(exp(1), exp(2), breakdown={"uptime": exp(10), "repair": exp(2), "clock": clock}))
    of(result, "system", mean_time=time)

    def moves(state):
        jobs, up, begun = state  # `begun`: the first job has had its first start
        yield (jobs + 1, up, begun or up), 0.5 * (jobs < 90)
        yield (jobs - 1, up, jobs > 1), 1.0 * (up and jobs > 0)
        yield (jobs, False, begun), 0.1 * (up and (jobs > 0 or clock == "calendar"))
        yield (jobs, True, jobs > 0), 0.5 * (not up)

    mean = chain((0, True, False), moves)
    of(
        result,
        "stations.desk",
        mean_wait=mean(lambda s: s[0] - s[2]) / 0.5,
        mean_queue=mean(lambda s: s[0] - (s[1] and s[0] > 0)),
        down=mean(lambda s: not s[1]),
        idle=mean(lambda s: s[1] and s[0] == 0),
    )


@pytest.mark.parametrize(
    ("servers", "capacity", "work"),
    [(1, 4, 0.7), (1, 4, 1.0), (2, 7, 3.1), (3, 3, 2.0), (3, math.inf, 2.4), (20, math.inf, 17)],
)
def test_birth_and_death(servers, capacity, work):
    result = theory(desk(exp(work), servers=servers, capacity=capacity))
    mean = chain(0, lambda n: [(n + 1, n < min(capacity, 250)), (n - 1, min(n, servers) / work)])
    admitted, queue = mean(lambda n: n < capacity), mean(lambda n: max(n - servers, 0))
    busy = mean(lambda n: min(n, servers))
    of(result, "stations.desk", mean_queue=queue, mean_wait=queue / admitted, utilization=busy / servers)
    of(result, "system", throughput=admitted, mean_time=(queue + busy) / admitted)
    assert result.loss_probability.get("desk", 0) == pytest.approx(1 - admitted, abs=1e-9)


def test_erlang_loss_holds_for_any_service():
    for keys in ({"servers": 2, "capacity": 2}, {"servers": math.inf, "capacity": 2}):
        result = theory(desk(2, **keys))
        assert (result.name, result.loss_probability) == ("M/D/2/2", {"desk": pytest.approx(2 / 5)})


def test_huge_stations_keep_their_precision():
    of(theory(desk(exp(0.8), capacity=10**11)), "stations.desk", mean_wait=3.2)
    of(theory(desk(exp(2), capacity=100_000)), "stations.desk", mean_jobs=99_999, utilization=1)
    wide, bounded = (theory(desk(exp(9_900), servers=10_000, capacity=k)) for k in (math.inf, 10**6))
    of(wide, "stations.desk", mean_wait=bounded.values["stations.desk.mean_wait"])


def test_closed_network():
    stations = {
        "think": {"servers": math.inf, "service": exp(5), "to": "cpu"},
        "cpu": {"servers": 2, "service": exp(1), "to": {"cpu": 0.1, "disk": 0.6, "think": 0.3}},
        "disk": {"service": exp(0.8), "to": "cpu"},
    }
    result = theory(Model(sources={"users": {"batch": 5, "to": "think"}}, stations=stations))

    def moves(state):
        think, cpu, disk = state
        yield (think - 1, cpu + 1, disk), think / 5
        yield (think + 1, cpu - 1, disk), min(cpu, 2) * 0.3
        yield (think, cpu - 1, disk + 1), min(cpu, 2) * 0.6
        yield (think, cpu + 1, disk - 1), min(disk, 1) / 0.8

    mean = chain((5, 0, 0), moves)
    assert result.name == "closed Gordon-Newell network"
    of(result, "stations.cpu", mean_time=mean(lambda s: s[1]) / mean(lambda s: min(s[1], 2)))
    of(result, "stations.disk", mean_jobs=mean(lambda s: s[2]), utilization=mean(lambda s: s[2] > 0))


def test_machine_repair():
    result = theory("machine-repair")
    mean = chain(0, lambda n: [(n + 1, (6 - n) / 20), (n - 1, (n > 0) / 2.5)])
    assert result.name == "machine repair"
    of(result, "stations.repair", mean_wait=mean(lambda n: max(n - 1, 0)) / mean(lambda n: (6 - n) / 20))
    of(result, "system", mean_jobs=6, throughput=0)
    assert "system.mean_time" not in result.values


def test_jackson_network_with_feedback():
    result = theory(
        line({"service": exp(0.2)}, {"service": exp(0.3), "servers": 2, "to": {"s1": 0.25, "exit": 0.75}})
    )

    def moves(state):
        a, b = state
        yield (a + 1, b), a + b < 22
        yield (a - 1, b + 1), (a > 0) / 0.2
        yield (a + 1, b - 1), min(b, 2) / 0.3 * 0.25
        yield (a, b - 1), min(b, 2) / 0.3 * 0.75

    mean = chain((0, 0), moves)
    of(result, "system", mean_time=mean(sum))
    of(result, "stations.s2", mean_wait=mean(lambda s: max(s[1] - 2, 0)) * 0.75)


def test_priorities():
    sources = {
        "low": {"interarrival": exp(10), "priority": 2, "to": "desk"},
        "high": {"interarrival": exp(5), "priority": 1, "to": "desk"},
    }
    station = {"service": exp(1), "discipline": "priority", "by_source": {"high": {"service": exp(0.5)}}}
    result = theory(Model(sources=sources, stations={"desk": station}))

    def moves(state):
        serving, high, low = state
        if high + low < 15:
            yield (serving, high + 1, low) if serving else ("high", 0, 0), 0.2
            yield (serving, high, low + 1) if serving else ("low", 0, 0), 0.1
        following = ("high", high - 1, low) if high else ("low", 0, low - 1) if low else ("", 0, 0)
        yield following, {"high": 2, "low": 1, "": 0}[serving]

    mean = chain(("", 0, 0), moves)
    of(result, "sources.high", mean_wait=mean(lambda s: s[1]) / 0.2)
    of(result, "sources.low", mean_wait=mean(lambda s: s[2]) / 0.1)


@pytest.mark.parametrize("ties", [None, ["arrive", "fail", "repair_end", "finish"]])
def test_deterministic_line_at_full_load(ties):
    stations = (
        {"service": 0.3, "servers": 3, "capacity": 3},
        {"service": 0.05, "capacity": 1, "patience": 0},
    )
    model = line(*stations, gap=0.1, ties=ties, warmup=1.02, until=11.02)
    result = theory(model)
    of(result, "stations.s1", utilization=1, mean_wait=0)
    of(result, "system", mean_jobs=3.5, mean_time=0.35, throughput=10)
    measured = flatten(worldviews.run(model).stats)
    assert {path: measured[path] for path in result.values} == pytest.approx(result.values, abs=1e-9)


def test_constants_are_rounded_to_the_resolution():
    of(theory(desk(1.4, 2.2, top={"resolution": 1})), "stations.desk", utilization=0.5)


@pytest.mark.parametrize(
    "keys",
    [
        {"dist": "exponential", "rate": 4},
        {"dist": "uniform", "low": 1, "high": 4},
        {"dist": "triangular", "low": 1, "mode": 2, "high": 7},
        {"dist": "erlang", "k": 3, "mean": 2},
        {"dist": "gamma", "mean": 2, "sd": 3},
        {"dist": "lognormal", "mean": 2, "sd": 1},
        {"dist": "normal", "mean": 1, "sd": 2},
        {"dist": "normal", "mean": 100, "sd": 1},
        {"dist": "weibull", "shape": 0.8, "scale": 2},
        {"dist": "discrete", "values": [0, 1, 5], "weights": [1, 2, 1]},
        {"dist": "empirical", "values": [1, 1, 4]},
    ],
    ids=lambda keys: keys["dist"],
)
def test_moments_are_those_of_the_draws(keys):
    draws = Streams().durations("x", keys).block(40_000)
    for sample, exact in zip((draws, draws**2), moments(Duration(**keys)), strict=True):
        assert abs(sample.mean() - exact) < 4 * sample.std() / 200
