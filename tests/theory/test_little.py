"""Little's law must never fail a sound run, and must fail a wrong figure."""

import pytest
from small_models import CASES, WIDER_CASES
from theory_models import desk, exp, random_model

import worldviews
from worldviews.support.tables import to_text
from worldviews.theory import littles_law, littles_law_tables


def test_bank_teller_by_hand():
    check = littles_law(worldviews.run("bank-teller").stats)["checks"]["system"]
    assert check["mean_jobs"] == pytest.approx((15.78 + 18.34) / 20)
    assert check["low"] == pytest.approx(32.20 / 20) == check["rate"] * check["mean_time"]
    assert check["high"] == pytest.approx((32.20 + 2 * 12.62) / 20)  # two jobs are still inside
    assert check["verdict"] == "holds"


def test_no_sound_run_fails():
    verdicts = []
    for model in [
        *map(worldviews.load, CASES + WIDER_CASES),
        *(random_model(n).replace(until=60) for n in range(30)),
    ]:
        end = worldviews.run(model, trace=False).stats["end"]
        for warmup in (0, end / 2):
            result = littles_law(worldviews.run(model.replace(warmup=warmup), trace=False).stats)
            assert result["holds"], (model, result)
            verdicts += [check["verdict"] for check in result["checks"].values()]
    assert verdicts.count("holds") > 0.9 * len(verdicts) > 200


@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_with_no_job_left_out_the_law_is_exact(factor):
    stats = worldviews.run(desk(exp(2), source={"limit": 300}, capacity=3)).stats
    assert stats["system"]["lost"] > 100 and littles_law(stats)["holds"]
    stats["system"]["mean_time"] *= factor
    assert not littles_law(stats)["holds"]
    assert "fails: no job left out" in to_text(littles_law_tables(stats))


def test_stations_among_which_jobs_jockey_are_checked_as_one():
    stats = worldviews.run("multiteller-bank", trace=False).stats
    assert {place: c["verdict"] for place, c in littles_law(stats)["checks"].items()} == {
        "system": "holds",
        "jockeying": "holds",
    }
    stats["stations"]["teller1"]["mean_time"] *= 1.01
    assert not littles_law(stats)["holds"]


def test_a_wrong_figure_shows_in_a_run_with_a_warm_up():
    stats = worldviews.run("mm1", until=5000, trace=False).stats
    stats["stations"]["desk"]["mean_queue"] *= 0.9
    verdicts = {place: check["verdict"] for place, check in littles_law(stats)["checks"].items()}
    assert verdicts == {"system": "holds", "stations.desk": "fails"}


def test_starved_jobs_make_it_unclear_but_not_wrong():
    result = littles_law(worldviews.run(desk(1, 0.5, discipline="lifo"), until=200).stats)
    assert result["holds"] and result["checks"]["system"]["verdict"] == "unclear"


def test_nothing_observed_is_nothing_checked():
    assert littles_law_tables(worldviews.run("bank-teller", until=0).stats) == []
    assert "system" not in littles_law(worldviews.run("machine-repair", until=600).stats)["checks"]
