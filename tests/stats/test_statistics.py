import json
import math
from collections import Counter
from typing import Literal, get_args, get_origin, get_type_hints, is_typeddict

import pytest
from slow_statistics import WIDER, case_trace, slow_statistics
from small_models import cycle, exponential, one_station

import worldviews
from worldviews import Model, ModelError
from worldviews.harness.fuzz.generating import generate_model
from worldviews.model.features import ALL_FEATURES
from worldviews.rules.records import EVENTS
from worldviews.stats import watchdog
from worldviews.stats.statistics import Statistics, flatten
from worldviews.stats.summary import RunStatistics, StationFigures, service_level_keys
from worldviews.trace.records import Records


def check_definitions(model, trace, *others):
    piecemeal, records = Statistics(model), Records.join(trace.chunks)
    size = 7 + len(records) // 6
    for start in range(0, len(records), size):
        piecemeal(records[start : start + size])
        piecemeal.summary()
    stats = piecemeal.summary()
    expected = slow_statistics(model, trace, stats["warmup"], stats["end"])
    for figures in map(flatten, (stats, *others)):
        assert {key: figures[key] for key in expected} == pytest.approx(expected, abs=1e-9), model.name


@pytest.mark.parametrize("case", sorted(WIDER.glob("*.toml")), ids=lambda path: path.stem)
@pytest.mark.parametrize("warmup", [0, 2.5])
def test_the_statistics_of_the_wider_cases_meet_their_definitions(case, warmup):
    model = worldviews.load(case).replace(warmup=warmup)
    check_definitions(model, case_trace(case.stem))


@pytest.mark.parametrize("first_seed", range(0, 200, 50))
def test_statistics_meet_their_definitions_in_any_chunks(first_seed):
    checked = 0
    for seed in range(first_seed, first_seed + 50):
        model = generate_model(seed)
        try:
            result = worldviews.run(model)
        except ModelError:
            continue
        check_definitions(model, result.trace, result.stats)
        checked += 1
    assert checked > 40


def test_a_state_that_lasts_no_time_counts_for_nothing():
    desk = worldviews.run(one_station({"interarrival": 2}, until=10)).stats["stations"]["a"]
    assert (desk["max_queue"], desk["mean_queue"]) == (0, 0)


def test_a_mean_of_nothing_is_null():
    stats = worldviews.run(one_station({"first": 5}, {"servers": math.inf}, until=1)).stats
    assert (stats["system"]["mean_time"], stats["stations"]["a"]["max_wait"]) == (None, None)
    assert stats["stations"]["a"]["utilization"] is None
    assert json.loads(json.dumps(stats, allow_nan=False)) == stats


def test_a_blocked_server_that_fails_counts_as_down():
    model = Model(
        until=10,
        sources={"s": {"batch": 2, "to": "a"}},
        stations={
            "a": {"service": 1, "to": "b", "breakdown": {"uptime": [4], "repair": 3}},
            "b": {"service": 8, "capacity": 1},
        },
    )
    shares = worldviews.run(model).stats["stations"]["a"]["servers"]
    assert shares == [pytest.approx({"serving": 0.2, "blocked": 0.4, "down": 0.3, "idle": 0.1})]


def test_standard_deviation_survives_a_large_mean():
    model = one_station({"batch": 30_000}, {"service": cycle(1e12, 1e12 + 1, 1e12 + 2), "servers": math.inf})
    assert worldviews.run(model).stats["system"]["sd_time"] == pytest.approx(math.sqrt(2 / 3), rel=1e-4)


def test_histogram_counts_each_wait_in_its_bin_across_chunks():
    result = worldviews.run(one_station({"interarrival": exponential(1)}, {"service": 1.1}, until=20_000))
    arrivals = {record.job: record.time for record in result.trace if record.event == "arrive"}
    histogram = result.stats["stations"]["a"]["wait_histogram"]
    bins = Counter(
        (r.time - arrivals[r.job]) // histogram["width"] for r in result.trace if r.event == "start"
    )
    assert histogram["counts"] == [bins[index] for index in range(int(max(bins)) + 1)]
    assert 16 < len(histogram["counts"]) <= 32


def test_reading_a_result_twice_changes_nothing():
    result = worldviews.run("bank-teller")
    first, text, records = result.stats, str(result), list(result.trace)
    result.stats["system"].clear()
    assert (result.stats, str(result), list(result.trace)) == (first, text, records)


@pytest.mark.parametrize("code", [len(EVENTS), 100, -1])
def test_a_kind_of_record_that_they_do_not_know_is_refused(code):
    with pytest.raises(ModelError, match="the statistics do not know records of kind"):
        Statistics(one_station())(Records.from_rows([(0, code, 0, 0, 0, 1)]))


def test_the_statistics_of_all_rules_mixed_and_how_their_runs_end(monkeypatch):
    """A run without `until` stops by the kernel's own test, and the statistics must see the same reason."""
    monkeypatch.setattr(watchdog, "STALL_RECORDS", 0)
    endings = Counter()
    for seed in range(40):
        model = generate_model(seed, features=ALL_FEATURES).replace(warmup=None, departures=None)
        finite = {name: source.replace(limit=min(source.jobs, 12)) for name, source in model.sources.items()}
        try:
            result = worldviews.run(model := model.replace(until=None, sources=finite))
        except ModelError:
            continue
        stats = result.stats
        endings[stats["ended_by"]] += 1
        check_definitions(model, result.trace, stats)
        assert stats["ended_by"] != "empty" or not stats["system"]["in_system"], seed
        if stats["ended_by"] != "empty":
            later = worldviews.run(model, until=2 * stats["end"], trace=False).stats
            assert stats[stats["ended_by"]]["time"] == stats["end"], seed
            assert stats["ended_by"] == "deadlock" or later["stalled"]["time"] == stats["end"], seed
    assert endings["stalled"] > 1
    assert endings["empty"] > 10


def check_declared(value, hint, seen):
    """Assert that `value` has the type `hint`, and note in `seen` each declared key that it has."""
    if is_typeddict(hint):
        fields = get_type_hints(hint)
        service_levels = {*service_level_keys(value, "wait"), *service_level_keys(value, "time")}
        assert hint.__required_keys__ <= value.keys() - service_levels <= fields.keys(), hint
        for key in value.keys() - service_levels:
            seen.add(key)
            check_declared(value[key], fields[key], seen)
    elif get_origin(hint) in (dict, list):
        for item in value.values() if isinstance(value, dict) else value:
            check_declared(item, get_args(hint)[-1], seen)
    elif get_origin(hint) is Literal:
        assert value in get_args(hint)
    elif type(None) in get_args(hint):
        if value is not None:
            check_declared(value, get_args(hint)[0], seen)
    else:
        assert isinstance(value, (int, float) if hint is float else hint)


def test_a_summary_has_the_keys_and_types_that_are_declared():
    seen = set()
    asking = {
        "within": [1],
        "percentiles": [90],
        "waits_by_source": True,
        "every": 7,
        "include_reneged": True,
    }
    for seed in range(20):
        model = generate_model(seed, features=ALL_FEATURES)
        if seed % 2:
            model = model.replace(**asking)
        statistics = Statistics(model)
        statistics(Records.join(worldviews.run(model).trace.chunks))
        check_declared(statistics.summary(), RunStatistics, seen)
    assert RunStatistics.__optional_keys__ | StationFigures.__optional_keys__ <= seen
