"""Every kernel beside SimPy, Ciw, cimba and an earlier release, in at most about eight minutes.

    python comparisons/benchmark.py [--cimba PYTHON] [--release PYTHON_OR_CHECKOUT] [--page docs/speed.md]

Each contestant lives in a process of its own, and they take turns, so that a slow spell hits them all.
Speed is services finished per second of CPU time. The results are saved after every round.
"""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from statistics import median
from typing import NamedTuple

from benchmark_races import NO_NUMBA, RACES, RELEASE
from benchmark_report import (
    KERNELS,
    Table,
    bars,
    installed,
    machine,
    markdown,
    megabytes,
    options,
    progress,
    publish,
    save,
    some_of,
    until_stopped,
)

# Those whose speeds are set against each other come first, so that their turns are close in time.
RIVALS = (RELEASE + "compiled", "compiled", "cimba")
RIVALS += tuple(prefix + name for name in KERNELS for prefix in (RELEASE, ""))
CONTESTANTS = list(dict.fromkeys([*RIVALS, *(name for race in RACES.values() for name in race)]))
LEAST_ROUNDS, MOST_ROUNDS = 2, 7
SECONDS = 420  # no round starts that would take a model past its share of these
TINY = 1  # the `until` of a first run, which pays for the imports
TURNS_BETWEEN = 3  # two of SimPy's


class Python(NamedTuple):
    """An interpreter, and the checkout whose worldviews it is to use in place of its own."""

    program: str
    checkout: str | None = None

    @property
    def environment(self):
        return os.environ | {"PYTHONPATH": os.path.abspath(self.checkout)} if self.checkout else None


def child(contestant, model):
    """Answer each line `[until, seed]` with a line of measurements."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if contestant.endswith(NO_NUMBA):
        sys.modules["numba"] = None  # importing it then fails
    for line in sys.stdin:
        started = time.process_time()
        services, mean_time = RACES[model][contestant].simulate(*json.loads(line))
        seconds = time.process_time() - started
        answer = {"services": services, "mean_time": mean_time, "seconds": seconds, "megabytes": megabytes()}
        print(json.dumps(answer), flush=True)


def ask(process, until, seed):
    print(json.dumps([until, seed]), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline() or sys.exit(f"{' '.join(process.args[-2:])} has failed"))


def rounds_of(model, pythons, scale, deadline):
    """The measurements of one model, round by round. `pythons` gives each contestant's interpreter."""
    processes, startups = {}, {}
    with ExitStack() as stack:
        for name in (name for name in pythons if name in RACES[model]):
            started = time.perf_counter()
            command = [pythons[name].program, __file__, "--child", name, model]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            process = subprocess.Popen(command, env=pythons[name].environment, **pipes)
            processes[name] = stack.enter_context(process)
            stack.callback(process.kill)
            ask(process, TINY, 0)
            startups[name] = time.perf_counter() - started

        def turn(name, number):
            answer = ask(processes[name], RACES[model][name].until * scale, number)
            return {"model": model, "contestant": name, "round": number, **answer, "startup": startups[name]}

        names = [name for name in processes if name != "simpy"]
        for number in range(1, MOST_ROUNDS + 1):
            progress(f"{model}: round {number}")
            started, rows = time.monotonic(), [turn("simpy", number) | {"speed": 1.0}]
            # A shared machine's speed drifts within seconds, so turns are held against SimPy's on both sides.
            for first in range(0, len(names), TURNS_BETWEEN):
                turns = [turn(name, number) for name in names[first : first + TURNS_BETWEEN]]
                before, after = rows[-1], turn("simpy", number) | {"speed": 1.0}
                rows += [row | {"speed": (cost(before) + cost(after)) / 2 / cost(row)} for row in turns]
                rows.append(after)
            yield rows
            if number >= LEAST_ROUNDS and 2 * time.monotonic() - started > deadline:
                return


def cost(row):
    return row["seconds"] / row["services"]


def figure(value):
    return f"{value:.0f}" if value >= 10 else f"{value:.1f}" if value >= 3 else f"{value:.2f}"


