"""The modules beside a file of programs, which it can import as a script can."""

import pkgutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

_NEVER_HIDDEN = {"worldviews", "__main__", *sys.stdlib_module_names}
_INSTALLED = {"site-packages", "dist-packages"}


class Siblings:
    """The modules of one folder.

    Python keeps one module for each name, but two folders may each have their own `params.py`. So the
    namesakes from elsewhere are taken out of `sys.modules` while this folder's code runs.
    """

    def __init__(self, folder: Path):
        self._folder = folder
        self._names: set[str] = set()
        self._set_aside: dict[str, ModuleType] = {}  # those of its modules whose names others had taken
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
        taken = {name for name in self._names if self._is_from_elsewhere(sys.modules.get(name))}
        namesakes = _remove_modules(taken)
        for name, module in self._set_aside.items():
            sys.modules.setdefault(name, module)
        folder = str(self._folder)
        sys.path.insert(0, folder)
        try:
            yield
        finally:
            if folder in sys.path:
                sys.path.remove(folder)
            if folder not in sys.path:
                # A program that is called outside this block may still import from its folder.
                sys.path.append(folder)
            self._set_aside = _remove_modules(taken)
            sys.modules.update(namesakes)

    def _is_from_elsewhere(self, module: ModuleType | None) -> bool:
        """Whether `module` is the user's, from another folder. An installed one is never hidden."""
        package_folders = list(getattr(module, "__path__", ()))
        place = package_folders[0] if package_folders else getattr(module, "__file__", None)
        if place is None:
            return False
        folder = Path(place).parent
        if folder == self._folder or _INSTALLED.intersection(folder.parts):
            return False
        return folder.resolve() != self._folder

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as its folder, so that a worker process uses its own `Siblings` of that folder."""
        return siblings_in, (self._folder,)


@cache
def siblings_in(folder: Path) -> Siblings:
    """All the files of one folder share its modules."""
    return Siblings(folder)


def _remove_modules(names: set[str]) -> dict[str, ModuleType]:
    """Take these modules, with their submodules, out of `sys.modules`."""
    if not names:
        return {}
    found = [name for name in list(sys.modules) if name.partition(".")[0] in names]
    return {name: sys.modules.pop(name) for name in found}
