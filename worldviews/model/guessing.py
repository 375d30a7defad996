"""Reads what is not quite TOML, to find what is wrong with it and what it seems to mean.

`_Reader` reads the structure: keys, brackets and quotes. `Guesser` reads bare values as people type them,
such as `1,5`, `90%` or `exp(5)`. No model is run on a guess: it goes into an error, for the user to check.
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
_UNIT = "|".join(_UNITS)
_AMOUNT = re.compile(rf"([\d.,/]*\d)\s*({_UNIT})\b\.?\s*", re.I)  # 5 min
_RATE = re.compile(rf"([\d.,]*\d)\s*(?:/|per )\s*({_UNIT})\.?", re.I)  # 12 per hour
_WITH_THOUSANDS = re.compile(r"[1-9]\d{0,2}([ ,'])\d{3}(\1\d{3})*(\.\d+)?")  # 10,000 or 10 000.5
_WITH_DECIMAL_COMMA = re.compile(r"-?(\d*|\d{1,3}([. ]\d{3})+),\d+")  # 1,5 or 1.000,5
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?")  # 1.5, .5, 007 or 1e3
_ALIASES = {
    "e": "exponential",
    "m": "exponential",
    "negexp": "exponential",
    "expovariate": "exponential",
    "u": "uniform",
    "n": "normal",
    "gauss": "normal",
    "ln": "lognormal",
}
_PARAMETER_NAMES = {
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
_TEXT_KEYS_OF_MODELS = {"name", "description", "to", "to_shortest", "jockeying", "crew", "generator", "ties"}
_TEXT_KEYS_OF_FILES = {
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
_TEXT_KEYS = _TEXT_KEYS_OF_MODELS | _TEXT_KEYS_OF_FILES
_NUMBER_KEYS = {name for keys in TABLES.values() for name, key in keys.items() if not key.words} - _TEXT_KEYS
_FLAGS = {"true": True, "false": False, "yes": True, "no": False, "on": True, "off": False}


class Guesser:
    """Reads bare values, and collects in `causes` what is wrong with them. `context` is the whole model."""

    def __init__(self, context: str = ""):
        self.causes: list[str] = []
        # The model's unit is the one that it states for a data file, or else the least that is typed in it.
        code = re.sub(r"#.*|\"[^\"\n]*\"", "", context)  # the model without comments and quoted text
        stated = re.findall(rf"\bunit\s*=\s*[\"']({_UNIT})[\"']", context, re.I)
        typed = [word for _, word in _AMOUNT.findall(code) + _RATE.findall(code)]
        words = stated if stated else typed
        self._units = sorted({_unit(word) for word in words}, key=lambda unit: unit.seconds)
        self._sure_of_unit = bool(stated) or len(self._units) > 1

    def because(self, cause: str) -> None:
        if cause not in self.causes:
            self.causes.append(cause)

    def value(self, text: str, key: str) -> Any:
        """What `text` stands for as the value of `key`. Raises `ValueError` if that cannot be told."""
        if key not in _TEXT_KEYS and len(text) < 200:
            if text.lower() in _FLAGS:
                self.because("a switch is true or false, in lower case")
                return _FLAGS[text.lower()]
            if text.lower() in ("inf", "infinity", "infinite", "unlimited", "∞"):
                self.because("infinity has a word of its own")
                return math.inf
            for read in (self._number, self._time, self._distribution, self._list):
                known = len(self.causes)
                found = read(text, key)
                if found is not None:
                    return float(found) if isinstance(found, Fraction) else found
                del self.causes[known:]  # a reading that failed explains nothing
        if key == "to_shortest" and "," in text:
            self.because("a list goes in square brackets")
            return [self.value(part.strip(), "to") for part in text.split(",")]
        if key in _NUMBER_KEYS:
            raise ValueError(text)  # quotes would not mend it
        self.because("text goes in quotes")
        return text

    def _number(self, text: str, key: str) -> Fraction | None:
        text = text.strip().replace("−", "-").replace("–", "-")
        if text.endswith("%") and (share := self._number(text[:-1], key)) is not None:
            if key == "percentiles":
                self.because("a percentile is a number from 0 to 100, with no %")
                return share
            self.because("a share is a number from 0 to 1, with no %")
            return share / 100
        if _WITH_THOUSANDS.fullmatch(text):
            return self._number_with_thousands(text)
        if _WITH_DECIMAL_COMMA.fullmatch(text):
            self.because("the decimal mark is a point")
            return Fraction(re.sub("[. ]", "", text).replace(",", "."))
        if _PLAIN_NUMBER.fullmatch(text):
            if re.search(r"(?<!\d)\.|\.(?!\d)", text):
                self.because("a decimal point needs a digit on each side")
            elif re.match(r"0\d", text):
                self.because("a number does not begin with 0")
            return Fraction(text)
        return self._arithmetic(text)

    def _number_with_thousands(self, text: str) -> Fraction:
        """One comma before three digits may be either mark. It marks thousands if the number is round."""
        as_thousands = re.sub("[ ,']", "", text)
        as_decimal = text.replace(",", ".")
        if not re.fullmatch(r"\d+,\d{3}", text):
            self.because("thousands have no mark")
            return Fraction(as_thousands)
        if text.endswith("00"):
            self.because(f"thousands have no mark (if the comma is a decimal mark, this is {as_decimal})")
            return Fraction(as_thousands)
        self.because(f"the decimal mark is a point (if the comma marks thousands, this is {as_thousands})")
        return Fraction(as_decimal)

    def _arithmetic(self, text: str) -> Fraction | None:
        is_range_or_list = re.fullmatch(r"[\d\s-]+", text)  # such as 5-10 or 1 2 3
        if is_range_or_list or not re.fullmatch(r"[\d.,\s()+*/×x-]+", text):
            return None
        expression = re.sub("[×x]", "*", text).replace(",", ".")
        try:
            result = _worked_out(ast.parse(expression, mode="eval").body)
        except (SyntaxError, ValueError, KeyError, ZeroDivisionError, RecursionError):
            return None
        self.because("a model file does no arithmetic")
        return result

    def _time(self, text: str, key: str) -> Fraction | None:
        """A time such as `1 h 30 min` or `1:30`, or a rate such as `12 per hour`, in the model's unit."""
        clock = re.fullmatch(r"(\d{1,4}):([0-5]\d)", text)
        if clock:
            text = f"{int(clock[1])} h {int(clock[2])} min"
        rate = _RATE.fullmatch(text)
        if rate:
            terms: Sequence[Sequence[str]] = [rate.groups()]
        elif _AMOUNT.sub("", text) == "":  # the text holds nothing but amounts with their units
            terms = _AMOUNT.findall(text)
        else:
            return None
        amounts = []
        for digits, word in terms:
            amount = self._number(digits, key)
            if amount is None:
                return None
            amounts.append((amount, _unit(word)))
        if not amounts:
            return None
        least_typed = min((unit for _, unit in amounts), key=lambda unit: unit.seconds)
        model_unit = self._units[0] if self._sure_of_unit else least_typed
        if rate:
            count, per = amounts[0]
            if key == "rate":
                self._explain_unit(model_unit.name, None, from_clock=False)
                return count * model_unit.seconds / per.seconds
            seconds = per.seconds / count if count else Fraction()  # the mean time between two
        else:
            seconds = sum((amount * unit.seconds for amount, unit in amounts), Fraction())
        self._explain_unit(model_unit.name, None if key == "rate" else seconds, from_clock=clock is not None)
        return seconds / model_unit.seconds

    def _explain_unit(self, unit: str, seconds: Fraction | None, *, from_clock: bool) -> None:
        """Note the cause. If `unit` is only a guess, the `seconds` are also given in minutes."""
        cause = f"times are plain numbers, all in one unit, here {unit}"
        if not self._sure_of_unit and unit != "minutes" and seconds is not None:
            cause += f" (in minutes this is {float(seconds / 60):g})"
        if from_clock:
            cause += " (reading h:mm)"
        self.because(cause)

    def _distribution(self, text: str, key: str) -> dict[str, Any] | None:
        """A call such as `exp(5)` or `random.uniform(1, 2)`, as the table of a duration."""
        call = re.fullmatch(r"(?:\w+\.)*([a-zA-Z]+)\s*[(\[](.+)[)\]]", text)
        dist = _distribution_named(call[1].lower()) if call else None
        if call is None or dist is None:
            return None
        takes_rate = call[1].lower() == "expovariate"
        wanted = ("rate",) if takes_rate else PARAMETERS[dist]
        parameters = self._parameters(call[2], wanted)
        if parameters is None:
            return None
        if dist == "triangular" and set(parameters) == set(wanted):  # packages differ in their order
            parameters = dict(zip(wanted, sorted(parameters.values()), strict=True))
        if "=" in text or takes_rate:
            self.because("a distribution is a table")
        elif dist == "exponential":
            self.because("a distribution is a table (if that is a rate, put rate for mean)")
        else:
            self.because("a distribution is a table (check which number is which)")
        return {"dist": dist, **parameters}

    def _parameters(self, text: str, wanted: Sequence[str]) -> dict[str, float] | None:
        """The arguments of a call by name, if there is one number for each that is `wanted`."""
        # A comma may be a decimal mark, so the surer separators are tried first.
        splits = (re.split(mark, text) for mark in (";", r",\s", ","))
        arguments = next((parts for parts in splits if len(parts) == len(wanted)), None)
        if arguments is None:
            return None
        parameters = {}
        for default_name, argument in zip(wanted, arguments, strict=True):
            keyword, _, amount = argument.rpartition("=")
            keyword = keyword.strip().lower()
            name = _PARAMETER_NAMES.get(keyword, keyword) if keyword else default_name
            number = self.value(amount.strip(), name)
            if not isinstance(number, float):
                return None
            parameters[name] = number
        return parameters

    def _list(self, text: str, key: str) -> list[float] | None:
        inner = text.removeprefix("(").removesuffix(")")
        mark = next((mark for mark in (";", ", ", ",") if mark in inner), None)
        numbers = [self._number(part, key) for part in inner.split(mark)]
        if len(numbers) < 2 or None in numbers:
            return None
        self.because("a list goes in square brackets, with commas")
        return [float(number) for number in numbers if number is not None]


