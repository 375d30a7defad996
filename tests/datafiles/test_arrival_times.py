"""Arrival times as numbers, date-times and times of day, in a file or in the model."""

import pytest

import worldviews
from worldviews import ModelError, Source


@pytest.fixture
def read(tmp_path):
    def times(*cells, **keys):
        lines = "".join(f"{n};{cell}\n" for n, cell in enumerate(cells))
        (tmp_path / "log.csv").write_text("id;when\n" + lines, encoding="utf-8")
        return Source(times={"file": tmp_path / "log.csv", "column": "when"} | keys, to="a").times

    return times


@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [
        ("2024-03-12 23:59:00", "2024-03-13T00:00:30.000", {}),
        ("20240312T235900", "20240313T000030", {}),
        ("2024-03-12T23:59Z", "2024-03-13 01:00:30+01:00", {}),
        ("12/03/2024 23:59", "13/03/2024 00:00:30", {}),
        ("3/12/2024 11:59 PM", "3/13/2024 12:00:30 AM", {}),
        ("01.03.2024 23:59", "02.03.2024 00:00:30,0", {}),
        ("2024/03/12 23:59", "2024/3/13 0:00:30", {}),
        ("12 Mar 2024 23:59", "Wednesday, March 13, 2024 00:00:30", {}),
        ("[12/Mar/2024:23:59:00 -0700]", "[13/Mar/2024:00:00:30 -0700]", {}),
        ("01/03/2024 08:00", "01/03/2024 08:01:30", {}),  # either order gives the same times
        ("1/3/24 23:59", "2/3/24 0:00:30", {"dates": "day-first"}),
        ("45363.5", "45363.5010416667", {"dates": "serial"}),
        ("1710287940", "1710288030", {"dates": "unix"}),
        ("8:15", "08:16:30", {}),
        ("2024-03-31 01:59", "2024-03-31 03:00:30", {"timezone": "Europe/Berlin"}),
    ],
)
def test_ninety_seconds_apart(read, first, second, keys):
    assert read(first, second, unit="minutes", **keys) == (0, 1.5)


def test_start_and_sort(read):
    assert read("2024-03-01 09:00", "2024-03-01 08:30", unit="h", start="2024-03-01", sort=True) == (8.5, 9)
    assert read("08:15", unit="minutes", start="08:00") == (15,)
    assert read("2,5", "100,3") == (2.5, 100.3)
    assert read("100.3", start=100) == (0.3,)


MINUTES = {"unit": "minutes"}


@pytest.mark.parametrize(
    ("cells", "keys", "words"),
    [
        (["2024-03-01 08:00"], {}, 'row 2, column "when".* unit = "minutes"'),
        (["01/03/2024", "02/03/2024"], MINUTES, 'set dates = "day-first" or dates = "month-first"'),
        (["24/03/01", "24/03/02"], MINUTES, 'dates = "year-first"'),
        (["01/03/2024"], MINUTES | {"start": "2024-02-01"}, "more than one date"),
        (["13/03/2024", "03/14/2024"], MINUTES, "row 3.* not a date"),
        (["2024-02-28", "2024-02-30"], MINUTES, "row 3.* not a date"),
        (["45363.5"], MINUTES, 'dates = "serial"'),
        (["1e30"], MINUTES | {"dates": "unix"}, "too large"),
        (["5", "3"], {}, "row 3.* sort = true"),
        (["2024-03-01 08:00Z", "2024-03-01 09:00"], MINUTES, "row 3.* set timezone"),
        (["2024-10-27 02:30"], MINUTES | {"timezone": "Europe/Berlin"}, "skip or repeat"),
        (["2024-03-01"], MINUTES | {"timezone": "Berlin"}, "timezone = .* is not known"),
        (["2024-03-01"], MINUTES | {"start": "2024-03-02"}, "is before start"),
        (["2024-03-01"], MINUTES | {"start": 5}, "start = 5: must be one date"),
        (["2024-03-01"], {"unit": "minuets"}, 'did you mean "minutes"'),
        (["1"], {"units": "s"}, 'unknown key; did you mean "unit"'),
        (["1"], {"values": [1]}, "either values or file"),
    ],
)
def test_refusals_name_the_way_out(read, cells, keys, words):
    with pytest.raises(ModelError, match=words):
        read(*cells, **keys)


def inline(times):
    return worldviews.loads(f"[sources.a]\ntimes = {times}\nto = 'desk'\n[stations.desk]\nservice = 1")


def test_times_in_the_model_drive_a_run():
    model = inline(
        "{ values = [2024-03-01T08:00:06, '2024-03-01 08:00:18'], "
        "unit = 'minutes', start = 2024-03-01T08:00:00 }"
    )
    assert [r.time for r in worldviews.run(model).trace if r.event == "arrive"] == [0.1, 0.3]
    assert worldviews.loads(model.to_toml()) == model
    assert inline("{ values = [08:00:00, 09:30:00], unit = 'hours' }").sources["a"].times == (0, 1.5)


def test_mistakes_in_the_model_name_their_place():
    with pytest.raises(ModelError, match=r"sources.a.times\[1\] = .* dates need a unit"):
        inline("[2024-03-01T08:00:00]")
    with pytest.raises(ModelError, match=r'sources.a.times.values\[2\] = "soon": is not a date'):
        inline("{ values = [2024-03-01, 'soon'], unit = 'days' }")
    with pytest.raises(ModelError, match=r"sources\.a\.times\.file: is missing"):
        inline("{ unit = 'days' }")
