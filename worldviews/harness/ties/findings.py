"""What an exploration of ties found, as data and as tables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from worldviews.harness.ties.choosing import ChoosingKernels, Step, choosing, step_name
from worldviews.model import Model
from worldviews.runner import Result, Runnable, Simulation, run, simulate
from worldviews.streams import Clock
from worldviews.support.tables import Block, Displayed, Grid, format_count, format_exact
from worldviews.trace.records import Records
from worldviews.trace.trace import Trace

_MOST_ORDERS_SHOWN = 26
_MOST_CHOICES_SHOWN = 6
_SCOPE = (
    "Only timed steps were reordered. A world view that starts or loses a job before the other steps of its "
    "instant can still differ: try compare --native."
)
_PROGRAM_SCOPE = (
    "Only timed steps were reordered, and only the statistics that the program returns were compared."
)


class Choice(NamedTuple):
    """At the run's choice `number`, from 0, `step` went ahead of the steps that the model puts first."""

    number: int
    time: float
    step: str
    ahead_of: tuple[str, ...]


@dataclass(frozen=True)
class Order:
    """An order of ties: the model's own, but for `choices`."""

    model: Runnable = field(repr=False, compare=False)
    choices: tuple[Choice, ...]

    def run(self) -> Result:
        """Run the model in this order."""
        # A step's position among the tied ones is the number of steps that it went ahead of.
        positions = {choice.number: len(choice.ahead_of) for choice in self.choices}
        script = _Script(self.model, positions)
        if not isinstance(self.model, Model):
            chunks: list[Records] = []
            stats = Simulation(self.model).measure([chunks.append], kernel=choosing(self.model, script))
            return Result(self.model, self.model.choose("event"), stats, Trace(self.model.names, chunks))
        return run(self.model, ChoosingKernels(script))


class _Script:
    """A chooser that takes the steps at `positions`, by the number of the choice, and describes each."""

    def __init__(self, model: Runnable, positions: Mapping[int, int]):
        self._positions = positions
        self._clock = Clock.of(model) if isinstance(model, Model) else Clock()
        self._number = 0
        self.choices: list[Choice] = []

    def __call__(self, now: float, tied: list[Step]) -> int:
        position = self._positions.get(self._number, 0)
        if position:
            ahead_of = tuple(map(step_name, tied[:position]))
            step = step_name(tied[position])
            self.choices.append(Choice(self._number, self._clock.time(now), step, ahead_of))
        self._number += 1
        return position


def follow(model: Runnable, positions: Mapping[int, int]) -> Order:
    """The order that takes the steps at `positions`, by the number of the choice, and else the first."""
    script = _Script(model, positions)
    simulate(model, choosing(model, script), [])
    return Order(model, tuple(script.choices))


class Range(NamedTuple):
    """A statistic in the model's own order, its two ends, and an order that reaches each."""

    own: float | None
    low: float | None
    high: float | None
    low_order: Order
    high_order: Order

    @property
    def moves(self) -> bool:
        """Whether some order gives another value than the model's own."""
        return bool(self.low_order.choices or self.high_order.choices)


