"""Imports a class that the user names as `module:Class`, such as a kernel or an event list of their own."""

import os
import sys
from importlib import import_module
from typing import Any

from worldviews.errors import ModelError, bad_value


def import_object(target: str) -> Any:
    """Return the object that `module:name` stands for.

    A failure is reported as a bad value of the option `kernel`. An event list is named in that option too,
    as in `event+module:Class`.
    """
    # A user's module is usually in the working folder. The installed `worldviews` command, unlike
    # `python -m worldviews`, does not have that folder on its path.
    if not target.startswith("worldviews.") and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    module, _, attribute = target.partition(":")
    try:
        found: Any = import_module(module)
        for part in attribute.split("."):
            found = getattr(found, part)
    except ModelError:  # the module builds an invalid model on import, and that error says more than ours
        raise
    except Exception as error:
        raise bad_value(target, f"cannot be imported: {type(error).__name__}: {error}", "kernel") from None
    return found
