"""Times as people log them."""

import pytest

from worldviews import ModelError

BERLIN = {"timezone": "Europe/Berlin"}
PAIR = {"column": ["date", "time"]}


@pytest.mark.parametrize(
    ("content", "keys", "minutes"),
    [
        ("date,time / 2024-03-01,08:00 / 2024-03-01,09:00 / 2024-03-02,08:30", PAIR, (0, 60, 1470)),
        ("date;time / 01.03.2024;08.30 / 02.03.2024;09.15", PAIR, (0, 1485)),
        ("date,time / 20240301,830 / 20240301,1530", PAIR, (0, 420)),
        ("date,time / 3/13/2024,11:50 AM / 3/13/2024,1:05 PM", PAIR, (0, 75)),
        ("date,time / 2024-03-01,23:50 / 2024-03-01,24:10", PAIR, (0, 20)),
        ("date,time / 45352,0.5 / 45353,0.25", PAIR | {"dates": "serial"}, (0, 1080)),
        ("date time / 2024-03-01 08:00 / 2024-03-02 08:30", PAIR, (0, 1470)),
        ("d,t,h / 2024-03-01,11:50,AM / 2024-03-01,1:05,PM", {"column": [1, 2, 3]}, (0, 75)),
        ("at / 2024-03-01 08.30 / 2024-03-01 08.45 / 2024-03-01 09.15", {}, (0, 15, 45)),
        ("at / 2024-03-01T08.30.00 / 2024-03-01-08.45.30.000000", {}, (0, 15.5)),
        ("at / 13/03/2024 0830 / 13/03/2024 1530", {}, (0, 420)),
        ("at / 23:50 / 23:58 / 00:05 / 00:20", {}, (0, 8, 15, 30)),
        ("at / 23:50 / 23:58 / 00:05 / 00:20", {"sort": True}, (0, 8, 15, 30)),
        ("at / 00:05 / 00:20", {"start": "23:00"}, (65, 80)),
        ("at / 11:50 PM / 12:05 AM / 1:00 a.m.", {}, (0, 15, 70)),
        ("at / 11:50 / 12:55 / 1:05 / 4:00", {}, (0, 65, 75, 250)),
        ("at / 8am / 8.30 am / 1 PM", {}, (0, 30, 300)),
        ("at / 8h30 / 9h05", {}, (0, 35)),
        ("at / 2350 / 5 / 0130", {"clock": "hhmm"}, (0, 15, 100)),
        ("at / 0 days 23:00:00 / 1 days 00:30:00", {}, (0, 90)),
        ("at / 09:00 / 08:00 / 17:00", {"sort": True}, (0, 60, 540)),
        (
            "at / 2024-10-27 01:50 / 2024-10-27 02:40 / 2024-10-27 02:10 / 2024-10-27 03:10",
            BERLIN,
            (0, 50, 80, 140),
        ),
        ("at / 2024-10-27 02:40 / 2024-10-27 02:10 / 2024-10-27 02:50", BERLIN | {"sort": True}, (0, 30, 70)),
    ],
)
def test_arrivals_are_read_without_a_question(log, content, keys, minutes):
    assert log.times(content, unit="minutes", **keys) == minutes


@pytest.mark.parametrize(
    ("content", "keys", "minutes"),
    [
        ("at / 1530 / 1600", {}, (0, 30)),
        ("at / 0:00 / 3:30 / 42:15 / 1:02:00", {}, (0, 3.5, 42.25, 62)),
        ("at / 083000 / 090030", {}, (0, 30.5)),
        ("at / 08.30 / 08.45 / 09.15", {}, (0, 15, 45)),
        ("at / 8,3 / 8,45 / 9", {}, (0, 15, 30)),
        ("at / 202403010830 / 202403020845", {}, (0, 1455)),
        ("at / 1710287940000 / 1710288030000", {}, (0, 1.5)),
        ("at / 16:55 / 08:00", {}, (0, 905)),
        ("at / 10:30 / 12:10 / 4:05", {}, (0, 100, 335)),
        ("date,time / 45352,08:00 / 45353,08:30", PAIR, (0, 1470)),
        ("at / 23:50 / 00:05 / 23:58 / 00:20", {"sort": True}, (0, 8, 15, 30)),
        ("at / 12:50 / 1:05 / 12:58 / 1:20", {"sort": True}, (0, 8, 15, 30)),
        (
            "date,time / 2024-03-01,08:00 / 2024-03-01,09:00 / 2024-03-02,08:30",
            {"column": "time"},
            (0, 60, 1470),
        ),
        ("date,time / 2024-03-01,08:00 / 2024-03-02,09:00", {"column": "time"}, (0, 1500)),
        ("at / 2024-03-01 12:55 / 2024-03-01 1:05 / 2024-03-02 8:00", {}, (0, 10, 1145)),
        ("date,time / 2024-03-01,23:55 / 2024-03-01,00:05", PAIR, (0, 10)),
        ("at / 2024-10-27 01:50 / 2024-10-27 02:40 / 2024-10-27 02:10", {}, (0, 50, 80)),
        ("at / 2024-10-27 01:50 / 2024-10-27 02:40 / 2024-10-27 02:10", {"sort": True}, (0, 50, 80)),
        ("at / 2024-03-01 09:00 / 2024-03-01 08:30", {}, (0, 30)),
    ],
)
def test_the_advice_on_arrivals_leads_to_the_right_times(log, content, keys, minutes):
    assert log.advised(log.times, content, unit="minutes", **keys) == minutes


