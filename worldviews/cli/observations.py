"""The options of the commands that read observations."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from worldviews.errors import ModelError

UnitOption = Annotated[
    str | None, typer.Option(metavar="U", help="The model's unit of time, for dates and h:mm:ss cells.")
]
ReadOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE", help="Any key of a data file, as in where.desk=A or blank=skip. Repeatable."
    ),
]


def column_name(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


@contextmanager
def reading(unit: str | None, settings: Iterable[str] | None) -> Iterator[dict[str, Any]]:
    """Gives the keys of --unit and --read. An error that advises a key then says how to give it."""
    from worldviews.datafiles.options import TIMES_KEYS, Options, with_where_table
    from worldviews.model.overrides import parse_setting

    keys = ({"unit": unit} if unit else {}) | with_where_table(map(parse_setting, settings or ()))
    Options.of(keys, [key for key in TIMES_KEYS if key not in ("file", "values")])
    try:
        yield keys
    except ModelError as error:
        if error.path != ("file",):
            raise
        advises_a_key = " = " in error.problem or "; set " in error.problem
        hint = " (give such a key as --read KEY=VALUE)" if advises_a_key else ""
        raise ModelError(error.problem + hint, file=(error.value or "").strip('"')) from None