def toml_value(value: Any, *, double_quotes: bool = False) -> str:
    """A value as TOML, on one line. Text with a backslash is in single quotes, unless `double_quotes`."""
    inner = partial(toml_value, double_quotes=double_quotes)
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{toml_key(key)} = {inner(held)}" for key, held in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(inner, value)) + "]"
    has_backslash = isinstance(value, str) and "\\" in value
    if has_backslash and not double_quotes and value.isprintable() and "'" not in value:
        return f"'{value}'"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return str(value)


def toml_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)


def _distribution_named(word: str) -> str | None:
    """The distribution that `word` is an alias or the beginning of, if its parameters are single numbers."""
    names = [name for name in PARAMETERS if name.startswith(word)]
    if word in _ALIASES:
        dist = _ALIASES[word]
    elif len(word) > 2 and len(names) == 1:
        dist = names[0]
    else:
        return None
    takes_a_list = "values" in PARAMETERS[dist] or "of" in PARAMETERS[dist]
    return None if takes_a_list else dist


def _unit(word: str) -> _Unit:
    return next(unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, word, re.I))


def _worked_out(node: ast.expr) -> Fraction:
    """The four operations on numbers, and nothing else."""
    if isinstance(node, ast.BinOp):
        return Fraction(_OPERATORS[type(node.op)](_worked_out(node.left), _worked_out(node.right)))
    if isinstance(node, ast.Constant):
        return Fraction(repr(node.value))
    raise ValueError


