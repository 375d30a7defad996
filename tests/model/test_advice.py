"""Advice on a faulty model may be missing, but it never ends in a traceback, and it always loads."""

import json
import random
import re
import shlex

import pytest

import worldviews
from worldviews import ModelError
from worldviews.model.overrides import parse_setting, with_values

MODEL = """\
until = 480
percentiles = [50, 90]
[sources.parts]
interarrival = { dist = "exponential", mean = 2.5 }
batch = 2
to = "cut"
[stations.cut]
service = { dist = "triangular", low = 1, mode = 2, high = 4 }
servers = 2
capacity = 5
balk = [0, 0.25]
to = { weld = 0.9, exit = 0.1 }
[stations.weld]
service = 1.5
discipline = "lifo"
shifts = { servers = [1, 0], lengths = 60, repeat = true }
"""
CHARACTERS = [
    *",;.:=%\"'“”()[]{}/*-x0 \\#\t\xa0\u200b\x7f²٣ß",
    "",
    "",
    ", ",
    "; ",
    "//",
    " min",
    "e99",
    "inf",
]
VALUES = [
    "1,5",
    "2",
    "0",
    "-1",
    "1,000",
    ".5",
    "90%",
    "1:30",
    "8 h",
    "12/h",
    "0/h",
    "3/0",
    "1/3",
    "yes",
    "∞",
    "cut",
]
VALUES += [
    "1, 2",
    "1; 2",
    "inf",
    "1e99*1e99",
    "9" * 150 + "*" + "9" * 40,
    "2020-01-01",
    "mean=2",
    "dist=1",
    "exp(2)",
]


def typed_value(rng):
    if rng.random() < 0.6:
        return rng.choice(VALUES)
    arguments = rng.choice([", ", "; ", ","]).join(rng.choices(VALUES, k=rng.randint(1, 3)))
    return rng.choice(["tri(%s)", "exp(%s)", "U(%s)", "erlang(%s)", "[%s]", "{ %s }"]) % arguments


def mistyped(rng, line):
    if " = " in line and rng.random() < 0.5:
        return f"{line.partition(' = ')[0]} = " + rng.choice(["%s", "%s", '"%s"']) % typed_value(rng)
    position = rng.randrange(len(line) + 1)
    return line[:position] + rng.choice(CHARACTERS) + line[position + rng.randint(0, 1) :]


def refusal(read, *arguments):
    try:
        read(*arguments)
    except ModelError as error:
        return error
    return None


def paste_advice_on_files(seeds):
    """The number of files whose lines were mended as advised, and then loaded."""
    pasted = 0
    for seed in seeds:
        rng, lines = random.Random(seed), MODEL.splitlines()
        for index in rng.sample(range(len(lines)), rng.choice([1, 1, 2])):
            lines[index] = mistyped(rng, lines[index])
        message = str(refusal(worldviews.loads, "\n".join(lines)))
        advice = re.findall(r"line (\d+): .*; write (.*)", message)
        if advice and len(advice) == message.count("; write "):
            for number, mended in advice:
                lines[int(number) - 1] = mended
            assert refusal(worldviews.loads, "\n".join(lines)) is None, (seed, message)
            pasted += 1
    return pasted


def test_advice_on_mistyped_lines_loads():
    assert paste_advice_on_files(range(700)) > 30


def test_advice_on_mistyped_json_values_is_json_that_loads():
    rng, pasted = random.Random(1), 0
    for _ in range(400):
        keys = worldviews.loads(MODEL).to_dict()
        key = rng.choice(["service", "servers", "capacity", "patience", "balk", "rank"])
        keys["stations"]["cut"][key] = typed_value(rng)
        if advice := re.search(rf'; write ("{key}": .*)', str(refusal(worldviews.loads, json.dumps(keys)))):
            keys["stations"]["cut"] |= json.loads(f"{{{advice[1]}}}", parse_constant=pytest.fail)
            assert refusal(worldviews.loads, json.dumps(keys)) is None
            pasted += 1
    assert pasted > 30


def test_advice_on_mistyped_settings_loads():
    rng, model, pasted = random.Random(1), worldviews.loads(MODEL), 0

    def apply(setting):
        return with_values(model, dict([parse_setting(setting)]))

    for _ in range(400):
        key = rng.choice(["service", "servers", "patience", "balk", "rank"])
        message = str(refusal(apply, f"stations.cut.{key}={typed_value(rng)}"))
        if advice := re.search(r"; write ('?stations\..*)", message):
            assert refusal(apply, *shlex.split(advice[1])) is None, message
            pasted += 1
    assert pasted > 30


def message_with(old, new):
    return str(refusal(worldviews.loads, MODEL.replace(old, new)))


def test_a_list_among_the_parameters_gets_no_advice():
    message = message_with("service = 1.5", "service = tri(1, 2; 3; 4)")
    assert "line 14" in message and "; write" not in message


def test_a_mended_line_that_would_be_refused_is_explained():
    message = message_with("servers = 2", "servers = 2,5")
    assert "decimal mark" in message and "servers = 2.5: must be a whole number" in message
    assert "; write" not in message


def test_all_values_in_quotes_are_mended_at_once():
    text = MODEL.replace("until = 480", 'until = "480"').replace("service = 1.5", 'service = "1,5"')
    assert re.findall("; write (.*)", str(refusal(worldviews.loads, text))) == [
        "until = 480",
        "service = 1.5",
    ]


def test_json_is_never_told_to_write_a_bare_inf():
    keys = worldviews.loads(MODEL).to_dict()
    keys["stations"]["weld"]["shifts"]["servers"][0] = "inf"
    assert str(refusal(worldviews.loads, json.dumps(keys))).endswith(
        "must be a whole number from 0 to 100,000"
    )
    keys["stations"]["weld"] = {"service": 1, "capacity": "unlimited"}
    assert str(refusal(worldviews.loads, json.dumps(keys))).endswith('write "capacity": "inf"')
    assert '"inf", in quotes' in str(refusal(worldviews.loads, '{"until": inf}'))


def test_capacity_0_is_told_how_to_have_no_queue():
    assert message_with("capacity = 5", "capacity = 0").endswith("for no queue, make it 2")
    assert message_with("service = 1.5", "service = 1.5\ncapacity = 0").endswith("for no queue, make it 1")
    assert "leave it out" in message_with("servers = 2\ncapacity = 5", "servers = inf\ncapacity = 0")
    assert "whole number" in message_with("capacity = 5", "capacity = false")
