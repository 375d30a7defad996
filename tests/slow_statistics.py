"""The definitions of the statistics, applied instant by instant to the whole state.

It shares nothing with the product, so it is what the product's figures are checked against.
"""

import math
import statistics
from collections import Counter, defaultdict
from itertools import groupby
from pathlib import Path

import worldviews
from worldviews.trace.records import Names

WIDER = Path(__file__).parent / "cases" / "wider"
OUTCOMES = {"exit": "exited", "lose": "lost", "renege": "reneged", "scrap": "scrapped", "balk": "balked"}


def case_trace(name):
    names = Names.of(worldviews.load(WIDER / f"{name}.toml"))
    return worldviews.Trace.from_records(worldviews.read_trace(WIDER / f"{name}.csv"), names)


class Replay:
    """The state after each record, with the counts and observations from `start` on."""

    def __init__(self, model, start):
        self.model, self.start = model, start
        self.jobs, self.down, self.created, self.arrived, self.last = {}, {}, {}, {}, {}
        self.stocks, self.held = dict(model.stocks), defaultdict(Counter)
        self.off = {
            (name, server)
            for name, station in model.stations.items()
            if station.shifts
            for server in range(station.shifts.servers[0] + 1, station.servers + 1)
        }
        self.seen, self.counts = defaultdict(list), Counter()

    def take(self, record):
        time, event, name, server, source, number = record
        job, station = (source, number), self.model.stations[name]
        origins = [f"sources.{source}"] + ["system"] * bool(
            source and not self.model.sources[source].resident
        )
        first_start = event == "start" and self.last[job] == "arrive"
        self.created.setdefault(job, time)
        if time >= self.start:
            self.counts.update((place, event) for place in [f"stations.{name}", *origins])
            if first_start:
                for place in [f"stations.{name}", *origins]:
                    self.seen[place, "wait"].append(time - self.arrived[job])
            for place in origins if event == "exit" else ():
                self.seen[place, "time"].append(time - self.created[job])
            if event == "finish":
                self.seen[f"stations.{name}", "time"].append(time - self.arrived[job])

        if event == "arrive" and self.last.get(job) != "jockey":
            self.arrived[job] = time
        self.last[job] = event
        if event in ("arrive", "interrupt"):
            self.jobs[job] = ("waiting", name, None)
        elif event == "start":
            self.jobs[job] = ("serving", name, server)
        elif event == "block":
            self.jobs[job] = ("blocked", *self.jobs[job][1:])
        elif event in OUTCOMES:
            self.jobs.pop(job, None)
            self.held.pop(job, None)
        elif event in ("fail", "repair_start"):
            self.down[name, server] = event
        elif event == "repair_end":
            del self.down[name, server]
        elif event in ("on", "off"):
            self.off ^= {(name, server)}
        moves = [(unit, -n) for unit, n in station.give.items()] if event == "finish" else ()
        for unit, taken in station.take.items() if first_start else moves:
            if unit in self.stocks:
                self.stocks[unit] -= taken
            else:
                self.held[job][unit] = max(self.held[job][unit] + taken, 0)

    def levels(self):
        model, levels = self.model, Counter()
        for (source, _), (doing, name, server) in self.jobs.items():
            levels.update([f"sources.{source}.mean_jobs", f"stations.{name}.mean_jobs"])
            levels["system.mean_jobs"] += not model.sources[source].resident
            off = (name, server) in self.off
            if doing == "waiting":
                levels[f"stations.{name}.mean_queue"] += 1
            elif doing == "serving":
                levels.update([f"stations.{name}.mean_busy", f"crews.{model.stations[name].crew}.mean_busy"])
                levels[f"stations.{name}.{'overtime' if off else 'serving'}"] += 1
            elif not off and (name, server) not in self.down:
                levels[f"stations.{name}.blocked"] += 1
        for (name, server), event in self.down.items():
            levels[f"stations.{name}.down"] += (name, server) not in self.off
            levels[f"crews.{model.stations[name].breakdown.crew}.mean_busy"] += event == "repair_start"
        for name, station in model.stations.items():
            levels[f"stations.{name}.on_duty"] = station.servers - sum(at == name for at, _ in self.off)
        for name in model.pools:
            levels[f"pools.{name}.mean_busy"] = sum(units[name] for units in self.held.values())
        return dict(levels) | {f"stocks.{name}.mean_level": level for name, level in self.stocks.items()}


