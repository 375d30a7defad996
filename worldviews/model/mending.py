"""Errors that show the mended line, for models that are not quite TOML."""

import re
import shlex
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from worldviews.errors import KeyPath, ModelError
from worldviews.model.slips import Guesser, written, written_key

_MOST_LINES = 8
_LONGEST_LINE = 300
_CURLY = "“”„‟‘’‚«»‹›″′´`"
_ODD_SPACE = re.compile("[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_UNSEEN = re.compile("[\u200b-\u200f\u2060\ufeff\xad]")
_STRING = re.compile(r'""".*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\[^\n])*"|\'[^\'\n]*\'', re.S)
_LOOSE_STRING = re.compile(rf"[\"'{_CURLY}]([^\n]*?)[\"'{_CURLY}](?=\s*(?:[,;\]}}#.=:]|$))", re.M)
_ESCAPES = str.maketrans({"\b": "\\b", "\t": "\\t", "\n": "\\n", "\f": "\\f", "\r": "\\r"})
_PATH_CAUSE = "a backslash is an escape in double quotes, so a Windows path takes single ones"


def mended_lines(text: str) -> str | None:
    """What is wrong with each faulty line of a model file and what to write, if that can be worked out."""
    faults = []
    with suppress(ValueError, RecursionError):
        for line, causes, mended in _Reader(text).faults():
            faults.append(
                f"line {line}: {_and(causes)}" + f"; write {mended}" * (len(mended) <= _LONGEST_LINE)
            )
            if len(faults) == _MOST_LINES:
                break
    return "\n  ".join(faults) or None


def mended_value(text: str, key: str) -> tuple[str, str] | None:
    """The cause and the TOML for a value on its own, as `--set` has it or as it stood in quotes."""
    with suppress(ValueError, RecursionError):
        reader = _Reader(text)
        value = reader.value(key, "")
        causes = reader.guesser.causes
        if value != text and reader.at == len(text) and len(mended := written(value)) < _LONGEST_LINE:
            return _and(causes or ["it is no text, so it is written without quotes"]), mended
    return None


def with_hint(error: ModelError, keys: Any, settings: Mapping[KeyPath, str] | None = None) -> ModelError:
    """A validation error, with the mended line if the refused value is text that was meant as something else.

    `settings` are the paths that came as `KEY=VALUE`, with their spelling.
    """
    path, value = error.path, keys
    for key in path:
        if isinstance(value, Mapping | list):
            with suppress(LookupError, TypeError):
                value = value[key]  # type: ignore[index]
    name = next((key for key in reversed(path) if isinstance(key, str)), None)
    if name is None or not isinstance(value, str):
        return error
    if name == "file":
        found = None if value.isprintable() else (_PATH_CAUSE, written(value.translate(_ESCAPES)))
    elif not error.problem.startswith(("must be", "there is no such")) and value[:1] not in _CURLY:
        found = None
    else:
        found = mended_value(value, name if name == path[-1] and path[-2:-1] != ("to",) else "")
    if found is None:
        return error
    cause, mended = found
    if settings and path in settings:
        line = setting_line(settings[path], mended)
    else:
        line = f"{written_key(name)} = {mended}" if name == path[-1] else mended
    return ModelError(f"{cause}; write {line}", path, error.file, error.value)


def setting_line(path: str, value: str) -> str:
    """`KEY=VALUE` as a shell must be given it, or the value alone if there is no `path`."""
    return shlex.quote(f"{path}={value}") if path else value


def doubtful_lists(text: str) -> Iterator[str]:
    """Warnings of lists like `[1,5, 2,5]`, which are valid, but hardly meant as four numbers."""
    for found in re.finditer(r"(?m)^[^#\"'\n]*?(\[ ?\d+,\d+(?:, \d+(?:,\d+)?)+ ?\])", text):
        line, meant = text.count("\n", 0, found.start()) + 1, re.sub(r",(?=\d)", ".", found[1])
        count = found[1].count(",") + 1
        yield f"warning: line {line} lists {count} numbers; if its commas are decimal marks, write {meant}"


def _and(causes: list[str]) -> str:
    return ", and ".join(causes)


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except ValueError:
        return False
    return True


class _Reader:
    """Reads what is nearly TOML. It raises `ValueError` where it cannot tell what was meant."""

    def __init__(self, text: str):
        self.source, self.at = text, 0
        # One character stands for another, so that places in the two agree.
        self.text = _ODD_SPACE.sub(" ", text).translate(str.maketrans("＝，", "=,"))
        self.guesser = Guesser(self.text)

    def faults(self) -> Iterator[tuple[int, list[str], str]]:
        """The line number, the causes and the mended text of each statement that TOML refuses."""
        while self._take(r"(\s|#[^\n]*)*") is not None and self.at < len(self.text):
            start = self.text.rfind("\n", 0, self.at) + 1
            causes = self.guesser.causes = []
            mended = self._statement()
            if self._take(r"[ \t]*[,;]"):
                self.guesser.because("a line ends with no comma or semicolon")
            if self._take(r"[ \t]*//[^\n]*"):
                self.guesser.because("a comment begins with #")
            if self._take(r"[ \t\r]*(#[^\n]*)?(?=\n|\Z)") is None:
                raise ValueError
            source = self.source[start : self.at].rstrip("\r")
            if not _is_toml(source):
                if _ODD_SPACE.search(source) or _UNSEEN.search(source):
                    causes.insert(0, "it has a no-break space, or another character that does not show")
                if not _is_toml(mended):
                    raise ValueError
                yield self.text.count("\n", 0, start) + 1, causes or ["it has a stray character"], mended

    def _statement(self) -> str:
        if comment := self._take(r"(//|%|;|--)[^\n]*"):
            self.guesser.because("a comment begins with #")
            return "# " + comment.lstrip("/%;- ")
        if self._take(r"\[+"):
            header = ".".join(map(written_key, self._keys()))
            if not self._take(r"\]+"):
                self.guesser.because("a table's name ends with ]")
            return f"[{header}]"
        keys = self._keys_and_sign()
        return f"{'.'.join(map(written_key, keys))} = {written(self.value(keys[-1], ''))}"

    def _keys(self) -> list[str]:
        keys: list[str] = []
        while not keys or self._take(r"\."):
            self._take(r"[ \t]*")
            key = self._string("")
            if key is None:
                key = _UNSEEN.sub("", self._take(r"[^.=:\]\[{},#\n]*") or "").strip()
                if not key:
                    raise ValueError
                if written_key(key) != key:
                    self.guesser.because("a name with a space, or a letter beyond a to z, goes in quotes")
            keys.append(key)
            self._take(r"[ \t]*")
        return keys

    def _keys_and_sign(self) -> list[str]:
        keys = self._keys()
        sign = self._take(r":?=+|:")
        if sign is None:
            raise ValueError
        if sign != "=":
            self.guesser.because("a key and its value have one = between them")
        return keys

    def value(self, key: str, closer: str) -> Any:
        """The value of `key`, within the table or list that `closer` ends."""
        self._take(r"[ \t]*")
        if self._take(r"\{"):
            return dict(self._items("}", lambda: self._pair(key)))
        if self._take(r"\["):
            return list(self._items("]", lambda: self.value(key, "]")))
        if (string := self._string(key)) is not None:
            return string
        # A comma between digits is a decimal mark, unless it can separate the items of a list.
        decimal = closer == "}" or re.match(r"[^\]]*;", self.text[self.at : self.at + 200])
        ends = rf"[^,;\]}}#\n(]|\([^)\n]*\){r'|(?<=[0-9]),(?=[0-9])' * bool(decimal)}"
        bare = self._take(rf"({ends})*" if closer else r"((?![ \t]//|[ \t]*[,;][ \t\r]*(#|\n|\Z))[^#\n])*")
        if not (bare := _UNSEEN.sub("", bare or "").strip()):
            raise ValueError
        with suppress(ValueError):
            return tomllib.loads(f"value = {bare}")["value"]
        return self.guesser.value(bare, key)

    def _pair(self, outer: str) -> tuple[str, Any]:
        first, *inner = self._keys_and_sign()
        value = self.value("" if outer in ("to", "take", "give") else [first, *inner][-1], "}")
        for key in reversed(inner):
            value = {key: value}
        return first, value

    def _items(self, closer: str, item: Any) -> Iterator[Any]:
        mark: str | None = None
        while True:
            if "\n" in (self._take(r"(\s|#[^\n]*)*") or "") and closer == "}":
                self.guesser.because("a table in braces must stand on one line")
            if self._take(re.escape(closer)):
                if mark and closer == "}" and not self.guesser.causes:
                    self.guesser.because("no comma comes before }")
                return
            yield item()
            mark = self._take(r"[ \t]*[,;]")
            if (mark or "").endswith(";") or not (mark or re.match(r"\s*[\]}#]", self.text[self.at :][:200])):
                self.guesser.because("items have commas between them")

    def _string(self, key: str) -> str | None:
        if found := _STRING.match(self.text, self.at):
            source = self.source[self.at : found.end()]
            with suppress(ValueError):
                value: str = tomllib.loads(f"value = {source}")["value"]
                if key != "file" or value.isprintable():
                    self.at = found.end()
                    return value
        if found := _LOOSE_STRING.match(self.text, self.at):
            self.at = found.end()
            if {found[0][0], found[0][-1]} & set(_CURLY):
                self.guesser.because("quotes must be straight, not curly")
            elif "\\" not in found[1]:
                self.guesser.because("text ends with the quote that it began with")
            if "\\" in found[1]:
                self.guesser.because(_PATH_CAUSE)
            return found[1]
        if unclosed := self._take(r"[\"'][^\"',\]}#\n]*(?=\n|\Z)"):
            self.guesser.because("text ends with the quote that it began with")
            return unclosed[1:].strip()
        return None

    def _take(self, pattern: str) -> str | None:
        found = re.compile(pattern).match(self.text, self.at)
        if found is None:
            return None
        self.at = found.end()
        return found[0]
