"""What benchmark.py and scale.py have in common: options, the machine's description, and output."""

import argparse
import csv
import io
import os
import platform
import re
import resource
import signal
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import NamedTuple

KERNELS = ("compiled", "event", "three-phase", "process", "activity")


class Table(NamedTuple):
    title: str
    header: list
    rows: list


def options(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="tiny runs, whose figures mean nothing")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results", metavar="FOLDER")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    return parser


def some_of(choices):
    """An option's type: a list of `choices`, with commas between."""

    def parse(text):
        names = [name.strip() for name in text.split(",")]
        for name in set(names) - set(choices):
            raise argparse.ArgumentTypeError(f"there is no {name!r}; choose from {', '.join(choices)}")
        return [name for name in choices if name in names]

    return parse


def installed(package):
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def kernels():
    return [name for name in KERNELS if name != "compiled" or installed("numba")]


def megabytes(usage=None):
    """Peak resident memory, of this process unless `usage` is given."""
    peak = (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def progress(text):
    print(text, file=sys.stderr, flush=True)


def machine(*packages, **versions):
    cpu, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists() and (named := re.search(r"model name\s*: (.*)", listing.read_text())):
        cpu = named[1]
    versions = {name: installed(name) for name in packages} | versions
    software = "".join(f", {name} {number}" for name, number in versions.items() if number)
    return f"{cpu}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}{software}"


def markdown(table):
    lines = [table.header, ["---"] + ["---:"] * (len(table.header) - 1), *table.rows]
    return "\n".join(
        [f"**{table.title}**", "", *("| " + " | ".join(map(str, line)) + " |" for line in lines)]
    )


def report(hardware, tables):
    return "\n\n".join([f"Measured on {hardware}.", *map(markdown, tables)]) + "\n"


def save(name, hardware, tables, measurements, folder):
    """Write the tables and every measurement so far. A stop at any moment leaves whole files."""
    rows = io.StringIO()
    writer = csv.DictWriter(rows, list({key: 0 for row in measurements for key in row}), lineterminator="\n")
    writer.writeheader()
    for row in measurements:
        writer.writerow({key: f"{x:.6g}" if isinstance(x, float) else x for key, x in row.items()})
    folder.mkdir(parents=True, exist_ok=True)
    for suffix, text in ((".csv", rows.getvalue()), (".md", report(hardware, tables))):
        draft = folder / f"{name}.draft"
        draft.write_text(text, encoding="utf-8")
        draft.replace(folder / f"{name}{suffix}")


def publish(name, hardware, tables, page=None):
    """Print the tables, and put the first between the marks of `page`."""
    print(report(hardware, tables), end="")
    if page:
        opening, closing = f"<!-- {name} -->", f"<!-- end of {name} -->"
        before, _, rest = Path(page).read_text(encoding="utf-8").partition(opening)
        _, found, after = rest.partition(closing)
        if not found:
            sys.exit(f"{page} has no {opening} followed by {closing}; add the two")
        Path(page).write_text(
            f"{before}{opening}\n{report(hardware, tables[:1])}{closing}{after}", encoding="utf-8"
        )


def until_stopped(main):
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Stopped. What was measured is in the folder of results.")


def bars(file, title, axis, groups):
    """Save a chart of `groups[group][series] = value`, on a log scale, with bars that start at 1."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 4.5), layout="constrained")
    plot = figure.subplots()
    names = list({name: 0 for values in groups.values() for name in values})
    width = 0.85 / len(names)
    for index, name in enumerate(names):
        shown = {place: values[name] for place, values in enumerate(groups.values()) if name in values}
        places = [place + (index - (len(names) - 1) / 2) * width for place in shown]
        drawn = plot.bar(places, [value - 1 for value in shown.values()], width, bottom=1, label=name)
        plot.bar_label(drawn, [f"{value:.2g}" for value in shown.values()], fontsize=7)
    plot.axhline(1, color="black", linewidth=0.8)
    plot.set(title=title, ylabel=axis, yscale="log", xticks=range(len(groups)), xticklabels=list(groups))
    plot.use_sticky_edges = False
    plot.autoscale_view()
    figure.legend(loc="outside right upper")
    figure.savefig(file, dpi=110)
