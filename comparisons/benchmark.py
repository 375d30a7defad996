"""Every kernel beside SimPy, Ciw and cimba, on four models.

    python comparisons/benchmark.py [--cimba PYTHON] [--page docs/speed.md]

Each contestant lives in a process of its own, and they take turns, so that a slow spell hits them all.
Speed is services finished per second of CPU time, over SimPy's in the same round.
"""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from functools import partial
from statistics import median

import benchmark_peers as peers
from benchmark_report import (
    KERNELS,
    Table,
    bars,
    installed,
    kernels,
    machine,
    megabytes,
    options,
    progress,
    publish,
    some_of,
)

LINES = {"mm1": (1, 1, 0.9), "tandem-3": (3, 2, 1.6), "tandem-50": (50, 2, 1.6)}  # stations, servers, mean
UNTIL = {"mm1": 50_000, "tandem-3": 20_000, "tandem-50": 2_000, "tandem-breakdowns": 15_000}
CONTESTANTS = (*KERNELS, "compiled+trace", "simpy", "ciw", "cimba")
# These would be done in a few milliseconds, which would measure little but their setting up.
LONGER = {"compiled": 30, "compiled+trace": 30, "cimba": 30}
ROUNDS = 5


def line_model(stations, servers, mean):
    """Poisson arrivals at rate 1 through a line of equal stations, as the keys of a model."""
    names = [f"s{number}" for number in range(1, stations + 1)]
    service = {"dist": "exponential", "mean": mean}
    return {
        "sources": {"jobs": {"interarrival": {"dist": "exponential", "mean": 1.0}, "to": names[0]}},
        "stations": {
            name: {"servers": servers, "service": service, "to": onward}
            for name, onward in zip(names, [*names[1:], "exit"], strict=True)
        },
    }


def simulator(contestant, model):
    """A function of `until` and `seed` that gives the services finished and the mean time in the system."""
    if contestant == "simpy":
        return partial(peers.simpy_line, *LINES[model]) if model in LINES else peers.simpy_breakdowns
    if contestant == "ciw":
        return partial(peers.ciw_line, *LINES[model])
    if contestant == "cimba":
        from benchmark_cimba import cimba_line

        return partial(cimba_line, *LINES[model])
    import worldviews

    spec = worldviews.Model(**line_model(*LINES[model])) if model in LINES else worldviews.load(model)
    kernel, _, trace = contestant.partition("+")

    def simulate(until, seed):
        stats = worldviews.run(spec, kernel, until=until, seed=seed, trace=bool(trace)).stats
        return sum(station["finished"] for station in stats["stations"].values()), stats["system"][
            "mean_time"
        ]

    return simulate


def child(contestant, model):
    """Answer each line `[until, seed]` with a line of measurements."""
    simulate = simulator(contestant, model)
    for line in sys.stdin:
        started = time.process_time()
        services, mean_time = simulate(*json.loads(line))
        seconds = time.process_time() - started
        answer = {"services": services, "mean_time": mean_time, "seconds": seconds, "megabytes": megabytes()}
        print(json.dumps(answer), flush=True)


def ask(process, until, seed):
    print(json.dumps([until, seed]), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline() or sys.exit(f"{' '.join(process.args[-2:])} has failed"))


def race(model, pythons, scale, rounds):
    """The measurements of one model. `pythons` gives each contestant's interpreter."""
    rows, processes, startups = [], {}, {}
    with ExitStack() as stack:
        for name, python in pythons.items():
            if name in ("ciw", "cimba") and model not in LINES:
                continue
            started = time.perf_counter()
            command = [python, __file__, "--child", name, model]
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            processes[name] = stack.enter_context(process)
            ask(process, 1, 0)
            startups[name] = time.perf_counter() - started

        def turn(name, number):
            answer = ask(processes[name], UNTIL[model] * scale * LONGER.get(name, 1), number)
            return {"model": model, "contestant": name, "round": number, **answer, "startup": startups[name]}

        # A shared machine's speed drifts within seconds, so each turn is held against SimPy's on both sides.
        for number in range(1, rounds + 1):
            progress(f"{model}: round {number} of {rounds}")
            before = turn("simpy", number) | {"speed": 1.0}
            rows.append(before)
            for name in (name for name in processes if name != "simpy"):
                row, after = turn(name, number), turn("simpy", number) | {"speed": 1.0}
                rows += [row | {"speed": (cost(before) + cost(after)) / 2 / cost(row)}, after]
                before = after
    return rows


