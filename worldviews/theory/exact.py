"""Computes the exact long-run statistics of a model where queueing theory has a formula for them.

Begin at `theory`. It picks a solver, which returns a `SolvedStation` for each station that it can solve, or
raises `NotExactError` with the reason why no formula applies. A solved station has a `Flow` for each source:
the `rate` at which that source's jobs are served there, and their mean `wait`, `work` (time in service) and
`interrupted` time (back in the queue during a repair). Jobs that renege, or give up waiting, are counted
apart: `reneging_rate` is their rate, and `reneging_queue` is the mean number of them in the queue.

The other statistics follow from the flows by Little's law: the mean number of jobs in any state is their rate
times their mean time in that state. The last section shows the values next to a simulation's estimates.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from worldviews.errors import key_path
from worldviews.model import EXIT, Model, Station
from worldviews.model.facts import route_chances
from worldviews.model.loading import as_model
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, format_value
from worldviews.theory.closed_network import is_closed, solve_closed
from worldviews.theory.deterministic import is_deterministic, solve_deterministic
from worldviews.theory.network import Flow, Network, NotExactError, SolvedStation
from worldviews.theory.open_network import has_product_form, solve_open

_MOST_REASONS = 12  # how many reasons a table lists
_MOST_NAMED = 4  # how many stations the `name` of a `Theory` lists


@dataclass(frozen=True)
class Theory(Displayed):
    """A model's exact long-run `values`, by each statistic's path, such as `stations.desk.mean_wait`.

    `model` is the model's name. `name` is the theory that applies, such as "M/M/1", or `None` if none does.
    `reasons` say why some or all stations have no values. `loss_probability` gives, for each solved station
    with a capacity, the probability that an arrival is lost. `balk_probability` and `renege_probability` do
    the same for the stations where jobs refuse to join or give up waiting.
    """

    model: str
    name: str | None = None
    values: dict[str, float] = field(default_factory=dict)
    reasons: tuple[str, ...] = ()
    loss_probability: dict[str, float] = field(default_factory=dict)
    balk_probability: dict[str, float] = field(default_factory=dict)
    renege_probability: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """What `theory --json` prints."""
        keys = asdict(self) | {"reasons": list(self.reasons)}
        # These two keys appear only for a model in which jobs balk or renege.
        for optional in ("balk_probability", "renege_probability"):
            if not keys[optional]:
                del keys[optional]
        return keys

    def tables(self) -> list[Block]:
        if self.name is None:
            return [f"No exact theory applies to {self.model}:", *_reason_lines(self)]
        rows = [[path, self.values[path]] for path in _paths_to_show(self)]
        title = f"Exact long-run values of {self.model}: {self.name}"
        outcomes = {
            "balks": self.balk_probability,
            "is lost": self.loss_probability,
            "reneges": self.renege_probability,
        }
        blocks: list[Block] = [Grid(title, ["statistic", "exact"], rows)]
        for outcome, chances in outcomes.items():
            for name, chance in chances.items():
                blocks.append(f"An arrival at {name} {outcome} with probability {format_value(chance)}.")
        if self.reasons:
            blocks += ["No exact theory applies to the rest:", *_reason_lines(self)]
        return blocks


def theory(model: Model | StrPath) -> Theory:
    """Return the exact long-run values of `model` where formulas apply, and the reasons where they do not."""
    model = as_model(model)
    network = Network(model)
    too_extreme = Theory(model.name, reasons=("the model's numbers are too extreme to compute with",))
    try:
        solved, reasons = _solve(network)
        values = _all_values(network, solved)
    except NotExactError as reason:
        return Theory(model.name, reasons=(str(reason),))
    except (OverflowError, ZeroDivisionError):
        return too_extreme
    if not all(map(math.isfinite, values.values())):
        return too_extreme
    return Theory(
        model.name,
        _theory_name(network, solved),
        values,
        reasons=tuple(dict.fromkeys(reasons)),
        loss_probability=_chances_unserved(solved, "lost"),
        balk_probability=_chances_unserved(solved, "balked"),
        renege_probability=_chances_unserved(solved, "reneged"),
    )


def _solve(network: Network) -> tuple[dict[str, SolvedStation], list[str]]:
    """Return the solved stations by name, and the reasons why any others are not solved.

    Only an open network can be solved in part. The other solvers solve every station or raise
    `NotExactError`.
    """
    if is_deterministic(network):
        return solve_deterministic(network), []
    if network.model.resolution is not None:
        raise NotExactError(["resolution"], "rounds every duration, and the formulas are for continuous time")
    if is_closed(network):
        return solve_closed(network), []
    return solve_open(network)


def _chances_unserved(solved: Mapping[str, SolvedStation], outcome: str) -> dict[str, float]:
    """Return the probability of an `outcome` such as "lost", for each station at which it can happen."""
    return {
        name: station.unserved[outcome] for name, station in solved.items() if outcome in station.unserved
    }


def _theory_name(network: Network, solved: Mapping[str, SolvedStation]) -> str | None:
    """Return the textbook name of the whole model if it has one, and otherwise list the solved stations."""
    if not solved:
        return None
    if len(solved) == len(network.visitors):  # every station that jobs can reach is solved
        # There are links if some station gets jobs from a station, and not only from sources.
        has_links = any(network.routes.feeders[name] for name in solved)
        if is_closed(network) or (len(solved) == 1 and not has_links):
            return next(iter(solved.values())).kind  # in a closed network, all stations have the same `kind`
        if is_deterministic(network):
            return "deterministic line"
        if has_links and all(has_product_form(network, name) for name in solved):
            return "open Jackson network"
    named = [f"{station.kind} at {key_path([name])}" for name, station in solved.items()]
    more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return ", ".join(named[:_MOST_NAMED]) + more


# From the solved stations to the statistics that a run reports


def _all_values(network: Network, solved: Mapping[str, SolvedStation]) -> dict[str, float]:
    """Return every statistic by its path, for the stations, the whole system and each source."""
    model = network.model
    tables: dict[tuple[str, ...], dict[str, float]] = {}  # the values under each path, such as stations.desk
    for name, station in model.stations.items():
        if name in solved:
            tables["stations", name] = _station_values(model, station, solved[name])
    # Resident jobs are part of the plant, and a run leaves them out of the system's statistics.
    non_residents = [name for name, source in model.sources.items() if not source.resident]
    tables[("system",)] = _values_of_sources(network, solved, non_residents)
    for name in model.sources:
        totals = _values_of_sources(network, solved, [name])
        totals.pop("throughput", None)  # a run's statistics have none for a source
        tables["sources", name] = totals

    values = {}
    for path, table in tables.items():
        for key, value in table.items():
            values[f"{key_path(path)}.{key}"] = value
    return values


def _station_values(model: Model, station: Station, solved: SolvedStation) -> dict[str, float]:
    flows = solved.flows.values()
    rate = math.fsum(flow.rate for flow in flows)
    # By Little's law, rate × time gives a mean number of jobs. `served_queue` leaves out those that renege.
    busy = math.fsum(flow.rate * flow.work for flow in flows)
    served_queue = math.fsum(flow.rate * (flow.wait + flow.interrupted) for flow in flows)
    queue = served_queue + math.fsum(flow.reneging_queue for flow in flows)
    values = {
        "mean_wait": _mean_wait(model, flows),
        "mean_time": (busy + served_queue) / rate,
        "mean_queue": queue,
        "mean_jobs": busy + queue,
        "mean_busy": busy,
    }
    if station.servers < math.inf:
        values["utilization"] = busy / station.servers
        if station.breakdown is not None:
            values["down"] = solved.down
        values["idle"] = max(1 - values["utilization"] - solved.down, 0.0)
    if station.capacity < math.inf:
        values["occupancy"] = (busy + queue) / station.capacity
    return values


def _values_of_sources(
    network: Network, solved: Mapping[str, SolvedStation], sources: list[str]
) -> dict[str, float]:
    """Return the statistics of the jobs of `sources`, over all the stations that they visit.

    The result is empty if any of those stations is not solved.
    """
    flows = []
    exit_rates = []
    may_be_turned_away_midway = False
    for source in sources:
        for name in sorted(network.routes.visited[source] - {EXIT}):
            if name not in solved:
                return {}
            flow = solved[name].flows[source]
            flows.append(flow)
            exit_rates.append(flow.rate * route_chances(network.route(name, source)).get(EXIT, 0.0))
            turns_jobs_away = any(solved[name].unserved.values())  # some are lost, balk or renege
            follows_a_station = bool(network.routes.feeders[name])
            if turns_jobs_away and follows_a_station:
                may_be_turned_away_midway = True
    if not flows:
        return {}

    # The mean number of jobs in the system, apart from those that will renege from their present queue.
    served_jobs = math.fsum(flow.rate * (flow.wait + flow.interrupted + flow.work) for flow in flows)
    throughput = math.fsum(exit_rates)
    values = {
        "mean_wait": _mean_wait(network.model, flows),
        "mean_jobs": served_jobs + math.fsum(flow.reneging_queue for flow in flows),
        "throughput": throughput,
    }
    # A run measures the time in system only for jobs that exit. If a job can be served at one station and
    # turned away at the next, `served_jobs` includes its time too, so Little's law would not give that mean.
    if throughput and not may_be_turned_away_midway:
        values["mean_time"] = served_jobs / throughput
    return values


def _mean_wait(model: Model, flows: Collection[Flow]) -> float:
    """Return the mean wait for one visit, weighted by rate. Jobs that renege count if the model says so."""
    queues = [flow.rate * flow.wait for flow in flows]
    rates = [flow.rate for flow in flows]
    if model.include_reneged:
        queues += [flow.reneging_queue for flow in flows]
        rates += [flow.reneging_rate for flow in flows]
    return math.fsum(queues) / math.fsum(rates)


# Showing the values


def beside_tables(
    theory: Theory,
    estimates: Mapping[str, float | None],
    half_widths: Mapping[str, float | None] | None = None,
) -> list[Block]:
    """Return a table of the exact values next to `estimates`, which are keyed by the same paths.

    `half_widths` are those of the estimates' confidence intervals. If they are given, the table also says
    whether each interval covers the exact value. If no theory applies, the result is one line with the first
    reason.
    """
    if theory.name is None:
        more = len(theory.reasons) - 1
        rest = f" (and {more} more: see `worldviews theory`)" if more else ""
        return [f"No exact theory applies. {theory.reasons[0]}{rest}."]
    rows: list[list[Any]] = []
    for path in _paths_to_show(theory):
        if path not in estimates:
            continue
        exact, estimate = theory.values[path], estimates[path]
        error = f"{estimate / exact - 1:+.1%}" if estimate is not None and exact else None
        row = [path, exact, estimate, error]
        if half_widths is not None:
            width = half_widths.get(path)
            row += [width, _covered(exact, estimate, width)]
        rows.append(row)
    header = ["statistic", "exact", "estimate", "off by"]
    if half_widths is not None:
        header += ["half-width", "covered"]
    return [Grid(f"Long-run theory: {theory.name}", header, rows)] if rows else []


def _covered(exact: float, estimate: float | None, half_width: float | None) -> str | None:
    """Return "yes" if the confidence interval contains `exact`, "no" if not, and `None` if there is none."""
    if estimate is None or half_width is None:
        return None
    rounding = 1e-9 * abs(exact)  # needed for a deterministic model, whose intervals have no width
    return "yes" if abs(estimate - exact) <= half_width + rounding else "no"


def _paths_to_show(theory: Theory) -> list[str]:
    """Return the paths of the values, leaving out those of a lone source, which repeat the system's."""
    sources = {path.rpartition(".")[0] for path in theory.values if path.startswith("sources.")}
    if len(sources) == 1 and "system.mean_jobs" in theory.values:
        return [path for path in theory.values if not path.startswith("sources.")]
    return list(theory.values)


def _reason_lines(theory: Theory) -> list[str]:
    lines = [f"  {reason}" for reason in theory.reasons[:_MOST_REASONS]]
    if len(theory.reasons) > _MOST_REASONS:
        lines.append(f"  and {len(theory.reasons) - _MOST_REASONS} more")
    return lines
