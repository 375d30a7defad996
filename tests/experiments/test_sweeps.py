import csv
import json
import math
import statistics

import numpy as np
import pytest

import worldviews as wv
from worldviews.experiments.sweeps import label, parse_vary
from worldviews.model.overrides import parse_value, with_values

MM1 = wv.load("mm1").replace(until=200, warmup=20)
SHORT = ["mm1", "--until", 200, "--set", "warmup=20", "--replications", 2]
SERVERS, TIME = "stations.desk.servers", "system.mean_time"


def test_differences_are_from_the_first_variant_and_paired_by_replication():
    result = wv.sweep(MM1, {SERVERS: [1, 2, 3]}, 5)
    alone = [wv.replicate(with_values(MM1, {SERVERS: count}), 5) for count in (1, 2, 3)]
    assert [variant.estimates for variant in result.variants] == [each.estimates for each in alone]
    assert result.variants[0].differences == {}
    gaps = [three - one for three, one in zip(alone[2].values[TIME], alone[0].values[TIME], strict=True)]
    found = result.variants[2].differences[TIME]
    assert found.mean == pytest.approx(statistics.mean(gaps))
    assert found.half_width == pytest.approx(2.776 * statistics.stdev(gaps) / math.sqrt(5), rel=3e-4)


def test_variants_share_their_random_numbers():
    # With a server for every job, doubling the mean doubles every job's time; arrivals stay as they were.
    model = wv.Model(
        sources={"s": {"interarrival": {"dist": "exponential", "mean": 1}, "limit": 30, "to": "a"}},
        stations={"a": {"servers": math.inf, "service": {"dist": "exponential", "mean": 1}}},
    )
    one, two = wv.sweep(model, {"stations.a.service.mean": np.array([1, 2])}, 3).variants
    assert two.differences[TIME].to_dict() == pytest.approx(one.estimates[TIME].to_dict())
    assert two.differences["system.created"] == wv.Estimate(0, 0, 0, 3)


def test_a_grid_is_the_same_on_workers_and_in_files(cli, tmp_path):
    grid = [
        "--vary",
        f"{SERVERS}=1,inf",
        "--vary",
        'stations.desk.service=0.5,{dist="uniform", low=0, high=1}',
    ]
    status, out, _ = cli(
        "sweep", *SHORT, *grid, "--json", "--csv", tmp_path / "a", "--raw-csv", tmp_path / "b"
    )
    assert (status, out) == cli("sweep", *SHORT, *grid, "--json", "--workers", 2)[:2]
    variants, uniform = json.loads(out)["variants"], {"dist": "uniform", "low": 0, "high": 1}
    settings = [list(variant["settings"].values()) for variant in variants]
    assert settings == [[1, 0.5], [1, uniform], ["inf", 0.5], ["inf", uniform]]
    rows = [
        row for row in csv.DictReader((tmp_path / "a").read_text().splitlines()) if row["statistic"] == TIME
    ]
    assert parse_value(rows[3]["stations.desk.service"]) == uniform
    assert rows[0]["difference_low"] == ""
    assert float(rows[3]["difference_low"]) == variants[3]["differences"][TIME]["low"]
    raw = list(csv.DictReader((tmp_path / "b").read_text().splitlines()))
    assert [row["replication"] for row in raw] == ["0", "1"] * 4
    assert float(raw[4][TIME]) == pytest.approx(0.5)


def test_the_table_says_which_way_each_difference_points():
    model = wv.Model(until=10, sources={"s": {"to": "a"}}, stations={"a": {"service": 2}})
    lines = str(wv.sweep(model, {"stations.a.service": [2, 1, 3, 2]}, 2, show=TIME)).splitlines()
    assert [line.split() for line in lines[-4:]] == [
        ["2", "2", "0"],
        ["1", "1", "0", "-1", "0", "lower"],
        ["3", "3", "0", "1", "0", "higher"],
        ["2", "2", "0", "0", "0", "same"],
    ]


def test_variants_may_have_different_statistics():
    result = wv.sweep(MM1, {"crews": [{}, {"spare": 1}]}, 2, show="crews.spare.mean_busy")
    assert "crews.spare.mean_busy" in result.variants[1].estimates.keys() - result.variants[1].differences
    assert "crews.spare.mean_busy" in str(result)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    wv.sweep(MM1, {"description": ["=1+1", "a;=2"]}, 1).to_csv(tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text().splitlines()
    assert lines[1].startswith("'=1+1,")
    assert lines[-1].startswith('"a;=2",')


def test_an_overloaded_variant_is_named(cli):
    status, _, err = cli("sweep", *SHORT, "--vary", "stations.desk.service.mean=0.5,2")
    assert (status, len(err.splitlines())) == (0, 1)
    assert "with stations.desk.service.mean = 2: stations.desk: the load is 200%" in err


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5 ,inf", [1, 2.5, math.inf]),
        ("fifo,none,true", ["fifo", None, True]),
        ("[1,2],[3]", [[1, 2], [3]]),
        (
            '{a=0.5,"b c"=0.5},{values=[1,2],dist="x}"}',
            [{"a": 0.5, "b c": 0.5}, {"values": [1, 2], "dist": "x}"}],
        ),
        ("\"a,\\\"b\",'c,d',it's,Bob's", ['a,"b', "c,d", "it's", "Bob's"]),
    ],
)
def test_values_split_at_the_commas_between_them(text, values):
    assert parse_vary([f"key={text}"]) == {"key": values}
    tables = [value for value in values if isinstance(value, list | dict)]
    assert [parse_value(label(table)) for table in tables] == tables


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"--vary {SERVERS}", "is not KEY=VALUE"),
        (f"--vary {SERVERS}=1", "this has 1; list another value"),
        (f"--vary {SERVERS}=1,,2", "has an empty value"),
        (f"--vary {SERVERS}=1,0", f"(with {SERVERS} = 0)"),
        (f"--vary {SERVERS}=1,[2", "check its brackets"),
        (f"--vary {SERVERS}=1,2 --vary {SERVERS}=3", "list all its values in one --vary"),
        ("--vary stations.dsk.servers=1,2", 'did you mean "desk"?'),
        ("--vary until=100,none", "the run cannot end"),
        (f"--vary {SERVERS}=1,2 --show mean_tim", '--show = "mean_tim": there is no such statistic'),
        (" ".join(f"--vary crews.c{n}=1,2" for n in range(14)), "this has 16,384; list fewer values"),
    ],
)
def test_bad_sweeps_are_refused(cli, options, message):
    status, out, err = cli("sweep", *SHORT, *options.split())
    assert (status, out) == (2, "")
    assert message in err
