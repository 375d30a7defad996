"""The compiled kernel on pools, stocks, shifts, balking and jockeying, against the cases and the auditor."""

import pytest
from small_models import WIDER_CASES, cycle, exponential, log, one_station

import worldviews
from worldviews import Model
from worldviews.harness.audit import audit
from worldviews.harness.fuzz.generating import generate_model
from worldviews.model.features import ALL_FEATURES
from worldviews.trace.records import CHUNK

pytest.importorskip("numba")


def audited(model):
    """The statistics of a run that the auditor has passed, draws and all."""
    result = worldviews.run(model, "compiled")
    assert audit(model, result.trace, draws=True).violations == ()
    return result.stats


@pytest.mark.parametrize("case", WIDER_CASES, ids=lambda case: case.stem)
def test_case_gives_its_trajectory(case, tmp_path):
    worldviews.run(case, "compiled").trace.to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == case.with_suffix(".csv").read_text()


def test_generated_models_pass_the_audit():
    for seed in range(60):
        audited(generate_model(seed, features=ALL_FEATURES))


def test_a_change_of_shift_can_outlast_a_chunk_and_a_block_of_draws():
    servers = CHUNK // 3
    shifts = {"servers": [servers, 1], "lengths": 1, "job": "resample"}
    model = one_station({"batch": servers}, {"service": cycle(2, 3), "shifts": shifts}, until=1)
    expected = [
        line for n in range(2, servers + 1) for line in (f"1 off a {n}", f"1 interrupt a {n} (s {n})")
    ]
    assert log(model, "compiled", only=["off", "interrupt"]) == expected


def test_a_job_holds_units_of_many_pools_and_gives_them_back_on_leaving():
    pools = {f"p{n}": 30 for n in range(100)}
    stations = {
        "a": {"servers": "inf", "service": 1, "take": dict.fromkeys(pools, 1), "to": "b"},
        "b": {"servers": "inf", "service": 1, "give": {"p7": 5}},
    }
    stats = audited(Model(pools=pools, sources={"s": {"batch": 90, "to": "a"}}, stations=stations))
    assert (stats["end"], stats["pools"]["p7"]["max_busy"], stats["pools"]["p99"]["utilization"]) == (
        6,
        30,
        1,
    )


def test_one_gift_wakes_every_station_that_takes_it():
    names = [f"s{n}" for n in range(70)]
    stations = {
        name: {"servers": 1, "service": 1, "take": {"parts": 1}, "rank": -n} for n, name in enumerate(names)
    }
    stations["supply"] = {"service": 5, "give": {"parts": 69}}
    sources = {"jobs": {"batch": 70, "to_shortest": names}, "truck": {"to": "supply"}}
    model = Model(stocks={"parts": 0}, sources=sources, stations=stations)
    starts = [record.station for record in worldviews.run(model, "compiled").trace if record.event == "start"]
    assert starts == ["supply", *reversed(names[1:])]
    assert list(audited(model)["stalled"]["stations"]) == ["s0"]


@pytest.mark.parametrize("discipline", ["fifo", "spt"])
def test_a_long_queue_leaves_a_station_that_closes(discipline):
    station = {"service": exponential(1), "patience": exponential(300), "discipline": discipline}
    stations = {"a": station | {"shifts": {"servers": [1, 0], "lengths": 5}}, "b": station, "c": station}
    model = Model(jockeying=[list(stations)], sources={"s": {"batch": 900, "to": "a"}}, stations=stations)
    assert audited(model)["stations"]["a"]["jockeyed"] > 850


def test_a_stall_ends_a_run_although_servers_go_on_failing():
    station = {"servers": 1, "take": {"parts": 1}, "breakdown": {"uptime": 10, "repair": 1}}
    model = one_station({"batch": 3}, station, stocks={"parts": 2})
    assert log(model, "compiled")[-1] == "2 exit a (s 2)"
