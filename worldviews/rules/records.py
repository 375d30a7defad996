"""The kinds of record that a run writes, and what each does to its job, its queue and its server.

A record says that one thing happened, such as the start of a service. Kernels write the integer codes below.
The statistics and other readers of records look a code up in `KINDS` to learn what the record means.
"""

from typing import Literal, NamedTuple

# A job is "moving" when it has left one station and not yet joined the next, and "blocked" when it has
# finished but keeps its server because the next station is full.
JobPhase = Literal["waiting", "serving", "blocked", "moving", "gone"]
ServerChange = Literal["seized", "released", "awaiting_repair", "in_repair", "up", "on_duty", "off_duty"]


class Kind(NamedTuple):
    """A kind of record, and the state in which it leaves its job and its server."""

    code: int
    """Stored checksums of runs depend on the codes, so a code never changes and is never reused."""
    name: str
    job: JobPhase | None
    """The job's phase after the record, or `None` if the record concerns only a server."""
    server: ServerChange | None = None
    """What happens to the server, or `None` if the record names no server."""
    queue: int = 0
    """The change in the number of jobs that wait at the record's station."""
    outcome: str = ""
    """If the job leaves the system, the name of the statistic that counts it."""
    step: str = ""
    """The name of a step whose first record is of this kind, or "" if the step is named like the record.

    A *step* is one action of a kernel, as listed in docs/rules.md, and may write several records. A viewer
    can name a step from the first of them: if that is `interrupt` or `scrap`, the step is "preempt".
    """

    @property
    def of_job(self) -> bool:
        """Whether such a record concerns a job, and not only a server."""
        return self.job is not None

    @property
    def leaves(self) -> bool:
        """Whether such a record says that its job has left the system."""
        return self.job == "gone"


ARRIVE = 0  # a job joins the queue of a station
START = 1
FINISH = 2
EXIT = 3  # a job has finished its route, and leaves the system
BLOCK = 4  # a finished job keeps its server, because its next station is full
LOSE = 5  # a job is turned away by a full station
RENEGE = 6  # a job gives up waiting
INTERRUPT = 7  # a service is cut short, and the job goes back to the queue
SCRAP = 8  # a service is cut short, and the job is discarded
FAIL = 9  # a server breaks down
REPAIR_START = 10
REPAIR_END = 11
ON = 12  # a server comes on duty
OFF = 13
BALK = 14  # a job refuses to join a queue
JOCKEY = 15  # a job leaves its queue for another

# The kinds are listed in the order of their codes, so `KINDS[code]` looks one up.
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

EVENTS = tuple(kind.name for kind in KINDS)  # `EVENTS[code]` is the name of a kind
