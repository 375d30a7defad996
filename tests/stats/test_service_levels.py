"""Shares within a limit, percentiles and waits by source."""

import json
import math

import numpy as np
import pytest
from small_models import exponential, one_station

import worldviews
from worldviews import Model
from worldviews.stats.statistics import flatten


def test_by_hand():
    # Five jobs come together and take 2 each: waits of 0, 2, 4, 6 and 8, and times of 2 to 10.
    model = one_station({"batch": 5}, {"service": 2}, within=[0, 4], percentiles=[0, 40, 50, 99.9])
    stats = worldviews.run(model).stats
    for table in (stats["system"], stats["sources"]["s"], stats["stations"]["a"]):
        assert [table[f"{name}_within_{n}"] for name in ("wait", "time") for n in (0, 4)] == [
            0.2,
            0.6,
            0,
            0.4,
        ]
        assert [table[f"p{p}_wait"] for p in (0, 40, 50, 99.9)] == [0, 2, 4, 8]
        assert table["p50_time"] == 6
    assert stats["stations"]["a"]["throughput"] == 0.5
    assert worldviews.run(model.replace(warmup=5)).stats["system"]["p0_wait"] == 6
    assert worldviews.run(model.replace(warmup=9)).stats["system"]["wait_within_4"] is None


def test_a_time_that_is_just_the_limit_is_within_it_whatever_the_rounding():
    model = one_station({"interarrival": 0.7}, {"service": 0.3}, until=700, within=[0.3, 0.2999999])
    system = worldviews.run(model).stats["system"]
    assert system["max_time"] > 0.3
    assert (system["time_within_0.3"], system["time_within_0.2999999"]) == (1, 0)


def test_waits_may_include_the_jobs_that_renege():
    # The first job starts at once, the second after 2, and the other two give up after 3.
    model = one_station({"batch": 4}, {"service": 2, "patience": 3}, within=2, percentiles=75)
    keys = ("mean_wait", "wait_within_2", "p75_wait", "started")
    for changed, expected in ((model, [1, 1, 2, 2]), (model.replace(include_reneged=True), [2, 0.5, 3, 2])):
        assert list(map(worldviews.run(changed).stats["stations"]["a"].get, keys)) == expected


def test_waits_by_source_and_residents():
    model = Model(
        within=2,
        waits_by_source=True,
        sources={"few": {"to": "a"}, "staff": {"batch": 2, "resident": True, "to": "a"}, "far": {"to": "b"}},
        stations={"a": {"service": 2}, "b": {"service": 9}},
    )
    result = worldviews.run(model)
    figures = flatten(result.stats)
    assert list(result.stats["stations"]["a"]["by_source"]) == ["few", "staff"]
    staff = [figures[f"stations.a.by_source.staff.{key}"] for key in ("waits", "mean_wait", "wait_within_2")]
    assert staff == [2, 3, 0.5]
    assert (figures["system.wait_within_2"], figures["stations.a.wait_within_2"]) == (1, 2 / 3)
    assert ["staff", "3", "1.4142", "2", "4", "0.5"] in [
        line.split()[:6] for line in str(result).splitlines()
    ]


@pytest.mark.parametrize("scale", [1e-80, 1, 1e80])
def test_percentiles_keep_their_error(scale):
    chance, percents = np.random.default_rng(1), [0, 10.01, 30.51, 50, 90.01, 99.01, 99.91, 100]
    times = chance.lognormal(0, 2, 4000) * scale * (chance.random(4000) > 0.3)
    model = worldviews.Model(
        percentiles=percents,
        sources={name: {"first": 0, "batch": 2000, "to": "a"} for name in ("s", "t")},
        stations={"a": {"servers": "inf", "service": times.tolist()}},
    )
    stats = worldviews.run(model).stats
    exact = np.percentile(times, percents, method="inverted_cdf")
    of_station = [stats["stations"]["a"][f"p{percent}_time"] for percent in percents]
    assert of_station == pytest.approx(exact, rel=0.004, abs=0)
    assert [stats["system"][f"p{percent}_time"] for percent in percents] == of_station


@pytest.mark.parametrize("kernel", ["event", "compiled"])
def test_asking_changes_no_other_figure(kernel):
    model = worldviews.load("tandem-breakdowns").replace(until=500)
    plain = worldviews.run(model, kernel)
    asked = worldviews.run(
        model.replace(within=0.123, percentiles=90, waits_by_source=True, every=0.77), kernel
    )
    assert asked.trace == plain.trace
    assert flatten(plain.stats).items() < flatten(asked.stats).items()


@pytest.mark.parametrize("experiment", ["replications", "batches"])
def test_the_waiting_time_law_of_m_m_c(experiment):
    """With 3 servers of rate 1 and arrivals at rate 2, P(wait > t) = 4/9 exp(-t), by Erlang's C formula."""
    station = {"service": exponential(1), "servers": 3}
    model = one_station(
        {"interarrival": exponential(0.5)}, station, within=[0, 0.5], percentiles=[90], warmup=50
    )
    if experiment == "batches":
        result = worldviews.batch_means(model, until=20_000, confidence=0.999)
    else:
        result = worldviews.replicate(model, 10, until=2000, confidence=0.999)
    exact = {
        "wait_within_0": 5 / 9,
        "wait_within_0.5": 1 - 4 / 9 * math.exp(-0.5),
        "p90_wait": math.log(40 / 9),
    }
    for key, value in (exact | {"throughput": 2}).items():
        found = result.estimates[f"stations.a.{key}"]
        assert found.covers(value), key
        assert found.half_width < 0.25 * value, key
    assert "\nwait_within_0.5 " in str(result)


