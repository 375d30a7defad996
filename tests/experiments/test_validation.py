"""`validate` against scipy's t-tests and hand calculations."""

import json
import runpy
from pathlib import Path

import pytest
from scipy import stats

import worldviews
from worldviews import Model, ModelError, validate

TIME = "system.mean_time"
EXACT = Model(sources={"a": {"times": [0, 0], "to": "desk"}}, stations={"desk": {"service": 2}})
RANDOM = EXACT.replace(stations={"desk": {"service": {"dist": "exponential", "mean": 2}}})


def test_welchs_interval_is_scipys():
    observed = [2.1, 4.4, 3.0, 1.2, 5.3, 2.8]
    result = validate(RANDOM, observed, TIME, replications=20, confidence=0.9)
    runs = worldviews.replicate(RANDOM, 20).values[TIME]
    expected = stats.ttest_ind(runs, observed, equal_var=False).confidence_interval(0.9)
    assert (result.method, result.low, result.high) == ("welch", *map(pytest.approx, expected))


@pytest.fixture
def files(tmp_path):
    EXACT.save(tmp_path / "m.toml")

    def arguments(text):
        (tmp_path / "days.csv").write_text(text)
        return "validate", tmp_path / "m.toml", "--observed", tmp_path / "days.csv", "--statistic", TIME

    return arguments


@pytest.mark.parametrize(
    ("header", "flags"),
    [
        ("day;stations.desk.servers;mean time", []),
        ("day;staff;took", ["--column", "took", "--setting", "stations.desk.servers=staff"]),
    ],
)
def test_days_with_settings_are_paired(files, cli, header, flags):
    # Two jobs of 2 take 3 on average with one server, and 2 with two.
    status, out, _ = cli(*files(f"{header}\nMon;1;3,5\nTue;2;2,4\nWed;1;3,3\nThu;2;2,6\n"), *flags, "--json")
    found, expected = (
        json.loads(out),
        stats.ttest_rel([3, 2, 3, 2], [3.5, 2.4, 3.3, 2.6]).confidence_interval(),
    )
    assert (status, found["method"], found["differs"]) == (1, "paired", True)
    assert [found["low"], found["high"]] == pytest.approx(list(expected))


def test_no_difference_comes_with_what_could_have_been_missed(files, cli):
    # The sd is 1 and n is 3. Student's t with 2 degrees of freedom is 4.303 at 97.5% and 1.061 at 80%.
    status, out, _ = cli(*files("minutes\n2\n4\n3\n"))
    assert status == 0 and "off by up to 2.48" in out and "missed a difference below 3.1 " in out


def test_successive_waits_are_warned_of():
    waits = [0, 0.5, 1.5, 2, 3.5, 4, 5, 4.5, 4, 3, 2.5, 1, 0.5, 0, 0, 1, 2, 3, 3.5, 5]
    assert "correlated" in validate(EXACT, waits, TIME, replications=2).warnings[-1]
    assert validate(EXACT, waits[::7], TIME, replications=2).warnings == ()


def test_bad_input_is_named(files, cli):
    assert 'did you mean "servers"' in cli(*files("mean_time,stations.desk.server\n2,1\n3,1\n"))[2]
    assert "(on day 2)" in cli(*files("mean_time,stations.desk.servers\n2,1\n3,0\n"))[2]
    assert "set column to one of" in cli(*files("a,b\n2,1\n3,0\n"))[2]
    for arguments, words in [(([1], TIME), "one observation"), (([1, 2], "mean_time"), "no such statistic")]:
        with pytest.raises(ModelError, match=words):
            validate(EXACT, *arguments)


def test_the_study_of_false_alarms_runs(tmp_path):
    main = runpy.run_path(str(Path(__file__).parents[2] / "comparisons" / "false_alarms.py"))["main"]
    main(["--experiments", "1", "--out", str(tmp_path)])
    assert "| paired, 10 days |" in (tmp_path / "false_alarms.md").read_text()


@pytest.mark.parametrize(("statistic", "value"), [("system.wait_within_0.5", 0.5), ("system.p90_time", 4)])
def test_a_service_level_need_not_stand_in_the_model(statistic, value):
    # The two jobs wait 0 and 2, and stay 2 and 4.
    result = validate(EXACT, [0.4, 0.6], statistic, replications=2)
    assert result.simulated.mean == pytest.approx(value, rel=0.01)


@pytest.mark.parametrize(
    "header", ["Stations.desk.servers", "STATIONS.DESK.SERVERS", "stations . Desk . Servers"]
)
def test_a_header_is_a_key_whatever_its_case(files, cli, header):
    # Two jobs of 2 take 3 on average with one server, and 2 with two. The differences are 0.1 either way.
    rows = "Mon,1,3.1,0\nTue,2,1.9,0\nWed,1,2.9,0\nThu,2,2.1,0\n"
    arguments = files(f"Day,{header},Mean Time,Stations.desk.Mean_Wait\n{rows}")
    found = json.loads(cli(*arguments, "--json")[1])
    assert (found["method"], found["settings"]) == ("paired", ["stations.desk.servers"])
    assert found["difference"] == pytest.approx(0)
    status, out, _ = cli(*arguments)
    assert status == 0
    assert f'used: "Mean Time" for the observed figure, "{header}" for stations.desk.servers.' in out
    assert 'left: "Day", "Stations.desk.Mean_Wait".' in out


def test_a_name_keeps_the_case_that_the_model_gives_it(tmp_path):
    stations = {"Desk": {"service": 2, "to": "DESK"}, "DESK": {"service": 1}, "Back Office": {"service": 1}}
    model = Model(sources={"a": {"times": [0], "to": "Desk"}}, stations=stations)

    def settings(header):
        (tmp_path / "days.csv").write_text(f"mean_time,{header}\n3,1,9\n4,2,9\n")
        return validate(model, tmp_path / "days.csv", TIME, replications=2).settings

    assert settings("Stations.DESK.Service,Until") == ("stations.DESK.service", "until")
    assert settings("stations.back office.servers,x") == ('stations."Back Office".servers',)
    with pytest.raises(ModelError, match='may mean "Desk" or "DESK"'):
        settings("stations.desk.servers,x")
    with pytest.raises(ModelError, match=r"columns 2 and 3 both stand for stations\.Desk\.servers"):
        settings("stations.Desk.servers,Stations.Desk.Servers")


def test_a_column_that_chooses_rows_counts_as_used(files, cli):
    arguments = files("day,site,mean_time\n1,A,3\n1,B,9\n2,A,4\n")
    found = json.loads(cli(*arguments, "--read", "where.site=A", "--json")[1])
    assert found["columns"] == {"observed": "mean_time", "settings": {}, "where": ["site"], "unused": ["day"]}


def test_a_share_above_one_is_refused_and_not_found_different():
    with pytest.raises(ModelError, match="is a share from 0 to 1"):
        validate("mm1", [84, 78, 91], "system.wait_within_5")
