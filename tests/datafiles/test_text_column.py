"""Durations from text files as people save them: the clean file's values, or the cause and the way out."""

import random

import pytest

import worldviews
from worldviews import Duration, ModelError
from worldviews.rules import limits

CLEAN = "id,gap,note\n1,1.5,café\n2,0.25,b\n3,1234.5,c\n"
GERMAN = "id;gap;note\n1;1,5;café\n2;0,25;b\n3;1234,5;c\n"
VALUES = (1.5, 0.25, 1234.5)


@pytest.fixture
def read(tmp_path):
    def values(content, **keys):
        (tmp_path / "x.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return Duration(dist="sequence", file=tmp_path / "x.csv", **keys).values

    return values


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, end):
    assert read(GERMAN.replace("\n", end).encode(encoding), column="gap") == VALUES


@pytest.mark.parametrize(
    ("name", "encoding"), [("Durée", "cp1252"), ("Время", "cp1251"), ("間隔", "cp932"), ("Čas", "cp1250")]
)
def test_the_column_name_shows_the_code_page(read, name, encoding):
    assert read(f"id;{name}\n1;1,5\n".encode(encoding), column=name.upper()) == (1.5,)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n") + ",,,\n,,,",
        CLEAN.replace("gap", " G_ap "),
        CLEAN.replace("\n", "\n \n"),
        CLEAN.replace("café", '"two\nlines, ""quoted"""'),
        CLEAN.replace("café", '5" pipe'),
        CLEAN.replace("1234.5", '"1,234.5"').replace("0.25", "2.5E-1").replace("1.5", "１.５"),
        "Gap\n\n" + CLEAN,
        "Line 3; gaps, March\nrows,3\n" + CLEAN,
        "Line 3, gaps, March, all\n" + GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace("1234", "1.234"),
        GERMAN.replace("1234", "1\xa0234").encode("cp1252"),
        'id,gap\n1,"1,5"\n2,"0,25"\n3,"1234,5"\n',
        "gap\n1,5\n0,25\n1234,5\n",
        "# gap\n1.5\n.25\n+1234.50",
    ],
)
def test_layouts(read, content):
    assert read(content, column="gap") == VALUES


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("1.5\n0.25\n\n1234.5\n", {}),
        ("１．５\n0.25\n1234.5\n", {}),
        ("# Source: line 3\ngap\n1.5\n0.25\n1234.5\n", {}),
        ("1.5,\n0.25,\n1234.5,\n", {}),
        ("gap\n1.5\n0.25\n1234.5\n", {}),
        ("Gaps, line 3\n\nminutes\n1,5\n0,25\n1234,5\n", {}),
        ("Gaps\nminutes\n1.5\n0.25\n1234.5\n", {"header": 2}),
        ("1,5\n0,25\n1234,5\n", {"decimal": ","}),
        ("1.5,7\n0.25,8\n1234.5,9\n", {"column": 1}),
        ("a   1.5\nb 0.25\nc  1234.5\n", {"column": 2, "delimiter": "space"}),
        ("2024\n1.5\n0.25\n1234.5\n", {"header": True}),
        ("Title\n" + GERMAN, {"column": 2}),
        (
            CLEAN.replace("note\n", "note\n,min,\n") + "Total,1236.25,\n",
            {"column": "gap", "first_row": 3, "last_row": 5},
        ),
        ("0:01:30\n0:00:15\n20:34:30\n", {"unit": "minutes"}),
    ],
)
def test_keys_and_files_without_a_header(read, content, keys):
    assert read(content, **keys) == VALUES


@pytest.mark.parametrize(
    ("content", "keys", "values"),
    [
        ("1,5\n2\n3,25\n", {}, (1.5, 2, 3.25)),
        ("1.234\n2.500\n", {}, (1.234, 2.5)),
        ("1.234\n2.500\n", {"decimal": ","}, (1234, 2500)),
        ("a;b\n1,234;x\n", {"column": "a"}, (1.234,)),
        ("a;b\n1.234;0.5\n", {"column": "a"}, (1.234,)),
        ("a\n1,234\n0,500\n", {"column": "a"}, (1.234, 0.5)),
        ("a,A\n1,2\n", {"column": "A"}, (2,)),
    ],
)
def test_what_settles_a_doubt(read, content, keys, values):
    assert read(content, **keys) == values


@pytest.mark.parametrize(
    "cell", ["n/a", "NaN", "inf", "#DIV/0!", "ca. 3", "1_000", "1.2.3", "2²", "-1", "1e999", '""']
)
@pytest.mark.parametrize("row", [1, 2, 3])
def test_a_bad_cell_is_never_skipped(read, cell, row):
    cells = ["1.5", "2.5", "3.5"]
    cells[row - 1] = cell
    with pytest.raises(ModelError, match=f'row {row + 1}, column "gap"'):
        read("\n".join(["gap", *cells]), column="gap")
    with pytest.raises(ModelError, match=f"row {row + 1}, column"):
        read("\n".join(["gap", *cells]))
    with pytest.raises(ModelError, match=f"row {row}, column 1"):
        read("\n".join(cells))


