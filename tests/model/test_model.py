import json
import math
import pickle

import pytest
from small_models import CASES, one_station

import worldviews
from worldviews import Model, ModelError, Source, Station
from worldviews.harness.fuzz.generating import generate_model
from worldviews.model.features import features_of
from worldviews.model.overrides import parse_setting, with_values

LINE = """\
until = 10
[sources.parts]
interarrival = 2
to = "cut"
[stations.cut]
service = 1
"""


def test_toml_json_and_python_give_one_model(tmp_path):
    built = Model(
        name="line",
        until=10,
        sources={"parts": Source(interarrival=2, to="cut")},
        stations={"cut": Station(service=1)},
    )
    keys = {"until": 10, "sources": {"parts": {"interarrival": 2, "to": "cut"}}}
    (tmp_path / "line.toml").write_text(LINE)
    (tmp_path / "line.json").write_text(
        json.dumps(keys | {"stations": {"cut": {"service": 1, "capacity": "inf"}}})
    )
    assert worldviews.load(tmp_path / "line.toml") == worldviews.load(tmp_path / "line.json") == built
    assert hash(worldviews.load(tmp_path / "line.json")) == hash(built)


def test_models_are_written_back_whole(tmp_path):
    for model in [*map(worldviews.load, CASES), *map(generate_model, range(100))]:
        assert worldviews.loads(model.to_toml()) == model == pickle.loads(pickle.dumps(model))
        model.save(tmp_path / "model.json")
        assert worldviews.load(tmp_path / "model.json") == model


def test_a_model_cannot_be_changed():
    model = worldviews.loads(LINE)
    with pytest.raises(ValueError, match="frozen"):
        model.until = 5
    with pytest.raises(TypeError):
        model.stations["weld"] = model.stations["cut"]
    assert (model.replace(until=5).until, model.until) == (5, 10)


def test_station_order_is_part_of_a_model():
    model = worldviews.loads(LINE + "[stations.weld]\nservice = 1")
    assert model != model.replace(stations=dict(reversed(list(model.stations.items()))))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("servrs = 2", ["stations.cut.servrs = 2", 'did you mean "servers"']),
        ('to = "cutt"', ['stations.cut.to = "cutt"', 'did you mean "cut"']),
        ('crew = "fitters"', ["stations.cut.crew", "no such crew"]),
        ("patience = -1", ["stations.cut.patience = -1", "0 or more"]),
        ("patience = nan", ["stations.cut.patience = nan", "finite"]),
        ("patience = [1, true]", ["stations.cut.patience[2] = true", "number"]),
        ("servers = true", ["stations.cut.servers = true", "whole number"]),
        ("servers = 1.5", ["stations.cut.servers = 1.5", "whole number"]),
        ('servers = "2"', ["without quotes"]),
        ("servers = 1000000000", ["100,000"]),
        ("servers = 3\ncapacity = 2", ["stations.cut.capacity = 2", "at least servers, 3"]),
        ("to = { cut = 0.5, exit = 0.4 }", ["stations.cut.to", "sum to 0.9"]),
        ('to = "exit"\nto_shortest = ["cut"]', ["keep one"]),
        ('patience = { dist = "exponential", mean = 1, rate = 1 }', ["both mean and rate"]),
        ('patience = { dist = "exponentail", mean = 1 }', ['did you mean "exponential"']),
        ('patience = { dist = "uniform", low = 2 }', ["stations.cut.patience.high: is missing"]),
        ('patience = { dist = "uniform", low = 2, high = 1 }', ["high = 1", "below low"]),
        ('patience = { dist = "gamma", mean = 2, sd = 1, k = 3 }', ["k = 3", "gamma takes mean, sd"]),
        ('patience = { dist = "discrete", values = [1], weights = [1, 2] }', ["one weight for each"]),
        ("patience = \"__import__('os')\"", ["must be a number, an array or a table"]),
        ('patience = { dist = "sequence", column = "gap" }', ["stations.cut.patience.file: is missing"]),
        ('preempt = "resume"', ['needs discipline = "priority"']),
        ("breakdown = { repair = 1 }", ["stations.cut.breakdown.uptime", "uptime or probability"]),
        ("breakdown = { repair = 1, probability = 1 }", ["below 1"]),
        ("breakdown = { repair = inf, uptime = 1 }", ["breakdown.repair = inf", "finite"]),
        ("servers = inf\nbreakdown = { repair = 1, uptime = 1 }", ["cannot go with a breakdown"]),
        ("by_source.part.service = 1", ['did you mean "parts"']),
        ("[stations.exit]\nservice = 1", ["rename"]),
        ('[sources.more]\nto = "exit"', ["must lead to a station"]),
        ('[sources.more]\nto = "cut"\nbatch = 10_000_000', ["sources.more.batch", "1,000,000"]),
        ("service = 2", ["not valid TOML", "line 7"]),
        ("patience = " + "[" * 5000, ["nested too deeply"]),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_bad_input_names_file_key_value_and_way_out(lines, words, tmp_path, cli):
    path = tmp_path / "line.toml"
    path.write_text(LINE + lines + "\n")
    status, out, err = cli("run", path)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert [word for word in [str(path), *words] if word not in err] == []