@pytest.mark.parametrize("content", ["at / 08:10 / 08:05", "at / 16:55 / 08:00", "at / 9:00 PM / 8:00 AM"])
def test_sorting_times_of_day_is_never_advised(log, content):
    with pytest.raises(ModelError, match="midnight") as refusal:
        log.times(content, unit="minutes")
    assert "sort" not in refusal.value.problem


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        ("at / 0830 / 0845 / 0915", {}, 'looks like a time of day; set clock = "hhmm"'),
        ("at / 08.30 / 09.15", {}, 'looks like a time of day; set clock = "h.mm"'),
        ("at / 2024-03-01 08.5", {"unit": "h"}, "is not a date"),
        ("at / 2024-03-01T08:30.5", {"unit": "h"}, "is not a date"),
        ("at / 1530 / 1575", {"unit": "h", "clock": "hhmm"}, "row 3.* in the form hhmm"),
        ("at / 2024-10-27 01:50 / 2024-10-27 02:40", BERLIN | {"unit": "h"}, "row 3.* skip or repeat"),
        ("date,time / 2024-03-01,08:00 / 2024-03-01, / 2024-03-01,09:00", PAIR | {"unit": "h"}, "row 3"),
    ],
)
def test_what_is_in_doubt_is_refused(log, content, keys, words):
    with pytest.raises(ModelError, match=words):
        log.times(content, **keys)


def test_padded_numbers_can_be_declared_plain(log):
    assert log.times("at / 0830 / 0915", clock="number") == (830, 915)
    assert log.times("at / 0005 / 0130") == (5, 130)


SPAN = {"column": ["in", "out"]}


@pytest.mark.parametrize(
    ("content", "keys", "seconds"),
    [
        ("took / 0 days 00:03:25 / 1 days 00:00:00.500000 / 2 days", {}, (205, 86400.5, 172800)),
        ('took / 0:03:25 / "1 day, 0:00:01" / 1.00:00:02', {}, (205, 86401, 86402)),
        ("took / 3m25s / 1 h 5 min / PT45S", {}, (205, 3900, 45)),
        ("took / 3:25.5 / 61:00.0", {}, (205.5, 3660)),
        ("took / 3:25 / 1:02:10", {"clock": "m:ss"}, (205, 3730)),
        ("took / 3:25", {"clock": "h:mm"}, (12300,)),
        ("in,out / 08:00,08:03 / 23:58,00:03 / 12:58,1:03", SPAN, (180, 300, 300)),
        ("in,out / 2024-03-01 08:00,2024-03-02 08:01", SPAN, (86460,)),
        ("in,out / 2024-03-31 01:59,2024-03-31 03:01", SPAN | BERLIN, (120,)),
        ("in,out / 1550,1610", SPAN | {"clock": "hhmm"}, (1200,)),
        ("d,in,out / 2024-03-01,23:58,00:03", {"column": [["d", "in"], ["d", "out"]]}, (300,)),
    ],
)
def test_durations(log, content, keys, seconds):
    assert log.durations(content, unit="seconds", **keys) == seconds


def test_the_advice_on_durations_leads_to_the_right_lengths(log):
    assert log.advised(log.durations, "took / 3:25 / 0:30", unit="s") == (205, 30)
    assert log.advised(log.durations, "took / 3.25 / 0.30", unit="s") == (205, 30)
    assert log.advised(log.durations, "in,out / 20:00,07:00", unit="h", **SPAN) == (11,)


def test_a_difference_of_numbers_is_that_of_the_decimals(log):
    assert log.durations("in,out / 100,100.3 / 0.1,0.3", **SPAN) == (0.3, 0.2)
    with pytest.raises(ModelError, match=r"row 2.* before its start; list the columns as \[start, end\]"):
        log.durations("in,out / 1,2", column=["out", "in"])
    with pytest.raises(ModelError, match="is negative"):
        log.durations("took / -1 days +23:59:00", unit="s")


@pytest.mark.parametrize(
    ("content", "column", "values"),
    [
        ("    1.500     2.000 /     2.250     1.000", 2, (2, 1)),
        ("id service / 1 120 / 2 340", "service", (120, 340)),
        ("1 120 / 2 340", 1, (1, 2)),
        ("# id service / 1 120 / 2 340", "service", (120, 340)),
        ("1,5 2,5 / 3,5 4,5", 1, (1.5, 3.5)),
        (
            "id  service time  clerk / 1   2.5           Ann Lee / 2   4             Bo",
            "service time",
            (2.5, 4),
        ),
        ("2024-03-01 08:00   2.5 / 2024-03-01 08:05   4", 2, (2.5, 4)),
        ("id service note / 1 2.5 jam / 2 4", "service", (2.5, 4)),
        ("gap / 1 120 / 2 340", None, (1120, 2340)),
        ("1 120 / 950 / 2 340", None, (1120, 950, 2340)),
        ("1\xa0120 / 2\u202f340", None, (1120, 2340)),
        ("service time / 1 120 / 2 340", "service time", (1120, 2340)),
        ("id,gap / 1,1 120 / 2,2 340", 2, (1120, 2340)),
        ("1, 2.5 / 2, 4", 2, (2.5, 4)),
    ],
)
def test_spaces_between_columns_and_between_thousands(log, content, column, values):
    assert log.durations(content, column=column) == values


@pytest.mark.parametrize(
    "content", ["id service / 1 120 / 2 340", "1 120 / 2 340", "a b / 1 120 / 2 / 3 150"]
)
def test_spaces_never_glue_columns(log, content):
    with pytest.raises(ModelError, match="has 2 columns; set column"):
        log.durations(content)
    assert log.durations("1 120 / 2 340", delimiter="none") == (1120, 2340)


def test_a_hole_between_spaces_is_refused(log):
    with pytest.raises(ModelError, match=r"row 3 has 2 cells.* which is missing"):
        log.durations("id wait service / 1 2 3 / 2   4 / 3 1 5", column="wait")
