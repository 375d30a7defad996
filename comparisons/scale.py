"""How cost grows with queues, servers and the length of a run; two workers against one; start-up.

    python comparisons/scale.py [--parts crowds,lengths,workers,startup]

Every run has a process of its own. This one imports nothing heavy before the end, because a child's peak
memory starts from its parent's.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmark_races import LINES, exponential, line_model
from benchmark_report import (
    Table,
    bars,
    kernels,
    machine,
    megabytes,
    options,
    progress,
    publish,
    save,
    some_of,
    until_stopped,
)

TANDEM_RECORDS = 10  # for each unit of time
SCANNING = ("activity", "three-phase")


def long_queue(waiting, records):
    """A closed loop, so that the queue keeps its length."""
    return {
        "until": records / 3,
        "sources": {"jobs": {"batch": waiting + 1, "to": "desk"}},
        "stations": {"desk": {"service": exponential(1), "to": "desk"}},
    }


def reneging(waiting, records):
    """Twice the arrivals that the server can take: half renege, and the others' timers are cancelled."""
    return {
        "until": records / 6,
        "sources": {
            "backlog": {"batch": waiting, "to": "desk"},
            "jobs": {"interarrival": exponential(0.5), "to": "desk"},
        },
        "stations": {"desk": {"service": exponential(1), "patience": exponential(waiting)}},
    }


def many_servers(servers, records):
    """At 90% load, and as full from the start as it will be later."""
    return {
        "until": records / 4,
        "sources": {
            "backlog": {"batch": round(0.9 * servers), "to": "desk"},
            "jobs": {"interarrival": exponential(1), "to": "desk"},
        },
        "stations": {"desk": {"servers": servers, "service": exponential(0.9 * servers)}},
    }


def cancelled_timers(records):
    """Every job sets a patience timer that would be due long after the end, and that its start cancels."""
    model = line_model(1, 1, 0.8)
    model["stations"]["s1"]["patience"] = exponential(1e15)
    return model | {"until": records / 4}


def child(kernel, keys):
    import worldviews

    model = worldviews.Model(**json.loads(keys))
    worldviews.run("mm1", kernel, until=600)  # what is imported on first use is not a cost of records
    started = time.process_time()
    records = worldviews.run(model, kernel, trace=False).stats["records"]
    print(json.dumps({"records": records, "nanoseconds": (time.process_time() - started) / records * 1e9}))


