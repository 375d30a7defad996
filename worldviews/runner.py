"""Runs one model once, on one kernel (a simulator).

Users call `run`. It creates a `Simulation`, which pairs a model with a kernel, and which the tools that make
many runs use too. `simulate` is the run itself: it gives the kernel its random draws and a recorder. Both
need a *prepared* model, which `prepare_runnable` has loaded and checked.

The kernel writes a *record* for each thing that happens. The recorder passes the records, in chunks, to
*sinks*: functions that compute statistics, write a file, or keep the records in memory. A run's records in
order are its *trajectory*, and a `Trace` holds one.

In place of a `Model`, everything here also accepts `Programs`: one or more versions of a simulation that a
user has written in Python. A program needs no kernel, so the `kernel` argument then names a program.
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
    """The outcome of a run: its statistics, `stats`, and its records, `trace`, if they were kept."""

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
        """The statistics, as `run --json` prints them. This is a fresh copy, which the caller may change."""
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
        """The statistics of each period, if the model sets a period length with `every`. Otherwise `None`."""
        if isinstance(self.model, Model) and self.model.every:
            return Periods([self._stats["periods"]])
        return None

    def tables(self) -> list[Block]:
        """The heading and the tables that are shown when the result is printed."""
        heading = f"{self.model.name} on {self.kernel}, seed {self._stats['seed']}"
        if self.replication:
            heading += f", replication {self.replication}"
        return [heading, *statistics_tables(self._stats), *(self.periods.tables() if self.periods else ())]

    def to_dict(self) -> dict[str, Any]:
        """The same as `stats`."""
        return self.stats

    def _rows(self, raw: bool) -> Rows:
        """Return the header and rows to export: a row for each statistic or, if `raw`, one row for all."""
        figures = flatten(self._stats)
        if raw:
            return ["replication", *figures], [[self.replication, *figures.values()]]
        return ["statistic", "value"], figures.items()

    def __repr__(self) -> str:
        return f"<Result of {self.model.name!r} on {self.kernel}: {self._stats['records']:,} records>"


class Simulation:
    """A prepared model with the kernel that is to run it, or `Programs` with the choice of one program.

    The constructor raises `ModelError` if the kernel cannot run the model. With `native`, the kernel orders
    simultaneous events as its textbook does, and not by the rules that all kernels share.
    """

    def __init__(self, model: Runnable, kernel: KernelSpec = "event", native: bool = False):
        self.model = model
        self.kernel = kernel
        self.native = native
        if isinstance(model, Programs):
            self.name = model.choose(kernel)
            self._new_kernel = model.maker(kernel, native=native)
        else:
            self.name = kernel_name(kernel)
            self._new_kernel = kernel_maker(kernel, model, native=native)

    @classmethod
    def of(cls, model: Runnable, kernel: KernelSpec = "event", *, native: bool = False) -> "Simulation":
        """Like the constructor, but given `Programs`, drop all except the program that `kernel` names."""
        model, kernel = select_program(model, kernel)
        return cls(model, kernel, native)

    def new_kernel(self) -> Any:
        """Return a fresh object to carry out one run: a kernel instance, or an execution of the program."""
        return self._new_kernel()

    def measure(
        self, sinks: Iterable[Sink] = (), replication: int = 0, *, kernel: Any = None
    ) -> dict[str, Any]:
        """Run one replication, pass its records to `sinks`, and return its statistics.

        Replications are numbered from 0, and each has its own random numbers. A caller that wants to watch or
        steer the run can get an instance from `new_kernel`, set it up, and pass it as `kernel`. That is not
        the same as `self.kernel`, which only says what kind of instance to make.
        """
        if kernel is None:
            kernel = self.new_kernel()
        if isinstance(self.model, Programs):
            statistics = kernel  # an execution of a program collects its own statistics
        else:
            # With `strict`, a record that names a server which the station lacks raises an error.
            statistics = Statistics(self.model, replication, strict=True)
            sinks = [statistics, *sinks]
        simulate(self.model, kernel, sinks, replication)
        return {"model": self.model.name, "seed": self.model.seed, **statistics.summary()}

    def record(self, sinks: Iterable[Sink], replication: int = 0) -> None:
        """Run one replication and pass its records to `sinks`, without computing statistics."""
        simulate(self.model, self.new_kernel(), sinks, replication)

    def suggest_compiled(self) -> None:
        """Arrange a hint about the faster `compiled` kernel, if it applies and the work proves slow."""
        if isinstance(self.model, Model) and is_world_view(self.kernel) and not self.native and has_numba():
            hint_if_slow("--kernel compiled gives the same figures sooner.")

    def __reduce__(self) -> tuple[Any, ...]:
        # `_new_kernel` cannot always be pickled, so a worker process calls the constructor again.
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
    is a path: JSON for `.json`, else CSV. Each `replication` has its own random numbers. With `native`, the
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
    """Return `model` as a `Model` or as `Programs`, loading it if it is a path or a bundled model's name."""
    return programs_of(model) if refers_to_programs(model) else as_model(cast(Model, model))