def slow_statistics(model, trace, start, end):
    state, area, peak, trough = Replay(model, start), Counter(), Counter(), {}
    instants = [(0, []), *((time, list(group)) for time, group in groupby(trace, key=lambda r: r.time))]
    for (time, records), following in zip(instants, [*(t for t, _ in instants[1:]), end], strict=True):
        for record in records:
            state.take(record)
        length = following - max(time, start)
        for key, level in state.levels().items() if length > 0 else ():
            area[key] += level * length
            peak[key], trough[key] = max(peak[key], level), min(trough.get(key, level), level)

    def mean(key, places=1):
        return area[key] / (end - start) / places if end > start and places < math.inf else None

    inside = sum(not model.sources[source].resident for source, _ in state.jobs)
    expected = {"system.in_system": inside, "system.max_jobs": peak["system.mean_jobs"]}
    balks = any(getattr(table, "balk", None) for _, table in model.tables())
    for place in [
        "system",
        *(f"stations.{s}" for s in model.stations),
        *(f"sources.{s}" for s in model.sources),
    ]:
        expected[f"{place}.mean_jobs"] = mean(f"{place}.mean_jobs")
        for event, key in OUTCOMES.items():
            if (event != "balk" or balks) and (event != "exit" or not place.startswith("stations")):
                expected[f"{place}.{key}"] = state.counts[place, event]
        for name in ("wait", "time"):
            values = state.seen[place, name]
            for key, function in (("mean", statistics.fmean), ("min", min), ("max", max)):
                expected[f"{place}.{key}_{name}"] = function(values) if values else None
            expected[f"{place}.sd_{name}"] = statistics.stdev(values) if len(values) > 1 else None
    for name, station in model.stations.items():
        place = f"stations.{name}"
        on_duty = area[f"{place}.on_duty"]
        expected |= {
            f"{place}.failures": state.counts[place, "fail"],
            f"{place}.mean_queue": mean(f"{place}.mean_queue"),
            f"{place}.max_queue": peak[f"{place}.mean_queue"],
            f"{place}.mean_busy": mean(f"{place}.mean_busy"),
            f"{place}.occupancy": mean(f"{place}.mean_jobs", station.capacity),
        }
        for key, doing in (("utilization", "serving"), ("blocked", "blocked"), ("down", "down")):
            expected[f"{place}.{key}"] = (
                area[f"{place}.{doing}"] / on_duty if 0 < on_duty < math.inf else None
            )
        if (used := expected[f"{place}.utilization"]) is not None:
            expected[f"{place}.idle"] = 1 - used - expected[f"{place}.blocked"] - expected[f"{place}.down"]
        if station.shifts:
            expected[f"{place}.on_duty"] = mean(f"{place}.on_duty", station.servers)
            expected[f"{place}.overtime"] = area[f"{place}.overtime"]
        if model.jockeying:
            expected[f"{place}.jockeyed"] = state.counts[place, "jockey"]
    for kind, sizes in (("crews", model.crews), ("pools", model.pools)):
        expected |= {f"{kind}.{n}.utilization": mean(f"{kind}.{n}.mean_busy", sizes[n]) for n in sizes}
    expected |= {f"pools.{name}.max_busy": peak[f"pools.{name}.mean_busy"] for name in model.pools}
    for name, level in state.stocks.items():
        key = f"stocks.{name}.mean_level"
        expected |= {
            key: mean(key),
            f"stocks.{name}.level": level,
            f"stocks.{name}.min_level": trough.get(key),
        }
        expected[f"stocks.{name}.max_level"] = peak[key] if key in trough else None
    return expected
