"""Reads text that is nearly TOML, to find out what is wrong with it and what the user meant.

Given `service = exp(5)`, this module finds the *cause*, "a distribution is a table", and the *mended* line,
`service = { dist = "exponential", mean = 5 }`. The module `advice` puts both into an error message for the
user to check. No model is ever run on a guess.

Begin at `mended_lines` or `mended_value`. Both use `_Reader`, a forgiving recursive-descent parser for keys,
brackets and quotes. It hands each *bare* value, meaning one without quotes or brackets, to `_ValueGuesser`,
which understands what people type, such as `1,5`, `90%` or `5 min`. Whenever either class accepts something
that TOML forbids, it notes a cause.
"""

import ast
import json
import math
import operator
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from worldviews.model.duration import PARAMETERS
from worldviews.model.spec import TABLES

# The classes below raise one of these errors when they cannot tell what was meant.
_CANNOT_TELL = (ValueError, OverflowError, RecursionError)


class MendedLine(NamedTuple):
    """A statement that is not valid TOML, and the valid statement that it seems to mean."""

    number: int  # the number of its first line, from 1
    start: int  # the faulty statement is `text[start:end]`
    end: int
    cause: str
    mended: str


def mended_lines(text: str) -> list[MendedLine]:
    """Return the faulty statements of a model file. Stop at the first whose meaning cannot be guessed."""
    lines = []
    with suppress(*_CANNOT_TELL):
        for line in _Reader(text).faults():
            lines.append(line)
    return lines


def mended_value(text: str, key: str) -> tuple[str, Any] | None:
    """Guess what `text` means as the value of `key`. Return the cause and the value, or `None` if in doubt.

    `text` comes from the command line, or stood in quotes in a model file. `key` is empty if it is not known.
    """
    with suppress(*_CANNOT_TELL):
        reader = _Reader(text)
        value = reader.value(key, closer="")
        has_read_all = reader.position == len(text)
        if has_read_all and value != text:
            causes = reader.guesser.causes or ["it is no text, so it is written without quotes"]
            return _join_causes(causes), value
    return None


def mended_windows_path(path: str) -> tuple[str, str] | None:
    """Undo the escapes in a path such as "C:\\temp", in which TOML has read a backslash and t as a tab.

    Return the cause and the intended path, or `None` if `path` has no such characters.
    """
    meant = path.translate(_ESCAPES)
    return None if meant == path else (_WINDOWS_PATH_CAUSE, meant)


def toml_value(value: Any, *, double_quotes: bool = False) -> str:
    """Format a value as TOML, on one line.

    Text with a backslash is put in single quotes, where it needs no escapes, unless `double_quotes` is set.
    """
    inner = partial(toml_value, double_quotes=double_quotes)
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{toml_key(key)} = {inner(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(inner, value)) + "]"
    if isinstance(value, str) and "\\" in value and not double_quotes:
        fits_single_quotes = value.isprintable() and "'" not in value
        if fits_single_quotes:
            return f"'{value}'"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))  # 5.0 is shown as 5, but 1e20 keeps its exponent
    return str(value)


def toml_key(key: str) -> str:
    """Format a key as TOML, in quotes if it needs them."""
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)


# Reading the structure: keys, brackets and quotes

_CURLY_QUOTES = "“”„‟‘’‚«»‹›″′´`"
_ODD_SPACE = re.compile("[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")  # the no-break space and its like
_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff\xad]")  # characters of no width
# TOML's four kinds of string: in three double quotes, in three single ones, in double and in single quotes.
_STRING = re.compile(r'""".*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\[^\n])*"|\'[^\'\n]*\'', re.S)
# Text between any two quotes, which need not match, if what follows can end a key or a value.
_LOOSE_STRING = re.compile(
    rf"[\"'{_CURLY_QUOTES}]([^\n]*?)[\"'{_CURLY_QUOTES}](?=\s*(?:[,;\]}}#.=:]|$))", re.M
)
# Each control character that TOML makes of an escape, mapped back to the backslash and letter.
_ESCAPES = str.maketrans({"\b": "\\b", "\t": "\\t", "\n": "\\n", "\f": "\\f", "\r": "\\r"})
_BLANKS_AND_COMMENTS = r"(\s|#[^\n]*)*"
_WINDOWS_PATH_CAUSE = "a backslash is an escape in double quotes, so a Windows path takes single ones"


