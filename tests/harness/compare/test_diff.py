import json

import pytest
from small_models import exponential, one_station

import worldviews
from worldviews import ModelError, Record


@pytest.mark.parametrize(
    ("model", "kernel", "grade"),
    [
        ("native-reorder", "event", "identical"),
        ("native-reorder", "activity", "same_states"),
        ("native-part", "activity", "different"),
    ],
)
@pytest.mark.parametrize("with_model", [False, True])
def test_trace_files_get_the_graded_verdict(model, kernel, grade, with_model, cli, tmp_path):
    worldviews.run(model, "event", native=True, trace=tmp_path / "a.csv")
    worldviews.run(model, kernel, native=True, trace=tmp_path / "b.csv")
    arguments = ("diff", tmp_path / "a.csv", tmp_path / "b.csv", *(["--model", model] if with_model else []))
    status, out, _ = cli(*arguments, "--json")
    assert (status, json.loads(out)["grade"]) == (grade != "identical", grade)
    assert cli(*arguments)[1].startswith(grade.replace("_", " ").upper())


def test_a_truncated_or_empty_trace_never_passes():
    records = list(worldviews.run("bank-teller").trace)
    assert "stopped early" in worldviews.diff({"whole": records, "cut": records[:9]}).kernels["cut"].failure
    assert not worldviews.diff([], []).identical


def test_records_of_ones_own_are_identical_or_different():
    bounces = [Record(1.0, "bounce", "floor"), Record(2.0, "bounce", "wall")]
    assert worldviews.diff(bounces, iter(bounces)).identical
    verdict = worldviews.diff(bounces, [bounces[0], Record(2.0, "bounce", "floor")])
    assert (verdict.grade, verdict.records) == ("different", 1)
    assert "wall" in str(verdict)


def test_a_trace_of_another_model_is_bad_input():
    trace = worldviews.run("bank-teller").trace
    with pytest.raises(ModelError, match=r"trace 1: record 1: .*unknown station 'teller'"):
        worldviews.diff(trace, trace, model="mm1")


@pytest.mark.parametrize("until", [0, 600])
def test_a_json_trace_reads_back_whole(until, tmp_path):
    model = one_station(
        {"interarrival": exponential(1)}, {"breakdown": {"uptime": 9, "repair": 1}}, until=until
    )
    model = model.replace(sources={"=é": model.sources["s"]})
    worldviews.run(model, trace=tmp_path / "out.json")
    assert worldviews.read_trace(tmp_path / "out.json") == worldviews.run(model).trace
    indented = json.dumps(json.loads((tmp_path / "out.json").read_text()), indent=4)
    (tmp_path / "saved.json").write_text(indented, encoding="utf-16")
    assert worldviews.read_trace(tmp_path / "saved.json") == worldviews.run(model).trace


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[{"time": 1, "event": "fail", "station": "a", "server": 1}', "record 2 is cut short"),
        ('[{"time": true, "event": "fail", "station": "a"}]', "record 1, column time"),
        ("[[1]]", "record 1 is not an object"),
        ("{}", "an array of objects"),
    ],
)
def test_a_bad_json_trace_is_explained(text, words, tmp_path):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ModelError, match=words):
        worldviews.read_trace(tmp_path / "bad.json")


def test_with_its_model_a_trace_keeps_names_that_end_in_spaces(tmp_path):
    model = one_station().replace(sources={"s": {"to": " a "}}, stations={" a ": {"service": 1}})
    worldviews.run(model, trace=tmp_path / "out.csv")
    assert worldviews.diff(tmp_path / "out.csv", worldviews.run(model).trace, model=model).identical
