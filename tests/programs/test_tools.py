"""Programs in compare, diff, ties and golden files."""

import json
import re
from pathlib import Path

import pytest
from example_models import ROOT, example

import worldviews
from worldviews import ModelError, program
from worldviews.programs import programs_of

SHOP = str(Path(__file__).with_name("shop.py"))
by_events, by_activities, in_phases, by_processes = programs_of(SHOP).programs.values()


def test_every_program_in_the_file_is_compared_and_its_work_counted(cli):
    status, out, _ = cli("compare", SHOP, "--cost", "--json")
    verdict = json.loads(out)
    assert (status, verdict["records"], verdict["stats"]["statistics"]["takings"]) == (0, 6, 24)
    costs = {name: run["cost"] for name, run in verdict["kernels"].items()}
    # Two notices at first, and one more at each of six steps. Two cells are read at times 0, 2, 4, 6 and 8.
    assert costs["by_events"]["list_insertions"] == costs["in_phases"]["list_insertions"] == 8
    assert (costs["by_activities"]["time_cells_read"], costs["by_processes"]["process_switches"]) == (10, 8)
    assert list(worldviews.compare(SHOP, "process,by_events").kernels) == ["by_processes", "by_events"]
    assert worldviews.compare_replications(SHOP, 2).passed


def test_a_value_is_enough_to_differ():
    verdict = worldviews.compare([by_events, by_processes.with_values(sale=2)])
    assert [record.values["level"] for record in verdict.first_difference.records.values()] == [7, 8]
    assert (verdict.grade, verdict.pairs[0].moved["takings"]) == ("different", (24, 16))
    assert "rounding" not in str(verdict)
    assert re.search(r"level=7\n.*level=8\n +\^\^\^", str(verdict))
    assert verdict.to_dict()["first_difference"]["records"]["by_events"]["values"]["level"] == 7


def test_the_same_records_with_other_statistics_differ():
    @program("event")
    def dearer(engine, streams, log):
        return by_events(engine, streams, log) | {"takings": lambda: 25}

    verdict = worldviews.compare([by_events, dearer])
    assert not verdict and "but return different statistics" in str(verdict) and "takings" in str(verdict)


def test_a_program_that_fails_or_records_nothing_does_not_pass():
    @program("event")
    def broken(engine, streams, log):
        engine.schedule(3, lambda: [][0])
        return by_events(engine, streams, log)

    assert "stopped at time 3" in worldviews.compare([by_events, broken]).kernels["broken"].failure
    assert not worldviews.compare([program("event")(lambda *_: None)] * 2)
    with pytest.raises(ModelError, match="needs two programs"):
        worldviews.compare(by_events)


@pytest.mark.parametrize("suffix", [".csv", ".json"])
def test_diff_tells_two_inventories_apart(cli, tmp_path, suffix):
    one, same, other = (tmp_path / f"{name}{suffix}" for name in ("one", "same", "other"))
    cli("run", SHOP, "--trace", one)
    cli("run", SHOP, "--trace", same, "--kernel", "process")
    cli("run", SHOP, "--trace", other, "--set", "sale=2")
    assert (cli("diff", one, same)[0], cli("diff", one, other)[0]) == (0, 1)
    assert worldviews.read_trace(one) == worldviews.run(SHOP).trace != worldviews.read_trace(other)


@pytest.mark.parametrize("one", [by_events, by_activities, in_phases, by_processes], ids=lambda one: one.view)
def test_ties(one):
    # With sales of 7, only 3 are left at time 4 and none at time 8, unless the delivery comes first.
    study = worldviews.explore_ties(one.with_values(sale=7), until=8)
    takings = study.ranges["takings"]
    assert (study.tied_instants, study.orders, takings.own, takings.high) == (2, 4, 30, 40)
    assert [(choice.time, choice.step) for choice in takings.high_order.choices] == [(8, "restock")]
    assert takings.high_order.run().stats["statistics"]["takings"] == 40
    assert not worldviews.explore_ties(one, until=8).matters
    assert not worldviews.explore_ties(one, until=8, budget=2, samples=1).exhaustive


def test_the_ties_of_an_event_graph():
    # At time 5 a service ends as a job arrives. With a priority on starting, either order gives the same.
    study = worldviews.explore_ties(example("two_servers_tie").two_servers(-1), until=5.5)
    assert (study.tied_instants, study.orders, study.matters) == (1, 2, False)


def test_cells_of_one_row_tie_too():
    @program("activity")
    def race(engine, streams, log):
        row, order = engine.cells("runner", 3), []
        engine.activity(row.due, lambda: order.append(row.take()))
        row[:] = [1.0] * 3
        return {"winner": lambda: order[0]}

    study = worldviews.explore_ties(race)
    assert (study.orders, study.ranges["winner"].high) == (6, 2)


def test_a_golden_file_needs_the_code_named_again(cli, tmp_path):
    golden, code = tmp_path / "golden.json", Path(SHOP).read_text(encoding="utf-8")
    (file := tmp_path / "shop.py").write_text(code)
    assert cli("golden", "record", file, "bank-teller", "--out", golden, "--until", 6)[0] == 0
    status, _, err = cli("golden", "check", golden)
    assert status == 2 and "name shop.py after it" in err
    assert cli("golden", "check", golden, file)[0] == 0
    for old, new, record in [("+= 5", "+= 6", 3), ('"restock"', '"refill"', 3), ('"full"', '"whole"', 1)]:
        file.write_text(code.replace(old, new))
        changed = [check for check in worldviews.check_golden(golden, programs=file).models if check.change]
        assert [check.change.first_record for check in changed] == [record] * 4


def test_a_stored_golden_file_of_programs_still_passes():
    assert worldviews.check_golden(Path(__file__).with_name("golden-programs.json"), programs=SHOP).passed


@pytest.mark.parametrize(
    ("name", "settings"), [("inventory", {"s": 40, "S": 60}), ("time_shared", {"jobs": 60}), ("cashiers", {})]
)
def test_the_examples_are_identical_in_all_views(name, settings):
    verdict = worldviews.compare(programs_of(ROOT / "models" / f"{name}.py").replace(**settings), seed=5)
    assert verdict.identical and verdict.records > 300 and len(verdict.kernels) >= 4


@pytest.mark.parametrize(
    ("name", "values", "path", "key"),
    [
        ("inventory", {"s": 20, "S": 40}, "cost", (20, 40)),
        ("inventory", {"s": 60, "S": 100}, "cost", (60, 100)),
        ("time_shared", {"terminals": 10}, "response.mean", 10),
        ("time_shared", {"terminals": 40}, "response.mean", 40),
    ],
)
def test_law_and_kelton_s_run_could_be_one_of_ours(name, values, path, key):
    module = example(name)
    ours = worldviews.replicate(module.by_events.with_values(**values), 8).estimates[path]
    assert abs(ours.mean - module.PUBLISHED[key]) < 3 * ours.sd < 0.4 * ours.mean
