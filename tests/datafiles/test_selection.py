"""`where`, `blank` and percentages, and that no column slips against its arrivals."""

import pickle
from datetime import date, datetime

import openpyxl
import pytest

from worldviews import Model, ModelError
from worldviews.datafiles.options import with_where_table
from worldviews.model.overrides import parse_setting
from worldviews.support.files import printing_notices

CALLS = (
    "id,Desk,answered,at,talk / 1,A,Y,0,3.5 / 2,B,Y,1,9 / 3,a,N,2, / 4,C,Y,4,2.5 / 5, A ,Y,7,1.25 / 6,,Y,8,7"
)


@pytest.mark.parametrize(
    ("keys", "values"),
    [
        ({"blank": "skip"}, (3.5, 9, 2.5, 1.25, 7)),
        ({"where": {"desk": "B"}}, (9,)),
        ({"where": {"desk": ["C", "b"]}}, (9, 2.5)),
        ({"where": {"desk": "A"}, "blank": "skip"}, (3.5, 1.25)),
        ({"where": {"desk": "A", "answered": "Y"}}, (3.5, 1.25)),
        ({"where": {"desk": ""}}, (7,)),
        ({"where": {"2": "B"}}, (9,)),
        ({"where": {"id": [1, "2", 4.0]}}, (3.5, 9, 2.5)),
    ],
)
def test_rows_are_chosen(log, keys, values):
    assert log.durations(CALLS, column="talk", **keys) == values


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, 'row 4.* is empty; correct it, or set blank = "skip"'),
        ({"where": {"desk": "D"}}, 'no row has "D" in column "Desk".* choose from A, B'),
        ({"where": {"dsk": "A"}}, 'for where, it has no column "dsk"; did you mean "Desk"'),
        (
            {"where": {"answered": "N"}, "blank": "skip"},
            "no values in the rows that are left by where and blank",
        ),
        ({"where": "desk=A"}, "must be a table"),
        ({"where": {"desk": []}}, "is empty"),
        ({"where": {"desk": {"not": "A"}}}, "must be a word"),
        ({"blank": "zero"}, "is not known"),
    ],
)
def test_bad_choices_are_refused(log, keys, words):
    with pytest.raises(ModelError, match=words):
        log.durations(CALLS, column="talk", **keys)


def test_a_word_that_no_row_has_is_mentioned(log):
    with pytest.warns(UserWarning, match='no row has "D"'):
        assert log.durations(CALLS, column="talk", where={"desk": ["B", "D"]}) == (9,)


def test_blank_leaves_out_empty_cells_only(log):
    assert log.durations("in,out / 1,3 / 2, / 4,9", column=["in", "out"], blank="skip") == (2, 5)
    with pytest.raises(ModelError, match="is not a number"):
        log.durations("id,s / 1,2 / 2,x / 3,4", column="s", blank="skip")


def test_the_line_counts_the_rows_left_out(log, capsys):
    content = "d,s / A,2 / A,3 / A,  / B,4 / B,8 / A,1 / Total,18"
    with printing_notices():
        log.durations(content, column="s", where={"d": ["A", "Total"]}, blank="skip", totals="skip")
    assert capsys.readouterr().err.endswith(
        "3 values, least 1, mean 2, greatest 3; "
        "left out 2 rows by where, 1 row with an empty cell, 1 row of totals (row 8)\n"
    )


def test_a_total_that_where_leaves_out_is_no_error(log):
    assert log.durations("d,s / A,2 / B,4 / A,1 / Total,7", column="s", where={"d": "A"}) == (2, 1)


@pytest.mark.parametrize(("word", "encoding"), [("Süd", "cp1252"), ("Юг", "cp1251"), ("南", "utf-16")])
def test_words_in_any_encoding(log, word, encoding):
    log.path.write_text(f"desk;s\nNord;1\n{word};2,5\n", encoding=encoding)
    assert log.durations(log.path, column="s", where={"desk": word}) == (2.5,)


@pytest.mark.parametrize("where", [{"desk": 2}, {"desk": "2"}, {"day": date(2024, 3, 2)}, {"done": False}])
def test_cells_of_a_workbook_match(log, tmp_path, where):
    book = openpyxl.Workbook()
    book.active.append(["desk", "day", "done", "s"])
    book.active.append([1, datetime(2024, 3, 1), True, 4])
    book.active.append([2, datetime(2024, 3, 2), False, 6])
    book.save(tmp_path / "log.xlsx")
    assert log.durations(tmp_path / "log.xlsx", column="s", where=where) == (6,)


def test_where_on_the_command_line():
    settings = ["where.desk=A", "blank=skip", "where.desk=B", 'where={"call type"="new"}']
    assert with_where_table(map(parse_setting, settings)) == {
        "blank": "skip",
        "where": {"desk": ["A", "B"], "call type": "new"},
    }


@pytest.mark.parametrize(
    ("content", "column"),
    [
        ("day,sl / 1,84.1% / 2,100% / 3,0.5", "sl"),
        ("day;sl / Mo;84,1 % / Di;100\xa0% / Mi;50 %", 2),
        ("sl / 84.1% / 100% / 50%", None),
        ("sl / 84,1% / 100% / 50%", None),
        ("sl / 84,1 % / 100 % / 50 %", None),
    ],
)
def test_percentages(log, content, column):
    assert log.durations(content, column=column) == (0.841, 1, 0.5)


