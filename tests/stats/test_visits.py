"""A row for each visit."""

from collections import Counter
from statistics import fmean

import pytest
from slow_statistics import WIDER, case_trace

import worldviews
from worldviews import Model
from worldviews.stats.statistics import Statistics
from worldviews.stats.visits import Visits
from worldviews.trace.records import Records

LINE = Model(
    until=6,
    sources={"=s": {"times": [0, 0, 0, 0, 0, 5], "to": "a"}},
    stations={
        "a": {"service": 2, "capacity": 4, "when_full": "lose", "patience": [9, 9, 9, 3, 9, 9], "to": "b, c"},
        "b, c": {"service": 3, "capacity": 1},
    },
)
ROWS = """\
source,job,station,server,arrival,start,finish,leaving,outcome,wait
'=s,5,a,,0.0,,,0.0,lost,
'=s,1,a,1,0.0,0.0,2.0,2.0,finished,0.0
'=s,4,a,,0.0,,,3.0,reneged,3.0
'=s,1,"b, c",1,2.0,2.0,5.0,5.0,finished,0.0
'=s,2,a,1,0.0,2.0,4.0,5.0,finished,2.0
'=s,3,a,1,0.0,5.0,,,serving,5.0
'=s,6,a,,5.0,,,,waiting,
'=s,2,"b, c",1,5.0,5.0,,,serving,0.0
"""


def test_by_hand(cli, tmp_path):
    LINE.save(tmp_path / "line.toml")
    assert cli("run", tmp_path / "line.toml", "--jobs", tmp_path / "jobs.csv")[0] == 0
    worldviews.run(LINE).jobs.to_csv(tmp_path / "again.csv")
    assert (tmp_path / "jobs.csv").read_text() == (tmp_path / "again.csv").read_text() == ROWS
    assert worldviews.run(LINE, trace=False).jobs is None


def test_dataframe():
    pytest.importorskip("pandas")
    table = worldviews.run(LINE, until=4.5).jobs.to_dataframe().set_index(["job", "station"])
    blocked = table.loc[2, "a"]
    assert (blocked.outcome, blocked.finish, table.leaving.isna().sum()) == ("blocked", 4, 3)
    assert worldviews.run("mm1", until=0).jobs.to_dataframe().shape == (0, 10)


@pytest.mark.parametrize("case", sorted(WIDER.glob("*.toml")), ids=lambda path: path.stem)
def test_the_rows_add_up_to_the_statistics(case):
    statistics, trace = (
        Statistics(worldviews.load(case).replace(warmup=0, include_reneged=True)),
        case_trace(case.stem),
    )
    statistics(Records.join(trace.chunks))
    for name, station in statistics.summary()["stations"].items():
        visits = [visit for visit in Visits(trace) if visit.station == name]
        outcomes = Counter(visit.outcome for visit in visits)
        for key in ("lost", "balked", "reneged", "scrapped", "jockeyed"):
            assert outcomes[key] == station.get(key, 0)
        assert outcomes["finished"] + outcomes["blocked"] == station["finished"]
        assert sum(visit.leaving is None for visit in visits) == station["present"]
        waits = [visit.wait for visit in visits if visit.wait is not None]
        assert station["mean_wait"] == (pytest.approx(fmean(waits)) if waits else None)
