"""Records that carry named numbers and words."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest

import worldviews
from worldviews import ModelError, Record
from worldviews.engines import Recorder, TimeWeighted

AWKWARD = [3, -3, 0.1, 1e-300, 2**70, "3", "-", "=A1", "'x", " a ", 'a,"b";c', "NA", "nan", "é", "1,5"]


def logged(*all_values):
    log = Recorder(SimpleNamespace(now=1.5))
    for values in all_values:
        log.record("Start", **values)
    return log


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_values_read_back_as_they_were(tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("worldviews.engines.recorder.CHUNK", 4)  # so that columns are found late
    trace = logged({}, *({"s": value} for value in AWKWARD), {"S": 1, "time": 2, "values": "x"}).trace
    getattr(trace, f"to_{suffix}")(path := tmp_path / f"t.{suffix}")
    back = worldviews.read_trace(path)
    assert back == trace and worldviews.diff(path, trace).identical
    assert [(type(r.values["s"]), r.values["s"]) for r in back[1:-1]] == [(type(v), v) for v in AWKWARD]
    if suffix == "csv":
        assert "\n1.5,Start,system,,,,'=A1,,,\n" in path.read_text(encoding="utf-8")


def test_equal_values_are_identical_in_any_order_and_type():
    one = logged({"a": 3, "b": "x", "c": None})
    assert worldviews.diff(one, logged({"b": np.str_("x"), "a": np.float32(3)})).identical
    for other in ({"a": "3", "b": "x"}, {"a": 3}, {"b": 3, "a": "x"}, {}):
        assert not worldviews.diff(one, logged(other)).identical


def test_values_count_in_the_records_of_a_model_too():
    plain = list(worldviews.run("bank-teller").trace)
    valued = [record.carrying({"mood": "cross"}) for record in plain]
    for model in (None, "bank-teller"):
        assert worldviews.diff(plain, valued, model=model).grade == "different"


def test_a_record_stays_a_tuple_of_six():
    (record,) = logged({"level": 2})
    plain = Record(1.5, "Start", "system")
    assert tuple(record) == plain != record and plain.values == {}
    assert (
        pickle.loads(pickle.dumps(record))
        == record
        == record._replace(job=None)
        == plain.carrying({"level": 2})
    )
    assert logged({"level": 2}, {}).trace.to_dataframe()["values.level"].tolist()[0] == 2


def test_other_extra_columns_are_passed_over(tmp_path):
    (tmp_path / "t.csv").write_text("time,event,station,server,source,job,level\n1,arrive,a,,s,1,7\n")
    assert list(worldviews.read_trace(tmp_path / "t.csv")) == [Record(1, "arrive", "a", None, "s", 1)]


@pytest.mark.parametrize("value", [float("inf"), [1], "", "a\nb", TimeWeighted(SimpleNamespace(now=0))])
def test_a_bad_value_is_refused_at_once(value):
    with pytest.raises(ModelError, match="level"):
        logged({"level": value})