def test_python_gets_the_same_one_exception():
    with pytest.raises(ModelError, match="service = -1"):
        Station(service=-1)
    with pytest.raises(ModelError, match=r"stations\.a\.servers = 0"):
        one_station(station={"servers": 0})
    with pytest.raises(ModelError, match="seed = -1"):
        worldviews.run("mm1", seed=-1)


def test_a_newer_format_is_named_before_its_keys():
    with pytest.raises(ModelError, match=r"format = 2: .*upgrade"):
        worldviews.loads("format = 2\nnovelty = 1\n" + LINE)


def test_a_key_twice_in_json_is_refused():
    with pytest.raises(ModelError, match='"until" stands twice'):
        worldviews.loads('{"until": 1, "until": 2}')


@pytest.mark.parametrize(("text", "words"), [("// note\n{}", "not valid JSON"), ("[1]", "is not a model")])
def test_a_json_file_is_judged_as_json(text, words, tmp_path):
    (tmp_path / "line.json").write_text(text)
    with pytest.raises(ModelError, match=words):
        worldviews.load(tmp_path / "line.json")


def test_probabilities_may_sum_to_one_only_on_paper():
    stations = {name: {"service": 1} for name in "abcd"}
    assert 0.2 + 0.4 + 0.3 + 0.1 != 1
    model = Model(sources={"s": {"to": {"a": 0.2, "b": 0.4, "c": 0.3, "d": 0.1}}}, stations=stations)
    assert model.sources["s"].destinations == ("a", "b", "c", "d")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_open_as_editors_save_them(encoding, newline, tmp_path):
    text = (
        LINE.replace("stations.cut", 'stations."切断 ✂"').replace('"cut"', '"切断 ✂"')
        + 'discipline = "FIFO"\n'
    )
    (tmp_path / "line.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert worldviews.load(tmp_path / "line.toml").stations == {"切断 ✂": Station(service=1)}


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "line.toml").write_bytes(("# café\n" + LINE).encode("cp1252"))
    with pytest.raises(ModelError, match=r"line 1 .*save the file as UTF-8"):
        worldviews.load(tmp_path / "line.toml")


def test_limits_are_enforced(tmp_path):
    (tmp_path / "big.toml").write_bytes(b"#" * (17 << 20))
    with pytest.raises(ModelError, match="limit of 16 MiB"):
        worldviews.load(tmp_path / "big.toml")
    with pytest.raises(ModelError, match="limit is 2,000"):
        one_station().replace(stations={f"s{n}": {"service": 1} for n in range(2001)})


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (one_station({"interarrival": 1}), "never stops"),
        (one_station(station={"to": "a"}), "never leave"),
        (one_station({"interarrival": 1}, {"to": "a"}, departures=3), "never exit"),
        (one_station(until=5, warmup=5), "no time to observe"),
    ],
)
def test_a_model_that_cannot_end_is_refused(model, words):
    with pytest.raises(ModelError, match=words):
        worldviews.run(model)
    assert worldviews.run(model, until=9).stats["end"] == 9


def test_any_key_can_be_overridden():
    settings = [
        "stations.tellers.servers=inf",
        "stations.tellers.discipline=lifo",
        "stations.tellers.service.rate=.5",
        'sources."customers".interarrival={ dist = "uniform", low = 0, high = 2 }',
        "until=none",
    ]
    model = with_values(worldviews.load("multi-server"), dict(map(parse_setting, settings)))
    assert model.stations["tellers"] == Station(
        servers=math.inf, discipline="lifo", service={"dist": "exponential", "rate": 0.5}
    )
    assert (model.sources["customers"].interarrival.high, model.until) == (2, None)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("stations.dsk.servers=2", 'did you mean "desk"'),
        ("stations.desk.server=2", 'did you mean "servers"'),
        ("stations.desk.server=none", 'did you mean "servers"'),
        ("stations.dsk=none", 'not there to take out; did you mean "desk"'),
        ("until.x=2", "set until as a whole"),
        ("until", "KEY=VALUE"),
    ],
)
def test_a_bad_override_is_explained(setting, words, cli):
    status, _, err = cli("run", "mm1", "--set", setting)
    assert status == 2
    assert words in err


def test_features_of_a_model():
    assert features_of(worldviews.load("mm1")) == set()
    assert features_of(worldviews.load("machine-center")) == {"multi_server", "breakdown", "crew"}
