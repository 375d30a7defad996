"""What the benchmark runs: each model, and who takes part in it. A new race is one more entry in `RACES`."""

import math
from functools import cache, partial
from pathlib import Path
from runpy import run_path
from statistics import fmean
from typing import NamedTuple

import benchmark_peers as peers
from benchmark_report import KERNELS

LINES = {"mm1": (1, 1, 0.9), "tandem-3": (3, 2, 1.6), "tandem-50": (50, 2, 1.6)}  # stations, servers, mean
RELEASE = "release:"  # before a contestant's name: the same, under the Python that has the release
NO_NUMBA = " without numba"  # after a contestant's name
LONGER = 50  # `compiled` runs so many times as long as the rest, or it would be done in milliseconds
SERVICE_LEVEL = {"within": [5], "percentiles": [90]}


class Entry(NamedTuple):
    """`simulate(until, seed)` gives the services finished and the mean time in the system.

    It imports what it needs when it is called, since each contestant may have another Python.
    """

    simulate: object
    until: float  # or a number of days; enough that setting up counts for little, and no more


def exponential(mean):
    return {"dist": "exponential", "mean": mean}


def line_model(stations, servers, mean):
    """Poisson arrivals at rate 1 through a line of equal stations, as the keys of a model."""
    names = [f"s{number}" for number in range(1, stations + 1)]
    return {
        "sources": {"jobs": {"interarrival": exponential(1.0), "to": names[0]}},
        "stations": {
            name: {"servers": servers, "service": exponential(mean), "to": onward}
            for name, onward in zip(names, [*names[1:], "exit"], strict=True)
        },
    }


WARD = {
    "pools": {"beds": 12},
    "sources": {"patients": {"interarrival": exponential(1.0), "to": "admission"}},
    "stations": {
        "admission": {"servers": "inf", "service": exponential(0.5), "take": {"beds": 1}, "to": "nurses"},
        "nurses": {
            "shifts": {"servers": [4, 2], "lengths": 480, "repeat": True},
            "service": exponential(1.5),
            "to": "doctors",
        },
        "doctors": {"servers": 2, "service": exponential(1.2)},
    },
}


def on_kernel(model, kernel, trace, until, seed):
    import worldviews

    spec = worldviews.load(model) if isinstance(model, str) else worldviews.Model(**model)
    stats = worldviews.run(spec.replace(warmup=0), kernel, until=until, seed=seed, trace=trace).stats
    return sum(station["finished"] for station in stats["stations"].values()), stats["system"]["mean_time"]


def days_on_kernel(kernel, days, seed):
    import worldviews

    model = worldviews.load("call-centre-day").replace(within=[20])
    values = worldviews.replicate(model, math.ceil(days), kernel=kernel, seed=seed).values
    return sum(values["stations.agents.finished"]), fmean(values["system.mean_time"])


@cache
def cashier(view):
    """The hand-written cashier that comes with the worldviews of this Python."""
    import worldviews

    package = Path(worldviews.__file__).parent
    folder = package / "_models" if (package / "_models").is_dir() else package.parent / "models"
    return run_path(str(folder / f"cashier_{view}.py"))


def by_hand(view, until, seed):
    _, waits, _ = cashier(view)["simulate"](seed, until)
    return waits.count, (waits.mean or 0) + cashier(view)["SERVICE"]["mean"]


def on_cimba(*arguments):
    from benchmark_cimba import cimba_line

    return cimba_line(*arguments)


def kernels_on(model, until):
    entries = {name: Entry(partial(on_kernel, model, name, False), until) for name in KERNELS}
    entries["compiled"] = entries["compiled"]._replace(until=until * LONGER)
    return entries | {
        "compiled+trace": Entry(partial(on_kernel, model, "compiled", True), until * LONGER),
        "event" + NO_NUMBA: entries["event"],
        RELEASE + "compiled": entries["compiled"],
    }


def with_readable_release(entries):
    return entries | {RELEASE + name: entries[name] for name in KERNELS}


def line_race(shape, until):
    ours = kernels_on(line_model(*shape), until)
    return ours | {
        "cimba": Entry(partial(on_cimba, *shape), ours["compiled"].until),
        "simpy": Entry(partial(peers.simpy_line, *shape), until),
        "ciw": Entry(partial(peers.ciw_line, *shape), until / 2),
    }


def breakdowns_race(until):
    return kernels_on("tandem-breakdowns", until) | {"simpy": Entry(peers.simpy_breakdowns, until)}


def service_level_race(shape, until):
    ours = kernels_on(line_model(*shape) | SERVICE_LEVEL, until)
    chosen = {name: ours[name] for name in ("compiled", RELEASE + "compiled", "event")}
    return chosen | {"simpy": Entry(partial(peers.simpy_line, *shape), until)}


def days_race(days, fewer):
    """Many short replications. The slow contestants run `fewer`."""
    compiled, event = (
        Entry(partial(days_on_kernel, "compiled"), days),
        Entry(partial(days_on_kernel, "event"), fewer),
    )
    return {
        "compiled": compiled,
        RELEASE + "compiled": compiled,
        "event": event,
        "event" + NO_NUMBA: event,
        "simpy": Entry(peers.simpy_call_centre, fewer),
    }


def cashier_race(until):
    ours = {view: Entry(partial(by_hand, view), until) for view in ("event", "process")}
    theirs = {RELEASE + view: entry for view, entry in ours.items()}
    return ours | theirs | {"simpy": Entry(peers.simpy_cashier, until)}


# Every race has "simpy", whose speed is the unit.
RACES = {
    "mm1": with_readable_release(line_race(LINES["mm1"], 20_000)),
    "tandem-3": line_race(LINES["tandem-3"], 8_000),
    "tandem-50": line_race(LINES["tandem-50"], 800),
    "tandem-breakdowns": breakdowns_race(6_000),
    "ward": kernels_on(WARD, 7_000) | {"simpy": Entry(peers.simpy_ward, 7_000)},
    "mm1-service-level": service_level_race(LINES["mm1"], 20_000),
    "call-centre-days": days_race(1_000, fewer=10),
    "cashier": cashier_race(50_000),
}
