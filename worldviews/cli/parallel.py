"""The options of the commands that run many independent tasks."""

from typing import Annotated

import typer

WorkersOption = Annotated[
    int, typer.Option("--workers", metavar="W", help="Share the work among this many processes.")
]
DaskOption = Annotated[
    str | None,
    typer.Option("--dask", metavar="ADDRESS", help="Do the work on the Dask cluster with this scheduler."),
]
