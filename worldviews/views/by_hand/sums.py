"""The running sums of a simulation by hand, kept a record at a time as one would on paper."""

from worldviews.model import Model
from worldviews.rules.records import ARRIVE, EXIT, FINISH, KINDS, START, Kind
from worldviews.trace.records import Records

_JobKey = tuple[int, int]  # the index of a job's source, and the job's number


class Sums:
    """Sums from time 0 over all stations, or over the one whose index is `only_station`."""

    def __init__(self, model: Model, only_station: int | None):
        self.time = 0.0  # of the latest record

        self.queue_by_station = [0] * len(model.stations)
        self.busy_by_station = [0] * len(model.stations)
        self.queue = 0
        self.busy = 0
        self.max_queue = 0
        self.queue_area = 0.0
        self.busy_area = 0.0

        self.started = 0
        self.sum_wait = 0.0
        self.max_wait = 0.0

        self.left = 0
        self.sum_time = 0.0
        self.max_time = 0.0

        self._only_station = only_station
        self._leaving_event = EXIT if only_station is None else FINISH
        # As in the statistics, the waits and times of residents count at a station but not in the system.
        self._source_is_left_out = [
            only_station is None and source.resident for source in model.sources.values()
        ]
        self._waiting_since: dict[_JobKey, float] = {}  # until the job's first start at its station
        self._present_since: dict[_JobKey, float] = {}  # until the job's `_leaving_event`

    def areas(self, time: float) -> tuple[float, float]:
        """The areas under the queue length and the busy count, if neither changes before `time`."""
        gap = time - self.time
        return self.queue_area + self.queue * gap, self.busy_area + self.busy * gap

    def add(self, records: Records) -> None:
        columns = [column.tolist() for column in records.columns]
        for time, event, station, _server, source, number in zip(*columns, strict=True):
            if time > self.time:
                self._advance_to(time)
            kind = KINDS[event]
            counted = self._only_station in (None, station)
            if counted:
                self._change_counts(kind, station)
            if kind.of_job and not self._source_is_left_out[source]:
                self._follow_job(time, event, (source, number), counted)

    def _advance_to(self, time: float) -> None:
        self.queue_area, self.busy_area = self.areas(time)
        self.max_queue = max(self.max_queue, self.queue)  # only now is it known to have lasted
        self.time = time

    def _change_counts(self, kind: Kind, station: int) -> None:
        self.queue += kind.queue
        self.queue_by_station[station] += kind.queue
        if kind.server == "seized":
            self.busy += 1
            self.busy_by_station[station] += 1
        elif kind.server == "released":
            self.busy -= 1
            self.busy_by_station[station] -= 1

    def _follow_job(self, time: float, event: int, job: _JobKey, counted: bool) -> None:
        if event == ARRIVE:
            self._waiting_since.setdefault(job, time)  # a job that jockeys keeps its first time
            self._present_since.setdefault(job, time)
        elif event == START and job in self._waiting_since:
            wait = time - self._waiting_since.pop(job)
            if counted:
                self.started += 1
                self.sum_wait += wait
                self.max_wait = max(self.max_wait, wait)
        elif event == self._leaving_event:
            spent = time - self._present_since.pop(job)
            if counted:
                self.left += 1
                self.sum_time += spent
                self.max_time = max(self.max_time, spent)
        elif KINDS[event].leaves:
            self._waiting_since.pop(job, None)
            self._present_since.pop(job, None)
