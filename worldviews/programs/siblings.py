"""Lets a user's Python model import the modules in its own folder, its *siblings*, as a script can.

Python keeps one module for each name, in `sys.modules`. But a user may load `a/shop.py` and `b/shop.py` in
one process, and each may import the `params.py` beside it. So while one folder's code runs, the modules of
the same names from other folders, its *namesakes*, are taken out of `sys.modules`. They are put back
afterwards. `Siblings.importable` does both.
"""

import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

# A file in the user's folder never displaces one of these modules, whatever it is called.
_NEVER_HIDDEN = {"worldviews", "__main__", *sys.stdlib_module_names}
_INSTALL_FOLDERS = {"site-packages", "dist-packages"}


class Siblings:
    """The modules of one folder. Get an instance from `siblings_in`."""

    def __init__(self, folder: Path):
        self._folder = folder
        self._names: set[str] = set()  # of the folder's modules and packages
        # This folder's modules that have had to make way for their namesakes. They are kept for the next
        # `importable` block, so that they are not imported twice.
        self._set_aside: dict[str, ModuleType] = {}
        self.refresh()

    def refresh(self) -> None:
        """See which modules and packages the folder has now."""
        names = {module.name for module in pkgutil.iter_modules([str(self._folder)])}
        # A folder without `__init__.py` can be imported too, but `iter_modules` does not list it.
        names |= {file.parent.name for file in self._folder.glob("*/*.py")}
        self._names = names - _NEVER_HIDDEN

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Within this block, `import` gives this folder's modules rather than their namesakes."""
        contested = {name for name in self._names if self._is_from_elsewhere(sys.modules.get(name))}
        namesakes = _remove_modules(contested)
        for name, module in self._set_aside.items():
            sys.modules.setdefault(name, module)
        folder = str(self._folder)
        sys.path.insert(0, folder)
        try:
            yield
        finally:
            # Take the folder off the front of the path, but leave it at the back. The user may call a
            # function of the model outside any such block, and that function may import a sibling.
            if folder in sys.path:
                sys.path.remove(folder)
            if folder not in sys.path:  # It may have been there before the block too.
                sys.path.append(folder)
            self._set_aside = _remove_modules(contested)
            sys.modules.update(namesakes)

    def _is_from_elsewhere(self, module: ModuleType | None) -> bool:
        """Whether `module` is the user's own, from another folder. An installed package does not count."""
        package_folders = list(getattr(module, "__path__", ()))
        place = package_folders[0] if package_folders else getattr(module, "__file__", None)
        if place is None:  # It is built in, or has not been imported at all.
            return False
        folder = Path(place).parent
        if folder == self._folder or _INSTALL_FOLDERS.intersection(folder.parts):
            return False
        return folder.resolve() != self._folder  # It may be this folder, reached through a link.

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the folder, so that a worker process uses its own `Siblings` of that folder."""
        return siblings_in, (self._folder,)


@cache
def siblings_in(folder: Path) -> Siblings:
    """Return the one `Siblings` of a resolved `folder`, so that all the files in it share its modules."""
    return Siblings(folder)


def _remove_modules(names: set[str]) -> dict[str, ModuleType]:
    """Take these modules and their submodules out of `sys.modules`, and return them by name."""
    if not names:
        return {}
    found = [name for name in list(sys.modules) if name.partition(".")[0] in names]
    return {name: sys.modules.pop(name) for name in found}
