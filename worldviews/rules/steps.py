"""The steps of the rules, in their order within an instant."""

from collections.abc import Sequence
from typing import NamedTuple


class Step(NamedTuple):
    name: str
    timed: bool
    """Whether a timer makes it possible, rather than a condition. A model's `ties` orders the timed steps."""
    unless_listed_before: str | None = None
    """For a timed step that `ties` may leave out: the step that it then directly precedes.

    This keeps a `ties` valid that was written before the step existed.
    """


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
