"""The running sums of a simulation by hand, kept a record at a time as one would on paper."""

from worldviews.model import Model
from worldviews.rules import records as r
from worldviews.trace.records import Records

_BUSY = {"seized": 1, "released": -1}


class Sums:
    """Sums from time 0 over all stations or, given its index, over `only` one."""

    def __init__(self, model: Model, only: int | None):
        stations = len(model.stations)
        self.queues, self.busy_servers = [0] * stations, [0] * stations
        self.queue = self.busy = self.started = self.left = self.max_queue = 0
        self.sum_wait = self.max_wait = self.sum_time = self.max_time = 0.0
        self.time = self.queue_area = self.busy_area = 0.0
        self._only = only
        # As in the statistics, the waits and times of residents count at a station but not in the system.
        self._left_out = [only is None and source.resident for source in model.sources.values()]
        self._arrived: dict[tuple[int, int], float] = {}  # until the job's first start there
        self._entered: dict[tuple[int, int], float] = {}

    def areas(self, time: float) -> tuple[float, float]:
        """Under the queue length and the busy count, up to a time that no later record precedes."""
        gap = time - self.time
        return self.queue_area + self.queue * gap, self.busy_area + self.busy * gap

    def add(self, records: Records) -> None:
        only = self._only
        for time, event, station, _, source, number in zip(
            *(c.tolist() for c in records.columns), strict=True
        ):
            if time > self.time:
                self.queue_area, self.busy_area = self.areas(time)
                self.time, self.max_queue = time, max(self.max_queue, self.queue)
            counted, kind = only in (None, station), r.KINDS[event]
            if counted:
                busy = _BUSY.get(kind.server or "", 0)
                self.queue += kind.queue
                self.queues[station] += kind.queue
                self.busy += busy
                self.busy_servers[station] += busy
            if kind.of_job and not self._left_out[source]:
                self._follow(time, event, (source, number), counted)

    def _follow(self, time: float, event: int, job: tuple[int, int], counted: bool) -> None:
        if event == r.ARRIVE:
            self._arrived[job] = self._arrived.get(job, time)  # a job that jockeys keeps its first joining
            self._entered.setdefault(job, time)
        elif event == r.START and job in self._arrived:
            wait = time - self._arrived.pop(job)
            if counted:
                self.started += 1
                self.sum_wait += wait
                self.max_wait = max(self.max_wait, wait)
        elif event == (r.EXIT if self._only is None else r.FINISH):
            spent = time - self._entered.pop(job)
            if counted:
                self.left += 1
                self.sum_time += spent
                self.max_time = max(self.max_time, spent)
        elif r.KINDS[event].leaves:
            self._arrived.pop(job, None)
            self._entered.pop(job, None)
