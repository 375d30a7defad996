"""Golden files with waivers, with a kernel's own order, and of the newer rules."""

import json
from pathlib import Path

import pytest
from replays import replaying
from small_models import exponential, one_station

from worldviews import ModelError, check_golden, record_golden

HERE = Path(__file__).parent
MODEL = "native-reorder"


def in_order(*events, **declared):
    """A kernel that sorts each instant's records by their kind."""
    return replaying(
        lambda records: sorted(records, key=lambda r: (r.time, events.index(r.event))), **declared
    )


OWN = in_order("arrive", "finish", "start", "exit", accept="same_states")
ANOTHER = in_order("finish", "arrive", "start", "exit", accept="same_states")
LATE = replaying(lambda records: [r._replace(time=r.time * 0.99) for r in records], accept="same_states")


def status(path, kernel, **options):
    return check_golden(path, kernel=kernel, **options).models[0].status


def test_a_kernels_own_order_is_pinned_until_an_option_waives_it(tmp_path):
    path = tmp_path / "g.json"
    record_golden(MODEL, path, kernel=OWN)
    assert [status(path, kernel) for kernel in (OWN, ANOTHER, "event")] == ["same", "changed", "changed"]
    assert [status(path, kernel, accept="same_states") for kernel in (ANOTHER, LATE)] == ["waived", "changed"]


def test_the_order_of_the_rules_is_checked_with_what_a_kernel_declares(tmp_path):
    path = tmp_path / "g.json"
    record_golden(MODEL, path)
    assert json.loads(path.read_text())["golden_format"] == 1
    assert status(path, OWN) == "waived" and status(path, OWN, accept="identical") == "changed"
    assert "Waived: the grade same_states passes." in str(check_golden(path, kernel=OWN))
    assert "First difference in state" in str(check_golden(path, kernel=LATE))


@pytest.mark.parametrize("recorder", ["event", OWN])
def test_no_waiver_excuses_a_change_in_the_rules_themselves(tmp_path, recorder):
    path = tmp_path / "g.json"
    record_golden(MODEL, path, kernel=recorder)
    keys = json.loads(path.read_text())
    (station,) = keys["pins"][0]["model"]["stations"].values()
    station["service"] = 1.5
    path.write_text(json.dumps(keys))
    assert status(path, ANOTHER, accept="same_statistics") == "changed"


def test_a_native_order_that_changes_the_states_can_be_pinned(tmp_path, cli):
    path = tmp_path / "g.json"
    assert cli("golden", "record", "native-part", "--native", "--out", path)[0] == 0
    assert [status(path, kernel) for kernel in ("event", "activity")] == ["same", "changed"]


def test_what_is_ignored_is_not_pinned_and_nothing_is_no_pin(tmp_path):
    path = tmp_path / "g.json"
    record_golden("two-servers-tie", path, events="start", ignore="servers")
    starts = replaying(lambda records: [r._replace(server=None) for r in records if r.event == "start"])
    assert status(path, starts) == "same"
    with pytest.raises(ModelError, match="no record of the kinds"):
        record_golden("two-servers-tie", path, events="fail")


def test_the_output_is_checked_before_the_run(tmp_path):
    with pytest.raises(ModelError, match="cannot be written"):
        record_golden(MODEL, tmp_path / "no" / "g.json", kernel=replaying(lambda _: pytest.fail("it ran")))


def test_a_golden_file_cannot_name_a_program(tmp_path):
    path = tmp_path / "g.json"
    record_golden(MODEL, path, kernel=OWN)
    path.write_text(path.read_text().replace('"waived": {', '"waived": {"kernel":"cmd:./sim",'))
    with pytest.raises(ModelError, match=r"pins\[1\].waived"):
        check_golden(path)


# Never record the two stored files again: they are the promise that a seed keeps its trajectory.


def test_a_file_of_format_2_still_holds(monkeypatch):
    monkeypatch.syspath_prepend(HERE.parents[2] / "examples" / "simulators")
    assert check_golden(HERE / "golden-format-2.json", kernel="simpy_line:Line").passed
    assert status(HERE / "golden-format-2.json", "event", accept="same_states") == "waived"


def test_the_streams_of_the_newer_rules_still_hold():
    assert check_golden(HERE / "golden-newer-rules.json").passed


@pytest.mark.parametrize(
    "source",
    [
        {"profile": {"expected": [9], "lengths": 1, "scale": exponential(1)}},
        {"interarrival": {"dist": "sum", "of": [exponential(1), exponential(2)]}, "limit": 9},
    ],
)
def test_the_newer_rules_allow_for_another_maths_library(tmp_path, other_library, source):
    record_golden([one_station(source).replace(seed=seed) for seed in range(8)], tmp_path / "g.json")
    other_library()
    assert {pin.status for pin in check_golden(tmp_path / "g.json").models} - {"same"} == {"last_bits"}
