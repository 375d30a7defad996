"""A check runs what was pinned, and refuses what it would have to ignore."""

import json
from pathlib import Path

import pytest
from replays import replaying

from worldviews import ModelError, check_golden, record_golden

HERE = Path(__file__).parent
SHOP = HERE.parents[1] / "programs" / "shop.py"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "g.json"


def test_the_pin_of_an_outside_kernel_needs_a_kernel_named(cli, path):
    record_golden("bank-teller", path, kernel=replaying(list))
    status, _, err = cli("golden", "check", path)
    assert status == 2 and "pinned by the outside kernel Replay" in err
    assert check_golden(path, kernel=replaying(list)).passed
    assert cli("golden", "check", path, "--kernel", "event")[0] == 0


def test_a_waiver_adds_to_those_that_the_kernel_declares(path):
    def later(error):
        return replaying(
            lambda records: [r._replace(time=r.time * (1 - error)) for r in records], tolerance=1e-6
        )

    record_golden("bank-teller", path, kernel=later(1e-9))
    assert not check_golden(path, kernel=later(2e-9))
    (check,) = check_golden(path, kernel=later(2e-9), accept="same_states").models
    assert (check.status, check.waived.tolerance) == ("waived", 1e-6)


@pytest.mark.parametrize(
    ("model", "recorded", "checked", "reason"),
    [
        (SHOP, {}, {"programs": SHOP, "tolerance": 1}, "a program is pinned as it is"),
        ("native-part", {"native": True}, {"kernel": "process", "accept": "same_states"}, "native order"),
        ("bank-teller", {}, {"tolerance": 1}, "only another kernel"),
        ("bank-teller", {"events": "start"}, {"kernel": "process", "events": "start,exit"}, "pins no exit"),
    ],
)
def test_a_waiver_that_cannot_apply_is_refused(path, model, recorded, checked, reason):
    record_golden(model, path, **recorded)
    with pytest.raises(ModelError, match=reason):
        check_golden(path, **checked)


@pytest.mark.parametrize(
    ("pinned", "note"),
    [({"takings": 25}, "takings was 25 and is now 24.0"), ({"profit": 3}, "no longer returns profit")],
)
def test_the_figures_of_a_program_are_pinned(path, pinned, note):
    record_golden(SHOP, path, kernel="by_events")
    keys = json.loads(path.read_text())
    assert (keys["golden_format"], keys["pins"][0]["statistics"]["takings"]) == (3, 24)
    keys["pins"][0]["statistics"] |= pinned
    path.write_text(json.dumps(keys))
    (check,) = check_golden(path, programs=SHOP).models
    assert (check.status, check.note) == ("changed", f"has the same records, but {note}")


def test_a_file_of_format_3_still_holds():
    """Never record this file again: it is the promise that stored files open."""
    stored = HERE / "golden-format-3.json"
    assert check_golden(stored, kernel=replaying(list), programs=SHOP).passed
    with pytest.raises(ModelError, match="outside kernel"):
        check_golden(stored, programs=SHOP)


def test_our_kernel_on_one_of_our_event_lists_is_no_outside_kernel(path):
    record_golden("bank-teller", path, kernel="event+calendar")
    assert check_golden(path).passed


def test_a_waiver_that_a_kernel_declares_later_does_not_hide_its_change(path):
    record_golden("bank-teller", path, kernel=replaying(list))
    changed = replaying(
        lambda records: [r._replace(time=r.time * (1 - 1e-9)) for r in records], tolerance=1e-6
    )
    assert not check_golden(path, kernel=changed)
    assert check_golden(path, kernel=changed, tolerance=1e-6)


def test_the_waivers_of_a_kernel_do_not_bar_the_programs_beside_its_models(path):
    kernel = replaying(list, accept="same_states")
    record_golden(["bank-teller", SHOP], path, kernel=kernel)
    assert check_golden(path, kernel=kernel, programs=SHOP).passed
