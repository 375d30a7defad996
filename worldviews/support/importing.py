"""Imports a kernel that is named as `module:Class`."""

import os
import sys
from importlib import import_module
from typing import Any

from worldviews.errors import ModelError, bad_value


def import_object(target: str) -> Any:
    """The object that `module:name` stands for. Any failure to import it is a `ModelError`."""
    # A console script, unlike `python -m`, does not look for modules in the working folder.
    if not target.startswith("worldviews.") and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    module, _, attribute = target.partition(":")
    try:
        found: Any = import_module(module)
        for part in attribute.split("."):
            found = getattr(found, part)
    except ModelError:
        raise
    except Exception as error:
        raise bad_value(target, f"cannot be imported: {type(error).__name__}: {error}", "kernel") from None
    return found
