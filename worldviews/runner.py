"""One run of one model on one kernel.

`run` is what users call. It binds the model to the kernel in a `Simulation`, which the other tools use too.
`simulate` is the run itself: it gives the kernel its draws and its recorder, and passes the records on.
"""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from copy import deepcopy
from functools import cached_property
from typing import Any, cast

from worldviews.errors import ModelError
from worldviews.jit.loading import has_numba
from worldviews.kernels import KernelSpec, kernel_maker, kernel_name
from worldviews.kernels.registry import is_world_view
from worldviews.model import Model
from worldviews.model.loading import as_model
from worldviews.model.loading import checked_replication as checked_replication
from worldviews.model.loading import prepare_model as prepare_model
from worldviews.programs import AnyModel, Programs, programs_of, refers_to_programs
from worldviews.stats.display import statistics_tables
from worldviews.stats.periods import Periods
from worldviews.stats.statistics import Statistics, flatten
from worldviews.stats.visits import Visits, visits_file
from worldviews.stats.watchdog import Watchdog
from worldviews.streams import Draws, Streams
from worldviews.support.exports import Exported, Rows
from worldviews.support.files import StrPath
from worldviews.support.garbage import infrequent_gc
from worldviews.support.progress import hint_if_slow, progress_bar
from worldviews.support.tables import Block
from worldviews.trace.recorder import Recorder, Sink
from worldviews.trace.records import Names, Records
from worldviews.trace.trace import Trace, trace_file

Runnable = Model | Programs


class Result(Exported):
    """What a run gave: `stats`, and `trace` unless it was not kept."""

    def __init__(
        self, model: Runnable, kernel: str, stats: dict[str, Any], trace: Trace | None, replication: int = 0
    ):
        self.model: Any = model
        """The `Model`, or the `Programs` of which `kernel` names one."""
        self.kernel = kernel
        self.replication = replication
        self._stats = stats
        self._trace = trace

    @property
    def stats(self) -> dict[str, Any]:
        """What `run --json` prints. Each reading is a copy, so changing it changes no result."""
        return deepcopy(self._stats)

    @property
    def trace(self) -> Trace | None:
        """The trajectory, or `None` if it was not kept."""
        return self._trace

    @property
    def jobs(self) -> Visits | None:
        """A row for each visit of a job to a station, if a model's trace was kept."""
        return Visits(self._trace) if self._trace is not None and isinstance(self.model, Model) else None

    @cached_property
    def periods(self) -> Periods | None:
        """The figures of each period, if the model has `every`."""
        if isinstance(self.model, Model) and self.model.every:
            return Periods([self._stats["periods"]])
        return None

    def tables(self) -> list[Block]:
        heading = f"{self.model.name} on {self.kernel}, seed {self._stats['seed']}"
        if self.replication:
            heading += f", replication {self.replication}"
        return [heading, *statistics_tables(self._stats), *(self.periods.tables() if self.periods else ())]

    def to_dict(self) -> dict[str, Any]:
        """The same as `stats`."""
        return self.stats

    def _rows(self, raw: bool) -> Rows:
        figures = flatten(self._stats)
        if raw:
            return ["replication", *figures], [[self.replication, *figures.values()]]
        return ["statistic", "value"], figures.items()

    def __repr__(self) -> str:
        return f"<Result of {self.model.name!r} on {self.kernel}: {self._stats['records']:,} records>"


class Simulation:
    """A prepared model bound to a kernel, or one program. An unfit kernel is refused when it is bound."""

    def __init__(self, model: Runnable, kernel: KernelSpec = "event", native: bool = False):
        self.model = model
        self.kernel = kernel
        self.native = native
        if isinstance(model, Programs):
            self.name = model.choose(kernel)
            self._make = model.maker(kernel, native=native)
        else:
            self.name = kernel_name(kernel)
            self._make = kernel_maker(kernel, model, native=native)

    @classmethod
    def of(cls, model: Runnable, kernel: KernelSpec = "event", *, native: bool = False) -> "Simulation":
        """Like the constructor, but of several programs it keeps only the one that `kernel` names."""
        model, kernel = select_program(model, kernel)
        return cls(model, kernel, native)

    def new_kernel(self) -> Any:
        """What carries out one run: an instance of the kernel, or an execution of the program."""
        return self._make()

    def measure(
        self, sinks: Iterable[Sink] = (), replication: int = 0, *, kernel: Any = None
    ) -> dict[str, Any]:
        """Run a replication, pass its records to `sinks`, and give its statistics.

        A caller who wants to watch or steer the run prepares a `new_kernel`, and passes that as `kernel`.
        """
        if kernel is None:
            kernel = self.new_kernel()
        if isinstance(self.model, Programs):
            statistics = kernel  # a program keeps its own
        else:
            statistics = Statistics(self.model, replication, strict=True)
            sinks = [statistics, *sinks]
        simulate(self.model, kernel, sinks, replication)
        return {"model": self.model.name, "seed": self.model.seed, **statistics.summary()}

    def record(self, sinks: Iterable[Sink], replication: int = 0) -> None:
        """Run a replication for its records alone."""
        simulate(self.model, self.new_kernel(), sinks, replication)

    def suggest_compiled(self) -> None:
        """For an experiment: if it proves long, tell a person at a terminal of the faster kernel."""
        if isinstance(self.model, Model) and is_world_view(self.kernel) and not self.native and has_numba():
            hint_if_slow("--kernel compiled gives the same figures sooner.")

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker binds the kernel afresh, since what makes a run of a program cannot be pickled.
        return Simulation, (self.model, self.kernel, self.native)


