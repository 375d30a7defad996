"""The same lines of stations as a worldviews model, in Ciw and in plain SimPy, for peers_agreement.py.

Each gives every job's history as a list of (time, event, station, server).
"""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from typing import Any

import ciw
import simpy

import worldviews

Step = tuple[float, str, int, int | None]
Histories = dict[tuple[str, int], list[Step]]

# Where our rules differ from Ciw's. `in_ciw` can switch each one to ours.
RULES = {
    "draw on joining": "A job draws its work as it joins or rejoins a queue. Ciw draws at the start.",
    "lost jobs draw": "A lost job uses up its draws, so later jobs keep theirs. In Ciw it draws nothing.",
    "admit first": "A blocked job is let in before a freed server chooses. Ciw's server chooses first.",
    "patience ends": "Patience ends for good at the first start. In Ciw a pre-empted job can still renege.",
}


@dataclass(frozen=True)
class Stage:
    """One station of a line. `work` and `patience` are means."""

    work: float
    servers: int = 1
    capacity: float = math.inf
    patience: float | None = None
    discipline: str = "fifo"
    preempt: str | None = None


class Line:
    """Stations in a row, with every draw made beforehand by Python's own generator.

    Jobs come at rate 1 in all. With priorities there are two sources, the first being the more urgent.
    """

    def __init__(self, stages: list[Stage], jobs: int, seed: int):
        rng = random.Random(seed)

        def draws(mean: float, count: int) -> list[float]:
            return [rng.expovariate(1 / mean) for _ in range(count)]

        self.stages = stages
        names = ["urgent", "routine"] if any(s.discipline == "priority" for s in stages) else ["jobs"]
        self.gaps = {name: draws(len(names), jobs // len(names)) for name in names}
        self.work = [draws(stage.work, 2 * jobs) for stage in stages]  # with spares for `resample`
        self.patience = [draws(stage.patience, jobs) if stage.patience else None for stage in stages]


def in_worldviews(line: Line, kernel: str) -> Histories:
    stations = {
        str(index): {
            "service": line.work[index],
            "patience": line.patience[index],
            "to": str(index + 1) if index + 1 < len(line.stages) else "exit",
            **{key: getattr(stage, key) for key in ("servers", "capacity", "discipline", "preempt")},
        }
        for index, stage in enumerate(line.stages)
    }
    sources = {
        name: {"interarrival": gaps, "priority": rank, "to": "0"}
        for rank, (name, gaps) in enumerate(line.gaps.items())
    }
    trace = worldviews.run(worldviews.Model(sources=sources, stations=stations), kernel).trace
    histories: Histories = defaultdict(list)
    for record in trace or ():
        histories[record.source, record.job].append(
            (record.time, record.event, int(record.station), record.server)
        )
    return histories


def in_simpy(line: Line) -> Histories:
    """The model of SimPy's tutorials: a `Resource` for each station and a process for each job."""
    env = simpy.Environment()
    resources = [simpy.Resource(env, stage.servers) for stage in line.stages]
    work = [iter(draws) for draws in line.work]
    histories: Histories = defaultdict(list)

    def job(history: list[Step]) -> Iterator[Any]:
        for index, resource in enumerate(resources):
            history.append((env.now, "arrive", index, None))
            with resource.request() as request:
                yield request
                history.append((env.now, "start", index, None))
                yield env.timeout(next(work[index]))
                history.append((env.now, "finish", index, None))
        history.append((env.now, "exit", index, None))

    def source(name: str) -> Iterator[Any]:
        for number, gap in enumerate(line.gaps[name], 1):
            yield env.timeout(gap)
            env.process(job(histories[name, number]))

    for name in line.gaps:
        env.process(source(name))
    env.run()
    return histories


class _Fed(ciw.dists.Distribution):
    """Draws from a function. Ciw copies a distribution for each class, but a function stays shared."""

    def __init__(self, draw: Callable[[Any], float]):
        self.draw = draw

    def sample(self, t: float | None = None, ind: Any = None) -> float:
        return self.draw(ind)


def in_ciw(line: Line, rules: Collection[str] = ()) -> Histories:
    """Ciw as it comes or, through its own hooks for custom nodes, with some of our `RULES`."""
    work = [iter(draws) for draws in line.work]
    patience = [iter(draws or ()) for draws in line.patience]
    drawn: dict[Any, float] = {}

    class Node(ciw.Node):
        def accept(self, next_individual: Any, completed: bool = False) -> None:
            if "draw on joining" in rules:
                drawn[next_individual] = next(work[self.id_number - 1])
            super().accept(next_individual, completed)

        def preempt(self, individual_to_preempt: Any, next_individual: Any) -> None:
            if "draw on joining" in rules and self.priority_preempt == "resample":
                drawn[individual_to_preempt] = next(work[self.id_number - 1])
            super().preempt(individual_to_preempt, next_individual)

        def attach_server(self, server: Any, individual: Any) -> None:
            if "patience ends" in rules:
                individual.reneging_date = math.inf
            super().attach_server(server, individual)

        def begin_service_if_possible_release(self, next_individual: Any, newly_free_server: Any) -> None:
            if "admit first" in rules:
                self.release_blocked_individual()
            if not newly_free_server.busy:
                super().begin_service_if_possible_release(next_individual, newly_free_server)

    class ArrivalNode(ciw.ArrivalNode):
        def record_rejection(self, next_node: Any, individual: Any) -> None:
            if "lost jobs draw" in rules:
                next(work[0]), next(patience[0], None)
            super().record_rejection(next_node, individual)

    def arrivals(gaps: Iterator[float]) -> _Fed:
        return _Fed(lambda _: next(gaps, math.inf))  # Ciw's own Sequential fails on Python 3.14

    def service(index: int) -> _Fed:
        return _Fed(lambda job: drawn.pop(job) if job in drawn else next(work[index]))

    def reneging(index: int) -> _Fed | None:
        return _Fed(lambda _: next(patience[index])) if line.patience[index] else None

    stages, indices = line.stages, range(len(line.stages))
    network = ciw.create_network(
        arrival_distributions={
            name: [arrivals(iter(gaps)), *[None] * (len(stages) - 1)] for name, gaps in line.gaps.items()
        },
        service_distributions={name: [service(index) for index in indices] for name in line.gaps},
        reneging_time_distributions={name: [reneging(index) for index in indices] for name in line.gaps},
        routing={name: [[float(b == a + 1) for b in indices] for a in indices] for name in line.gaps},
        number_of_servers=[stage.servers for stage in stages],
        queue_capacities=[stage.capacity - stage.servers for stage in stages],
        priority_classes=(
            {name: rank for rank, name in enumerate(line.gaps)},
            [stage.preempt or False for stage in stages],
        ),
        service_disciplines=[
            ciw.disciplines.LIFO if stage.discipline == "lifo" else ciw.disciplines.FIFO for stage in stages
        ],
    )
    plain = {} if not rules else {"node_class": Node, "arrival_node_class": ArrivalNode}
    simulation = ciw.Simulation(network, **plain)
    simulation.simulate_until_max_time(1e12)
    histories: Histories = {}
    numbers: Counter[str] = Counter()
    for job in sorted(simulation.get_all_individuals(), key=lambda job: job.id_number):
        numbers[job.customer_class] += 1
        histories[job.customer_class, numbers[job.customer_class]] = list(_steps(job.data_records))
    return histories


def _steps(records: list[Any]) -> Iterator[Step]:
    """Ciw's records of one job, one for each spell at a node, as our events."""
    returning = False
    for record in records:
        station, kind = record.node - 1, record.record_type
        if kind == "rejection":
            yield record.exit_date, "lose", station, None
            continue
        if not returning:
            yield record.arrival_date, "arrive", station, None
        returning = kind == "interrupted service"
        if kind == "renege":
            yield record.exit_date, "renege", station, None
            continue
        yield record.service_start_date, "start", station, record.server_id
        if returning:
            yield record.exit_date, "interrupt", station, record.server_id
            continue
        yield record.service_end_date, "finish", station, record.server_id
        if record.destination == -1:
            yield record.exit_date, "exit", station, None
        elif record.time_blocked > 0:
            yield record.service_end_date, "block", record.destination - 1, None
