"""Agreement with Ciw and with plain SimPy, job by job and bit for bit, on the same tie-free draws.

Run `python comparisons/peers_agreement.py`. It writes a table and a plot to comparisons/results/, and exits
with status 1 unless every difference is explained: with the rules named for a scenario switched to ours no
job may differ, and with any one of them left as Ciw has it some job must.
"""

import argparse
import sys
from collections import Counter
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from peers_models import RULES, Histories, Line, Stage, in_ciw, in_simpy, in_worldviews

from worldviews.support.files import atomic_write

KERNELS = ("event", "activity", "three-phase", "process")
DRAW, LOST, ADMIT, PATIENCE = RULES


@dataclass(frozen=True)
class Scenario:
    """`shows` is an event that must occur, or the scenario would not test what its name says."""

    name: str
    stages: list[Stage]
    shows: str = "exit"
    rules: tuple[str, ...] = ()
    peers: tuple[str, ...] = ("Ciw",)


def urgent(work: float, **keys: object) -> Stage:
    return Stage(work, discipline="priority", **keys)


BOTH = ("SimPy", "Ciw")
SCENARIOS = [
    Scenario("one server", [Stage(0.9)], peers=BOTH),
    Scenario("four servers", [Stage(3.6, 4)], peers=BOTH),
    Scenario("tandem of three", [Stage(1.6, 2), Stage(0.8), Stage(2.5, 3)], peers=BOTH),
    Scenario("blocking", [Stage(1.0, 2), Stage(1.2, 2, 3), Stage(0.6, 1, 1)], "block"),
    Scenario("losses", [Stage(2.0, 2, 4)], "lose", (LOST, DRAW)),
    Scenario("reneging", [Stage(2.2, 2, patience=3)], "renege", (DRAW,)),
    Scenario("last come, first served", [Stage(1.7, 2, discipline="lifo")], rules=(DRAW,)),
    Scenario("priorities", [urgent(1.7, servers=2), urgent(0.8)], rules=(DRAW,)),
    *(
        Scenario(f"pre-emption, {fate}", [urgent(1.2, servers=2, preempt=fate)], "interrupt", (DRAW,))
        for fate in ("resume", "restart", "resample")
    ),
    Scenario(
        "priorities, blocking", [urgent(1.0, servers=2), urgent(0.8, capacity=2)], "block", (DRAW, ADMIT)
    ),
    Scenario(
        "pre-emption, reneging", [urgent(0.9, preempt="resume", patience=3)], "renege", (DRAW, PATIENCE)
    ),
    Scenario(
        "priorities, losses, blocking, reneging",
        [urgent(1.6, servers=2, capacity=5, patience=6), urgent(1.8, servers=2, capacity=4, patience=4)],
        "block",
        (DRAW, LOST, ADMIT),
    ),
]


@dataclass(frozen=True)
class Outcome:
    """Jobs that differ: from the peer as it comes, with all the scenario's rules, and with all but one."""

    scenario: Scenario
    peer: str
    jobs: int
    events: Counter[str]
    plain: int
    with_rules: int
    without: dict[str, int]

    @property
    def explained(self) -> bool:
        return self.events[self.scenario.shows] > 0 and self.with_rules == 0 and all(self.without.values())


def differing(ours: list[Histories], theirs: Histories) -> int:
    """How many jobs have another history on any of our kernels."""
    jobs = {job for histories in (*ours, theirs) for job in histories}
    return sum(any(histories.get(job) != theirs.get(job) for histories in ours) for job in jobs)


def without_servers(histories: Histories) -> Histories:
    return {job: [(*step[:3], None) for step in steps] for job, steps in histories.items()}


def study(scenario: Scenario, jobs: int, seed: int) -> list[Outcome]:
    line = Line(scenario.stages, jobs, seed)
    ours = [in_worldviews(line, kernel) for kernel in KERNELS]
    events = Counter(step[1] for steps in ours[0].values() for step in steps)
    outcomes = []
    for peer in scenario.peers:
        if peer == "SimPy":  # a Resource does not number its servers
            plain = differing([without_servers(histories) for histories in ours], in_simpy(line))
        else:
            plain = differing(ours, in_ciw(line))
        rules = set(scenario.rules)
        with_rules = differing(ours, in_ciw(line, rules)) if rules else plain
        without = {
            rule: differing(ours, in_ciw(line, rules - {rule})) if len(rules) > 1 else plain
            for rule in scenario.rules
        }
        outcomes.append(Outcome(scenario, peer, len(ours[0]), events, plain, with_rules, without))
    return outcomes


def table(outcomes: list[Outcome], seed: int) -> str:
    lines = [
        f"Ciw {version('ciw')} and SimPy {version('simpy')} against all four kernels, seed {seed}.",
        "",
        "| Scenario | Peer | Jobs | Events | Differ | With our rules | Rules (differ without it) |",
        "|---|---|--:|--:|--:|--:|---|",
    ]
    for one in outcomes:
        rules = ", ".join(f"{rule} ({count:,})" for rule, count in one.without.items())
        counts = (f"{count:,}" for count in (one.jobs, one.events.total(), one.plain, one.with_rules))
        lines.append(f"| {' | '.join([one.scenario.name, one.peer, *counts, rules or 'none'])} |")
    lines += ["", *(f"- **{rule}.** {meaning}" for rule, meaning in RULES.items()), ""]
    unexplained = [f"{one.scenario.name} ({one.peer})" for one in outcomes if not one.explained]
    lines.append(
        f"Not explained: {'; '.join(unexplained)}." if unexplained else "Every difference is explained."
    )
    return "\n".join(lines) + "\n"


def plot(outcomes: list[Outcome], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 6), layout="constrained")
    axes = figure.subplots()
    labels = [f"{one.scenario.name} ({one.peer})" for one in outcomes]
    for field, label, colour, height in (
        ("with_rules", "peer with our rules", "#9ECAE1", 0.8),
        ("plain", "peer as it comes", "#08519C", 0.4),
    ):
        shares = [100 - 100 * getattr(one, field) / one.jobs for one in outcomes]
        axes.barh(labels, shares, height, color=colour, label=label)
    axes.invert_yaxis()
    axes.set(xlabel="jobs with an identical history (%)", xlim=(0, 100))
    figure.legend(loc="outside upper center", ncols=2)
    with atomic_write(path, binary=True) as file:
        figure.savefig(file, format="png", dpi=100)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="150 jobs a scenario in place of 10,000")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results", metavar="FOLDER")
    options = parser.parse_args(arguments)
    jobs = 150 if options.quick else 10_000
    outcomes = [one for scenario in SCENARIOS for one in study(scenario, jobs, options.seed)]
    text = table(outcomes, options.seed)
    options.out.mkdir(parents=True, exist_ok=True)
    with atomic_write(options.out / "peers_agreement.md") as file:
        file.write(text)
    plot(outcomes, options.out / "peers_agreement.png")
    print(text, end="")
    return 0 if all(one.explained for one in outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