@pytest.mark.parametrize(
    ("content", "keys", "words"),
    [
        ("1,5\n2,25\n", {}, 'one number or two columns; set decimal = ","'),
        ("gap\n1,234\n2,500\n", {"column": "gap"}, 'row 2, column "gap".* set decimal = ","'),
        ("a;b\n1.234;x\n", {"column": "a"}, 'set decimal = "."'),
        ("a\tb\n1.234\t2,5\n", {"column": "a"}, 'set decimal = "."'),
        ("a;b\n1.5;x\n2,5;y\n", {"column": "a"}, 'row 3.* no decimal point, but row 2 has "1.5"'),
        ("id,gap,note\n1,1,5,a\n", {"column": "gap"}, "row 2 has 4 cells, but row 1 has 3"),
        ("id,gap,note\n1,2,\n2,1,5,\n", {"column": "gap"}, "row 3 has 4 cells"),
        ('gap,note\n1,"a\n2,b\n3,"c"\n', {"column": "gap"}, "row 2 has a quote that is not closed"),
        ('gap,note\n1,"a\n2,b\n', {"column": "gap"}, "row 2 has a quote that is not closed"),
        ("a,b\n1,2\n3,\n4,\n", {"column": "b"}, "row 3.* is empty.* last_row = 2"),
        ("gap\nmin\n1\n", {"column": "gap"}, "first_row = 3"),
        (CLEAN + "Total,1236.25,\n", {"column": "gap"}, 'labelled "Total"; set last_row = 4'),
        (CLEAN + "Sum of gap,1236.25,\n", {"column": "gap"}, 'labelled "Sum of gap"; set last_row = 4'),
        (CLEAN, {}, '3 columns; set column to one of "id", "gap", "note"'),
        (GERMAN, {"column": "gaps"}, 'no column "gaps"; did you mean "gap"'),
        (CLEAN, {"column": 7}, "no column 7"),
        ("1\n2\n", {"column": "gap"}, "shows no header"),
        ("gap,Gap \n1,2\n", {"column": "GAP"}, "column = 1 or column = 2"),
        ("gap\n", {"column": "gap"}, "no values"),
        ("", {}, "is empty"),
        ("0:01:30\n", {}, 'unit = "minutes"'),
        ("1:30\n", {"unit": "s"}, "h:mm or m:ss"),
        ("90\n", {"unit": "s"}, "plain number"),
        ("Время\n1\n".encode("koi8-r"), {"column": "Время"}, "encoding may be needed"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "row 2 is not utf-8"),
        (CLEAN, {"encoding": "zlib"}, 'encoding = "zlib": is not known'),
        (CLEAN, {"delimiter": ";;"}, "one character"),
        (CLEAN, {"sheet": "a"}, "has no sheets"),
        (b"\xd0\xcf\x11\xe0", {}, "old .xls"),
    ],
)
def test_refusals_name_the_way_out(read, content, keys, words):
    with pytest.raises(ModelError, match=words):
        read(content, **keys)


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "DATA_BYTES", 1 << 20)
    with pytest.raises(ModelError, match="limit of 1 MiB"):
        read("1\n" * 600_000)


def test_damaged_files_never_crash(read):
    rng, pieces, read_well = random.Random(1), [*'\n\n,;"\t.: -e0159\0', "gap", "\ufeff"], 0
    for _ in range(400):
        text = list(rng.choice([CLEAN, GERMAN, "1.5\n2\n"]))
        for _ in range(rng.randint(1, 4)):
            text[rng.randrange(len(text))] = rng.choice(pieces)
        keys = {"column": rng.choice(["gap", 2, None]), "header": rng.choice([None, None, False, 2])}
        try:
            read_well += min(read("".join(text), **keys)) >= 0
        except ModelError as error:
            assert error.path == ("file",)
    assert 20 < read_well < 380


def test_from_a_model_file(tmp_path, cli):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "x.csv").write_text(GERMAN, encoding="utf-8")
    path = tmp_path / "m.toml"
    path.write_text(
        "[sources.a]\nto = 'desk'\n[stations.desk]\n"
        "service = { dist = 'empirical', file = 'data\\x.csv', column = 'gap' }"
    )
    model = worldviews.load(path)
    (tmp_path / "data" / "x.csv").write_text("gap\n1\nsoon\n2\n")
    assert worldviews.loads(model.to_toml()).stations["desk"].service.values == VALUES
    status, _, err = cli("run", path)
    assert status == 2 and "m.toml: stations.desk.service.file = " in err
    assert 'x.csv": row 3, column "gap": "soon" is not a number' in err
    (tmp_path / "data" / "x.csv").unlink()
    assert "it was looked for at" in cli("run", path)[2]


@pytest.mark.parametrize(
    ("encoding", "bad_bytes"),
    [("utf-16", b"\x3d\xd8"), ("utf-16-be", b"\xd8\x3d"), ("utf-32", b"\0\0\0\x7f")],
)
def test_undecodable_bytes_are_reported_in_their_own_row(log, encoding, bad_bytes):
    log.path.write_bytes("s\n4\n5\n".encode(encoding) + bad_bytes + b"1234")
    with pytest.raises(ModelError, match="row 4 is not utf-"):
        log.durations(log.path)


def test_a_long_list_of_columns_shows_that_it_was_cut(log):
    with pytest.raises(ModelError, match=r'"k", "l", \.\.\.$'):
        log.durations("a,b,c,d,e,f,g,h,i,j,k,l,m / 1,2,3,4,5,6,7,8,9,10,11,12,13")
