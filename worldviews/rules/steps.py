"""The steps of the rules, in their order within an instant."""

from collections.abc import Sequence
from typing import NamedTuple


class Step(NamedTuple):
    name: str
    timed: bool  # a timer makes it possible, and `ties` may move it; otherwise a condition does
    # A timed step that `ties` need not list stands directly before this one, so stored orders stay valid.
    unless_listed_before: str | None = None


STEPS = (
    Step("finish", timed=True),
    Step("repair_end", timed=True),
    Step("fail", timed=True),
    Step("shift", timed=True, unless_listed_before="arrive"),
    Step("arrive", timed=True),
    Step("admit", timed=False),
    Step("repair_start", timed=False),
    Step("start", timed=False),
    Step("preempt", timed=False),
    Step("jockey", timed=False),
    Step("renege", timed=False),
    Step("lose", timed=False),
)

TIMED_STEPS = tuple(step.name for step in STEPS if step.timed)
CONDITIONAL_STEPS = tuple(step.name for step in STEPS if not step.timed)
DEFAULT_TIES = tuple(step.name for step in STEPS if step.timed and not step.unless_listed_before)


def timed_order(ties: Sequence[str]) -> tuple[str, ...]:
    """Every timed step, in the order that a model's `ties` gives them."""
    order = list(ties)
    for step in STEPS:
        if step.unless_listed_before and step.name not in order:
            order.insert(order.index(step.unless_listed_before), step.name)
    return tuple(order)
