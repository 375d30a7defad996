"""The ledger, interpreted and compiled."""

import copy
import math
import pickle
import tracemalloc
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from small_models import cycle, exponential, one_station

import worldviews
from worldviews import Model, ModelError
from worldviews.harness.fuzz.generating import generate_model
from worldviews.jit.loading import has_numba
from worldviews.jit.tiering import Tiered
from worldviews.model.features import ALL_FEATURES
from worldviews.rules.records import ARRIVE, EVENTS, EXIT, FAIL, FINISH, START
from worldviews.stats.ledger import ledger
from worldviews.stats.ledger.posting import post_records
from worldviews.stats.statistics import Statistics
from worldviews.trace.records import Records

ASKING = {"within": [0, 1.5], "percentiles": [50, 95], "waits_by_source": True, "every": 7}
needs_numba = pytest.mark.skipif(not has_numba(), reason="needs numba")


@contextmanager
def posting(how):
    tiered = Tiered(post_records, "the statistics", math.inf, math.inf)
    if how == "compiled":
        tiered.compile()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ledger, "tiered_posting", tiered)
        yield


@pytest.fixture(params=["interpreted", pytest.param("compiled", marks=needs_numba)])
def both_ways(request):
    with posting(request.param):
        yield


def records_of(model):
    return Records.join(worldviews.run(model).trace.chunks)


def summary_of(model, *parts):
    statistics = Statistics(model)
    for records in parts:
        statistics(records)
    return repr(statistics.summary())


@needs_numba
def test_the_bits_depend_neither_on_the_compiler_nor_on_the_chunks():
    checked = 0
    for seed in range(40):
        with suppress(ModelError):
            model = generate_model(seed, features=ALL_FEATURES).replace(
                **ASKING, include_reneged=seed % 2 == 0
            )
            records = records_of(model)[:1500]
            with posting("compiled"):
                expected = summary_of(model, records)
            statistics, half = Statistics(model), len(records) // 2
            with posting("interpreted"):
                assert summary_of(model, records[:7], records[7:]) == expected, seed
                statistics(records[:half])
            with posting("compiled"):
                statistics(records[half:])
                assert repr(statistics.summary()) == expected, seed
            checked += 1
    assert checked > 30


def test_tables_grow_for_a_crowd_that_holds_units(both_ways):
    # Job n comes at n and stays for 700, so 700 are inside from then on, and each holds 1 and 2 units.
    model = Model(
        until=1000,
        percentiles=[50],
        pools={"beds": 1000, "sheets": 2000},
        sources={"s": {"interarrival": 1, "to": "ward"}},
        stations={"ward": {"servers": "inf", "service": 700, "take": {"beds": 1, "sheets": 2}}},
    )
    statistics = Statistics(model)
    statistics(records_of(model))
    stats, state = statistics.summary(), statistics.state()
    mean = (sum(range(700)) + 300 * 700) / 1000
    assert stats["pools"]["sheets"] == {"mean_busy": 2 * mean, "max_busy": 1400, "utilization": mean / 1000}
    assert (stats["system"]["exited"], stats["system"]["p50_time"]) == (300, 700)
    assert state.jobs.number.tolist() == list(range(301, 1001))
    assert state.holdings[:3] == [(0, "beds", 1), (0, "sheets", 2), (1, "beds", 1)]
    assert state.available == {"beds": 300, "sheets": 600}


def test_jobs_whose_numbers_share_their_low_bits_stay_apart(both_ways):
    statistics, old, new = Statistics(one_station(until=10)), 1, 1 + 2**16
    rows = [(0, ARRIVE, 0, old), (1, ARRIVE, 0, new), (2, START, 1, old), (3, FINISH, 1, old)]
    rows += [(3, EXIT, 0, old), (7, START, 1, new)]
    statistics(Records.from_rows([(time, event, 0, server, 0, job) for time, event, server, job in rows]))
    system = statistics.summary()["system"]
    assert (system["created"], system["min_wait"], system["max_wait"], system["mean_time"]) == (2, 2, 6, 3)


