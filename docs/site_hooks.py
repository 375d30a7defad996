"""MkDocs hooks, which let the pages be plain Markdown and still make a whole site.

- A paragraph that is only a link to a file is replaced by that file's text.
- Any other file of the repository that a page links to is published under `files/`.
- `<!-- commands -->` and `<!-- api -->` are filled in from the code.
"""

import importlib
import posixpath
import re
from pathlib import Path

import typer
from mkdocs.structure.files import File

from worldviews.cli import application

ROOT = Path(__file__).resolve().parent.parent
INCLUDE = re.compile(r"(?<=\n\n)\[[^\]\n]+\]\(([^)#]+)\)(?=\n\n|\n\Z)")
LINK = re.compile(r"(?<=\]\()\.\./[^)#\s]+")
MODULES = ("", ".testing", ".engines", ".eventgraph", ".theory", ".diagrams", ".plots")


def on_files(files, config):
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            target = resolve(page, link)
            if target.is_file() and published(target) not in files.src_uris:
                publish(target, files, config)


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri.startswith("files/"):
        return markdown

    def relink(link):
        return posixpath.relpath(published(resolve(page.file, link[0])), posixpath.dirname(page.url) or ".")

    markdown = INCLUDE.sub(lambda link: listing(resolve(page.file, link[1])), markdown)
    markdown = LINK.sub(relink, markdown)
    for marker, lines in (("<!-- commands -->", commands), ("<!-- api -->", api)):
        if marker in markdown:
            markdown = markdown.replace(marker, "\n".join(lines()))
    return markdown


def resolve(page, link):
    return (Path(page.abs_src_path).parent / link).resolve()


def published(path):
    """Where a file of the repository stands among the site's sources."""
    if path.is_relative_to(ROOT / "docs"):
        return path.relative_to(ROOT / "docs").as_posix()
    return f"files/{path.relative_to(ROOT).as_posix()}" + ("" if path.suffix in (".md", ".png") else ".md")


def publish(path, files, config):
    if path.suffix == ".png":
        content = path.read_bytes()
    else:
        text = (
            path.read_text(encoding="utf-8")
            if path.suffix == ".md"
            else f"# `{path.name}`\n\n{listing(path)}"
        )
        content = f"---\nsearch:\n  exclude: true\n---\n{text}"
    files.append(File.generated(config, published(path), content=content))


def listing(path):
    language = {".py": "python", ".csv": "text"}.get(path.suffix, path.suffix[1:])
    return (
        f'````{language} title="{path.relative_to(ROOT).as_posix()}"\n{path.read_text(encoding="utf-8")}````'
    )


def commands(command=None, path=()):
    command = command or typer.main.get_command(application())
    context = typer.Context(command)
    if path:
        usage = " ".join(["worldviews", *path, *command.collect_usage_pieces(context)])
        yield from (f"{'#' * (len(path) + 1)} {' '.join(path)}", "", f"`{re.sub('[{}]', '', usage)}`", "")
    yield from (command.help, "")
    records = [record for parameter in command.params if (record := parameter.get_help_record(context))]
    if records:
        yield from ("| Argument | Meaning |", "|---|---|")
    for name, meaning in records:
        name = escaped(name.removesuffix(" <str>"))
        yield f"| <code style='white-space: nowrap'>{name}</code> | {escaped(meaning)} |"
    yield ""
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, (*path, name))


def escaped(text):
    return re.sub(r"[|*_<>\[\]]", lambda mark: f"&#{ord(mark[0])};", text)


def api():
    for module in (f"worldviews{suffix}" for suffix in MODULES):
        yield f"## {module}\n"
        for name in sorted(
            importlib.import_module(module).__all__, key=lambda name: (name[0].isupper(), name)
        ):
            yield f"::: {module}.{name}\n"
