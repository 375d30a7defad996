"""The result of `explore_ties`, a `TieStudy`, and its presentation as tables and as JSON.

A *tie* is a point in a run at which several timed steps are due at once. The tied steps are listed as the
model would normally take them, so taking the first step at every tie gives the model's *own order*. Any other
`Order` is described by its `Choice`s, which are the ties at which it takes a later step instead.

A `TieStudy` has a `Range` for each statistic, with the lowest and highest values found and an order that
gives each. Such an order is called a *witness*, since the user can run it to see the value.

Throughout, `model` is either a `Model` or a `Programs` that holds one program (a simulation in Python).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from worldviews.harness.ties.choosing import ChoosingKernels, Step, kernel_with_chooser, step_name
from worldviews.model import Model
from worldviews.programs import Programs
from worldviews.runner import Result, Runnable, Simulation, run, simulate
from worldviews.streams import Clock
from worldviews.support.tables import Block, Displayed, Grid, format_count, format_exact
from worldviews.trace.records import Records
from worldviews.trace.trace import Trace

# These limits keep the printed report short. The JSON has every witness and every choice.
_MOST_ORDERS_SHOWN = 26
_MOST_CHOICES_SHOWN = 6  # for each order

# A report that finds no effect ends with one of these notes on what was not tried.
_MODEL_SCOPE = (
    "Only timed steps were reordered. A world view that starts or loses a job before the other steps of its "
    "instant can still differ: try compare --native."
)
_PROGRAM_SCOPE = (
    "Only timed steps were reordered, and only the statistics that the program returns were compared."
)


class Choice(NamedTuple):
    """A tie at which an order takes another step than the first."""

    number: int  # counts the ties of the run, from 0
    time: float  # in the model's unit of time
    step: str  # the name of the step that is taken, such as `arrive parts`
    ahead_of: tuple[str, ...]  # the names of the tied steps that are listed before that step


@dataclass(frozen=True)
class Order:
    """One way to order the tied steps of a run. With no `choices`, it is the model's own order."""

    model: Runnable = field(repr=False, compare=False)
    choices: tuple[Choice, ...]

    def run(self) -> Result:
        """Run the model in this order."""
        # A step's position among the tied steps is the number of steps that it went ahead of.
        positions = {choice.number: len(choice.ahead_of) for choice in self.choices}
        chooser = _ScriptedChooser(self.model, positions)
        if isinstance(self.model, Model):
            return run(self.model, ChoosingKernels(chooser))
        # The function `run` cannot attach a chooser to a program, so the result is put together here.
        chunks: list[Records] = []
        kernel = kernel_with_chooser(self.model, chooser)
        stats = Simulation(self.model).measure(sinks=[chunks.append], kernel=kernel)
        return Result(self.model, _program_name(self.model), stats, Trace(self.model.names, chunks))


class _ScriptedChooser:
    """A function that a run calls at each tie, and that returns the position of the step to take.

    `positions` maps the number of a tie to the position to return. At any other tie the first step is taken.
    As the run goes on, `choices` collects a `Choice` for each tie at which a later step is taken.
    """

    def __init__(self, model: Runnable, positions: Mapping[int, int]):
        self._positions = positions
        # A model's engine counts time in ticks, which the clock converts to the model's unit. A program's
        # times need no conversion, and a plain `Clock()` makes none.
        self._clock = Clock.of(model) if isinstance(model, Model) else Clock()
        self._tie_number = 0
        self.choices: list[Choice] = []

    def __call__(self, now: float, tied: list[Step]) -> int:
        position = self._positions.get(self._tie_number, 0)
        if position > 0:
            ahead_of = tuple(map(step_name, tied[:position]))
            step = step_name(tied[position])
            self.choices.append(Choice(self._tie_number, self._clock.time(now), step, ahead_of))
        self._tie_number += 1
        return position


def describe_order(model: Runnable, positions: Mapping[int, int]) -> Order:
    """Return the `Order` that `positions` stands for. The model is run to learn the steps' times and names.

    For example, `{4: 1}` takes the step at position 1 at tie number 4, and the first step at all other ties.
    """
    chooser = _ScriptedChooser(model, positions)
    simulate(model, kernel_with_chooser(model, chooser), sinks=[])
    return Order(model, tuple(chooser.choices))


class Range(NamedTuple):
    """A statistic's value in the model's own order, its lowest and highest values, and a witness for each.

    A value is `None` if the statistic is undefined, as a mean wait is when no job has started.
    """

    own: float | None
    low: float | None
    high: float | None
    low_order: Order
    high_order: Order

    @property
    def moves(self) -> bool:
        """Whether some order gives another value than the model's own."""
        # The own order, which has no choices, remains the witness unless another order goes beyond its value.
        return bool(self.low_order.choices or self.high_order.choices)


