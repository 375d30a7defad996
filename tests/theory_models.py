"""Models for the tests of theory: small ones by hand, and random ones near the edge of what it covers."""

import math
import random

import numpy as np

import worldviews
from worldviews import Model
from worldviews.stats.statistics import flatten
from worldviews.theory import theory

KERNELS = ("event", "activity", "three-phase", "process")


def exp(mean):
    return {"dist": "exponential", "mean": mean}


def desk(service, gap=None, source=None, top=None, **station):
    """One source, Poisson of rate 1 unless `gap` is given, and one station."""
    jobs = {"interarrival": exp(1) if gap is None else gap, "to": "desk"} | (source or {})
    return Model(sources={"jobs": jobs}, stations={"desk": {"service": service, **station}}, **(top or {}))


def line(*stations, gap=None, **top):
    """Stations `s1`, `s2`, ... in a row, unless one has a route of its own."""
    names = [f"s{number}" for number in range(1, len(stations) + 1)]
    tables = {
        name: ({} if "to_shortest" in table else {"to": to}) | table
        for name, to, table in zip(names, [*names[1:], "exit"], stations, strict=True)
    }
    jobs = {"interarrival": exp(1) if gap is None else gap, "to": "s1"}
    return Model(sources={"jobs": jobs}, stations=tables, **top)


def any_duration(rng, mean):
    return rng.choice(
        [
            round(mean, 3),
            {"dist": "uniform", "low": mean / 2, "high": mean * 1.5},
            {"dist": "triangular", "low": 0, "mode": mean / 2, "high": mean * 2.5},
            {"dist": "erlang", "k": 3, "mean": mean},
            {"dist": "gamma", "mean": mean, "sd": mean * 1.2},
            {"dist": "lognormal", "mean": mean, "sd": mean / 2},
            {"dist": "normal", "mean": mean / 2, "sd": mean * 0.8},
            {"dist": "weibull", "shape": 1.7, "scale": mean},
            {"dist": "discrete", "values": [0, mean, 3 * mean], "weights": [2, 3, 1]},
            {"dist": "empirical", "values": [mean / 2, mean / 2, 2 * mean]},
        ]
    )


def random_model(seed):
    """An open or closed model with a light load, and now and then a feature that may void its formulas."""
    rng = random.Random(seed)
    names = [f"s{number}" for number in range(rng.choice([1, 1, 2, 2, 3]))]
    closed, count = rng.random() < 0.2, rng.choice([1, 1, 2])

    def sometimes(chance, **keys):
        return keys if rng.random() < chance else {}

    def route(index):
        ahead = names[(index + 1) % len(names)] if closed else [*names, "exit"][index + 1]
        other = rng.choice(names if closed else [*names, "exit"])
        return {ahead: 0.7, other: 0.3} if other != ahead and rng.random() < 0.4 else ahead

    sources = {
        f"c{number}": {"to": rng.choice(names) if number else names[0]}
        | ({"batch": rng.randint(2, 4)} if closed else {"interarrival": exp(count)})
        | sometimes(0.5, priority=number)
        | sometimes(0.2, due=exp(3))
        for number in range(count)
    }
    stations = {}
    for index, name in enumerate(names):
        servers = rng.choice([1, 1, 1, 2, 3, math.inf])
        mean = rng.uniform(0.3, 0.55) * min(servers, 3)
        service = exp(mean) if rng.random() < 0.6 else any_duration(rng, mean)
        own = rng.choice([{"service": any_duration(rng, mean / 2)}, {"to": route(index)}])
        breakdown = {
            "uptime": exp(4),
            "repair": rng.choice([exp(0.6), any_duration(rng, 0.6)]),
            "clock": rng.choice(["busy", "calendar"]),
            "job": rng.choice(["resume", "resume", "resume", "resample", "restart", "scrap"]),
        }
        stations[name] = (
            {"servers": servers, "service": service, "to": route(index)}
            | sometimes(0.4, discipline=rng.choice(["lifo", "priority", "priority", "edd", "spt"]))
            | sometimes(
                0.25, capacity=min(servers, 3) + rng.choice([0, 2]), when_full=rng.choice(["lose", "block"])
            )
            | sometimes(0.1, patience=exp(1))
            | sometimes(0.15, crew="crew")
            | sometimes(0.3, by_source={"c0": own})
            | sometimes(0.3 * (servers < math.inf), breakdown=breakdown)
        )
        if stations[name].get("discipline") == "priority":
            stations[name] |= sometimes(0.3, preempt="restart")
    return Model(seed=seed, crews={"crew": rng.randint(1, 4)}, sources=sources, stations=stations)


def is_light(exact):
    """Whether a short run can be expected to settle."""
    return all(value > 0.15 for path, value in exact.values.items() if path.endswith(".idle"))


def errors(model, kernel, until, replications, values=None):
    """For each exact value: the mean estimate's distance from it, in standard errors."""
    model = model.replace(until=until, warmup=50)
    runs = [
        flatten(worldviews.run(model, kernel, replication=number, trace=False).stats)
        for number in range(replications)
    ]
    found = {}
    for path, value in (values or theory(model).values).items():
        sample = np.array([run[path] for run in runs], dtype=float)
        distance = abs(sample.mean() - value)
        error = sample.std(ddof=1) / math.sqrt(replications)
        found[path] = distance / (error + 1e-9)
    return found
