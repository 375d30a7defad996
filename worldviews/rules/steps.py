"""The steps that a simulation can take, and their order when several are possible at the same time.

A step is one indivisible change, such as the start of a service. It is *timed* if it happens when a timer is
due, and *conditional* if it happens as soon as the state allows. By the rules, a kernel takes the first
possible step in `STEPS`, except that a model may reorder the timed steps by listing them in its key `ties`.
docs/rules.md says what each step does.
"""

from collections.abc import Sequence
from typing import NamedTuple


class Step(NamedTuple):
    name: str
    timed: bool
    by_default_before: str | None = None
    """If this is set, a model's `ties` may omit the step, which then goes just before the step named here.

    A timed step that is added in a later release needs this, so that the `ties` of older models stay valid.
    """


STEPS = (
    Step("finish", timed=True),
    Step("repair_end", timed=True),
    Step("fail", timed=True),
    Step("shift", timed=True, by_default_before="arrive"),
    Step("arrive", timed=True),
    Step("admit", timed=False),  # a job that found a station full gets in
    Step("repair_start", timed=False),
    Step("start", timed=False),
    Step("preempt", timed=False),
    Step("jockey", timed=False),  # a waiting job changes queues
    Step("renege", timed=False),  # a job whose patience has run out gives up, if it is still waiting
    Step("lose", timed=False),  # a job that found a station full is turned away
)

TIMED_STEPS = tuple(step.name for step in STEPS if step.timed)
CONDITIONAL_STEPS = tuple(step.name for step in STEPS if not step.timed)
# The `ties` of a model that gives none. These are also the steps that any `ties` must list.
DEFAULT_TIES = tuple(step.name for step in STEPS if step.timed and not step.by_default_before)


def timed_order(ties: Sequence[str]) -> tuple[str, ...]:
    """Return all timed steps in the order of a model's `ties`, adding any step that `ties` leaves out.

    For example, (arrive, finish, repair_end, fail) becomes (shift, arrive, finish, repair_end, fail).
    """
    order = list(ties)
    for step in STEPS:
        if step.by_default_before and step.name not in order:
            order.insert(order.index(step.by_default_before), step.name)
    return tuple(order)