@dataclass(frozen=True, repr=False)
class TieStudy(Displayed):
    """The outcome of `explore_ties`."""

    model: Runnable
    tied_instants: int
    """How many instants have a tie when the model runs in its own order."""
    orders: int | None
    """How many orders there are, or `None` if the search used up its budget before it had tried them all."""
    states: int
    """How many distinct states of the run the search visited. For a program, each order counts as one."""
    samples: int
    """How many random orders were tried after the budget ran out."""
    ranges: Mapping[str, Range]
    """The range of each statistic, by its path, such as `stations.cut.mean_wait`."""

    @property
    def exhaustive(self) -> bool:
        """Whether the ranges hold for every order. If not, the true ranges may be wider."""
        return self.orders is not None

    @property
    def matters(self) -> bool:
        """Whether an order was found that changes a statistic."""
        return any(value_range.moves for value_range in self.ranges.values())

    def _witnesses(self) -> dict[Order, int]:
        """Return a number for each distinct witness. The model's own order always comes first, as 0."""
        numbers = {Order(self.model, ()): 0}
        for value_range in self.ranges.values():
            for order in (value_range.low_order, value_range.high_order):
                numbers.setdefault(order, len(numbers))
        return numbers

    def to_dict(self) -> dict[str, Any]:
        """Return what `ties --json` prints. Its `low_order` and `high_order` index its `witnesses`."""
        witnesses = self._witnesses()
        ranges = {}
        for path, value_range in self.ranges.items():
            ranges[path] = value_range._asdict()
            ranges[path]["low_order"] = witnesses[value_range.low_order]
            ranges[path]["high_order"] = witnesses[value_range.high_order]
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
        """Return the paragraphs and tables of the report, which the base class uses to print the study."""
        subject = f"{self.model.name}, seed {self.model.seed}"
        if not isinstance(self.model, Model):
            subject += f", as {_program_name(self.model)} has it"
        if not self.tied_instants:
            return [f"NO TIES: no two timed steps fall on the same instant ({subject})."]
        instants = format_count(self.tied_instants, "instant")
        headline = f"{self._verdict()}: timed steps tie at {instants} ({subject})."
        if self.matters:
            return [headline, self._method(), self._range_table(), *self._witnesses_in_words()]
        scope = _MODEL_SCOPE if isinstance(self.model, Model) else _PROGRAM_SCOPE
        return [headline, self._method(), scope]

    def _verdict(self) -> str:
        if self.matters:
            return "ORDER MATTERS"
        return "ORDER DOES NOT MATTER" if self.exhaustive else "NO EFFECT FOUND"

    def _method(self) -> str:
        """Return a paragraph that says whether all the orders were explored, or only a sample."""
        if self.orders is None:
            return (
                f"Sampled: the budget ran out after {self.states:,} states, and {self.samples:,} more orders "
                "were drawn. The true ranges may be wider."
            )
        # A count of more than 12 digits is easier to read as a power of ten.
        count = f"{self.orders:,}" if self.orders < 10**12 else f"10^{math.log10(self.orders):.1f}"
        return f"Exhaustive: all {count} orders, through {format_count(self.states, 'distinct state')}."

    def _range_table(self) -> Grid:
        """Return a table of the statistics that depend on the order, with the numbers of their witnesses."""
        labels = {order: "own" if number == 0 else number for order, number in self._witnesses().items()}
        rows = []
        for path, value_range in self.ranges.items():
            if value_range.moves:
                own, low, high, low_order, high_order = value_range
                rows.append([path, own, low, labels[low_order], high, labels[high_order]])
        title = f"Statistics that move ({len(self.ranges) - len(rows)} others do not)"
        return Grid(title, ["", "own order", "low", "by order", "high", "by order"], rows)

    def _witnesses_in_words(self) -> list[str]:
        """Return lines that say how each witness differs from the model's own order."""
        other_orders = [(order, number) for order, number in self._witnesses().items() if number != 0]
        lines = []
        for order, number in other_orders[:_MOST_ORDERS_SHOWN]:
            lines.append(f"Order {number} is the model's own, except:")
            lines += _choices_in_words(order)
        if len(other_orders) > _MOST_ORDERS_SHOWN:
            lines.append("The other orders are in --json.")
        return lines

    def __repr__(self) -> str:
        return f"<TieStudy of {self.model.name!r}: matters={self.matters}, exhaustive={self.exhaustive}>"


def _program_name(programs: Programs) -> str:
    """Return the name of the only program in `programs`."""
    return next(iter(programs.programs))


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
