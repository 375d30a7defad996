import csv

import pytest
from small_models import CASES, KERNELS, WIDER_CASES, one_station

import worldviews
from worldviews.model import bundled_models


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("case", CASES + WIDER_CASES, ids=lambda case: case.stem)
def test_case_gives_its_trajectory(case, kernel, tmp_path):
    worldviews.run(worldviews.load(case), kernel=kernel).trace.to_csv(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == case.with_suffix(".csv").read_text()


def test_all_cases_are_here():
    assert len(CASES) == len(WIDER_CASES) == 32


@pytest.mark.parametrize("kernel", KERNELS)
def test_bank_teller_by_hand(kernel):
    stats = worldviews.run("bank-teller", kernel).stats
    teller, system = stats["stations"]["teller"], stats["system"]
    assert (teller["started"], system["exited"], system["in_system"], teller["max_queue"]) == (6, 5, 2, 3)
    assert (teller["mean_wait"] * 6, teller["max_wait"]) == pytest.approx((15.17, 8.16))
    assert (system["mean_time"] * 5, system["max_time"]) == pytest.approx((32.20, 12.62))
    assert (teller["mean_queue"] * 20, teller["utilization"] * 20) == pytest.approx((15.78, 18.34))


def test_bank_teller_after_the_second_finish():
    stats = worldviews.run("bank-teller", until=4.66).stats
    teller = stats["stations"]["teller"]
    assert (teller["mean_wait"] * 3, stats["system"]["mean_time"] * 2) == pytest.approx((2.75, 5.83))
    assert (teller["mean_queue"] * 4.66, teller["utilization"]) == pytest.approx((3.87, 1))


@pytest.mark.parametrize("kernel", KERNELS)
def test_single_channel_of_banks_et_al(kernel):
    gaps = [0, 8, 6, 1, 8, 3, 8, 7, 2, 3, 1, 1, 5, 6, 3, 8, 1, 2, 4, 5]
    services = [4, 1, 4, 3, 2, 4, 5, 4, 5, 3, 3, 5, 4, 1, 5, 4, 3, 3, 2, 3]
    stats = worldviews.run(one_station({"interarrival": gaps}, {"service": services}), kernel).stats
    desk = stats["stations"]["a"]
    assert (stats["end"], desk["mean_wait"] * 20, desk["idle"] * 86) == pytest.approx((86, 56, 18))
    assert sum(desk["wait_histogram"]["counts"][1:]) == 13


@pytest.mark.parametrize("name", bundled_models())
def test_bundled_model_is_described_and_identical(name):
    model = worldviews.load(name)
    assert model.description
    verdict = worldviews.compare(
        model.replace(warmup=0, departures=300), until=min(model.until or 1500, 1500)
    )
    assert verdict.identical
    assert verdict.records > 10


def test_streamed_trace_equals_the_kept_one(tmp_path):
    kept = worldviews.run("mm1", until=9000)
    assert worldviews.run("mm1", until=9000, trace=tmp_path / "out.csv").trace is None
    with open(tmp_path / "out.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["time"]) for row in rows] == [record.time for record in kept.trace]
    assert kept.trace[-1] == list(kept.trace)[-1]
