"""The kinds of record, and what each does to its job, its queue and its server."""

from typing import Literal, NamedTuple

JobPhase = Literal["waiting", "serving", "blocked", "moving", "gone"]
ServerChange = Literal["seized", "released", "awaiting_repair", "in_repair", "up", "on_duty", "off_duty"]


class Kind(NamedTuple):
    """A kind of record. Golden files hash the codes, so a code never changes and is never used again."""

    code: int
    name: str
    job: JobPhase | None  # what its job is afterwards; None in a record of a server alone
    server: ServerChange | None = None  # None in a record that names no server
    queue: int = 0  # the change in the number waiting at its station
    outcome: str = ""  # for a job that is gone: how, as statistics count it
    # The step of docs/rules.md that can begin with this record, where their names differ:
    # the step "preempt" begins with an `interrupt` or a `scrap`.
    step: str = ""

    @property
    def of_job(self) -> bool:
        return self.job is not None

    @property
    def leaves(self) -> bool:
        """Whether its job has left the system."""
        return self.job == "gone"


ARRIVE = 0
START = 1
FINISH = 2
EXIT = 3
BLOCK = 4
LOSE = 5
RENEGE = 6
INTERRUPT = 7
SCRAP = 8
FAIL = 9
REPAIR_START = 10
REPAIR_END = 11
ON = 12
OFF = 13
BALK = 14
JOCKEY = 15

# A kind stands at the position of its code.
KINDS = (
    Kind(ARRIVE, "arrive", job="waiting", queue=+1, step="admit"),
    Kind(START, "start", job="serving", server="seized", queue=-1),
    Kind(FINISH, "finish", job="moving", server="released"),
    Kind(EXIT, "exit", job="gone", outcome="exited"),
    Kind(BLOCK, "block", job="blocked"),
    Kind(LOSE, "lose", job="gone", outcome="lost"),
    Kind(RENEGE, "renege", job="gone", queue=-1, outcome="reneged"),
    Kind(INTERRUPT, "interrupt", job="waiting", server="released", queue=+1, step="preempt"),
    Kind(SCRAP, "scrap", job="gone", server="released", outcome="scrapped", step="preempt"),
    Kind(FAIL, "fail", job=None, server="awaiting_repair"),
    Kind(REPAIR_START, "repair_start", job=None, server="in_repair"),
    Kind(REPAIR_END, "repair_end", job=None, server="up"),
    Kind(ON, "on", job=None, server="on_duty", step="shift"),
    Kind(OFF, "off", job=None, server="off_duty", step="shift"),
    Kind(BALK, "balk", job="gone", outcome="balked", step="arrive"),
    Kind(JOCKEY, "jockey", job="moving", queue=-1),
)

EVENTS = tuple(kind.name for kind in KINDS)  # by code
