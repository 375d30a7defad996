import json
import math
import statistics
from collections import Counter, defaultdict
from itertools import groupby

import pytest
from small_models import cycle, exponential, one_station

import worldviews
from worldviews import Model, ModelError
from worldviews.harness.fuzz.generating import generate_model
from worldviews.rules.records import EVENTS
from worldviews.stats.statistics import Statistics, flatten
from worldviews.trace.records import Records


def slow_statistics(model, trace, start, end):
    """The definitions, applied instant by instant to the whole state. It shares nothing with the product."""
    jobs, down, created, arrived, started = {}, {}, {}, {}, set()
    seen, area, peak, counts = defaultdict(list), Counter(), Counter(), Counter()
    instants = [(time, list(records)) for time, records in groupby(trace, key=lambda record: record.time)]
    for (time, records), following in zip(instants, [*(t for t, _ in instants[1:]), end], strict=False):
        for _, event, station, server, source, number in records:
            job, places = (source, number), ("system", f"stations.{station}", f"sources.{source}")
            if source and job not in created:
                created[job] = time
            if time >= start:
                counts.update((place, event) for place in places)
                for place in places if event == "start" and job not in started else ():
                    seen[place, "wait"].append(time - arrived[job])
                for place in places[::2] if event == "exit" else ():
                    seen[place, "time"].append(time - created[job])
                if event == "finish":
                    seen[places[1], "time"].append(time - arrived[job])
            if event == "arrive":
                arrived[job] = time
                started.discard(job)
            if event in ("arrive", "interrupt"):
                jobs[job] = ("waiting", station, None)
            elif event == "start":
                started.add(job)
                jobs[job] = ("serving", station, server)
            elif event == "block":
                jobs[job] = ("blocked", *jobs[job][1:])
            elif event in ("exit", "lose", "renege", "scrap"):
                jobs.pop(job, None)
            elif event in ("fail", "repair_start"):
                down[station, server] = event
            elif event == "repair_end":
                del down[station, server]
        levels = Counter({"system.mean_jobs": len(jobs)})
        for (source, _), (doing, station, server) in jobs.items():
            levels.update([f"sources.{source}.mean_jobs", f"stations.{station}.mean_jobs"])
            if (station, server) not in down:
                key = {"waiting": "mean_queue", "serving": "mean_busy", "blocked": "blocked"}[doing]
                levels[f"stations.{station}.{key}"] += 1
            if doing == "serving":
                levels[f"crews.{model.stations[station].crew}.mean_busy"] += 1
        for (station, _), event in down.items():
            levels[f"stations.{station}.down"] += 1
            levels[f"crews.{model.stations[station].breakdown.crew}.mean_busy"] += event == "repair_start"
        length = following - max(time, start)
        for key, level in levels.items() if length > 0 else ():
            area[key] += level * length
            peak[key] = max(peak[key], level)

    def mean(key, places=1):
        return area[key] / (end - start) / places if end > start and places < math.inf else None

    expected = {"system.in_system": len(jobs), "system.max_jobs": peak["system.mean_jobs"]}
    for place in [
        "system",
        *(f"stations.{s}" for s in model.stations),
        *(f"sources.{s}" for s in model.sources),
    ]:
        expected[f"{place}.mean_jobs"] = mean(f"{place}.mean_jobs")
        for key, event in (("lost", "lose"), ("reneged", "renege"), ("scrapped", "scrap")):
            expected[f"{place}.{key}"] = counts[place, event]
        for name in ("wait", "time"):
            values = seen[place, name]
            for key, function in (("mean", statistics.fmean), ("min", min), ("max", max)):
                expected[f"{place}.{key}_{name}"] = function(values) if values else None
            expected[f"{place}.sd_{name}"] = statistics.stdev(values) if len(values) > 1 else None
    for name, station in model.stations.items():
        place = f"stations.{name}"
        expected |= {
            f"{place}.failures": counts[place, "fail"],
            f"{place}.mean_queue": mean(f"{place}.mean_queue"),
            f"{place}.max_queue": peak[f"{place}.mean_queue"],
            f"{place}.occupancy": mean(f"{place}.mean_jobs", station.capacity),
            f"{place}.utilization": mean(f"{place}.mean_busy", station.servers),
            f"{place}.blocked": mean(f"{place}.blocked", station.servers),
            f"{place}.down": mean(f"{place}.down", station.servers),
        }
    for name, size in model.crews.items():
        expected[f"crews.{name}.utilization"] = mean(f"crews.{name}.mean_busy", size)
    return expected


@pytest.mark.parametrize("first_seed", range(0, 200, 50))
def test_statistics_meet_their_definitions_in_any_chunks(first_seed):
    checked = 0
    for seed in range(first_seed, first_seed + 50):
        model = generate_model(seed)
        try:
            result = worldviews.run(model)
        except ModelError:
            continue
        expected = slow_statistics(model, result.trace, result.stats["warmup"], result.stats["end"])
        piecemeal, records = Statistics(model), Records.join(result.trace.chunks)
        size = 7 + len(records) // 6
        for start in range(0, len(records), size):
            piecemeal(records[start : start + size])
            piecemeal.summary()
        for stats in (result.stats, piecemeal.summary()):
            figures = flatten(stats)
            assert {key: figures[key] for key in expected} == pytest.approx(expected, abs=1e-9), seed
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