_CANNOT_TELL = (ValueError, OverflowError, RecursionError)
_CURLY = "“”„‟‘’‚«»‹›″′´`"
_ODD_SPACE = re.compile("[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_UNSEEN = re.compile("[\u200b-\u200f\u2060\ufeff\xad]")
# TOML's four kinds of string: in three double quotes, in three single ones, in double and in single quotes.
_STRING = re.compile(r'""".*?"""|\'\'\'.*?\'\'\'|"(?:[^"\\\n]|\\[^\n])*"|\'[^\'\n]*\'', re.S)
# Text between any two quotes, which need not match, if what follows can end a key or a value.
_LOOSE_STRING = re.compile(rf"[\"'{_CURLY}]([^\n]*?)[\"'{_CURLY}](?=\s*(?:[,;\]}}#.=:]|$))", re.M)
_ESCAPES = str.maketrans({"\b": "\\b", "\t": "\\t", "\n": "\\n", "\f": "\\f", "\r": "\\r"})
_BLANKS_AND_COMMENTS = r"(\s|#[^\n]*)*"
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
        value = reader.value(key, closer="")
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
        self.source = text
        self.at = 0  # the position that has been read up to
        # Odd characters are replaced one for one, so a position is the same in `text` and in `source`.
        self.text = _ODD_SPACE.sub(" ", text).translate(str.maketrans("＝，", "=,"))
        self.guesser = Guesser(self.text)

    def faults(self) -> Iterator[MendedLine]:
        while True:
            self._take(_BLANKS_AND_COMMENTS)
            if self.at == len(self.text):
                return
            start = self.text.rfind("\n", 0, self.at) + 1
            self.guesser.causes = []
            mended = self._statement()
            self._end_of_line()
            source = self.source[start : self.at].rstrip("\r")
            if _is_toml(source):
                continue
            if not _is_toml(mended):
                raise ValueError
            number = self.text.count("\n", 0, start) + 1
            yield MendedLine(number, start, start + len(source), self._cause(source), mended)

    def _end_of_line(self) -> None:
        """Read past what follows a statement on its line."""
        if self._take(r"[ \t]*[,;]"):
            self.guesser.because("a line ends with no comma or semicolon")
        if self._take(r"[ \t]*//[^\n]*"):
            self.guesser.because("a comment begins with #")
        if self._take(r"[ \t\r]*(#[^\n]*)?(?=\n|\Z)") is None:  # only blanks and a comment may be left
            raise ValueError

    def _cause(self, source: str) -> str:
        """Why TOML refuses the statement `source`, which has just been read."""
        causes = self.guesser.causes
        if _ODD_SPACE.search(source) or _UNSEEN.search(source):
            causes = ["it has a no-break space, or another character that does not show", *causes]
        return _and(causes) if causes else "it has a stray character"

    def _statement(self) -> str:
        """Read a comment, a table's name or a key with its value, and give it as valid TOML."""
        if comment := self._take(r"(//|%|;|--)[^\n]*"):
            self.guesser.because("a comment begins with #")
            return "# " + comment.lstrip("/%;- ")
        if self._take(r"\[+"):
            header = ".".join(map(toml_key, self._keys()))
            if not self._take(r"\]+"):
                self.guesser.because("a table's name ends with ]")
            return f"[{header}]"
        keys = self._keys_and_sign()
        value = self.value(keys[-1], closer="")
        return f"{'.'.join(map(toml_key, keys))} = {toml_value(value)}"

    def _keys(self) -> list[str]:
        """The parts of a dotted key, such as `stations.cut.service`."""
        keys: list[str] = []
        while not keys or self._take(r"\."):
            self._take(r"[ \t]*")
            key = self._string("")
            if key is None:
                key = _UNSEEN.sub("", self._take(r"[^.=:\]\[{},#\n]*") or "").strip()
                if not key:
                    raise ValueError
                if toml_key(key) != key:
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
        """The value of `key`. `closer` is `}` within a table, `]` within a list, and empty outside both."""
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
        parts = [
            r"[^,;\]}#\n(]",  # any character that cannot end an item
            r"\([^)\n]*\)",  # anything in parentheses, such as a call's arguments
        ]
        # A comma between digits is a decimal mark, unless it can separate the items of a list.
        list_has_semicolons = re.match(r"[^\]]*;", self.text[self.at : self.at + 200])
        if closer == "}" or list_has_semicolons:
            parts.append(r"(?<=[0-9]),(?=[0-9])")
        return f"({'|'.join(parts)})*"

    def _pair(self, outer: str) -> tuple[str, Any]:
        """A key and its value, within the braces that are the value of the key `outer`."""
        keys = self._keys_and_sign()
        holds_names = outer in ("to", "take", "give")  # a name says nothing of what its value is
        value = self.value("" if holds_names else keys[-1], "}")
        for key in reversed(keys[1:]):
            value = {key: value}
        return keys[0], value

    def _items(self, closer: str, read_item: Callable[[], Any]) -> Iterator[Any]:
        """The items of a list or of a table in braces, up to its `closer`."""
        in_braces = closer == "}"
        separator = ""
        while True:
            skipped = self._take(_BLANKS_AND_COMMENTS) or ""
            if in_braces and "\n" in skipped:
                self.guesser.because("a table in braces must stand on one line")
            if self._take(re.escape(closer)):
                if in_braces and separator and not self.guesser.causes:
                    self.guesser.because("no comma comes before }")
                return
            yield read_item()
            separator = (self._take(r"[ \t]*[,;]") or "").strip()
            is_last = re.match(r"\s*[\]}#]", self.text[self.at : self.at + 200])
            if separator == ";" or not (separator or is_last):
                self.guesser.because("items have commas between them")

    def _string(self, key: str) -> str | None:
        """The text in quotes that begins here, be they right, curly, unequal or unclosed."""
        if found := _STRING.match(self.text, self.at):
            source = self.source[self.at : found.end()]
            with suppress(ValueError):
                value: str = tomllib.loads(f"value = {source}")["value"]
                is_spoilt_path = key == "file" and not value.isprintable()  # the \t of C:\temp became a tab
                if not is_spoilt_path:
                    self.at = found.end()
                    return value
        if found := _LOOSE_STRING.match(self.text, self.at):
            self.at = found.end()
            quoted, inner = found[0], found[1]
            has_backslash = "\\" in inner
            if quoted[0] in _CURLY or quoted[-1] in _CURLY:
                self.guesser.because("quotes must be straight, not curly")
            elif not has_backslash:
                self.guesser.because("text ends with the quote that it began with")
            if has_backslash:
                self.guesser.because(_PATH_CAUSE)
            return inner
        if unclosed := self._take(r"[\"'][^\"',\]}#\n]*(?=\n|\Z)"):
            self.guesser.because("text ends with the quote that it began with")
            return unclosed[1:].strip()
        return None

    def _take(self, pattern: str) -> str | None:
        """Read past `pattern` and return its text, or return `None` if it does not match here."""
        found = re.compile(pattern).match(self.text, self.at)
        if found is None:
            return None
        self.at = found.end()
        return found[0]