def cost(row):
    return row["seconds"] / row["services"]


def figure(value):
    return f"{value:.0f}" if value >= 10 else f"{value:.1f}" if value >= 3 else f"{value:.2f}"


def summarise(rows, models, contestants):
    def values(key, name, model=None):
        return [row[key] for row in rows if row["contestant"] == name and model in (None, row["model"])]

    def table(title, key, cell):
        lines = [[n, *(cell(v) if (v := values(key, n, m)) else "-" for m in models)] for n in contestants]
        return Table(title, ["", *models], lines)

    speeds = table(
        "Speed as a multiple of SimPy's: median (lowest to highest)",
        "speed",
        lambda v: f"{figure(median(v))} ({figure(min(v))} to {figure(max(v))})",
    )
    costs = [median(values("seconds", "simpy", m)) / median(values("services", "simpy", m)) for m in models]
    speeds.rows.append(["simpy, µs a service", *(f"{cost * 1e6:.1f}" for cost in costs)])
    memory = table("Peak memory in MB, and start-up", "megabytes", lambda v: f"{max(v):.0f}")
    memory.header.append("start-up, s")
    for line in memory.rows:
        line.append(f"{median(v):.2f}" if (v := values("startup", line[0])) else "-")
    check = table(
        "Mean time in the system, to show that the models are alike",
        "mean_time",
        lambda v: f"{median(v):.1f}",
    )
    check.rows[:] = [line for line in check.rows if line[0] not in (*KERNELS[2:], "compiled+trace")]
    medians = {
        m: {n: median(v) for n in contestants if n != "simpy" and (v := values("speed", n, m))}
        for m in models
    }
    return [speeds, memory, check], medians


def cimba_version(python):
    command = [python, "-c", "from importlib.metadata import version; print(version('cimba'))"]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def main():
    parser = options(__doc__)
    parser.add_argument("--cimba", metavar="PYTHON", help="an interpreter that has cimba (default: this one)")
    parser.add_argument("--models", type=some_of(list(UNTIL)), default=list(UNTIL), metavar="A,B")
    parser.add_argument(
        "--only", type=some_of(CONTESTANTS), default=CONTESTANTS, metavar="A,B", help="beside simpy"
    )
    arguments = parser.parse_args()
    if arguments.child:
        return child(*arguments.child)

    cimba = cimba_version(arguments.cimba) if arguments.cimba else installed("cimba")
    if arguments.cimba and not cimba:
        parser.error(f"{arguments.cimba} is not a Python that has cimba")
    present = {name: name.partition("+")[0] in kernels() for name in CONTESTANTS}
    present |= {"simpy": True, "ciw": installed("ciw"), "cimba": cimba}
    wanted = [name for name in CONTESTANTS if name == "simpy" or name in arguments.only]
    for name in wanted:
        if not present[name]:
            progress(f"{name} is left out: it is not installed")
    pythons = {n: (n == "cimba" and arguments.cimba) or sys.executable for n in wanted if present[n]}
    if any(name.startswith("compiled") for name in pythons):  # so that start-up is that of cached code
        subprocess.run(
            [sys.executable, "-c", "from worldviews.kernels.compiled import CompiledKernel"], check=True
        )

    scale, rounds = (0.01, 2) if arguments.quick else (1, ROUNDS)
    rows = [row for model in arguments.models for row in race(model, pythons, scale, rounds)]
    tables, medians = summarise(rows, arguments.models, list(pythons))
    publish("benchmark", machine("numpy", "numba", "simpy", "ciw", cimba=cimba), tables, rows, arguments)
    if len(pythons) > 1:
        bars(arguments.out / "benchmark.png", "Speed beside SimPy", "multiple of SimPy's speed", medians)


if __name__ == "__main__":
    main()