def test_a_forgotten_percent_sign_is_refused(log):
    with pytest.raises(ModelError, match=r"row 3.* has no % sign"):
        log.durations("sl / 84% / 91", column="sl")


def test_a_percentage_may_still_name_a_column(log):
    assert log.durations("mean,95% / 2,7 / 3,9", column=1) == (2, 3)


@pytest.fixture
def desk(log):
    """A model of one station that reads `talk`, and of a source for each table of keys."""

    def build(content, service, *arrivals, gaps=False):
        log.path.write_text(content.replace(" / ", "\n"))
        sources = {}
        for number, keys in enumerate(arrivals):
            column = {"file": log.path, "column": "at"} | keys
            read = {"interarrival": {"dist": "sequence"} | column} if gaps else {"times": column}
            sources[f"s{number}"] = read | {"to": "desk"}
        talk = {"dist": "sequence", "file": log.path, "column": "talk"} | service
        return Model(until=100, sources=sources, stations={"desk": {"service": talk}})

    return build


@pytest.mark.parametrize("gaps", [False, True])
def test_a_sequence_loses_the_rows_that_its_arrivals_lose(desk, gaps):
    model = desk(CALLS, {"blank": "skip"}, {"where": {"desk": ["B", "C"]}}, gaps=gaps)
    assert model.stations["desk"].service.values == (9, 2.5)
    assert pickle.loads(pickle.dumps(model)) == Model.from_dict(model.to_dict()) == model


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("service", [{"blank": "skip"}, {"where": {"desk": "B"}}])
def test_an_arrival_without_its_value_is_refused(desk, service, gaps):
    with pytest.raises(ModelError, match=r"service.* leaves out row.* sources\.s0 has arrivals"):
        desk(CALLS, service, {"where": {"desk": "A"}}, gaps=gaps)


def test_empirical_has_no_order_to_slip(desk):
    model = desk(CALLS, {"dist": "empirical", "blank": "skip"}, {})
    assert model.stations["desk"].service.values == (3.5, 9, 2.5, 1.25, 7)


BY_DESK = "d,at,talk / A,08:00,1 / A,08:20,2 / B,08:10,4 / B,08:30,8 / C,08:05,16"


def test_sources_that_share_a_sequence_take_turns_by_time(desk):
    arrivals = [{"where": {"d": name}, "unit": "minutes", "start": "08:00"} for name in "AB"]
    model = desk(BY_DESK, {}, *arrivals)
    assert [source.times for source in model.sources.values()] == [(0, 20), (10, 30)]
    assert model.stations["desk"].service.values == (1, 4, 2, 8)


def test_sources_from_one_log_need_one_start(desk):
    with pytest.raises(ModelError, match="give both the same start"):
        desk(BY_DESK, {}, *({"where": {"d": name}, "unit": "minutes"} for name in "AB"))


def test_sorting_and_choosing_together(desk):
    content = "d,at,talk / A,9,1 / B,1,2 / A,,4 / A,3,8"
    model = desk(content, {}, {"where": {"d": "A"}, "blank": "skip", "sort": True})
    assert (model.sources["s0"].times, model.stations["desk"].service.values) == ((3, 9), (8, 1))


def test_gaps_do_not_show_whose_turn_it_is(desk):
    with pytest.raises(ModelError, match="give each its own under by_source"):
        desk(CALLS, {"blank": "skip"}, {"where": {"desk": "B"}}, {"where": {"desk": "C"}}, gaps=True)


def test_repairs_beside_the_arrivals_are_no_jobs(log):
    log.path.write_text("at,repair\n1,\n2,5\n4,\n8,6\n")
    repair = {"dist": "sequence", "file": log.path, "column": "repair", "blank": "skip"}
    model = Model(
        sources={"s": {"times": {"file": log.path, "column": "at"}, "to": "desk"}},
        stations={"desk": {"service": 1, "breakdown": {"uptime": 3, "repair": repair}}},
    )
    assert model.stations["desk"].breakdown.repair.values == (5, 6)


@pytest.mark.parametrize(("rows", "repairs"), [("8,5\n2,6\n", (6, 5)), ("8,5\n4,\n2,6\n", (5, 6))])
def test_repairs_are_sorted_with_the_arrivals_only_if_no_row_is_left_out(log, rows, repairs):
    log.path.write_text(f"at,repair\n{rows}")
    repair = {"dist": "sequence", "file": log.path, "column": "repair", "blank": "skip"}
    model = Model(
        sources={"s": {"times": {"file": log.path, "column": "at", "sort": True}, "to": "desk"}},
        stations={"desk": {"service": 1, "breakdown": {"uptime": 3, "repair": repair}}},
    )
    assert model.stations["desk"].breakdown.repair.values == repairs


def test_a_row_above_the_first_arrival_gives_no_value(desk):
    chosen = {"where": {"desk": "A"}}
    model = desk("desk,at,talk / A,1,10 / B,2,20 / A,3,30 / A,4,40", chosen, chosen | {"first_row": 3})
    assert (model.sources["s0"].times, model.stations["desk"].service.values) == ((3, 4), (30, 40))