def summarise(rows):
    """The tables, of which the first is for the manual, and the median speeds for the chart."""
    models = list(dict.fromkeys(row["model"] for row in rows))
    names = [name for name in CONTESTANTS if any(row["contestant"] == name for row in rows)]

    def values(key, name, model):
        return [row[key] for row in rows if row["contestant"] == name and row["model"] == model]

    def table(title, lines, cell):
        cells = [[label, *(cell(v) if (v := of(m)) else "-" for m in models)] for label, of in lines.items()]
        return Table(title, ["", *models], cells)

    def each(key):
        return {name: lambda model, name=name: values(key, name, model) for name in names}

    def against(ours, theirs):
        def ratios(model):
            pairs = zip(values("speed", ours, model), values("speed", theirs, model), strict=False)
            return [one / other for one, other in pairs]

        return {f"{ours} ÷ {theirs}": ratios} if {ours, theirs} <= set(names) else {}

    speeds = {name: of for name, of in each("speed").items() if name != "simpy"}
    medians = {
        model: {name: median(v) for name, of in speeds.items() if (v := of(model))} for model in models
    }
    speeds |= against("compiled", "cimba")
    costs = {"simpy": lambda m: [cost(r) for r in rows if (r["contestant"], r["model"]) == ("simpy", m)]}
    return medians, [
        table("Median speed, as a multiple of SimPy's", speeds, lambda v: figure(median(v))),
        table("Lowest and highest", speeds, lambda v: f"{figure(min(v))} to {figure(max(v))}"),
        table("Microseconds a service", costs, lambda v: f"{median(v) * 1e6:.1f}"),
        table("Peak memory in MB", each("megabytes"), lambda v: f"{max(v):.0f}"),
        table(
            "Seconds from starting Python to the end of a tiny run", each("startup"), lambda v: f"{v[0]:.2f}"
        ),
        table(
            "Mean time in the system, to show that the models are alike",
            each("mean_time"),
            lambda v: f"{median(v):.1f}",
        ),
    ]


def beside_release(rows):
    """Our speeds as multiples of the release's. They are only printed: the manual describes one version."""
    speeds = {}
    for row in rows:
        speeds.setdefault((row["model"], row["contestant"]), []).append(row["speed"])
    lines = []
    for (model, name), ours in speeds.items():
        if theirs := speeds.get((model, RELEASE + name)):
            ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
            lines.append([f"{name} on {model}", *map(figure, (median(ratios), min(ratios), max(ratios)))])
    return Table("Speed as a multiple of the release's", ["", "median", "lowest", "highest"], lines)


def version_under(python, package):
    command = [python, "-I", "-c", f"from importlib.metadata import version; print(version({package!r}))"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def interpreters(parser, arguments):
    """The Python of each contestant that is wanted and can be had."""
    own = Python(sys.executable)
    cimba = Python(arguments.cimba) if arguments.cimba else own
    if arguments.cimba and not version_under(arguments.cimba, "cimba"):
        parser.error(f"{arguments.cimba} is not a Python that has cimba")
    if not arguments.release:
        release = None
    elif os.path.isdir(os.path.join(arguments.release, "worldviews")):
        release = Python(sys.executable, arguments.release)
    elif version_under(arguments.release, "worldviews"):
        release = Python(arguments.release)
    else:
        parser.error(f"{arguments.release} is neither a checkout of worldviews nor a Python that has it")
    pythons = {}
    for name in (name for name in CONTESTANTS if name == "simpy" or name in arguments.only):
        python = release if name.startswith(RELEASE) else cimba if name == "cimba" else own
        needed = "numba" if "compiled" in name else name if name in ("ciw", "cimba") else "simpy"
        if python is None:
            progress(f"{name} is left out: there is no --release")
        elif installed(needed) if python.program == sys.executable else version_under(python.program, needed):
            pythons[name] = python
        else:
            progress(f"{name} is left out: {needed} is not installed")
    return pythons


def main():
    parser = options(__doc__)
    parser.add_argument("--cimba", metavar="PYTHON", help="an interpreter that has cimba (default: this one)")
    parser.add_argument(
        "--release", metavar="PATH", help="a checkout of an earlier worldviews, or a Python with one"
    )
    parser.add_argument("--models", type=some_of(list(RACES)), default=list(RACES), metavar="A,B")
    parser.add_argument(
        "--only", type=some_of(CONTESTANTS), default=CONTESTANTS, metavar="A,B", help="beside simpy"
    )
    parser.add_argument("--page", metavar="FILE.md", help="replace the table of speeds in this page too")
    arguments = parser.parse_args()
    if arguments.child:
        return child(*arguments.child)

    end = time.monotonic() + (0 if arguments.quick else SECONDS)
    pythons = interpreters(parser, arguments)
    cimba = version_under(pythons["cimba"].program, "cimba") if "cimba" in pythons else None
    hardware = machine("numpy", "numba", "simpy", "ciw", cimba=cimba)
    for python in {python for name, python in pythons.items() if "compiled" in name}:
        # Compile now, so that start-up is that of cached code.
        command = [python.program, "-P", "-c", "from worldviews.kernels.compiled import CompiledKernel"]
        subprocess.run(command, env=python.environment, check=True)

    rows = []
    for left, model in zip(range(len(arguments.models), 0, -1), arguments.models, strict=True):
        deadline = time.monotonic() + (end - time.monotonic()) / left
        for measured in rounds_of(model, pythons, 0.02 if arguments.quick else 1, deadline):
            rows += measured
            current = [row for row in rows if not row["contestant"].startswith(RELEASE)]
            medians, tables = summarise(current)
            save("benchmark", hardware, tables, current, arguments.out)
    publish("benchmark", hardware, tables, arguments.page)
    if arguments.release:
        print(f"\n{markdown(beside_release(rows))}")
    if len(pythons) > 1:
        bars(arguments.out / "benchmark.png", "Speed beside SimPy", "multiple of SimPy's speed", medians)


if __name__ == "__main__":
    until_stopped(main)
