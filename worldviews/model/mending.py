"""Reads what is not quite TOML, to find what is wrong with it and what it seems to mean."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from worldviews.model.guessing import Guesser, written, written_key

_CANNOT_TELL = (ValueError, OverflowError, RecursionError)
_CURLY = "“”„‟‘’‚«»‹›″′´`"
_ODD_SPACE = re.compile("[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_UNSEEN = re.compile("[\u200b-\u200f\u2060\ufeff\xad]")
_STRING = re.compile(r'""".*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\[^\n])*"|\'[^\'\n]*\'', re.S)
_LOOSE_STRING = re.compile(rf"[\"'{_CURLY}]([^\n]*?)[\"'{_CURLY}](?=\s*(?:[,;\]}}#.=:]|$))", re.M)
_ESCAPES = str.maketrans({"\b": "\\b", "\t": "\\t", "\n": "\\n", "\f": "\\f", "\r": "\\r"})
_PATH_CAUSE = "a backslash is an escape in double quotes, so a Windows path takes single ones"


class MendedLine(NamedTuple):
    """A statement that TOML refuses, from `start` to `end` in the text, with what it seems to mean."""

    number: int
    start: int
    end: int
    cause: str
    mended: str


def mended_lines(text: str) -> list[MendedLine]:
    """The faulty statements of a model file, up to the first whose meaning cannot be told."""
    lines = []
    with suppress(*_CANNOT_TELL):
        for line in _Reader(text).faults():
            lines.append(line)
    return lines


def mended_value(text: str, key: str) -> tuple[str, Any] | None:
    """The cause and the meaning of a value on its own, as `--set` has it or as it stood in quotes."""
    with suppress(*_CANNOT_TELL):
        reader = _Reader(text)
        value = reader.value(key, "")
        if value != text and reader.at == len(text):
            return _and(reader.guesser.causes or ["it is no text, so it is written without quotes"]), value
    return None


def mended_path(path: str) -> tuple[str, str] | None:
    """The cause and the meaning of a Windows path whose backslashes were read as escapes."""
    meant = path.translate(_ESCAPES)
    return None if meant == path else (_PATH_CAUSE, meant)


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

    def faults(self) -> Iterator[MendedLine]:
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
                number = self.text.count("\n", 0, start) + 1
                cause = _and(causes or ["it has a stray character"])
                yield MendedLine(number, start, start + len(source), cause, mended)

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
        bare = _UNSEEN.sub("", self._take(self._bare_pattern(closer)) or "").strip()
        if not bare:
            raise ValueError
        with suppress(ValueError):
            return tomllib.loads(f"value = {bare}")["value"]
        return self.guesser.value(bare, key)

    def _bare_pattern(self, closer: str) -> str:
        """The pattern of a value without quotes or brackets that begins here."""
        if not closer:  # up to a comment or the end of the line, less any comma or semicolon there
            return r"((?![ \t]//|[ \t]*[,;][ \t\r]*(#|\n|\Z))[^#\n])*"
        parts = [r"[^,;\]}#\n(]", r"\([^)\n]*\)"]
        # A comma between digits is a decimal mark, unless it can separate the items of a list.
        if closer == "}" or re.match(r"[^\]]*;", self.text[self.at : self.at + 200]):
            parts.append(r"(?<=[0-9]),(?=[0-9])")
        return f"({'|'.join(parts)})*"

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
