"""What a program can rely on: names, parameters, flags and JSON keys, one fact to a line.

`python tests/release/surface.py` prints those that no stored release has, for a new `.txt` file here.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import typer

import worldviews
from worldviews.cli import application, main
from worldviews.streams import Draws
from worldviews.trace.recorder import Recorder

MODULES = ("", ".diagrams", ".engines", ".eventgraph", ".plots", ".testing", ".theory")
SINGLE_NAMES = (
    "kernels.activity:ActivityKernel",
    "kernels.compiled:CompiledKernel",
    "kernels.event:EventKernel",
    "kernels.process:ProcessKernel",
    "kernels.three_phase:ThreePhaseKernel",
    "trace.records:Records",
)
ENGINES = ("EventEngine", "ActivityEngine", "ThreePhaseEngine", "ProcessEngine")
ENGINE_ATTRIBUTES = ("now", "observer", "halted", "driver", "tie_breaker")
NAMES = re.compile(r"\b(stations|sources|crews|kernels)\.[^.\[]+")  # the user's, not ours
COMMANDS = (
    "run tandem-breakdowns --until 300 --trace a.csv",
    "run tandem-breakdowns --until 300 --replications 3",
    "run mm1 --until 3000 --batches 10",
    "run mm1 --until 300 --within 20 --set stations.desk.patience=5",
    "sweep mm1 --until 300 --replications 3 --vary stations.desk.servers=1,2",
    "compare tandem-breakdowns --until 300 --cost --audit",
    "compare native-part --native",
    "compare mm1 --until 300 --replications 2",
    "theory mm1",
    "table bank-teller",
    "run tandem-breakdowns --until 300 --seed 2 --trace b.csv",
    "diff a.csv b.csv",
    "audit tandem-breakdowns b.csv --until 300",
    "ties two-servers-tie",
    "fuzz --models 2",
    "golden record bank-teller --out golden.json",
    "golden check golden.json",
)


def python_facts():
    for suffix in MODULES:
        module = importlib.import_module(f"worldviews{suffix}")
        for name in module.__all__:
            yield from facts_of(f"worldviews{suffix}.{name}", getattr(module, name))
    for target in SINGLE_NAMES:
        home, name = target.split(":")
        found = getattr(importlib.import_module(f"worldviews.{home}"), name)
        yield from facts_of(f"worldviews.{home}.{name}", found, None if name == "Records" else ["run"])
    yield from facts_of("draws", Draws, ["gaps", "durations", "routes", "uniforms"])
    yield from facts_of("recorder", Recorder, ["record", "write"])
    for name in ENGINES:
        engine = getattr(importlib.import_module("worldviews.engines"), name)()
        yield from (f"{name}().{member}" for member in ENGINE_ATTRIBUTES if hasattr(engine, member))
    for name, result in results():
        yield from (f"{name}().{member}" for member in dir(result) if not member.startswith("_"))


def results():
    model = worldviews.load("mm1").replace(until=300)
    yield "run", worldviews.run(model)
    yield "compare", worldviews.compare(model)
    yield "replicate", worldviews.replicate(model, 2)
    yield "audit", worldviews.audit(model, worldviews.run(model).trace)
    yield "explore_ties", worldviews.explore_ties("two-servers-tie")
    yield "fuzz", worldviews.fuzz(models=1)
    yield "hand_table", worldviews.hand_table("bank-teller")


def facts_of(path, thing, members=None):
    yield path
    if inspect.isclass(thing):
        if issubclass(thing, worldviews.Model.__base__):
            yield from (f"{path}({key}=)" for key in thing.model_fields)
        elif dataclasses.is_dataclass(thing) or inspect.isfunction(thing.__init__):
            yield from parameters(path, thing)
        ours = [base for base in thing.__mro__ if base.__module__.startswith("worldviews")]
        for name in members or sorted({name for base in ours for name in vars(base)}):
            if not name.startswith(("_", "model_")):
                yield from facts_of(f"{path}.{name}", inspect.getattr_static(thing, name), [])
    elif inspect.isfunction(function := getattr(thing, "__func__", thing)):
        yield from parameters(path, function)
    elif isinstance(thing, frozenset):
        yield from (f"{path} has {item}" for item in sorted(thing))


def parameters(path, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        plain = isinstance(parameter.default, str | int | float | tuple | None)
        default = "" if parameter.default is parameter.empty else repr(parameter.default) if plain else "..."
        where = "" if parameter.kind is parameter.KEYWORD_ONLY else f"{position}: "
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"{path}(**{parameter.name})"
        else:
            yield f"{path}({where}{parameter.name}={default})"


def flag_facts(command=None, path="worldviews"):
    command = command or typer.main.get_command(application())
    for parameter in command.params:
        if parameter.param_type_name == "option":
            yield from (f"$ {path} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
    for name, inner in getattr(command, "commands", {}).items():
        yield f"$ {path} {name}"
        yield from flag_facts(inner, f"{path} {name}")


def json_facts():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for line in COMMANDS:
            flags = [] if line.startswith("golden record") else ["--json"]
            with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
                main([*line.split(), *flags])
            if flags:
                yield from (f"$ {line.split()[0]}: {key}" for key in keys_of(json.loads(out.getvalue())))


def keys_of(value, path=""):
    if isinstance(value, list):
        for item in value[:3]:
            yield from keys_of(item, f"{path}[]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from keys_of(item, NAMES.sub(r"\1.*", f"{path}.{key}"))
    else:
        yield path


def facts():
    return dict.fromkeys([*python_facts(), *flag_facts(), *json_facts()])


def stored():
    releases = sorted(Path(__file__).parent.glob("*.txt"))
    return [line for release in releases for line in release.read_text(encoding="utf-8").splitlines()]


def as_keywords(fact):
    """Some releases stored a `**keys` parameter with its position, on which no caller can rely."""
    return re.sub(r"\(\d+: (\w+)=\)$", r"(**\1)", fact)


if __name__ == "__main__":
    known = {*stored(), *map(as_keywords, stored())}
    print(*(fact for fact in facts() if fact not in known), sep="\n")
