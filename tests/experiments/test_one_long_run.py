import copy
import json
import math

import numpy as np
import pytest

import worldviews as wv
from worldviews.experiments.batches import are_correlated
from worldviews.experiments.warmup import mser5
from worldviews.rules.records import ARRIVE
from worldviews.stats.statistics import flatten
from worldviews.trace.records import Records


def line(source, service, **top):
    return wv.Model(sources={"s": source | {"to": "a"}}, stations={"a": {"service": service}}, **top)


def test_batch_means_by_hand():
    # Jobs come at 0, 0, 0 and 12, and start at 0, 2, 4 and 12.
    result = wv.batch_means(line({"interarrival": [0, 0, 0, 12]}, 2, until=20), 2)
    assert result.values["stations.a.utilization"] == (0.6, 0.2)
    assert result.values["stations.a.mean_wait"] == (2, 0)
    use, wait = (result.estimates[f"stations.a.{name}"] for name in ("utilization", "mean_wait"))
    assert (use.mean, use.half_width) == pytest.approx((0.4, 12.706 * 0.2), rel=1e-4)
    # The waits sum to 6 and 0, which is ±1.5 from what 3 jobs and 1 would give. A batch averages 2 jobs.
    assert (wait.mean, wait.half_width) == pytest.approx((1.5, 12.706 * 1.5 / 2), rel=1e-4)
    assert "stations.a.max_wait" not in result.estimates


def test_a_record_on_an_edge_counts_once_and_empty_batches_count_for_time():
    result = wv.batch_means(line({"interarrival": [0, 5, 10]}, 5, until=20), 4)
    assert result.values["system.throughput"] == (0, 0.2, 0.2, 0.2)
    assert result.values["system.mean_time"] == (None, 5, 5, 5)
    assert result.values["stations.a.utilization"] == (1, 1, 0, 1)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("tandem-breakdowns", {}),  # several chunks of records
        ("batch-computer", {"until": 200_000}),
        ("mm1", {"until": None, "departures": 900}),
        ("mm1", {"until": 900.2, "resolution": 0.5}),
        ("bank-teller", {}),
    ],
)
def test_batches_add_up_to_the_whole_run(name, changes):
    model = wv.load(name).replace(**changes)
    result, stats = wv.batch_means(model, 7), wv.run(model, trace=False).stats
    assert result.result.stats == stats
    whole = flatten(stats)
    means = {path: estimate.mean for path, estimate in result.estimates.items()}
    assert means == pytest.approx({path: whole[path] for path in means})


def test_a_run_that_ends_in_its_warmup_has_no_batches():
    with pytest.raises(wv.ModelError, match="no time after the warm-up"):
        wv.batch_means(line({}, 1, warmup=5))


def test_the_test_for_correlation_raises_about_one_false_alarm_in_a_hundred():
    noise = np.random.default_rng(1).normal(size=(20_000, 20))
    assert 0.005 < np.mean([are_correlated(row) for row in noise.tolist()]) < 0.012
    assert not are_correlated([0.1] * 20)


def test_batches_of_a_growing_queue_are_called_correlated(cli):
    status, out, _ = cli(
        "run", "mm1", "--until", 1500, "--set", "stations.desk.service.mean=2", "--batches", 20
    )
    assert status == 0
    assert "Neighbouring batches are correlated" in out


@pytest.mark.parametrize(
    ("means", "dropped"),
    [
        # Squared standard errors for 0 to 4 batches dropped: 1.42, 0.128, 0.0625, 0.074 and 0.125.
        ([9, 3, 1, 2, 1, 2], 2),
        ([1, 2, 1, 2, 1, 2, 1, 2], 0),
        ([0.1] * 8, 0),
    ],
)
def test_mser5_by_hand(means, dropped):
    values = (np.array(means)[:, None] + [-2, 2, 0, 1, -1]).ravel()
    assert mser5(np.append(values, [1000, 1000])) == 5 * dropped  # an unfinished batch is left out


def test_the_warmup_is_the_time_that_a_backlog_takes_to_clear(cli, tmp_path):
    # 50 jobs of 1 at time 0, and then one every 2: the backlog is gone at 100.
    model = line({"interarrival": [0] * 50 + [2] * 1000}, 1, until=2000, warmup=1500)
    model.save(tmp_path / "m.toml")
    status, out, _ = cli("run", tmp_path / "m.toml", "--suggest-warmup", "--replications", 1, "--json")
    assert (status, json.loads(out)["warmup"]) == (0, 100)


def test_a_closed_system_is_judged_by_its_queues():
    model = wv.Model(
        until=1000,
        sources={"s": {"batch": 51, "to": "a"}},
        stations={"a": {"service": 1, "to": "b"}, "b": {"service": 100, "servers": math.inf, "to": "a"}},
    )
    assert wv.suggest_warmup(model, 1).cuts == {"jobs_in_system": 0, "jobs_waiting": 50}


def test_the_series_agree_with_the_statistics():
    model = wv.load("tandem-breakdowns").replace(until=600, warmup=0)
    series, means = wv.suggest_warmup(model, 2).series, wv.replicate(model, 2).estimates
    waiting = sum(means[f"stations.{name}.mean_queue"].mean for name in model.stations)
    assert np.mean(series["jobs_in_system"]) == pytest.approx(means["system.mean_jobs"].mean)
    assert np.mean(series["jobs_waiting"]) == pytest.approx(waiting)


def test_a_queue_that_never_settles_gets_no_warmup(cli):
    overloaded = ["mm1", "--until", 400, "--set", "stations.desk.service.mean=2"]
    status, out, _ = cli("run", *overloaded, "--suggest-warmup", "--replications", 2)
    assert status == 1
    assert "No warm-up found" in out


def test_a_record_far_beyond_the_end_is_refused_before_slices_are_made_for_it():
    class Late:
        def run(self, model, draws, recorder):
            recorder.write(Records.from_rows([(1e300, ARRIVE, 0, 0, 0, 1)]))

    with pytest.raises(wv.ModelError, match="but the run ends at 20"):
        wv.suggest_warmup(line({"interarrival": 1}, 2, until=20), 1, kernel=Late)


def test_a_deep_copy_does_not_keep_the_warmup_of_its_original():
    model = line({"interarrival": 1}, 2, until=20)
    wv.run(model)
    twin = copy.deepcopy(model)
    vars(twin)["warmup"] = 5.0  # as `model_copy(deep=True, update=...)` does in older pydantic
    assert wv.run(twin).stats["warmup"] == 5
