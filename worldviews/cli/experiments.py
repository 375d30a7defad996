"""What `run`, `sweep` and `compare` share when they do more than one plain run."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from worldviews.errors import ModelError, refuse
from worldviews.support.files import check_writable
from worldviews.support.progress import progress_bar
from worldviews.support.tables import printable

if TYPE_CHECKING:
    from worldviews.support.exports import Exported

OnlyReplicationOption = Annotated[
    int | None, typer.Option(metavar="N", help="Run just this replication. The plain run is number 0.")
]
ConfidenceOption = Annotated[
    float | None, typer.Option(metavar="LEVEL", help="The confidence of the intervals.  [default: 0.95]")
]
OutOption = Annotated[
    str | None,
    typer.Option(metavar="FILE.jsonl", help="Keep each finished replication here, and resume from it."),
]
CsvOption = Annotated[str | None, typer.Option(metavar="FILE", help="Write a row for each statistic here.")]
RawCsvOption = Annotated[
    str | None, typer.Option(metavar="FILE", help="Write a row for each replication or batch here.")
]

# Arguments of the Python functions that errors should call by their flags.
_ARGUMENTS = (
    "replications",
    "max_replications",
    "precision",
    "confidence",
    "batches",
    "workers",
    "show",
    "jobs",
)


def given(**options: Any) -> dict[str, Any]:
    """The options that were given, so that the others keep the defaults of the Python functions."""
    return {name: value for name, value in options.items() if value is not None and value is not False}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse_options(problem: str, **options: Any) -> None:
    """Refuse the first of `options` that was given."""
    for name in given(**options):
        raise ModelError(problem, (flag(name),))


@contextmanager
def naming_flags() -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        if error.file is None and len(error.path) == 1 and error.path[0] in (*_ARGUMENTS, "replication"):
            name = "only_replication" if error.path[0] == "replication" else str(error.path[0])
            raise ModelError(error.problem, (flag(name),), value=error.value) from None
        raise


@contextmanager
def shared_work(workers: int, dask: str | None, out: str | None = None) -> Iterator[dict[str, Any]]:
    """The arguments `executor` and `progress`, and `out` if it is given."""
    from worldviews.support.workers import open_executor

    try:
        with open_executor(workers, dask) as executor, progress_bar("replications") as progress:
            yield {"executor": executor, "progress": progress, **given(out=out)}
    except KeyboardInterrupt:
        kept = f"The finished replications are in {out}; the same command resumes."
        note(f"Interrupted. {kept if out else ''}".strip())
        raise typer.Exit(130) from None


def note(message: str) -> None:
    print(printable(message), file=sys.stderr)


def note_resumed(count: int, out: str | None) -> None:
    if count:
        note(f"Resumed from {out}, which had {count:,} of the replications.")


def check_outputs(outputs: Mapping[str, str | None]) -> None:
    """Refuse, before any time is spent, files that cannot be written or that would overwrite one another."""
    taken: dict[str, str] = {}
    for name, path in given(**outputs).items():
        if not path:
            raise refuse(path, "is empty; name a file", flag(name))
        if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
            continue  # a pipe or a device is opened once only
        if (other := taken.setdefault(os.path.realpath(path), flag(name))) != flag(name):
            raise refuse(path, f"is also the file of {other}; name another", flag(name))
        check_writable(path)


@contextmanager
def exported(result: "Exported", csv: str | None, raw_csv: str | None) -> Iterator[None]:
    """Write the files after the block has printed the result, even if its reader has closed the pipe."""
    try:
        yield
    finally:
        if csv is not None:
            result.to_csv(csv)
        if raw_csv is not None:
            result.to_csv(raw_csv, raw=True)