class _Reader:
    """A parser for text that is nearly TOML. It raises `ValueError` where it cannot tell what was meant.

    Each method reads from `position` and advances it, mostly through `_consume`, which matches a regular
    expression there. The causes found in the current statement are collected in `guesser.causes`.
    """

    def __init__(self, text: str):
        self.original = text
        self.position = 0
        # Unusual spaces and the full-width = and comma are replaced by the ASCII characters. Each replacement
        # is one character long, so a position is the same in `text` and in `original`.
        self.text = _ODD_SPACE.sub(" ", text).translate(str.maketrans("＝，", "=,"))
        self.guesser = _ValueGuesser(self.text)

    def faults(self) -> Iterator[MendedLine]:
        """Read every statement, and yield those that are not valid TOML."""
        while True:
            self._consume(_BLANKS_AND_COMMENTS)
            if self.position == len(self.text):
                return
            start = self.text.rfind("\n", 0, self.position) + 1  # the beginning of this line
            self.guesser.causes = []
            mended = self._statement()
            self._end_of_line()
            source = self.original[start : self.position].rstrip("\r")
            if _is_toml(source):
                continue
            if not _is_toml(mended):
                raise ValueError  # the guess is no better than the original
            number = self.text.count("\n", 0, start) + 1
            yield MendedLine(number, start, start + len(source), self._cause(source), mended)

    def _end_of_line(self) -> None:
        """Read past what follows a statement on its line."""
        if self._consume(r"[ \t]*[,;]"):
            self.guesser.note("a line ends with no comma or semicolon")
        if self._consume(r"[ \t]*//[^\n]*"):
            self.guesser.note("a comment begins with #")
        if self._consume(r"[ \t\r]*(#[^\n]*)?(?=\n|\Z)") is None:  # only blanks and a comment may be left
            raise ValueError

    def _cause(self, source: str) -> str:
        """Return the reasons why the statement `source`, which has just been read, is not valid TOML."""
        causes = self.guesser.causes
        if _ODD_SPACE.search(source) or _INVISIBLE.search(source):
            causes = ["it has a no-break space, or another character that does not show", *causes]
        return _join_causes(causes) if causes else "it has a stray character"

    def _statement(self) -> str:
        """Read a comment, a table's header or a key with its value, and return it as valid TOML."""
        if comment := self._consume(r"(//|%|;|--)[^\n]*"):  # a comment in the style of another language
            self.guesser.note("a comment begins with #")
            return "# " + comment.lstrip("/%;- ")
        if self._consume(r"\[+"):
            header = ".".join(map(toml_key, self._keys()))
            if not self._consume(r"\]+"):
                self.guesser.note("a table's name ends with ]")
            return f"[{header}]"
        keys = self._keys_and_equals()
        value = self.value(keys[-1], closer="")
        return f"{'.'.join(map(toml_key, keys))} = {toml_value(value)}"

    def _keys(self) -> list[str]:
        """Read a dotted key such as `stations.cut.service`, and return its parts."""
        keys: list[str] = []
        while not keys or self._consume(r"\."):
            self._consume(r"[ \t]*")
            key = self._string("")
            if key is None:  # a key without quotes runs up to the next punctuation mark of TOML
                key = _INVISIBLE.sub("", self._consume(r"[^.=:\]\[{},#\n]*") or "").strip()
                if not key:
                    raise ValueError
                if toml_key(key) != key:
                    self.guesser.note("a name with a space, or a letter beyond a to z, goes in quotes")
            keys.append(key)
            self._consume(r"[ \t]*")
        return keys

    def _keys_and_equals(self) -> list[str]:
        """Read a dotted key and the `=` after it, or a stand-in such as `:`. Return the key's parts."""
        keys = self._keys()
        sign = self._consume(r":?=+|:")
        if sign is None:
            raise ValueError
        if sign != "=":
            self.guesser.note("a key and its value have one = between them")
        return keys

    def value(self, key: str, closer: str, *, commas_in_numbers: bool = False) -> Any:
        """Read the value of `key`. `closer` is `}` within braces, `]` within a list, and else empty.

        Within braces or a list, a comma ends a bare value, unless it is between digits and
        `commas_in_numbers` is set. The comma is part of a number in `{ mean = 1,5 }`, `[1,5; 2,5]` and
        `[500, 1,000]`, but not in `[1,5]`.
        """
        self._consume(r"[ \t]*")
        if self._consume(r"\{"):
            return dict(self._items("}", lambda: self._pair(key)))
        if self._consume(r"\["):
            inside = self._ahead().partition("]")[0]
            has_thousands = bool(re.search(r"\d,0\d\d\b", inside))  # the 000 of 1,000 cannot be an item
            in_numbers = ";" in inside or has_thousands
            return list(self._items("]", lambda: self.value(key, "]", commas_in_numbers=in_numbers)))
        if (string := self._string(key)) is not None:
            return string
        bare = _INVISIBLE.sub("", self._consume(_bare_pattern(closer, commas_in_numbers)) or "").strip()
        if not bare:
            raise ValueError
        with suppress(ValueError):  # a value that is valid TOML needs no guess
            return tomllib.loads(f"value = {bare}")["value"]
        return self.guesser.value(bare, key)

    def _pair(self, outer: str) -> tuple[str, Any]:
        """Read one `key = value` within braces. `outer` is the key to which the braces belong."""
        keys = self._keys_and_equals()
        # How a value is guessed depends on its key: that of `crew`, for example, is always text. But the keys
        # within these three tables are the user's names. In `to = { crew = 50% }`, "crew" is a station.
        holds_names = outer in ("to", "take", "give")
        value = self.value("" if holds_names else keys[-1], "}", commas_in_numbers=True)
        for key in reversed(keys[1:]):  # `a.b = 1` means `a = { b = 1 }`
            value = {key: value}
        return keys[0], value

    def _items(self, closer: str, read_item: Callable[[], Any]) -> Iterator[Any]:
        """Yield the items of a list or of a table in braces, and read past its `closer`."""
        in_braces = closer == "}"
        separator = ""
        while True:
            skipped = self._consume(_BLANKS_AND_COMMENTS) or ""
            if in_braces and "\n" in skipped:
                self.guesser.note("a table in braces must stand on one line")
            if self._consume(re.escape(closer)):
                # TOML allows a comma after the last item of a list, but not of a table in braces. This minor
                # fault is mentioned only if there is no other.
                has_trailing_comma = in_braces and separator
                if has_trailing_comma and not self.guesser.causes:
                    self.guesser.note("no comma comes before }")
                return
            yield read_item()
            separator = (self._consume(r"[ \t]*[,;]") or "").strip()
            is_last = re.match(r"\s*[\]}#]", self._ahead())
            lacks_separator = not separator and not is_last
            if separator == ";" or lacks_separator:
                self.guesser.note("items have commas between them")

    def _string(self, key: str) -> str | None:
        """Read text in quotes, even if the quotes are curly, unequal or unclosed. Else return `None`.

        `key` is the key whose value is being read, or empty if the text is itself a key.
        """
        if found := _STRING.match(self.text, self.position):
            source = self.original[self.position : found.end()]
            with suppress(ValueError):
                value: str = tomllib.loads(f"value = {source}")["value"]
                # "C:\temp" is valid TOML, but its \t is a tab. Such a path is read again below, literally.
                has_accidental_escape = key == "file" and not value.isprintable()
                if not has_accidental_escape:
                    self.position = found.end()
                    return value
        if found := _LOOSE_STRING.match(self.text, self.position):
            self.position = found.end()
            quoted, inner = found[0], found[1]
            has_backslash = "\\" in inner
            if quoted[0] in _CURLY_QUOTES or quoted[-1] in _CURLY_QUOTES:
                self.guesser.note("quotes must be straight, not curly")
            elif not has_backslash:
                self.guesser.note("text ends with the quote that it began with")
            if has_backslash:
                self.guesser.note(_WINDOWS_PATH_CAUSE)
            return inner
        # Finally, try an opening quote that is never closed on its line.
        if unclosed := self._consume(r"[\"'][^\"',\]}#\n]*(?=\n|\Z)"):
            self.guesser.note("text ends with the quote that it began with")
            return unclosed[1:].strip()
        return None

    def _ahead(self) -> str:
        """The text that comes next, cut short so that looking ahead stays quick in a large file."""
        return self.text[self.position : self.position + 200]

    def _consume(self, pattern: str) -> str | None:
        """Read past `pattern` and return its text, or return `None` if it does not match here."""
        found = re.compile(pattern).match(self.text, self.position)
        if found is None:
            return None
        self.position = found.end()
        return found[0]


