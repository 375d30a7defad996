import json
import math
from pathlib import Path

import numpy as np
import pytest
from planted_faults import FAULTS

import worldviews
from worldviews import Model, check_golden, record_golden
from worldviews.kernels.event import EventKernel
from worldviews.model.duration import PARAMETERS
from worldviews.model.overrides import with_values
from worldviews.streams import distributions
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import Names, Records

# Written by the first release. Never record it again: it is the promise that a seed keeps its trajectory.
FIXTURE = Path(__file__).parent / "golden-format-1.json"
REPAIRS = with_values(
    worldviews.load("server-failure"), {"until": 600, "stations.machines.breakdown.job": "resume"}
)


def tampering(change):
    """A kernel whose records are the event kernel's after `change`."""

    class Tampered:
        def run(self, model, draws, recorder):
            chunks = []
            inner = Recorder(Names.of(model), chunks.append)
            EventKernel().run(model, draws, inner)
            inner.close()
            recorder.write(change(Records.join(chunks)))

    return Tampered


def one_bit_later(index):
    def change(records):
        time = records.time.copy()
        time[index] = math.nextafter(time[index], math.inf)
        return Records(time, *records.columns[1:])

    return tampering(change)


@pytest.fixture
def pinned(tmp_path):
    record_golden(REPAIRS, tmp_path / "g.json")
    return tmp_path / "g.json"


def test_a_file_of_format_1_still_holds_for_every_distribution():
    result = check_golden(FIXTURE)
    assert result.passed, result
    assert {pin.model for pin in result.models} >= set(PARAMETERS) - {
        "constant",
        "sequence",
        "sum",
        "mixture",
    }
    plain = ("uniform", "triangular", "discrete", "empirical", "bank-teller")  # no library has a say in these
    assert [pin.status for pin in result.models if pin.model in plain] == ["same"] * 5


def test_the_fixture_holds_on_another_machine_too(other_library):
    other_library()
    result = check_golden(FIXTURE)
    assert result.passed and "last_bits" in {pin.status for pin in result.models}


@pytest.mark.parametrize("kernel", ["activity", "process"])
def test_any_kernel_can_check(pinned, kernel):
    assert [pin.status for pin in check_golden(pinned, kernel=kernel).models] == ["same"]


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_one_bit_is_found_and_located(pinned, share):
    trace = worldviews.run(REPAIRS).trace
    index = int(share * (len(trace) - 1))
    (pin,) = check_golden(pinned, kernel=one_bit_later(index)).models
    change = pin.change
    assert pin.status == "changed" and change.first_record <= index + 1 <= change.last_record
    assert change.start <= trace[index].time <= change.end
    assert change.last_record - change.first_record < len(trace) / 32


def test_a_short_run_is_located_to_the_record(tmp_path):
    record_golden("bank-teller", tmp_path / "g.json")
    (pin,) = check_golden(tmp_path / "g.json", kernel=one_bit_later(6)).models
    assert pin.note.startswith("first differs in record 7,")


@pytest.mark.parametrize("records", [0, 1, 64, 65, 128, 130])
def test_a_longer_or_shorter_run_is_a_change(tmp_path, records, monkeypatch):
    # The cut run stands for an earlier version's, which would not have been refused.
    monkeypatch.setattr("worldviews.harness.golden.pinning._compare_and_audit", lambda *_: ())

    def cut(count):
        return tampering(lambda whole: whole[:count])

    path, model = tmp_path / "g.json", REPAIRS.replace(until=100, warmup=0)
    assert record_golden(model, path, kernel=cut(records)) == records
    assert check_golden(path, kernel=cut(records))
    assert check_golden(path, kernel=cut(records + 1)).models[0].change.first_record > records - 2
    assert not records or not check_golden(path, kernel=cut(records - 1))


def test_a_long_run_takes_no_more_room_than_a_short_one(tmp_path):
    model = Model(until=20_000, sources={"s": {"interarrival": 1, "to": "a"}}, stations={"a": {"service": 1}})
    assert record_golden(model, tmp_path / "g.json") == 4 * 20_000 - 2
    assert (tmp_path / "g.json").stat().st_size < 3000 and check_golden(tmp_path / "g.json")


def test_another_library_is_reported_as_just_that(pinned, other_library):
    other_library()
    result = check_golden(pinned)
    assert result.passed and result.models[0].status == "last_bits" and "maths library" in str(result)


@pytest.mark.parametrize("name", ["restart_for_resume", "repair_ends_one_bit_late"])
def test_another_library_is_no_excuse_for_a_fault(pinned, other_library, name):
    other_library()
    with FAULTS[name].planted():
        (pin,) = check_golden(pinned).models
    first_failure = next(record for record in worldviews.run(REPAIRS).trace if record.event == "fail")
    assert pin.status == "changed" and pin.change.end >= first_failure.time


def test_a_last_bit_in_our_own_formula_is_a_change(pinned, monkeypatch):
    sound = distributions._QUANTILES["exponential"]
    monkeypatch.setitem(
        distributions._QUANTILES, "exponential", lambda u, **p: np.nextafter(sound(u, **p), 0)
    )
    assert check_golden(pinned).models[0].status == "changed"


def test_a_kernel_that_raises_is_a_change(pinned):
    (pin,) = check_golden(pinned, kernel=tampering(lambda records: 1 / 0)).models
    assert pin.status == "changed" and "ZeroDivisionError" in pin.note


def test_the_commands(cli, tmp_path):
    path = tmp_path / "g.json"
    REPAIRS.save(tmp_path / "m.toml")
    assert cli("golden", "record", "mm1", tmp_path / "m.toml", "--until", 600, "--out", path)[0] == 0
    status, out, _ = cli("golden", "check", path)
    assert status == 0 and "0 of the 2" in out
    with FAULTS["restart_for_resume"].planted():
        status, out, _ = cli("golden", "check", path, "--json")
    assert status == 1 and [pin["status"] for pin in json.loads(out)["models"]] == ["same", "changed"]


def test_recording_never_replaces_another_kind_of_file(cli, tmp_path, pinned):
    REPAIRS.save(tmp_path / "m.toml")
    status, _, err = cli("golden", "record", tmp_path / "m.toml", "--out", tmp_path / "m.toml")
    assert status == 2 and "would be lost" in err and worldviews.load(tmp_path / "m.toml") == REPAIRS
    assert cli("golden", "record", "bank-teller", "--out", pinned)[0] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"golden_format": 1', '"golden_format": 4', "upgrade"),
        ('"golden_format"', '"other"', "is not a golden file"),
        ("]}\n", "", "is not a golden file"),
        ('"pins": [', '"pins": [], "old": [', "pins = []: is empty"),
        ('"exact"', '"exakt"', "pins[1]: must have"),
        ('"exact": [[1,', '"exact": [[9,', "pins[1].exact: has its checkpoints out of order"),
        ('"exact": [[1,', '"exact": [[', "pins[1].exact[1] ="),
        ('"service":0.1', '"service":-1', "pins[1].model.stations.a.service = -1"),
    ],
)
def test_a_damaged_file_is_refused(cli, tmp_path, old, new, message):
    (tmp_path / "g.json").write_text(FIXTURE.read_text().replace(old, new))
    status, _, err = cli("golden", "check", tmp_path / "g.json")
    assert status == 2 and message in err
