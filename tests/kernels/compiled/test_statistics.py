"""The compiled statistics against numpy's, on the same records."""

import copy
import pickle

import numpy as np
import pytest
from small_models import cycle, exponential, one_station

import worldviews
from worldviews.kernels.compiled.statistics.totals import CompiledTotals
from worldviews.rules.records import ARRIVE, EXIT, FINISH, ON, START
from worldviews.stats.statistics import Statistics
from worldviews.stats.totals import Totals
from worldviews.trace.records import CHUNK, Records

pytest.importorskip("numba")


def records_of(model):
    return Records.join(worldviews.run(model, "compiled").trace.chunks)


def test_a_compiled_run_uses_them(monkeypatch):
    monkeypatch.delattr(Totals, "add")
    teller = worldviews.run("bank-teller", "compiled").stats["stations"]["teller"]
    assert (teller["mean_wait"] * 6, teller["mean_queue"] * 20) == pytest.approx((15.17, 15.78))


@pytest.mark.parametrize("name", ["tandem-breakdowns", "batch-computer"])
def test_summaries_and_restarts_in_mid_run(name):
    model = worldviews.load(name)
    model = model.replace(until=model.until * 2 if name == "tandem-breakdowns" else 2e6)
    records = records_of(model)
    assert len(records) > 2 * CHUNK
    plain, compiled = Statistics(model), Statistics(model, CompiledTotals)
    cuts = [0, 1, 40, 40 + CHUNK + 7, len(records) - 900, len(records) - 300, len(records)]
    for number, part in enumerate(map(slice, cuts, cuts[1:])):
        plain(records[part])
        compiled(records[part])
        end = float(records.time[min(part.stop, len(records) - 1)])
        assert repr(compiled.summary(end)) == repr(plain.summary(end))
        if number >= 3:
            plain.restart(end)
            compiled.restart(end)


@pytest.mark.parametrize("mean", [1e-90, 1.0, 1e90])
def test_thousands_of_open_jobs_at_any_scale(mean):
    station = {"service": exponential(mean), "discipline": "lifo", "patience": exponential(9000 * mean)}
    model = one_station({"interarrival": exponential(mean / 2)}, station, until=20_000 * mean)
    records = records_of(model)
    plain, compiled = Statistics(model), Statistics(model, CompiledTotals)
    plain(records)
    compiled(records)
    assert plain.summary()["system"]["in_system"] > 5000
    assert repr(compiled.summary()) == repr(plain.summary())
    for ours, theirs in zip(compiled.totals.open_jobs.states(), plain.totals.open_jobs.states(), strict=True):
        assert np.array_equal(ours, theirs)


@pytest.mark.parametrize("totals", [Totals, CompiledTotals])
def test_jobs_whose_numbers_share_their_low_bits_stay_apart(totals):
    statistics, old, new = Statistics(one_station(until=10), totals), 1, 1 + 2**16
    rows = [(0, ARRIVE, 0, old), (1, ARRIVE, 0, new), (2, START, 1, old), (3, FINISH, 1, old)]
    rows += [(3, EXIT, 0, old), (7, START, 1, new)]
    statistics(Records.from_rows([(time, event, 0, server, 0, job) for time, event, server, job in rows]))
    system = statistics.summary()["system"]
    assert (system["created"], system["min_wait"], system["max_wait"], system["mean_time"]) == (2, 2, 6, 3)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda totals: pickle.loads(pickle.dumps(totals))])
def test_a_copy_goes_its_own_way(duplicate):
    model = worldviews.load("mm1").replace(until=2000)
    records = records_of(model)
    first, second, plain = Statistics(model, CompiledTotals), Statistics(model), Statistics(model)
    first(records[:5000])
    before, second.totals = first.summary(), duplicate(first.totals)
    second(records[5000:])
    plain(records[:5000])
    plain(records[5000:])
    assert (first.summary(), second.summary()) == (before, plain.summary())


@pytest.mark.parametrize(
    "row", [(0, ON, 0, 1, -1, 0), (0, 99, 0, 0, 0, 1), (0, ARRIVE, 1, 0, 0, 1), (0, ARRIVE, 0, 0, -1, 1)]
)
def test_records_of_another_model_are_refused(row):
    with pytest.raises(ValueError, match="that the model does not have"):
        Statistics(one_station(), CompiledTotals)(Records.from_rows([row]))


@pytest.mark.parametrize("totals", [Totals, CompiledTotals])
def test_spread_survives_a_sum_too_large_to_be_exact(totals):
    model = one_station({"batch": 30_000}, {"service": cycle(1e12, 1e12 + 1, 1e12 + 2), "servers": "inf"})
    statistics = Statistics(model, totals)
    statistics(records_of(model))
    assert statistics.summary()["system"]["sd_time"] == pytest.approx((2 / 3) ** 0.5, rel=1e-4)