def run(
    model: AnyModel,
    kernel: KernelSpec = "event",
    *,
    seed: int | None = None,
    until: float | None = None,
    replication: int = 0,
    native: bool = False,
    trace: bool | StrPath = True,
    jobs: StrPath | None = None,
) -> Result:
    """Run `model`, which may also be a path or a bundled name. `seed` and `until` replace its own.

    The trajectory is kept in memory, or not at all with `trace=False`, or streamed to a file if `trace`
    is a path: JSON for `.json`, else CSV. Each `replication` has streams of its own. With `native`, the
    kernel orders simultaneous events in its own textbook way. `jobs` is a CSV file to which a row for
    each visit is streamed.

    `model` may also be a `program`, a list of them, or a `.py` file of them, whose code is then run.
    `kernel` then names one of them, or its world view.
    """
    replication = checked_replication(replication)
    simulation = Simulation.of(prepare_runnable(model, seed=seed, until=until), kernel, native=native)
    model = simulation.model
    sinks: list[Sink] = []
    chunks: list[Records] = []
    with ExitStack() as stack:
        if trace is True:
            sinks.append(chunks.append)
        elif trace:
            sinks.append(stack.enter_context(trace_file(trace, Names.of(model))))
        if jobs is not None:
            if isinstance(model, Programs):
                raise ModelError("needs a model file's visits, which programs do not declare", ("jobs",))
            sinks.append(stack.enter_context(visits_file(jobs, Names.of(model))))
        stats = simulation.measure(sinks, replication)
    kept = Trace(Names.of(model), chunks) if trace is True else None
    return Result(model, simulation.name, stats, kept, replication)


def as_runnable(model: AnyModel) -> Runnable:
    """The model or the programs that `model` names or is."""
    return programs_of(model) if refers_to_programs(model) else as_model(cast(Model, model))


def prepare_runnable(model: AnyModel, *, seed: int | None = None, until: float | None = None) -> Runnable:
    """The model or the programs, with any new `seed` and `until`, checked and ready to run."""
    found = as_runnable(model)
    if isinstance(found, Model):
        return prepare_model(found, seed=seed, until=until)
    given = {"seed": seed, "until": until}
    return found.replace(**{key: value for key, value in given.items() if value is not None})


def select_program(model: Runnable, kernel: KernelSpec) -> tuple[Runnable, KernelSpec]:
    """Narrow `Programs` to the one that `kernel` names, and give its name. A `Model` passes unchanged."""
    if isinstance(model, Programs):
        return model.only(kernel), model.choose(kernel)
    return model, kernel


def simulate(
    model: Runnable, kernel: Any, sinks: Iterable[Sink], replication: int = 0, *, allow_empty: bool = False
) -> None:
    """Run a prepared model under the watchdog, and pass each chunk of records to every sink.

    If the kernel raises, the sinks still get what it had written. A kernel that writes nothing is refused.
    A caller that compares the trajectory with another passes `allow_empty`, and reports an empty one itself.
    """
    receivers: list[Sink] = list(sinks)
    draws: Draws | Streams
    if isinstance(model, Programs):
        draws = Streams(model.seed, replication, model.generator)
    else:
        draws = Draws(model, replication)
        receivers.append(Watchdog(model, draws, replication))

    with progress_bar("units of time" if model.until else "records", model.until) as report:

        def pass_on(records: Records) -> None:
            for receiver in receivers:
                receiver(records)
            report(float(records.time[-1]) if model.until else recorder.count)

        recorder = Recorder(Names.of(model), pass_on)
        try:
            with infrequent_gc():
                kernel.run(model, draws, recorder)
        except Exception as error:
            recorder.close()
            if isinstance(error, ModelError):
                raise error.in_file(model.file) from None
            raise
        finally:
            if isinstance(draws, Draws):
                draws.discard()
        recorder.close()
    if allow_empty or recorder.count > 0:
        return
    if isinstance(model, Model) and _has_an_arrival(model, replication):
        raise ModelError("the kernel wrote nothing, though a job arrives; mend it")


def _has_an_arrival(model: Model, replication: int) -> bool:
    draws = Draws(model, replication)
    first = min(draws.gaps(source)() for source in model.sources)
    return first < math.inf and first <= draws.clock.ticks(model.until)
