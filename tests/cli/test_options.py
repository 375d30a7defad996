from dataclasses import dataclass
from typing import Annotated

import pytest
import typer
from typer.testing import CliRunner

from worldviews.cli.options import OptionGroup, with_groups_expanded


@dataclass(frozen=True)
class Size(OptionGroup):
    width: Annotated[int, typer.Option(help="How wide.")] = 1
    height: int = 2


def test_a_command_receives_the_flags_of_a_group_as_one_value():
    received = []

    def command(name: str, size: Size, colour: str = "red"):
        received.append((name, size, colour))

    app = typer.Typer()
    app.command()(with_groups_expanded(command))
    assert CliRunner().invoke(app, ["box", "--width", "5", "--colour", "blue"]).exit_code == 0
    assert received == [("box", Size(width=5, height=2), "blue")]


def test_an_option_that_a_group_also_declares_is_refused():
    def command(size: Size, width: int = 3): ...

    with pytest.raises(ValueError, match="width"):
        with_groups_expanded(command)