def measure(*arguments):
    """Run Python. Gives its output, and its elapsed time, CPU time and peak memory."""
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as errors:
        command = [sys.executable, *map(str, arguments)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as process:
            output = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            errors.seek(0)
            sys.exit(f"{' '.join(command)} has failed:\n{errors.read()}")
    elapsed, cpu = time.perf_counter() - started, usage.ru_utime + usage.ru_stime
    return output, {"elapsed": elapsed, "seconds": cpu, "megabytes": megabytes(usage)}


def worldviews(*arguments):
    return measure("-m", "worldviews", *arguments)[1]


def cost(kernel, model):
    output, usage = measure(__file__, "--child", kernel, json.dumps(model))
    return usage | json.loads(output)


def crowds(names, scale, folder):
    few, waiting, servers = 10, max(round(100_000 * scale), 20), max(round(1000 * scale), 20)
    cases = {
        f"{few} → {waiting:,} waiting": (long_queue, waiting),
        "the same, reneging": (reneging, waiting),
        f"{few} → {servers:,} servers": (many_servers, servers),
    }
    rows, lines, timers = [], [], []
    for kernel in names:
        progress(f"crowds: {kernel}")
        records = (10_000_000 if kernel == "compiled" else 600_000) * scale
        lines.append([kernel])
        for case, (model, many) in cases.items():
            length = records / 20 if model is many_servers and kernel in SCANNING else records
            small, large = (cost(kernel, model(size, length)) for size in (few, many))
            growth = large["nanoseconds"] / small["nanoseconds"]
            rows.append({"case": case, "kernel": kernel, "size": few, **small})
            rows.append({"case": case, "kernel": kernel, "size": many, **large, "growth": growth})
            lines[-1].append(f"{small['nanoseconds']:,.0f} → {large['nanoseconds']:,.0f} (× {growth:.1f})")
        pair = [cost(kernel, cancelled_timers(records * times)) for times in (0.2, 2)]
        rows += [{"case": "cancelled timers", "kernel": kernel, **row} for row in pair]
        timers.append(
            [
                kernel,
                " → ".join(f"{row['records'] / 4:,.0f}" for row in pair),
                *(" → ".join(f"{row[key]:,.0f}" for row in pair) for key in ("nanoseconds", "megabytes")),
            ]
        )
    return rows, [
        Table("Nanoseconds a record, as the model gets crowded", ["", *cases], lines),
        Table("Cancelled timers, in a short run and a long one", ["", "timers", "ns a record", "MB"], timers),
    ]


def tandem(folder):
    file = folder / "tandem-3.json"
    file.write_text(json.dumps(line_model(*LINES["tandem-3"])))
    return file


def lengths(names, scale, folder):
    commands = [["run", "--kernel", name] for name in ("event", "compiled") if name in names] + [["compare"]]
    sizes = [round(records * scale) for records in (1_000_000, 10_000_000)]
    rows, lines = [], []
    for command in commands:
        label = " ".join(command)
        progress(f"lengths: {label}")
        short, long = (worldviews(*command, tandem(folder), "--until", n / TANDEM_RECORDS) for n in sizes)
        rows += [{"case": label, "size": sizes[0], **short}, {"case": label, "size": sizes[1], **long}]
        seconds = (
            f"{short['seconds']:.1f} → {long['seconds']:.1f} (× {long['seconds'] / short['seconds']:.1f})"
        )
        lines.append([f"`{label}`", seconds, f"{short['megabytes']:.0f} → {long['megabytes']:.0f}"])
    title = f"From {sizes[0]:,} records to {sizes[1]:,} on tandem-3, start-up included"
    return rows, [Table(title, ["", "CPU seconds", "peak MB"], lines)]


def workers(names, scale, folder):
    progress("workers")
    replications = 40 if scale == 1 else 2
    command = ["run", tandem(folder), "--until", 40_000 * scale, "--replications", replications]
    turns = (1, 2) * (3 if scale == 1 else 1)
    rows = [{"case": "workers", "size": n, **worldviews(*command, "--workers", n)} for n in turns]
    one, two = (median(row["elapsed"] for row in rows[first::2]) for first in (0, 1))
    title = f"{replications} replications of tandem-3 on `event`, median elapsed seconds"
    header = ["", "one worker", "two workers", "ratio"]
    return rows, [
        Table(title, header, [["`run --replications`", f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"]])
    ]


def startup(names, scale, folder):
    progress("startup")
    commands = [["--help"], ["run", "bank-teller"]]
    commands += [["run", "bank-teller", "--kernel", "compiled"]] * ("compiled" in names)
    rows, lines = [], []
    for command in commands:
        label = " ".join(command)
        runs = [worldviews(*command) for _ in range(7 if scale == 1 else 1)]
        rows += [{"case": label, **run} for run in runs]
        lines.append([f"`worldviews {label}`", f"{median(run['elapsed'] for run in runs):.2f}"])
    if "compiled" in names and scale == 1:
        empty_cache = f"import os; os.environ['NUMBA_CACHE_DIR'] = {str(folder)!r}"
        first = measure("-c", f"{empty_cache}; import worldviews; worldviews.run('bank-teller', 'compiled')")[
            1
        ]
        rows.append({"case": "first compile", **first})
        lines.append(["the first compile", f"{first['elapsed']:.0f}"])
    return rows, [Table("Start-up", ["", "elapsed seconds"], lines)]


PARTS = {part.__name__: part for part in (crowds, lengths, workers, startup)}


def main():
    parser = options(__doc__)
    parser.add_argument("--parts", type=some_of(list(PARTS)), default=list(PARTS), metavar="A,B")
    parser.add_argument("--only", type=some_of(kernels()), default=kernels(), metavar="A,B", help="kernels")
    arguments = parser.parse_args()
    if arguments.child:
        return child(*arguments.child)

    if "compiled" in arguments.only:  # so that no measured run has to compile
        measure("-c", "from worldviews.kernels.compiled import CompiledKernel")
    rows, tables, hardware = [], [], machine("numpy", "numba", "simpy")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts:
            measured, made = PARTS[name](arguments.only, 0.002 if arguments.quick else 1, Path(folder))
            rows, tables = rows + measured, tables + made
            save("scale", hardware, tables, rows, arguments.out)
    publish("scale", hardware, tables)
    growths = {}
    for row in rows:
        if "growth" in row:
            growths.setdefault(row["case"], {})[row["kernel"]] = row["growth"]
    if growths:
        bars(arguments.out / "scale.png", "Cost of a record in a crowded model", "growth", growths)


if __name__ == "__main__":
    until_stopped(main)