def test_flags_reach_every_kind_of_run(cli):
    short, flags = ("mm1", "--until", 200, "--json"), ("--within", "0.5, 5", "--percentiles", 90)
    assert {"wait_within_5", "p90_time"} < json.loads(cli("run", *short, *flags)[1])["system"].keys()
    for mode in (("--replications", 2), ("--batches", 2), ("--precision", "system.wait_within_0.5=0.5")):
        assert (
            json.loads(cli("run", *short, *flags, *mode)[1])["estimates"]["system.wait_within_0.5"]["n"] > 1
        )
    out = cli("sweep", *short[:-1], *flags, "--vary", "stations.desk.servers=1,2", "--replications", 2)[1]
    assert "system.p90_wait" in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--within", "5,-1"), "--within = -1: is negative"),
        (("--within", "5;20"), '--within = "5;20": must be plain numbers between commas'),
        (("--percentiles", "0.5,0.9"), "--percentiles = 0.9: is a percentage, not a share; write 90"),
        (("--precision", "system.p90_wait=1"), "only on request; add --percentiles 90"),
        (("--precision", "system.wait_within_0.5=1"), "add --within 0.5, or within = [0.5] in the model"),
        (("--precision", "stations.nowhere.p90_wait=1"), "there is no such statistic"),
        (("--percentiles", "900"), "--percentiles = 900: must be from 0 to 100"),
        (("--every", "0"), "--every = 0.0: must be above 0"),
        (("--every", "0.001"), "makes more than 10,000 periods by time 20000; make it longer"),
        (("--plot", "p.png"), "--plot: needs --every"),
        (("--every", "5", "--plot", "p.doc"), "must end in .png, .svg or .pdf"),
        (("--jobs", "j.csv", "--replications", "2"), "--jobs: is for a single run"),
        (("--within", "5", "--suggest-warmup"), "--within: cannot go with --suggest-warmup"),
    ],
)
def test_bad_flags_are_named(cli, flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, _, err = cli("run", "mm1", *flags)
    assert status == 2
    assert message in " ".join(err.split())


def test_a_percent_sign_is_not_mended_into_a_share():
    with pytest.raises(worldviews.ModelError, match=r"write percentiles = \[50, 90\]"):
        worldviews.loads("percentiles = [50%, 90%]\n" + one_station(until=5).to_toml())


def one_of_each(**keys):
    """Jobs come at 0, 1, 2, 5 and 6 to a desk with one place to wait in. Service takes 6, and patience is 3.

    Job 1 starts at once. Job 2 reneges at 4, and job 3 is lost at 2. Job 4 starts at 6, after a wait of 1.
    Job 5 reneges at 9.
    """
    desk = {"service": 6, "capacity": 2, "patience": 3, "to": "b"}
    return worldviews.Model(
        sources={"s": {"times": [0, 1, 2, 5, 6], "to": "a"}},
        stations={"a": desk, "b": {"service": 1}},
        within=[0, 3],
        **keys,
    )


@pytest.mark.parametrize("include_reneged", [False, True])
def test_served_within_counts_the_jobs_that_left_unserved(include_reneged):
    result = worldviews.run(one_of_each(include_reneged=include_reneged, waits_by_source=True, every=5))
    stats = result.stats
    desk, system = stats["stations"]["a"], stats["system"]
    for table in (desk, desk["by_source"]["s"]):
        assert (table["offered"], table["served_within_0"], table["served_within_3"]) == (5, 1 / 5, 2 / 5)
    assert desk["wait_within_3"] == 1
    assert "served_within_3" not in stats["stations"]["b"]
    assert (system["offered"], system["served_within_3"]) == (7, 4 / 7)  # two more visits, to b
    by_period = stats["periods"]["stations"]["a"]
    assert (by_period["offered"], by_period["served_within_3"]) == ([3, 2, 0], [1 / 3, 1 / 2, None])
    counted = "started or reneged" if include_reneged else "started"
    assert f"wait_within is a share of the jobs that {counted}." in " ".join(str(result).split())


def test_a_job_that_balks_is_not_served_within():
    model = one_station({"times": [0, 1, 2, 3]}, {"service": 10, "balk": [0, 1]}, within=5)
    assert worldviews.run(model).stats["stations"]["a"]["served_within_5"] == 1 / 4


def test_there_is_no_served_within_where_every_job_is_served():
    assert not [
        path for path in flatten(worldviews.run(one_station(until=5, within=1)).stats) if "served" in path
    ]


def test_served_within_is_pooled_over_batches_by_the_jobs_offered():
    station = {"service": {"dist": "exponential", "mean": 2}, "patience": 1}
    model = one_station({"interarrival": {"dist": "exponential", "mean": 1}}, station, until=200, within=0.5)
    batches, path = worldviews.batch_means(model, 5), "stations.a.served_within_0.5"
    assert batches.estimates[path].mean == pytest.approx(flatten(batches.result.stats)[path])


@pytest.mark.parametrize(("include_reneged", "resumed"), [(False, 2), (True, 0)])
def test_an_experiment_stored_without_served_within_resumes(tmp_path, include_reneged, resumed):
    model, out = one_of_each(include_reneged=include_reneged), tmp_path / "runs.jsonl"
    fresh = worldviews.replicate(model, 2, out=out)
    header, *lines = map(json.loads, out.read_text().splitlines())
    for line in lines:
        figures = line["statistics"].items()
        line["statistics"] = {
            path: x for path, x in figures if "served" not in path and "offered" not in path
        }
    out.write_text("".join(json.dumps(line) + "\n" for line in [header, *lines]))
    again = worldviews.replicate(model, 2, out=out)
    assert (again.resumed, again.values) == (resumed, fresh.values)
