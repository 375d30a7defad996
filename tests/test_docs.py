"""Runs the examples of the README and of each page of the docs, in order, in an empty folder.

A fence with `title="NAME"` is saved as that file. Other `python` fences are executed. In a `console` fence,
each `$` line is run, and the lines under it must appear in its output in that order.
"""

import re
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


def run_command(line, shown, cli):
    expected = re.search(r"#.*exit (\d)$", line)
    program, *arguments = shlex.split(line, comments=True)
    target = None
    if ">" in arguments:
        *arguments, _, target = arguments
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_run(page, tmp_path, monkeypatch, cli):
    for folder in ("models", "comparisons"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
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
