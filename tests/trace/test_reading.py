import pytest

import worldviews
from worldviews import ModelError, Record, read_trace
from worldviews.trace.reading import read_records
from worldviews.trace.records import Names

HEADER = "time,event,station,server,source,job\n"
PLAIN = HEADER + "0.5,start,Café,1,parts,1\n1234.25,fail,Café,2,,\n"
RECORDS = [Record(0.5, "start", "Café", 1, "parts", 1), Record(1234.25, "fail", "Café", 2)]


@pytest.fixture
def read(tmp_path):
    def from_content(content, names=None):
        path = tmp_path / "t.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return list(read_records(path, names))

    return from_content


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace(",", "\t").encode("utf-16-le"),
        PLAIN.replace("\n", "\r\n") + "\x1a",
        PLAIN.replace("\n", "\r"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", ";").replace("0.5", "0,5").replace("1234.25", "1.234,25"),
        PLAIN.replace("1234.25", '"1,234.25"'),
        PLAIN.replace("0.5", "5E-01"),
        "My run\n\n" + PLAIN.replace("\n", "\n,,,,,\n"),
        PLAIN.replace(",", " , ").replace("time", "Time").replace("start", "START"),
        PLAIN.replace(",,\n", "\n"),
        PLAIN.replace(",,\n", ",NA,NA\n"),
        ",job,source,server,station,event,time\n0,1.0,parts,1.0,Café,start,0.5\n1,,,2.0,Café,fail,1234.25",
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    assert read(content) == RECORDS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no header"),
        (PLAIN.replace("server", "clerk"), "has no column server"),
        (PLAIN.replace("job", "job,time"), "line 1 has the column time twice"),
        (PLAIN.encode("cp1252"), "line 2 is not UTF-8"),
        (PLAIN.encode("utf-16")[:-1], "cut short|not UTF-8"),
        ("Title\n\n" + PLAIN.replace("1234.25", "soon"), 'line 5, column time: "soon" is not a number'),
        (PLAIN.replace("0.5", "nan"), "line 2, column time"),
        (PLAIN.replace("0.5", "1e999"), "line 2, column time"),
        (PLAIN.replace("0.5", "0,5"), "line 2 has 7 cells"),
        (HEADER + '"1,234",fail,a,1,,\n', "can be read in two ways"),
        (PLAIN.replace("1234.25", '"12,5"'), "one decimal mark throughout"),
        (PLAIN.replace("parts,1", "parts,1.5"), 'line 2, column job: "1.5" must be a whole number'),
        (PLAIN.replace("Café,1", "Café,0"), "line 2, column server"),
        (PLAIN.replace("fail,Café", "fail,"), "line 3, column station"),
        (HEADER + "9" * 100_000, "line 2 is too long"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(read, content, message):
    with pytest.raises(ModelError, match=rf"t\.csv: .*({message})"):
        read(content)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(ModelError, match="cannot be read"):
        read_trace(tmp_path / "none.csv")


def test_names_are_matched_to_a_model(read):
    assert read(PLAIN.replace("Café", "CAFE\u0301"), Names(("Café",), ("parts",))) == RECORDS
    with pytest.raises(ModelError, match=r'line 2, column source: "parts" .* did you mean "part"'):
        read(PLAIN, Names(("Café",), ("part",)))


def test_awkward_names_and_every_bit_of_a_time_come_back(tmp_path):
    model = worldviews.Model(
        until=30,
        sources={
            name: {"interarrival": {"dist": "exponential", "mean": 2}, "to": "=1+1"} for name in ("NA", "-")
        },
        stations={"=1+1": {"service": 0.1, "to": 'a;"b",c'}, 'a;"b",c': {"service": 1 / 3}},
    )
    trace = worldviews.run(model).trace
    trace.to_csv(tmp_path / "t.csv")
    assert len(trace) > 100 and read_trace(tmp_path / "t.csv") == trace


def test_records_come_before_the_file_has_been_read(tmp_path):
    (tmp_path / "t.csv").write_text(HEADER + "1,fail,a,1,,\n" * 5000 + "bad")
    assert next(read_records(tmp_path / "t.csv")) == Record(1.0, "fail", "a", 1)
