"""Models as students type them: the error names the cause and shows the line to write."""

import re
import shlex

import pytest

import worldviews
from worldviews import ModelError
from worldviews.model.overrides import parse_setting, with_values

TOP = '[sources.parts]\ninterarrival = 2\nto = "cut"\n[stations.cut]\n'
EXP = '{ dist = "exponential", mean = 5 }'


def refusal(text):
    with pytest.raises(ModelError) as error:
        worldviews.loads(text)
    return str(error.value)


@pytest.mark.parametrize(
    ("typed", "cause", "mended"),
    [
        ("service = 1,5", "decimal mark", "service = 1.5"),
        ("service = 1.234,5  # slow", "decimal mark", "service = 1234.5"),
        ("service = 10,000", "thousands", "service = 10000"),
        ("service = 1 500", "thousands", "service = 1500"),
        ('service = "1,5"', "decimal mark", "service = 1.5"),
        ('service = "2"', "without quotes", "service = 2"),
        ("service = 3/2", "arithmetic", "service = 1.5"),
        ("service = 8*60 + 0.1", "arithmetic", "service = 480.1"),
        ("service = 1,000 * 60", "thousands", "service = 60000"),
        ("service = 1,000,000 / 2,5", "thousands", "service = 400000"),
        ("service = 9 / 1,125", "decimal mark", "service = 8"),
        ("service = (100,200,300)", "square brackets", "service = [100, 200, 300]"),
        ("service = (100,200)", "square brackets", "service = [100, 200]"),
        ("service = [500, 1,000, 2,500]", "thousands", "service = [500, 1000, 2500]"),
        ("service = .5", "digit on each side", "service = 0.5"),
        ("service = 5.", "digit on each side", "service = 5"),
        ("service = 05", "begin with 0", "service = 5"),
        ("service = 5 min", "one unit", "service = 5"),
        ('service = "5min"', "one unit", "service = 5"),
        ("service = 1 h 30 min", "here minutes", "service = 90"),
        ("service = exp(5)", "distribution", f"service = {EXP}"),
        ('service = "Exponential(mean=5)"', "distribution", f"service = {EXP}"),
        ("service = expovariate(0.2)", "distribution", 'service = { dist = "exponential", rate = 0.2 }'),
        ("service = exp(rate=5 min)", "1 / the mean", 'service = { dist = "exponential", rate = 0.2 }'),
        ("service = exp(rate=5/min)", "one unit", 'service = { dist = "exponential", rate = 5 }'),
        ("service = U(2,5)", "distribution", 'service = { dist = "uniform", low = 2, high = 5 }'),
        (
            "service = tria(1; 4; 2,5)",
            "table",
            'service = { dist = "triangular", low = 1, mode = 2.5, high = 4 }',
        ),
        ("service = { dist = exponential, mean = 5 }", "quotes", f"service = {EXP}"),
        ('service = { dist: "exponential"; mean: 5, }', "one =", f"service = {EXP}"),
        ('service = {\n  dist = "exponential",  # so\n  mean = 5,\n}', "one line", f"service = {EXP}"),
        ('service = { dist = "exponential"\n mean = 5 }', "one line", f"service = {EXP}"),
        (
            'service = { dist = "gamma", mean = 1,5, sd = 2 }',
            "decimal",
            'service = { dist = "gamma", mean = 1.5, sd = 2 }',
        ),
        ("service = [1,5; 2]", "decimal mark", "service = [1.5, 2]"),
        ("service = [1,5; 2,5]", "decimal mark", "service = [1.5, 2.5]"),
        ("service = [\n 1,\n .5,\n]", "digit on each side", "service = [1, 0.5]"),
        ("service = 1, 2, 3", "square brackets", "service = [1, 2, 3]"),
        ("service\xa0= 5", "no-break space", "service = 5"),
        ("service = 5\u200b", "does not show", "service = 5"),
        ("service = 5; ", "semicolon", "service = 5"),
        ("service = 5 // minutes", "comment", "service = 5"),
        ("service = 1\nto = { cut = 10%, exit = 90 % }", "share", "to = { cut = 0.1, exit = 0.9 }"),
        ("service = 1\nto = exit", "quotes", 'to = "exit"'),
        ("service = 1\nto = “exit”", "curly", 'to = "exit"'),
        ("service = 1\nto = „exit“", "curly", 'to = "exit"'),
        ('service = 1\nto = "exit', "quote", 'to = "exit"'),
        ("service = 1\ncapacity = Infinity", "inf", "capacity = inf"),
        (
            'service.dist = "sequence"\nservice.values = [1]\nservice.repeat = True',
            "lower case",
            "service.repeat = true",
        ),
        ("[stations.schweißen]", "quotes", '[stations."schweißen"]'),
        ("[stations.front desk]", "quotes", '[stations."front desk"]'),
    ],
)
def test_the_mended_line_is_shown_and_is_valid(typed, cause, mended):
    message = refusal(TOP + typed + "\n")
    assert cause in message and message.endswith(f"; write {mended}") and "\n" not in message
    above = typed.rpartition("\n")[0] if typed.startswith(("service = 1\n", "service.")) else ""
    whole = f"service = 1\n{mended}\nservice = 1" if mended[0] == "[" else f"{above}\n{mended}"
    assert worldviews.loads(TOP + whole).stations["cut"].service


