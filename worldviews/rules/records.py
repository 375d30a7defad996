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
    step: str = ""  # the step whose first record it can be, if that has another name

    @property
    def of_job(self) -> bool:
        return self.job is not None

    @property
    def leaves(self) -> bool:
        """Whether its job has left the system."""
        return self.job == "gone"


KINDS = (
    Kind(ARRIVE := 0, "arrive", "waiting", queue=+1, step="admit"),
    Kind(START := 1, "start", "serving", "seized", queue=-1),
    Kind(FINISH := 2, "finish", "moving", "released"),
    Kind(EXIT := 3, "exit", "gone", outcome="exited"),
    Kind(BLOCK := 4, "block", "blocked"),
    Kind(LOSE := 5, "lose", "gone", outcome="lost"),
    Kind(RENEGE := 6, "renege", "gone", queue=-1, outcome="reneged"),
    Kind(INTERRUPT := 7, "interrupt", "waiting", "released", queue=+1, step="preempt"),
    Kind(SCRAP := 8, "scrap", "gone", "released", outcome="scrapped", step="preempt"),
    Kind(FAIL := 9, "fail", None, "awaiting_repair"),
    Kind(REPAIR_START := 10, "repair_start", None, "in_repair"),
    Kind(REPAIR_END := 11, "repair_end", None, "up"),
    Kind(ON := 12, "on", None, "on_duty", step="shift"),
    Kind(OFF := 13, "off", None, "off_duty", step="shift"),
    Kind(BALK := 14, "balk", "gone", outcome="balked", step="arrive"),
    Kind(JOCKEY := 15, "jockey", "moving", queue=-1),
)

EVENTS = tuple(kind.name for kind in KINDS)  # by code
