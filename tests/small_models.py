"""Short ways to write tiny models and to read their trajectories."""

from pathlib import Path

import worldviews
from worldviews.stats.display import describe

CASES = sorted((Path(__file__).parent / "cases").glob("*.toml"))
WIDER_CASES = sorted((Path(__file__).parent / "cases" / "wider").glob("*.toml"))
KERNELS = ("event", "activity", "three-phase", "process")
WITH_COMPILED = (*KERNELS, "compiled")


def exponential(mean):
    return {"dist": "exponential", "mean": mean}


def cycle(*values):
    return {"dist": "sequence", "values": values, "repeat": True}


def one_station(source=None, station=None, **top):
    """Source `s` feeds station `a`, whose service takes 1 unless `station` says otherwise."""
    return worldviews.Model(
        sources={"s": {"to": "a"} | (source or {})}, stations={"a": {"service": 1} | (station or {})}, **top
    )


def log(model, kernel="event", only=None, **options):
    """The trajectory as lines such as `2 start a 1 (s 3)`."""
    trace = worldviews.run(model, kernel, **options).trace
    return [f"{record.time:g} {describe(record)}" for record in trace if only is None or record.event in only]
