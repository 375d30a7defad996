"""A row of a log is one job, and a second of it is exact in any unit."""

import pickle
from datetime import datetime, timedelta

import pytest

import worldviews
from worldviews import Duration, Model, ModelError, Source, Station
from worldviews.model.overrides import with_values
from worldviews.streams import Clock

SORTED = {"file": "log.csv", "column": "arrived", "sort": True}
SERVICE = {"dist": "sequence", "file": "log.csv", "column": "service"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("id,arrived,service,other\n1,10,1,5\n2,0,8,7\n3,2,3,6\n")


def desk(times, service, **keys):
    return Model(
        sources={"a": {"times": times, "to": "desk"}}, stations={"desk": {"service": service, **keys}}
    )


def test_sorting_keeps_each_row_together():
    # The jobs come at 0, 2 and 10 and take 8, 3 and 1, so they start at 0, 8 and 11.
    trace = worldviews.run(desk(SORTED, SERVICE)).trace
    assert [record.time for record in trace if record.event == "start"] == [0, 8, 11]
    assert trace[-1].time == 12


def test_every_sequence_of_the_file_follows_and_nothing_else():
    other = SERVICE | {"file": "./log.csv", "column": "other"}
    model = desk(SORTED, {"dist": "sum", "of": [SERVICE, SERVICE | {"dist": "empirical"}]}, patience=other)
    station = model.stations["desk"]
    assert [part.values for part in station.service.of] == [(8, 3, 1), (1, 8, 3)]
    assert station.patience.values == (7, 6, 5)


def test_rows_stay_together_however_the_model_is_put_together():
    whole = desk(SORTED, SERVICE)
    parts = {"a": Source(times=SORTED, to="desk")}, {"desk": Station(service=Duration(**SERVICE))}
    assert Model(sources=parts[0], stations=parts[1]) == whole
    assert with_values(desk([0], SERVICE), {"sources.a.times": SORTED}) == whole
    assert with_values(desk(SORTED, 1), {"stations.desk.service": SERVICE}) == whole
    assert whole.replace(seed=2).replace(seed=1) == pickle.loads(pickle.dumps(whole)).replace(seed=1) == whole
    assert worldviews.loads(whole.to_toml()) == whole


def test_two_sources_sort_their_own_columns():
    sources = {"a": {"times": SORTED, "to": "x"}, "b": {"times": SORTED | {"column": "other"}, "to": "y"}}
    model = Model(sources=sources, stations={"x": {"service": SERVICE}, "y": {"service": SERVICE}})
    assert [station.service.values for station in model.stations.values()] == [(8, 3, 1), (1, 3, 8)]
    with pytest.raises(ModelError, match="several sources sort"):
        Model(sources=sources, stations={"x": {"service": 1, "to": "y"}, "y": {"service": SERVICE}})
    with pytest.raises(ModelError, match="lacks some of the rows"):
        desk(SORTED, SERVICE | {"last_row": 3})


def every_20_seconds(tmp_path, unit, service=None):
    moments = (datetime(2024, 3, 1, 8) + timedelta(seconds=20 * n) for n in range(100))
    (tmp_path / "log.csv").write_text("arrived,service\n" + "".join(f"{at},0:00:20\n" for at in moments))
    return desk(SORTED | {"unit": unit}, service or SERVICE | {"unit": unit}, capacity=1)


@pytest.mark.parametrize(
    ("unit", "seconds"), [("ms", 0.001), ("min", 60), ("h", 3600), ("d", 86400), ("w", 604800)]
)
def test_whole_seconds_give_the_same_run_in_any_unit(tmp_path, unit, seconds):
    reference = worldviews.run(every_20_seconds(tmp_path, "s")).trace
    model = every_20_seconds(tmp_path, unit)
    model.save("saved.json")
    for form in (model, worldviews.loads(model.to_toml()), worldviews.load("saved.json")):
        trace = worldviews.run(form).trace
        assert [record[1:] for record in trace] == [record[1:] for record in reference]
        assert [round(record.time * seconds, 6) for record in trace] == [record.time for record in reference]
    assert "lose" not in {record.event for record in reference}


def test_the_tick_changes_only_where_a_tie_is_at_stake(tmp_path):
    assert Clock.of(every_20_seconds(tmp_path, "minutes", 0.25)).unit.denominator == 300
    assert Clock.of(every_20_seconds(tmp_path, "minutes", {"dist": "exponential", "mean": 1})).unit == 1
    assert Clock.of(desk([0, 1 / 3], 1 / 3)).unit == 1
    assert "ticks_per_unit" not in every_20_seconds(tmp_path, "seconds").to_dict()


def test_a_command_says_what_it_read_and_the_library_does_not(cli, capsys):
    with open("m.toml", "w") as file:
        file.write("[sources.a]\ntimes = [0]\nto = 'desk'\n[stations.desk]\n")
        file.write("service = { dist = 'empirical', file = 'log.csv', column = 'service' }")
    worldviews.load("m.toml")
    assert capsys.readouterr().err == ""
    line = 'read log.csv, column "service", rows 2 to 4: 3 values, least 1, mean 4, greatest 8\n'
    assert cli("run", "m.toml", "--json")[2] == cli("show", "m.toml")[2] == line
