"""Runs the examples of each page in order, in a folder with a copy of the example files.

A fence with `title="NAME"` is saved as that file. Other `python` fences are executed. In a `console` fence,
each `$` line is run, and the lines under it must appear in its output in that order. It must exit with 0,
or with N if it ends in `# exit N`. The site's strict build checks the anchors of links.
"""

import re
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

import worldviews
from worldviews.model.spec import TABLES

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def run_command(line, shown, cli):
    expected = re.search(r"#.*exit (\d)$", line)
    program, *arguments = shlex.split(line, comments=True)
    target = None
    if ">" in arguments:
        *arguments, _, target = arguments
    if program == "cp":
        shutil.copy(*arguments)
        return
    if program == "worldviews":
        status, out, err = cli(*arguments)
    else:
        assert program == "python", line
        done = subprocess.run(
            [sys.executable, *arguments], capture_output=True, encoding="utf-8", check=False
        )
        status, out, err = done.returncode, done.stdout, done.stderr
    assert status == (int(expected[1]) if expected else 0), f"{line}\n{out}{err}"
    if target:
        Path(target).write_text(out, encoding="utf-8")
    printed = (text.split() for text in (err + out).splitlines())
    for text in shown:
        if text.strip() not in ("", "..."):
            assert text.split() in printed, f"{line}\ndid not print\n{text}\nbut\n{err}{out}"


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """Work among copies of the example files, whose modules must not meet others of the same name."""
    for folder in ("models", "comparisons", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def namesakes():
        names = {"models", "examples", *(path.stem for path in tmp_path.glob("examples/*.py"))}
        names |= {path.stem for path in tmp_path.glob("*.py")}
        return [name for name in sys.modules if name.partition(".")[0] in names]

    hidden = {name: sys.modules.pop(name) for name in namesakes()}
    yield
    for name in namesakes():
        del sys.modules[name]
    sys.modules.update(hidden)


@pytest.mark.usefixtures("checkout")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, cli):
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for language, title, body in FENCE.findall(page.read_text(encoding="utf-8")):
        if title:
            (tmp_path / title).parent.mkdir(exist_ok=True)
            (tmp_path / title).write_text(body, encoding="utf-8")
        elif language == "python":
            exec(compile(body, page.name, "exec"), vars(module))
        elif language == "console":
            for example in re.split(r"^\$ ", body.replace("\\\n", ""), flags=re.MULTILINE)[1:]:
                line, *shown = example.splitlines()
                run_command(line, shown, cli)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_paths_named_in_prose_exist(page):
    folders = "worldviews|models|examples|comparisons|tests|docs"
    paths = re.findall(rf"(?<![\w/])(?:{folders})/[\w/.-]*[\w/]", page.read_text(encoding="utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_format_page_names_every_key():
    page = (ROOT / "docs" / "model-format.md").read_text(encoding="utf-8")
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", FENCE.sub("", page)))))
    assert {key for keys in TABLES.values() for key in keys} - named == set()


def test_the_command_and_the_package_give_one_version(cli):
    assert re.fullmatch(r"\d+\.\d+\.\d+", worldviews.__version__)
    assert cli("--version")[:2] == (0, f"worldviews {worldviews.__version__}\n")
