"""The commands that read a data file of observations: `fit` and `validate`.

A model says how to read a data file with *keys*, such as `column`, `unit` and `where`. These commands read
files in the same way, and take those keys from `--column`, `--unit` and `--read KEY=VALUE`.

Typer turns each `*_command` function into a command: the parameters become its options, and the docstring
its help. A parameter whose type is a class such as `ModelOptions` stands for a whole group of options.
Each command imports what it needs only when it runs, so that the program starts quickly.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import typer

from worldviews.cli import options, output
from worldviews.cli.options import ModelOptions, OptionGroup
from worldviews.errors import ModelError


@dataclass(frozen=True)
class _ReadingOptions(OptionGroup):
    """The options that say how to read a data file."""

    unit: Annotated[
        str | None, typer.Option(metavar="U", help="The model's unit of time, for dates and h:mm:ss cells.")
    ] = None
    read: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE", help="Any key of a data file, as in where.desk=A or blank=skip. Repeatable."
        ),
    ] = None

    def checked_keys(self) -> dict[str, Any]:
        """Return these options as the keys of a data file. Raise an error if a key or a value is wrong."""
        from worldviews.datafiles.options import TIMES_KEYS, Options, with_where_table
        from worldviews.model.overrides import parse_setting

        keys: dict[str, Any] = {"unit": self.unit} if self.unit else {}
        pairs = map(parse_setting, self.read or ())
        keys |= with_where_table(pairs)  # this gathers keys such as `where.desk` into one table, `where`
        # `TIMES_KEYS` lists all the keys. The two that supply the data are replaced by a command's argument.
        allowed = [key for key in TIMES_KEYS if key not in ("file", "values")]
        Options.of(keys, allowed)  # this is called only to validate; the library reads the keys again
        return keys


@contextmanager
def _rewording_file_errors() -> Iterator[None]:
    """Reword the errors in a data file for the user of a command, who has written no model keys.

    `file = "log.csv": is empty` becomes `log.csv: is empty`. If the message tells the user to set a key, it
    gains a hint on how to do that from the command line.
    """
    from worldviews.datafiles.options import DataFileError

    try:
        yield
    except ModelError as error:
        if error.path != ("file",):
            raise
        problem = error.problem
        if isinstance(error, DataFileError) and error.advises_option:
            problem += " (give such a key as --read KEY=VALUE)"
        file_name = (error.value or "").strip('"')  # the error holds the key's value in quotes
        raise ModelError(problem, file=file_name) from None


def _name_or_number(column: str) -> str | int:
    return int(column) if column.isdecimal() else column


def fit_command(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A CSV, text or .xlsx file of observations.")],
    *,
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="C", help="A name or a number. Give two for a date and a time, or a start and an end."
        ),
    ] = None,
    reading: _ReadingOptions,
    arrivals: Annotated[
        bool | None,
        typer.Option("--arrivals/--durations", help="What the column holds, where that is in doubt."),
    ] = None,
    every: Annotated[
        float | None, typer.Option(metavar="T", help="The length of a profile's periods.")
    ] = None,
    observed: Annotated[
        str | None,
        typer.Option(
            metavar="SPANS",
            help="When arrivals were logged: each day's hours, as in 8:30-12:00,13:00-17:00, "
            "or for plain numbers 0-480. Otherwise this is worked out from the arrivals.",
        ),
    ] = None,
    plot: Annotated[
        str | None, typer.Option(metavar="FILE", help="Draw a Q-Q plot: .png, .svg or .pdf.")
    ] = None,
    as_json: output.JsonOption = False,
) -> None:
    """Fit distributions to observed durations or arrival times, and print the line for a model."""
    from worldviews.experiments.fitting import fit

    output.check_picture_format(plot)
    keys = reading.checked_keys()
    if column:
        columns = [_name_or_number(name) for name in column]
        keys["column"] = columns if len(columns) > 1 else columns[0]
    with _rewording_file_errors():
        result = fit(file, arrivals=arrivals, every=every, observed=observed, **keys)
    if plot is not None:
        from worldviews.views.plots import qq

        output.check_outputs(plot=plot)
        output.save_picture(plot, partial(qq, result))
    output.print_result(result, as_json)


def validate_command(
    model: options.ModelArgument,
    *,
    observed: Annotated[
        str, typer.Option(metavar="FILE", help="A data file with a row for each day or run.")
    ],
    statistic: Annotated[
        str, typer.Option(metavar="PATH", help="What was observed, as in system.mean_wait.")
    ],
    column: Annotated[
        str | None,
        typer.Option(metavar="C", help="Its column, unless that is the only one or named after it."),
    ] = None,
    setting: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=COLUMN",
            help="A key that differs by day, as in stations.desk.servers=staff, for a paired test. "
            "A column headed by a key needs none. Repeatable.",
        ),
    ] = None,
    confidence: options.ConfidenceOption = None,
    replications: Annotated[
        int | None, typer.Option(metavar="N", help="Runs of the model: 100, or 10 for each day if paired.")
    ] = None,
    reading: _ReadingOptions,
    kernel: options.KernelOption = "event",
    changes: ModelOptions,
    workers: options.WorkersOption = 1,
    as_json: output.JsonOption = False,
) -> None:
    """Test a model against one observed figure for each day or run. Exit 1 if they differ."""
    from worldviews.experiments.validation import validate
    from worldviews.model.overrides import split_setting

    loaded = changes.load_model(model)
    # `--setting stations.desk.servers=staff` takes each day's number of servers from the column "staff". The
    # test is then *paired*: each day is compared with runs of the model that have that day's settings.
    column_by_model_key = {key: _name_or_number(name) for key, name in map(split_setting, setting or ())}
    keywords = reading.checked_keys() | options.only_given(confidence=confidence)
    if column is not None:
        keywords["column"] = _name_or_number(column)
    with (
        _rewording_file_errors(),
        options.errors_naming_flags(),
        options.workers_and_progress(workers) as parallel_keywords,
    ):
        result = validate(
            loaded,
            observed,
            statistic,
            settings=column_by_model_key,
            replications=replications,
            kernel=kernel,
            **parallel_keywords,
            **keywords,
        )
    output.print_result(result, as_json)
    output.exit_with_status(passed=not result.differs)