def _bare_pattern(closer: str, commas_in_numbers: bool) -> str:
    """Return a regular expression for a bare value. The arguments are those of `_Reader.value`."""
    if not closer:  # The value runs up to a comment or the end of the line.
        slash_comment = r"[ \t]//"
        trailing_separator = r"[ \t]*[,;][ \t\r]*(#|\n|\Z)"
        return rf"((?!{slash_comment}|{trailing_separator})[^#\n])*"
    parts = [
        r"[^,;\]}#\n(]",  # any character that cannot end an item
        r"\([^)\n]*\)",  # anything in parentheses, such as a call's arguments
    ]
    if commas_in_numbers:
        parts.append(r"(?<=[0-9]),(?=[0-9])")
    return f"({'|'.join(parts)})*"


def _join_causes(causes: list[str]) -> str:
    return ", and ".join(causes)


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except ValueError:
        return False
    return True


# Reading bare values: numbers, times, distributions and lists


class _Unit(NamedTuple):
    name: str
    seconds: Fraction


# Each unit of time, by the pattern of its spellings.
_UNITS = {
    "ms|millisecs?|milliseconds?": _Unit("milliseconds", Fraction(1, 1000)),
    "s|secs?|seconds?|sek": _Unit("seconds", Fraction(1)),
    "m|mins?|minutes?|minuten|minutos?": _Unit("minutes", Fraction(60)),
    "h|hrs?|hours?|std": _Unit("hours", Fraction(3600)),
    "d|days?": _Unit("days", Fraction(86_400)),
    "w|wks?|weeks?": _Unit("weeks", Fraction(604_800)),
}
_ANY_UNIT = "|".join(_UNITS)
_AMOUNT = re.compile(rf"([\d.,/]*\d)\s*({_ANY_UNIT})\b\.?\s*", re.I)  # 5 min
_RATE = re.compile(rf"([\d.,]*\d)\s*(?:/|per )\s*({_ANY_UNIT})\.?", re.I)  # 12 per hour
_WITH_THOUSANDS = re.compile(r"[1-9]\d{0,2}([ ,'])\d{3}(\1\d{3})*(\.\d+)?")  # 10,000 or 10 000.5
_WITH_DECIMAL_COMMA = re.compile(r"-?(\d*|\d{1,3}([. ]\d{3})+),\d+")  # 1,5 or 1.000,5
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?")  # 1.5, .5, 007 or 1e3
# What other tools and textbooks call the distributions, and their parameters.
_DISTRIBUTION_ALIASES = {
    "e": "exponential",
    "m": "exponential",
    "negexp": "exponential",
    "expovariate": "exponential",
    "u": "uniform",
    "n": "normal",
    "gauss": "normal",
    "ln": "lognormal",
}
_PARAMETER_ALIASES = {
    "lambda": "rate",
    "λ": "rate",
    "mu": "mean",
    "sigma": "sd",
    "std": "sd",
    "min": "low",
    "max": "high",
}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
# The value of these keys is text, even if it looks like a number or a time.
_TEXT_KEYS_OF_MODELS = {"name", "description", "to", "to_shortest", "jockeying", "crew", "generator", "ties"}
_TEXT_KEYS_OF_DATA_FILES = {
    "file",
    "column",
    "sheet",
    "clock",
    "rollover",
    "start",
    "delimiter",
    "decimal",
    "timezone",
    "unit",
}
_TEXT_KEYS = _TEXT_KEYS_OF_MODELS | _TEXT_KEYS_OF_DATA_FILES
# The keys whose value is never text. `TABLES` has the keys of each table of a model, and a key's `words` are
# the fixed words that it takes, if any, such as "fifo".
_NUMBER_KEYS = {name for keys in TABLES.values() for name, key in keys.items() if not key.words} - _TEXT_KEYS
_LONGEST_VALUE = 200  # characters; a longer bare value is not tried as a number, a time and so on
_FLAGS = {"true": True, "false": False, "yes": True, "no": False, "on": True, "off": False}


