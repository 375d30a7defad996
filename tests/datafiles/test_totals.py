"""Totals and summaries are not data, and ordinary rows are."""

import random
import statistics

import pytest

from worldviews import ModelError


@pytest.mark.parametrize(
    ("rows", "data"),
    [
        ("1,2 / 2,3 / 3,4 / ,9", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 / Yhteensä,9", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 / Σ,9", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 / Razem,77", (2, 3, 4)),
        ("1,2 / 2,3 / 3,4 / 6,9", (2, 3, 4)),
        ("1,2 / 2,3 / 3,5 / ,3.33", (2, 3, 5)),
        ("Ann,2 / Bob,3 / Cy,4 / Toplam,9", (2, 3, 4)),
        ("Ann,2 / Bob,3 / Cy,5 / Keskiarvo,3.33", (2, 3, 5)),
        ("Ann,2 / Bob,3 / Total,99", (2, 3)),
        ("A1,2 / A2,3 / A3,4 / 합계,9", (2, 3, 4)),
        ("2024-03-01,2 / 2024-03-02,3 / Celkem,5", (2, 3)),
        ("Mon,2 / Mon,3 / Mon Total,5 / Tue,4 / Tue,1 / Tue Total,5 / Grand Total,10", (2, 3, 4, 1)),
        ("ma,2 / ma,3 / ma yht,5 / ti,4 / ti yht,4 / Kaikki,9", (2, 3, 4)),
        ("ma,2 / ma,3 / Yht,5 / ti,4 / ti,2 / Yht,6", (2, 3, 4, 2)),
        ("ma,2 / ma,3 / Yht,5 / ti,4 / ti,2 / Yht,6 / Kaikki,11", (2, 3, 4, 2)),
        ("ma,2 / ma,3 / ,5 /  / ti,4 / ti,2 / ,6", (2, 3, 4, 2)),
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
        ("Ann,2 / Bob,3 / Cy,4 /  / Átlag,3 / Szórás,1 / Darab,3", (2, 3, 4)),
        ("Ann,2 / Bob,3 / Cy,4 /  / Min,2 / Max,4", (2, 3, 4)),
        ("Ann,2 / Bob,9 / Cy,4 / Di,5 / Ed,7 /  / Mediana,5", (2, 9, 4, 5, 7)),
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
        ("service / 4.1 / 6.2 / 5.5 / 7 /  / 4.1 / 7", (4.1, 6.2, 5.5, 7)),
        ("service / 2.5 / 3 / 4 / 2 / 3 / 14.5", (2.5, 3, 4, 2, 3)),
        ("id,who,service / 1,A,2 / 2,B,3 / 3,A,4 / 4,Total,9", (2, 3, 4)),
        ("id,service / 1,2 / 2,3 / 3,4 /  / ,99", (2, 3, 4)),
        ("wait,service / 1,2 / 4,3 / 2,4 / 7,9", (2, 3, 4)),
        ("id,who,service / 1,Ann,2 / 2,Bob,3 / 3,Ann,4 / ,Yhteensä,9", (2, 3, 4)),
        ("id,service,note / 1,2, / 2,3, / 3,4, / ,9,yhteensä", (2, 3, 4)),
        ("day,who,service / 2024-03-01,Ann,2 / 2024-03-01,Bob,3 / 2024-03-01,Yht,5 / 2024-03-02,Ann,4 / "
         "2024-03-02,Bob,4 / 2024-03-02,Yht,8", (2, 3, 4, 4)),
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


def test_a_header_that_comes_again_is_passed_over(log):
    assert log.durations("id,s / 1,2 / 2,3 /  / id,s / 1,4", column="s") == (2, 3, 4)


def test_random_logs_are_read_and_their_totals_found(log):
    rng = random.Random(1)
    labels = [
        lambda n: n + 1,
        lambda n: f"C{n:03}",
        lambda n: f"2024-03-01 {8 + n // 6:02}:{n % 6}0",
        lambda n: rng.choice(["Ann", "Bob", "Cy"]),
        lambda n: ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat"][n // 10],
    ]
    for _ in range(60):
        label, decimals = rng.choice(labels), rng.randrange(3)
        values = tuple(round(1 + rng.expovariate(0.3), decimals) for _ in range(rng.randint(12, 60)))
        notes = [rng.choice([""] * 9 + ["jam"]) for _ in values]
        rows = [
            f"{label(n)},{value},{notes[n]}" + "\n" * (rng.random() < 0.05) for n, value in enumerate(values)
        ]
        content = "\n".join(["id,s,note", *rows])
        assert log.durations(content, column="s") == values
        summary = rng.choice(
            [f"Yht,{sum(values):.2f}", f"\nKa,{statistics.mean(values):.3f}\nN,{len(values)}"]
        )
        assert log.advised(log.durations, f"{content}\n{summary}", column="s") == values