def prepare_runnable(model: AnyModel, *, seed: int | None = None, until: float | None = None) -> Runnable:
    """Load `model` if need be, replace its `seed` and `until` where given, and check that it can be run."""
    found = as_runnable(model)
    if isinstance(found, Model):
        return prepare_model(found, seed=seed, until=until)
    given = {"seed": seed, "until": until}
    return found.replace(**{key: value for key, value in given.items() if value is not None})


def select_program(model: Runnable, kernel: KernelSpec) -> tuple[Runnable, KernelSpec]:
    """Return `Programs` narrowed to the program that `kernel` asks for, and that program's name.

    A `Model` and its kernel are returned unchanged.
    """
    if isinstance(model, Programs):
        return model.only(kernel), model.choose(kernel)
    return model, kernel


def simulate(
    model: Runnable, kernel: Any, sinks: Iterable[Sink], replication: int = 0, *, allow_empty: bool = False
) -> None:
    """Run a prepared model on the `kernel` instance, and pass each chunk of records to every sink.

    If the kernel raises an error, the sinks still get the records written before it. If the kernel writes
    nothing although a job arrives, this raises `ModelError`. A caller that compares runs passes
    `allow_empty`, and reports an empty run as a difference instead.
    """
    receivers: list[Sink] = list(sinks)
    draws: Draws | Streams
    if isinstance(model, Programs):
        draws = Streams(model.seed, replication, model.generator)
    else:
        draws = Draws(model, replication)
        receivers.append(Watchdog(model, draws, replication))  # raises an error if the run gets nowhere

    with progress_bar("units of time" if model.until else "records", model.until) as show_progress:

        def send_to_sinks(records: Records) -> None:
            for receiver in receivers:
                receiver(records)
            show_progress(float(records.time[-1]) if model.until else recorder.count)

        recorder = Recorder(Names.of(model), send_to_sinks)
        try:
            with infrequent_gc():
                kernel.run(model, draws, recorder)
        except Exception as error:
            recorder.close()  # passes on the last, unfinished chunk
            if isinstance(error, ModelError):
                raise error.in_file(model.file) from None
            raise
        finally:
            if isinstance(draws, Draws):
                draws.discard()  # frees the memory of the random numbers that were drawn in advance
        recorder.close()
    if allow_empty or recorder.count > 0:
        return
    if isinstance(model, Model) and _has_an_arrival(model, replication):
        raise ModelError("the kernel wrote nothing, though a job arrives; mend it")


def _has_an_arrival(model: Model, replication: int) -> bool:
    """Whether any job arrives before the run ends, judging by the first gap that each source draws."""
    draws = Draws(model, replication)
    # Calling a stream draws its next value. These times are in ticks, the unit in which kernels count.
    first_arrival = min(draws.gaps(source)() for source in model.sources)
    end = draws.clock.ticks(model.until)  # `inf` if there is no `until`
    return first_arrival < math.inf and first_arrival <= end
