"""The options that say what must agree, for `compare`, `diff`, `fuzz` and `golden`."""

from typing import Annotated

import typer

AcceptOption = Annotated[
    str | None,
    typer.Option(
        metavar="GRADE", help="The worst grade that passes: identical, same_states or same_statistics."
    ),
]
ToleranceOption = Annotated[float | None, typer.Option(metavar="T", help="Let times differ by this much.")]
EventsOption = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="Judge only these kinds of record, such as arrive,start,finish."),
]
IgnoreOption = Annotated[
    str | None, typer.Option(metavar="servers", help="Let a job take any free server, or name none.")
]
TimeoutOption = Annotated[
    float,
    typer.Option(
        metavar="SECONDS", min=0, max=1e6, help="Fail a kernel that is silent this long; 0 for never."
    ),
]