def test_a_first_observation_far_from_the_rest_costs_no_precision(both_ways):
    times = [0, *[1e9, 1e9 + 1] * 1000]
    model = one_station({"batch": len(times)}, {"service": cycle(*times), "servers": "inf"})
    assert worldviews.run(model).stats["system"]["sd_time"] == pytest.approx(np.std(times, ddof=1), rel=1e-13)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda statistics: pickle.loads(pickle.dumps(statistics))]
)
def test_a_copy_goes_its_own_way(both_ways, duplicate):
    model = worldviews.load("mm1").replace(until=200, warmup=20, **ASKING)
    records, first = records_of(model), Statistics(model)
    first(records[:300])
    before, second = first.summary(), duplicate(first)
    second(records[300:])
    assert first.summary() == before
    assert repr(second.summary()) == summary_of(model, records)


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ((2, 99, 0, 0, 0, 1), "do not know records of kind 99"),
        ((2, ARRIVE, 1, 0, 0, 1), "names station number 1"),
        ((2, FAIL, -1, 1, -1, 0), "names station number -1"),
        ((2, START, 0, 2, 0, 1), "names server 2 of a"),
        ((2, START, 0, -1, 0, 1), "names server -1 of a"),
        ((2, ARRIVE, 0, 0, -1, 1), "names no source"),
        ((2, ARRIVE, 0, 0, 1, 1), "names no source"),
        ((2, ARRIVE, 0, 0, 0, 0), "names job 0"),
        ((2, ARRIVE, 0, 0, 0, 2**60), "names job 1152921504606846976"),
        ((0.5, START, 0, 1, 0, 1), "has the time 0.5"),
        ((math.nan, START, 0, 1, 0, 1), "has the time nan"),
        ((math.inf, START, 0, 1, 0, 1), "has the time inf"),
    ],
)
@pytest.mark.parametrize("following", [[], [(3, ARRIVE, 0, 0, 0, 2)]], ids=["last", "amid"])
def test_a_bad_record_gets_a_message(both_ways, row, problem, following):
    statistics = Statistics(one_station(until=10, **ASKING), strict=True)
    with pytest.raises(ModelError, match=f"record 2 .*{problem}"):
        statistics(Records.from_rows([(1, ARRIVE, 0, 0, 0, 1), row, *following]))


@pytest.mark.parametrize(
    ("column", "values", "problem"),
    [
        ("job", np.array([1]), "column job of some records is not 2 numbers"),
        ("job", np.array(["a", "b"]), "column job of some records is not 2 numbers"),
        ("event", np.array([0, 256]), "has the event 256"),
        ("station", np.array([0, 0.5]), "has the station 0.5"),
    ],
)
def test_bad_columns_get_a_message(both_ways, column, values, problem):
    good = Records.from_rows([(1, ARRIVE, 0, 0, 0, 1), (1, START, 0, 1, 0, 1)])
    with pytest.raises(ModelError, match=problem):
        Statistics(one_station(until=10))(Records(**vars(good) | {column: values}))


@needs_numba
@pytest.mark.parametrize(
    ("station", "keys"),
    [
        ({}, {}),
        ({}, {"within": [1]}),
        ({}, {"percentiles": [50]}),
        ({}, {"every": 7}),
        ({}, {"waits_by_source": True}),
        ({"servers": 2, "take": {"beds": 1}}, {"pools": {"beds": 2}}),
        ({"give": {"parts": 1}}, {"stocks": {"parts": 2}}),
        ({"shifts": {"servers": [2, 1], "lengths": 5, "repeat": True}}, {}),
    ],
)
def test_the_code_for_plain_models_is_used_only_where_it_gives_the_same_bits(station, keys):
    model = one_station(
        {"interarrival": exponential(1)}, {"service": exponential(1), **station}, until=60, **keys
    )
    records = records_of(model)
    with posting("interpreted"):
        expected = summary_of(model, records)
    with posting("compiled"):
        assert summary_of(model, records) == expected


@needs_numba
@pytest.mark.parametrize("seed", range(10))
def test_records_in_any_order_stay_within_the_tables(seed):
    """The interpreter raises at a position outside a table, where machine code would do harm."""
    if seed < 8:
        model = generate_model(seed, features=ALL_FEATURES).replace(**ASKING)
    else:
        model = one_station(station={"servers": 3}, until=10)  # this is plain, whatever its records say
    chance, count = np.random.default_rng(seed), 1500
    bounds = [(0, len(EVENTS)), (0, len(model.stations)), (-2, 9), (0, len(model.sources)), (1, 300)]
    times = np.sort(chance.exponential(40, count).round(1))
    records = Records.from_columns(times, *(chance.integers(low, high, count) for low, high in bounds))
    sums = []
    for how in ("interpreted", "compiled"):
        with posting(how):
            statistics = Statistics(model)
            statistics(records)
            sums.append([array.tolist() for array in statistics.sums()])
    assert sums[0] == sums[1]


@needs_numba
def test_memory_does_not_grow_with_the_length_of_a_run():
    def peak(until):
        station = {"servers": 4, "service": exponential(0.5), "take": {"beds": 1}, "patience": exponential(2)}
        keys = {"pools": {"beds": 3}, "within": [1], "waits_by_source": True}
        model = one_station({"interarrival": exponential(1)}, station, until=until, **keys)
        tracemalloc.start()
        try:
            worldviews.run(model, "compiled", trace=False)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)  # this loads the code
    # A holding left behind would take 24 bytes for each of 400,000 more jobs.
    assert peak(500_000) < peak(100_000) + 1_000_000