class _ValueGuesser:
    """Interprets bare values, and collects in `causes` the reasons why TOML would not accept them.

    `value` tries the methods `_number`, `_time`, `_distribution` and `_list` in turn. Each returns `None` if
    the text is not of its kind. Numbers are kept as fractions until the end, so that 10% is exactly 0.1.

    A model's times are plain numbers in a unit that it never declares, so to convert `5 min` the unit must be
    guessed from `context`, the text of the whole model.
    """

    def __init__(self, context: str = ""):
        self.causes: list[str] = []
        # The model's unit is taken from a `unit = "minutes"` for a data file, if there is one. Otherwise it
        # is the smallest unit typed after any number, so a model with `5 min` and `2 h` is in minutes.
        code = re.sub(r"#.*|\"[^\"\n]*\"", "", context)  # the model without comments and quoted text
        stated = re.findall(rf"\bunit\s*=\s*[\"']({_ANY_UNIT})[\"']", context, re.I)
        typed = [word for _, word in _AMOUNT.findall(code) + _RATE.findall(code)]
        words = stated if stated else typed
        self._units = sorted({_unit_named(word) for word in words}, key=lambda unit: unit.seconds)
        # If only one unit is typed, the model's plain numbers may well be in another. `_time` then takes the
        # smallest unit in the value that it is converting.
        self._sure_of_unit = bool(stated) or len(self._units) > 1

    def note(self, cause: str) -> None:
        """Record a cause, unless it is recorded already."""
        if cause not in self.causes:
            self.causes.append(cause)

    def value(self, text: str, key: str) -> Any:
        """Return what `text` means as the value of `key`. Raise `ValueError` if that cannot be guessed."""
        if key not in _TEXT_KEYS and len(text) < _LONGEST_VALUE:
            if text.lower() in _FLAGS:
                self.note("a switch is true or false, in lower case")
                return _FLAGS[text.lower()]
            if text.lower() in ("inf", "infinity", "infinite", "unlimited", "∞"):
                self.note("infinity has a word of its own")
                return math.inf
            for read in (self._number, self._time, self._distribution, self._list):
                causes_before = len(self.causes)
                found = read(text, key)
                if found is not None:
                    return float(found) if isinstance(found, Fraction) else found
                del self.causes[causes_before:]  # discard the causes that the failed attempt has noted
        if key == "to_shortest" and "," in text:
            self.note("a list goes in square brackets")
            return [self.value(part.strip(), "to") for part in text.split(",")]
        if key in _NUMBER_KEYS:
            raise ValueError(text)  # this key takes no text, so putting the value in quotes would not help
        self.note("text goes in quotes")
        return text

    def _number(self, text: str, key: str) -> Fraction | None:
        text = text.strip().replace("−", "-").replace("–", "-")  # the Unicode minus and the en dash
        if text.endswith("%") and (share := self._number(text[:-1], key)) is not None:
            if key == "percentiles":
                self.note("a percentile is a number from 0 to 100, with no %")
                return share
            self.note("a share is a number from 0 to 1, with no %")
            return share / 100
        if _WITH_THOUSANDS.fullmatch(text):
            return self._number_with_thousands(text)
        if _WITH_DECIMAL_COMMA.fullmatch(text):
            self.note("the decimal mark is a point")
            return Fraction(re.sub("[. ]", "", text).replace(",", "."))
        if _PLAIN_NUMBER.fullmatch(text):
            if re.search(r"(?<!\d)\.|\.(?!\d)", text):
                self.note("a decimal point needs a digit on each side")
            elif re.match(r"0\d", text):
                self.note("a number does not begin with 0")
            return Fraction(text)
        return self._arithmetic(text)

    def _number_with_thousands(self, text: str) -> Fraction:
        """Read a number whose digits are in groups of three.

        A single comma is ambiguous. If the number ends in 00, as 1,500 does, the comma is taken to mark
        thousands. Otherwise, as in 1,125, it is taken as a decimal mark. The cause mentions the other
        reading.
        """
        as_thousands = re.sub("[ ,']", "", text)
        as_decimal = text.replace(",", ".")
        if not re.fullmatch(r"\d+,\d{3}", text):
            self.note("thousands have no mark")
            return Fraction(as_thousands)
        if text.endswith("00"):
            self.note(f"thousands have no mark (if the comma is a decimal mark, this is {as_decimal})")
            return Fraction(as_thousands)
        self.note(f"the decimal mark is a point (if the comma marks thousands, this is {as_thousands})")
        return Fraction(as_decimal)

    def _arithmetic(self, text: str) -> Fraction | None:
        """Work out an expression such as `8 * 60`."""
        is_range_or_list = re.fullmatch(r"[\d\s-]+", text)  # such as 5-10 or 1 2 3
        has_only_arithmetic = re.fullmatch(r"[\d.,\s()+*/×x-]+", text)
        if is_range_or_list or not has_only_arithmetic:
            return None
        expression = re.sub("[×x]", "*", text)
        if "," in expression and not re.search("[-+*/]", expression):
            return None  # without an operator, (100,200) is a list
        expression = re.sub(r"[\d.,]+", lambda number: self._without_thousands(number[0]), expression)
        expression = expression.replace(",", ".")
        try:
            result = _evaluate(ast.parse(expression, mode="eval").body)
        except (SyntaxError, ValueError, KeyError, ZeroDivisionError, RecursionError):
            return None
        self.note("a model file does no arithmetic")
        return result

    def _without_thousands(self, number: str) -> str:
        """Rewrite an operand such as 1,000 so that Python can parse it. Leave any other as it is."""
        return f"({self._number_with_thousands(number)})" if _WITH_THOUSANDS.fullmatch(number) else number

    def _time(self, text: str, key: str) -> Fraction | None:
        """Convert a time such as `1 h 30 min` or `1:30`, or a rate such as `12/h`, to the model's unit."""
        clock = re.fullmatch(r"(\d{1,4}):([0-5]\d)", text)
        if clock:
            text = f"{int(clock[1])} h {int(clock[2])} min"
        amounts = self._amounts(text, key)
        if not amounts:
            return None
        smallest_here = min((unit for _, unit in amounts), key=lambda unit: unit.seconds)
        model_unit = self._units[0] if self._sure_of_unit else smallest_here
        if _RATE.fullmatch(text):
            count, per = amounts[0]
            if key == "rate":
                self._note_unit(model_unit.name, None, from_clock=False)
                return count * model_unit.seconds / per.seconds
            # Any other key wants a time, so 12 per hour is read as the mean gap of 5 minutes.
            seconds = per.seconds / count if count else Fraction()
        else:
            seconds = sum((amount * unit.seconds for amount, unit in amounts), Fraction())
        if key != "rate":
            self._note_unit(model_unit.name, seconds, from_clock=clock is not None)
            return seconds / model_unit.seconds
        # A time was given for a rate, so `rate = 5 min` is read as one every five minutes.
        if not seconds:
            return None
        self._note_unit(model_unit.name, None, from_clock=clock is not None)
        self.note("a rate is 1 / the mean time (if that is a count in each unit, write the count alone)")
        return model_unit.seconds / seconds

    def _amounts(self, text: str, key: str) -> list[tuple[Fraction, _Unit]]:
        """Return each number in a time or a rate with its unit. The list is empty if `text` is neither."""
        if rate := _RATE.fullmatch(text):
            terms: Sequence[Sequence[str]] = [rate.groups()]
        elif _AMOUNT.sub("", text) == "":  # the text holds nothing but amounts with their units
            terms = _AMOUNT.findall(text)
        else:
            return []
        amounts = []
        for digits, word in terms:
            amount = self._number(digits, key)
            if amount is None:
                return []
            amounts.append((amount, _unit_named(word)))
        return amounts

    def _note_unit(self, unit: str, seconds: Fraction | None, *, from_clock: bool) -> None:
        """Record the cause for a time that has been converted to the model's `unit`.

        If that unit is only a guess, the cause also gives the time, `seconds`, in minutes. `seconds` is
        `None` for a rate. `from_clock` says that the time was written like 1:30.
        """
        cause = f"times are plain numbers, all in one unit, here {unit}"
        if not self._sure_of_unit and unit != "minutes" and seconds is not None:
            cause += f" (in minutes this is {float(seconds / 60):g})"
        if from_clock:
            cause += " (reading h:mm)"
        self.note(cause)

    def _distribution(self, text: str, key: str) -> dict[str, Any] | None:
        """Convert a call such as `exp(5)` or `random.uniform(1, 2)` to the table that a model file needs."""
        # Group 1 is the function's name, after any module, and group 2 is its arguments.
        call = re.fullmatch(r"(?:\w+\.)*([a-zA-Z]+)\s*[(\[](.+)[)\]]", text)
        dist = _distribution_named(call[1].lower()) if call else None
        if call is None or dist is None:
            return None
        takes_rate = call[1].lower() == "expovariate"  # as in Python's `random`
        wanted = ("rate",) if takes_rate else PARAMETERS[dist]  # the names of the parameters, in order
        parameters = self._parameters(call[2], wanted)
        if parameters is None:
            return None
        if dist == "triangular" and set(parameters) == set(wanted):
            # Libraries differ in the order of these arguments, but low <= mode <= high always holds.
            parameters = dict(zip(wanted, sorted(parameters.values()), strict=True))
        if "=" in text or takes_rate:
            self.note("a distribution is a table")
        elif dist == "exponential":
            self.note("a distribution is a table (if that is a rate, put rate for mean)")
        else:
            self.note("a distribution is a table (check which number is which)")
        return {"dist": dist, **parameters}

    def _parameters(self, text: str, wanted: Sequence[str]) -> dict[str, float] | None:
        """Return the arguments of a call by name, or `None` unless they are as many numbers as are `wanted`.

        An argument without a keyword gets the name at its position in `wanted`.
        """
        # A comma may be a decimal mark, so try semicolons first, then commas with a space, then any comma.
        splits = (re.split(mark, text) for mark in (";", r",\s", ","))
        arguments = next((parts for parts in splits if len(parts) == len(wanted)), None)
        if arguments is None:
            return None
        parameters = {}
        for default_name, argument in zip(wanted, arguments, strict=True):
            keyword, _, amount = argument.rpartition("=")
            keyword = keyword.strip().lower()
            name = _PARAMETER_ALIASES.get(keyword, keyword) if keyword else default_name
            number = self.value(amount.strip(), name)
            if not isinstance(number, float):
                return None
            parameters[name] = number
        return parameters

    def _list(self, text: str, key: str) -> list[float] | None:
        """Read several numbers such as `1; 2; 3`, `(1, 2, 3)` or `1 2 3`."""
        inner = text.removeprefix("(").removesuffix(")")
        mark = next((mark for mark in (";", ", ", ",") if mark in inner), None)  # `None` splits at spaces
        numbers = [self._number(part, key) for part in inner.split(mark)]
        if len(numbers) < 2 or None in numbers:
            return None
        self.note("a list goes in square brackets, with commas")
        return [float(number) for number in numbers if number is not None]


def _distribution_named(word: str) -> str | None:
    """Return the distribution of which `word` is an alias or an unambiguous abbreviation, or else `None`.

    A distribution that takes a list, such as `empirical`, gives `None` too.
    """
    # `PARAMETERS` maps the name of each distribution to the names of its parameters.
    names = [name for name in PARAMETERS if name.startswith(word)]
    if word in _DISTRIBUTION_ALIASES:
        dist = _DISTRIBUTION_ALIASES[word]
    elif len(word) > 2 and len(names) == 1:  # an abbreviation needs at least three letters
        dist = names[0]
    else:
        return None
    takes_a_list = "values" in PARAMETERS[dist] or "of" in PARAMETERS[dist]
    return None if takes_a_list else dist


def _unit_named(word: str) -> _Unit:
    return next(unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, word, re.I))


def _evaluate(node: ast.expr) -> Fraction:
    """Evaluate a syntax tree of numbers and the four basic operators. Anything else raises an error."""
    if isinstance(node, ast.BinOp):
        return Fraction(_OPERATORS[type(node.op)](_evaluate(node.left), _evaluate(node.right)))
    if isinstance(node, ast.Constant):
        return Fraction(repr(node.value))
    raise ValueError
