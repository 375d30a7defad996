"""Lets a command take a group of options as one parameter, which Typer does not do by itself.

A group is a dataclass derived from `OptionGroup`, whose fields are declared like a command's parameters.
Typer is shown those fields in place of the group, and the command is handed the dataclass.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any


class OptionGroup:
    """Marks a dataclass as a group of options."""


def with_groups_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as Typer must see it, with one parameter for each option."""
    groups: dict[str, type[OptionGroup]] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in _parameters(command):
        annotation = parameter.annotation
        if isinstance(annotation, type) and issubclass(annotation, OptionGroup):
            groups[parameter.name] = annotation
            parameters += _parameters(annotation)
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, group in groups.items():
            members = {member.name: values.pop(member.name) for member in _parameters(group)}
            values[name] = group(**members)
        command(**values)

    # Typer reads both of these. `Signature` refuses two options of one name.
    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """The parameters of a function or dataclass, made keyword-only so that they may stand in any order."""
    declared = inspect.signature(function).parameters.values()
    return [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in declared]