@pytest.mark.parametrize("path", [r'"C:\Users\me\log.csv"', r'"data\new\times.csv"', r"D:\my logs\a.csv"])
def test_a_windows_path(path):
    message = refusal(TOP + f'service.dist = "empirical"\nservice.file = {path}')
    assert message.endswith("file = '" + path.strip('"') + "'")


def test_all_faulty_lines_are_shown_in_one_unit():
    text = "until = 8 h\n" + TOP.replace("= 2", "= 12/h") + "service = exp(4,5 min)"
    assert re.findall(r"line (\d+): .*; write (.*)", refusal(text)) == [
        ("1", "until = 480"),
        ("3", "interarrival = 5"),
        ("6", 'service = { dist = "exponential", mean = 4.5 }'),
    ]
    assert "in minutes this is 480" in refusal("until = 8 h\n" + TOP + "service = 1")


@pytest.mark.parametrize("typed", ["service 5", "servers = two", "service = expovariate(0 min)"])
def test_what_cannot_be_mended_keeps_the_parsers_message(typed):
    assert "line 5" in refusal(TOP + typed + "\n") and "; write" not in refusal(TOP + typed)


def test_a_command_warns_of_a_list_with_decimal_commas(tmp_path, cli):
    (tmp_path / "m.toml").write_text("until = 1\n" + TOP + "service = [1,5, 2,5]")
    status, _, err = cli("run", tmp_path / "m.toml")
    assert status == 0 and "line 6 lists 4 numbers" in err and "write [1.5, 2.5]" in err


def varied(model, *settings):
    return with_values(model, dict(map(parse_setting, settings)))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("service=1,5", "service=1.5"),
        ("service=3/2", "service=1.5"),
        ("service=5 min", "service=5"),
        ("service=exp(5)", f"service={EXP}"),
        ("service={dist=exponential,mean=5}", f"service={EXP}"),
        ("service.repeat=False", "service.repeat=false"),
        ("to=“exit”", "to=exit"),
        ("to={cut=10%,exit=90%}", "to={cut=0.1,exit=0.9}"),
        ("balk=[0, 25%]", "balk=[0, 0.25]"),
    ],
)
def test_the_advice_on_a_setting_can_be_pasted_into_a_shell(typed, meant):
    model = worldviews.loads(TOP + "service = [1, 2]")
    with pytest.raises(ModelError) as error:
        varied(model, f"stations.cut.{typed}")
    [advice] = shlex.split(str(error.value).rpartition("; write ")[2])
    assert varied(model, advice) == varied(model, f"stations.cut.{meant}")


@pytest.mark.parametrize("name", ["to", "crews", "stations", "by_source", "take", "times", "service", "a[1]"])
def test_a_name_is_never_taken_for_a_key(name):
    model = worldviews.Model(
        sources={name: {"interarrival": 1, "to": name}},
        stations={name: {"service": [1], "to": "rate"}, "rate": {"service": 1}, "mean": {"service": 1}},
    )
    changed = varied(model, f'stations.{name}.to_shortest=["mean"]', f"sources.{name}.times=[1]")
    assert (changed.stations[name].to, changed.sources[name].interarrival) == (None, None)
    assert varied(model, f"stations.{name}.patience=none") == model
    assert list(varied(model, "stations.mean={ service = 2 }").stations) == [name, "rate", "mean"]


def test_settings_of_shifts_profiles_and_units():
    model = worldviews.loads(
        "pools = { to = 2 }\n" + TOP + "service = 1\nshifts = { servers = [1, 2], lengths = 5 }\ntake.to = 1"
    )

    def cut(*settings):
        return varied(model, *(f"stations.cut.{setting}" for setting in settings)).stations["cut"]

    assert cut("shifts.servers=[3, 1]").servers == cut("shifts.servers[2]=3").servers == 3
    assert (cut("shifts=none").servers, cut("take.to=2").take) == (2, {"to": 2})
    own = cut("service_by_server=[1, { dist = 'exponential', mean = 2 }]", "service_by_server[2].rate=4")
    assert (own.service, own.service_by_server[1].to_dict()) == (None, {"dist": "exponential", "rate": 4})
    busy = varied(model, "sources.parts.profile.expected=[3, 4]", "sources.parts.profile.lengths=60")
    assert varied(busy, "sources.parts.profile.expected.1=9").sources["parts"].profile.expected == (9, 4)
    assert varied(busy, "sources.parts.interarrival=2") == model
    for setting, words in [("servers=5", "makes 2 servers"), ("shifts.servers[3]=1", "has places 1 to 2")]:
        with pytest.raises(ModelError, match=words):
            cut(setting)
