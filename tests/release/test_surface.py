"""A program written against a release keeps working."""

import importlib
import tomllib
from pathlib import Path

from release.surface import as_keywords, facts, stored


def test_everything_that_a_release_offered_is_still_there():
    offered, today = stored(), facts()
    assert len(offered) > 1000
    assert [fact for fact in offered if fact not in today and as_keywords(fact) not in today] == []


def test_the_names_that_inner_modules_exported_can_still_be_imported():
    exports = tomllib.loads(Path(__file__).with_name("exports-0.2.0.toml").read_text(encoding="utf-8"))
    missing = []
    for module_name, names in exports.items():
        module = importlib.import_module(module_name)
        missing += [f"{module_name}.{name}" for name in names if not hasattr(module, name)]
    assert missing == []