@dataclass(frozen=True, repr=False)
class TieStudy(Displayed):
    """The outcome of `explore_ties`."""

    model: Runnable
    tied_instants: int
    """Instants with a tie, in the model's own order."""
    orders: int | None
    """How many orders there are; `None` if the budget ran out first."""
    states: int
    """How many distinct states the search has visited."""
    samples: int
    """How many orders were drawn after the budget ran out."""
    ranges: Mapping[str, Range]
    """The range of each statistic, by its path."""

    @property
    def exhaustive(self) -> bool:
        """Whether the ranges hold for every order. If not, the true ones may be wider."""
        return self.orders is not None

    @property
    def matters(self) -> bool:
        """Whether an order was found that moves a statistic."""
        return any(ends.moves for ends in self.ranges.values())

    def _witnesses(self) -> dict[Order, int]:
        """The orders that reach an end, numbered; 0 is the model's own."""
        numbers = {Order(self.model, ()): 0}
        for ends in self.ranges.values():
            for order in (ends.low_order, ends.high_order):
                numbers.setdefault(order, len(numbers))
        return numbers

    def to_dict(self) -> dict[str, Any]:
        """What `ties --json` prints. `low_order` and `high_order` are positions in `witnesses`."""
        witnesses = self._witnesses()
        ranges = {}
        for path, ends in self.ranges.items():
            numbers = {"low_order": witnesses[ends.low_order], "high_order": witnesses[ends.high_order]}
            ranges[path] = ends._asdict() | numbers
        return {
            "model": self.model.name,
            "seed": self.model.seed,
            "matters": self.matters,
            "method": "exhaustive" if self.exhaustive else "sampled",
            "tied_instants": self.tied_instants,
            "log10_orders": None if self.orders is None else math.log10(self.orders),
            "states": self.states,
            "samples": self.samples,
            "ranges": ranges,
            "witnesses": [_choices_as_dicts(order) for order in witnesses],
        }

    def tables(self) -> list[Block]:
        subject = f"{self.model.name}, seed {self.model.seed}"
        if not isinstance(self.model, Model):
            subject += f", as {self.model.choose('event')} has it"
        if not self.tied_instants:
            return [f"NO TIES: no two timed steps fall on the same instant ({subject})."]
        if self.orders is None:
            answer = "ORDER MATTERS" if self.matters else "NO EFFECT FOUND"
            method = (
                f"Sampled: the budget ran out after {self.states:,} states, and {self.samples:,} more orders "
                "were drawn. The true ranges may be wider."
            )
        else:
            answer = "ORDER MATTERS" if self.matters else "ORDER DOES NOT MATTER"
            count = f"{self.orders:,}" if self.orders < 10**12 else f"10^{math.log10(self.orders):.1f}"
            method = f"Exhaustive: all {count} orders, through {format_count(self.states, 'distinct state')}."
        blocks: list[Block] = [
            f"{answer}: timed steps tie at {format_count(self.tied_instants, 'instant')} ({subject}).",
            method,
        ]
        if self.matters:
            return blocks + self._range_tables()
        return [*blocks, _SCOPE if isinstance(self.model, Model) else _PROGRAM_SCOPE]

    def _range_tables(self) -> list[Block]:
        witnesses = self._witnesses()
        labels = {order: number if number else "own" for order, number in witnesses.items()}
        rows = [
            [path, ends.own, ends.low, labels[ends.low_order], ends.high, labels[ends.high_order]]
            for path, ends in self.ranges.items()
            if ends.moves
        ]
        title = f"Statistics that move ({len(self.ranges) - len(rows)} others do not)"
        blocks: list[Block] = [Grid(title, ["", "own order", "low", "by order", "high", "by order"], rows)]
        _, *other_orders = witnesses.items()  # the first is the model's own
        for order, number in other_orders[:_MOST_ORDERS_SHOWN]:
            blocks.append(f"Order {number} is the model's own, except:")
            blocks += _choices_in_words(order)
        if len(other_orders) > _MOST_ORDERS_SHOWN:
            blocks.append("The other orders are in --json.")
        return blocks

    def __repr__(self) -> str:
        return f"<TieStudy of {self.model.name!r}: matters={self.matters}, exhaustive={self.exhaustive}>"


def _choices_as_dicts(order: Order) -> list[dict[str, Any]]:
    return [choice._asdict() | {"ahead_of": list(choice.ahead_of)} for choice in order.choices]


def _choices_in_words(order: Order) -> list[str]:
    lines = [
        f"  at {format_exact(choice.time)}, {choice.step} goes before {', '.join(choice.ahead_of)}"
        for choice in order.choices[:_MOST_CHOICES_SHOWN]
    ]
    if len(order.choices) > _MOST_CHOICES_SHOWN:
        lines.append(f"  and {len(order.choices) - _MOST_CHOICES_SHOWN:,} more (see --json)")
    return lines
