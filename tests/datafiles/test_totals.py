"""Totals and summaries are not data, and ordinary rows are."""

import random
from pathlib import Path

import pytest
from datafiles.small_logs import clean_log, outcomes

from worldviews import ModelError
from worldviews.datafiles.totals import TOTAL_WORDS, UNSPACED_TOTAL_WORDS

# Tiny tables add up by chance.
pytestmark = pytest.mark.filterwarnings("ignore:.* read as data")


@pytest.mark.parametrize(
    ("rows", "data"),
    [
        ("1,2 / 2,3 / 3,4 / ,9", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 / Yhteensä,9", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 / Σ,9", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 / Razem,77", (2, 3, 4)),
        ("1,2 / 2,3 / 3,5 / ,3.33", (2, 3, 5)),
        ("Ann,2 / Bob,3 / Cy,4 / Toplam,9", (2, 3, 4)),
        ("Ann,2 / Bob,3 / Total,99", (2, 3)),
        ("Call 1,2 / Call 2,3 / Call 3,4 / Yht,9", (2, 3, 4)),
        ("Cy,1 / Al,7 / Al,3 / Cy,1 / Sum,12 / Cy,1 / Al,2 / Bo,8 / Sum,11", (1, 7, 3, 1, 1, 2, 8)),
        ("Ann,2 / Bob,3 / Cy,5 / Least,2 / Mean,3.33 / Total,10", (2, 3, 5)),
        ("2024-03-01,2 / 2024-03-02,0 / Total,2 /  / Printed 2024-03-04,", (2, 0)),
        ("A1,2 / A2,3 / A3,4 / 합계,9", (2, 3, 4)),
        ("2024-03-01,2 / 2024-03-02,3 / Celkem,5", (2, 3)),
        ("Mon,2 / Mon,3 / Mon Total,5 / Tue,4 / Tue,1 / Tue Total,5 / Grand Total,10", (2, 3, 4, 1)),
        ("1,2 / 2,3 / Välisumma,5 / 3,4 / 4,2", (2, 3, 4, 2)),
        ("1,2 / 2,4 / Ø,3 / Maks,4 / 3,5 / 4,7 / Ø,6 / Maks,7", (2, 4, 5, 7)),
        (
            "2024-03-01,2 / 2024-03-01,3 / 2024-03-01 Ergebnis,5 / 2024-03-02,4 / 2024-03-02 Ergebnis,4",
            (2, 3, 4),
        ),
        ("Kaikki,9 / 1,2 / 2,3 / 3,4", (2, 3, 4)),
        ("ma,5 / 1,2 / 2,3 / ti,6 / 3,4 / 4,2", (2, 3, 4, 2)),
        ("1,2 / 2,3 / 3,4 /  / Mean,3 / Median,3 / SD,1 / Min,2 / Max,4 / N,3", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 /  / Q1,2.5 / Q2,3 / Q3,3.5", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 /  / ,3 / ,1", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 /  / Checked by Ann, / on Friday,", (2, 3, 4)),
    ],
)
def test_the_advice_leaves_out_every_total_and_nothing_else(log, rows, data):
    content = f"id,service / {rows}"
    assert log.advised(log.durations, content, column="service") == data
    assert log.durations(content, column="service", totals="skip") == data


@pytest.mark.parametrize(
    ("content", "data"),
    [
        ("service / 2 / 3 / 4 /  / 9", (2, 3, 4)),
        ("service / 2 / 3 / 5 /  / 3.33 / 1.53", (2, 3, 5)),
        ("id,who,service / 1,A,2 / 2,B,3 / 3,A,4 / 4,Total,9", (2, 3, 4)),
        ("id,service / 1,2 / 2,3 / 3,4 /  / ,99", (2, 3, 4)),
        ("id,who,service / 1,Ann,2 / 2,Bob,3 / 3,Ann,4 / ,Yhteensä,9", (2, 3, 4)),
        ("id,service,note / 1,2, / 2,3, / 3,4, / ,9,yhteensä", (2, 3, 4)),
        ("day,id,service / 2024-03-01,1,2 / 2024-03-01,2,3 / 2024-03-01,,5 / 2024-03-02,3,4", (2, 3, 4)),
        ("who,at,service / Ann,8:00,2 / Bob,8:05,3 / Cy,8:09,4 / Yht,,9", (2, 3, 4)),
    ],
)  # fmt: skip
def test_totals_in_other_layouts(log, content, data):
    assert log.advised(log.durations, content, column="service") == data


@pytest.mark.parametrize(
    "rows",
    [
        "1,2 / 2,3 / 3,5",
        "1,2 / 2,3 / 3,4 / 4,9",
        "1,2 / 2,3 /  / 3,5 / 4,1",
        "1,2 / ,3 / 3,4",
        "1,2 / 2,3 / ,7",
        "1,2 / 2,3 / 2a,4",
        "Mon,2 / Mon,3 / Tue,5 / Wed,1",
        "Mon,2 / Mon,3 /  / Tue,5 / Tue,3",
        "Mon,2 / Mon,4 /  / Tue,4",
        "Mon,2 / Mon,4 / Mon,3 / Mon,1 /  / Tue,4",
        "Ann,2 / Bob,3 / Cy,5",
        "Ann,2 / Bob,3 / Cy,4 /  / Di,3 / Ed,5",
        "Ann,2 / Bob,4 / Cy,3 / Di,2",
        "Ann,2 / ,3 / Cy,4 / ,6",
        "Shell,2 / Total,7 / Esso,4 / Total,3",
        "Ann,2 / Bob,3 / Mean Machine,7",
        "Shell,2 / Esso,3 / Total,5 / Aral,1 / Total,3 / Esso,2",
        "4 Quay,2 / 17 Quay,3 / Mill Lane,5",
        "1,2 / walk-in,3 / 3,4 / walk-in,1",
        "2024-03-01 08:00,2 / 2024-03-01 08:05,3 / 2024-03-01 08:09,4 / 2024-03-01 08:15,9",
        "08:00,2 / 08:05,3 / 08:09,4 / 08:15,9",
        "1.5,2 / 0.7,2 / 2.2,2 / ,2",
    ],
)
def test_ordinary_rows_are_read_without_a_question(log, rows):
    values = tuple(float(row.split(",")[1]) for row in rows.split(" / ") if row.strip())
    assert log.durations(f"id,service / {rows}", column="service") == values


def test_keys_settle_it(log):
    assert log.durations("id,s / 1,2 / 2,3 / ,5", column="s", totals="read") == (2, 3, 5)
    assert log.durations("id,s / 1,2 / 2,3 / ,5", column="s", last_row=4) == (2, 3, 5)
    with pytest.raises(ModelError, match='totals = "skip"'):  # last_row does not vouch for a subtotal above
        log.durations("d,s / a,2 / a,3 / a Total,5 / b,4 / b Total,4 / All,9", column="s", last_row=6)


def test_arrival_times_lose_the_same_rows(log):
    content = (
        "at,took / 08:00,0:02:00 / 08:10,0:03:00 / Yht,0:05:00 / 09:00,0:04:00 / 09:30,0:04:00 / ,0:08:00"
    )
    assert log.advised(log.times, content, column="at", unit="minutes") == (0, 10, 60, 90)
    assert log.advised(log.durations, content, column="took", unit="minutes") == (2, 3, 4, 4)


def test_statistics_below_arrival_times_are_skipped(log):
    content = "who,at,took / Ann,08:00,2 / Bob,08:10,3 / Cy,08:30,7 /  / Min,,2 / Max,,7"
    assert log.times(content, column="at", unit="minutes", totals="skip") == (0, 10, 30)


def test_a_header_that_comes_again_is_passed_over(log):
    assert log.durations("id,s / 1,2 / 2,3 /  / id,s / 1,4", column="s") == (2, 3, 4)


@pytest.mark.parametrize(
    ("rows", "named"),
    [
        ("1,2 / 2,3 / 3,4 / 6,9", "row 5 is"),
        ("Yht,9 / Ann,2 / Bob,3 / Cy,4", "row 2 is"),
        ("a,2.5 / b,3 / c,4 / d,2 / e,3 / Yht,14.5 / Ka,2.9", "row 7 is"),
        ("ma,2 / ma,3 / Yht,5 / ti,4 / ti,2 / Yht,6", "rows 4 and 7 are"),
        ("ma,2 / ma,3 / Yht,5 / ti,4 / ti,2 / Yht,6 / Kaikki,11", "rows 4, 7 and 8 are"),
        ("ma,2 / ma,3 / ,5 /  / ti,4 / ti,2 / ,6", "rows 4 and 8 are"),
        ("Ann,2 / Bob,3 / Cy,4 /  / Min,2 / Max,4", "rows 6 and 7 are"),
        ("Ann,2 / Bob,9 / Cy,4 / Di,5 / Ed,7 /  / Mediana,5", "row 8 is"),
        ("1,2 / 2,3 / Total,77 / 3,4", "row 4 is"),
        ("1,2 / 2,4 / 3,3 / ,3", "row 5 is"),
    ],
)
@pytest.mark.parametrize("keys", [{}, {"totals": "skip"}])
def test_arithmetic_or_a_sign_alone_is_only_mentioned(log, rows, named, keys):
    values = tuple(float(row.split(",")[1]) for row in rows.split(" / ") if row.strip())
    with pytest.warns(UserWarning, match=f"{named} read as data"):
        assert log.durations(f"id,service / {rows}", column="service", **keys) == values


@pytest.mark.filterwarnings("error")
def test_rows_that_add_up_by_chance_are_kept(log):
    values = (3, 3, 1, 2, 3, 6, 4, 2, 1, 1, 2, 1)
    content = " / ".join(
        ["street,s", *(f"{name},{value}" for name, value in zip("abcdefghijkl", values, strict=True))]
    )
    assert log.durations(content, column="s") == log.durations(content, column="s", totals="skip") == values
    assert log.durations("s / 2 / 3 / 5", totals="read") == (2, 3, 5)


def test_at_most_one_clean_log_in_1000_is_refused(tmp_path):
    found = outcomes(2000, tmp_path / "log.csv")
    assert found["refused"] <= 2
    assert found["misread"] == 0


def test_a_labelled_total_is_found_below_any_log(log):
    rng = random.Random(2)
    for _ in range(150):
        lines, values = clean_log(rng)
        if commas := lines[0].count(","):
            content = "\n".join([*lines, f"Total{',' * commas}{sum(values):.2f}"])
            assert log.advised(log.durations, content, column="minutes") == values


def test_the_manual_lists_every_word_for_a_total():
    manual = Path(__file__).parents[2].joinpath("docs/data-files.md").read_text(encoding="utf-8")
    listed = manual.partition("The words are ")[2].partition(".")[0]
    assert listed.split(", ") == [*TOTAL_WORDS, *UNSPACED_TOTAL_WORDS]


def test_staff_that_alternate_are_no_running_number(log):
    content = "day,staff,wait / 1,1,5 / 2,2,3 / 3,1,6 / 4,2,2 / 5,1,7 / 6,2,1 / Average,1.5,4.4"
    assert log.durations(content, column="wait", totals="skip") == (5, 3, 6, 2, 7, 1)


@pytest.mark.filterwarnings("error")
def test_am_and_pm_in_a_column_of_their_own_are_no_labels(log):
    content = "d,t,h / 2024-03-01,11:50,AM / 2024-03-01,1:05,PM"
    assert log.times(content, column=["d", "t", "h"], unit="minutes") == (0, 75)


@pytest.mark.filterwarnings("error")
def test_codes_that_come_back_are_no_keys(log):
    content = "bed,stay / B2,1 / B1,4 / B2,2 / B3,3 / B2,3 / B1,5 / ICU,3"
    assert log.durations(content, column="stay") == (1, 4, 2, 3, 3, 5, 3)


def test_a_last_row_with_words_for_a_key_and_an_ordinary_value_is_read_with_a_warning(log):
    content = "ticket,wait / A1,3 / A2,7 / A3,1 / A4,6 / walk-in,{}"
    with pytest.warns(UserWarning, match="row 6 is read as data"):
        assert log.durations(content.format(2), column="wait") == (3, 7, 1, 6, 2)
    assert log.durations(content.format(20), column="wait", totals="skip") == (3, 7, 1, 6)
