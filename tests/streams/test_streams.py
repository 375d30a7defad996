import hashlib
import math
import os
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats
from small_models import exponential, one_station

import worldviews
from worldviews.streams import Clock, Draws, Streams

SIGMA = math.sqrt(math.log(1 + (3 / 2) ** 2))
DISTRIBUTIONS = [
    ({"dist": "exponential", "mean": 2}, stats.expon(scale=2)),
    ({"dist": "exponential", "rate": 4}, stats.expon(scale=0.25)),
    ({"dist": "uniform", "low": 1, "high": 3}, stats.uniform(1, 2)),
    ({"dist": "triangular", "low": 1, "mode": 2, "high": 5}, stats.triang(0.25, 1, 4)),
    ({"dist": "erlang", "k": 3, "mean": 6}, stats.gamma(3, scale=2)),
    ({"dist": "gamma", "mean": 2, "sd": 4}, stats.gamma(0.25, scale=8)),
    ({"dist": "lognormal", "mean": 2, "sd": 3}, stats.lognorm(SIGMA, scale=2 / math.exp(SIGMA**2 / 2))),
    ({"dist": "normal", "mean": 1, "sd": 2}, stats.truncnorm(-0.5, math.inf, 1, 2)),
    ({"dist": "weibull", "shape": 1.5, "scale": 3}, stats.weibull_min(1.5, scale=3)),
]


@pytest.mark.parametrize(("duration", "law"), DISTRIBUTIONS, ids=[d["dist"] for d, _ in DISTRIBUTIONS])
def test_each_draw_is_the_quantile_of_its_uniform(duration, law):
    u = Streams().uniforms("x").block(500)
    quantiles = law.isf(u) if duration["dist"] in ("exponential", "weibull") else law.ppf(u)
    assert Streams().durations("x", duration).block(500) == pytest.approx(quantiles, rel=1e-8)


def test_listed_distributions_follow_their_weights():
    u = Streams().uniforms("x").block(500)
    discrete = Streams().durations("x", {"dist": "discrete", "values": [5, 6, 7], "weights": [1, 0, 3]})
    assert discrete.block(500).tolist() == np.where(u < 0.25, 5, 7).tolist()
    empirical = Streams().durations("x", {"dist": "empirical", "values": [8, 2]})
    assert empirical.block(500).tolist() == np.where(u < 0.5, 8, 2).tolist()


def test_uniforms_are_derived_as_documented():
    bits = np.random.PCG64(int(hashlib.sha256(b"7/2/stations.cut.service").hexdigest(), 16))
    expected = [(int(raw) >> 11 | 1) / 2**53 for raw in bits.random_raw(4)]
    assert Streams(7, 2).uniforms("stations.cut.service").block(4).tolist() == expected


@pytest.mark.parametrize("duration", [duration for duration, _ in DISTRIBUTIONS], ids=lambda d: d["dist"])
def test_draws_do_not_depend_on_block_size(duration):
    whole = Streams().durations("x", duration).block(1500).tolist()
    singly, in_sevens = Streams().durations("x", duration), Streams().durations("x", duration)
    assert [singly() for _ in whole] == whole
    assert [value for _ in range(30) for value in in_sevens.block(7)] == whole[:210]


def test_draws_do_not_depend_on_other_stations():
    alone = one_station({"interarrival": exponential(1)}, {"service": exponential(0.5)}, until=50)
    crowded = alone.replace(
        sources={"t": {"interarrival": exponential(1), "to": "z"}, **alone.sources},
        stations={"z": {"service": exponential(0.5)}, **alone.stations},
    )
    assert [r for r in worldviews.run(crowded).trace if r.source == "s"] == list(worldviews.run(alone).trace)


def test_draws_do_not_depend_on_the_hash_seed():
    command = [sys.executable, "-m", "worldviews", "run", "tandem-breakdowns", "--until", "600", "--json"]
    outputs = {subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"}
    assert len(outputs) == 1


def test_seeds_replications_and_keys_have_their_own_streams():
    firsts = {Streams(seed, n).uniforms(name)() for seed in (1, 2) for n in (0, 1) for name in "ab"}
    assert len(firsts) == 8


def test_a_name_with_dots_does_not_share_a_stream():
    own = {"service": exponential(1)}
    model = one_station(station={"by_source": {"s": own}})
    draws = Draws(model.replace(stations={**model.stations, "a.by_source.s": own}))
    assert (
        draws.durations("stations", "a.by_source.s", "service")()
        != draws.durations("stations", "a", "by_source", "s", "service")()
    )


@pytest.mark.parametrize(
    ("service", "unit"),
    [
        (100, 1),
        ([0.5, 0.25], Fraction(1, 100)),
        ([0.5, 1 / 3], Fraction(1, 10)),
        (1e-9, Fraction(1, 10**9)),
        (exponential(0.001), 1),
    ],
)
def test_clock_unit_is_the_largest_that_makes_written_times_whole(service, unit):
    assert Clock.of(one_station(station={"service": service}, until=0.12345, warmup=0.001)).unit == unit
