"""Values as people type them, such as `1,5`, `90%` or `exp(5)`: what was meant, and why TOML refuses it.

A model is never run on such a guess. It only goes into the error, for the user to check and paste.
"""

import ast
import json
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Any

from worldviews.rules.keys import PARAMETERS, TABLES

_UNITS = {
    "ms|millisecs?|milliseconds?": ("milliseconds", Fraction(1, 1000)),
    "s|secs?|seconds?|sek": ("seconds", Fraction(1)),
    "m|mins?|minutes?|minuten|minutos?": ("minutes", Fraction(60)),
    "h|hrs?|hours?|std": ("hours", Fraction(3600)),
    "d|days?": ("days", Fraction(86_400)),
    "w|wks?|weeks?": ("weeks", Fraction(604_800)),
}
_UNIT = "|".join(_UNITS)
_AMOUNT = re.compile(rf"([\d.,/]*\d)\s*({_UNIT})\b\.?\s*", re.I)
_RATE = re.compile(rf"([\d.,]*\d)\s*(?:/|per )\s*({_UNIT})\.?", re.I)
_ALIASES = {"e": "exponential", "m": "exponential", "u": "uniform", "n": "normal", "gauss": "normal"}
_ALIASES |= {"negexp": "exponential", "expovariate": "exponential", "ln": "lognormal"}
_PARAMETER_NAMES = {"lambda": "rate", "λ": "rate", "mu": "mean", "sigma": "sd", "std": "sd"}
_PARAMETER_NAMES |= {"min": "low", "max": "high"}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_TEXT_KEYS = {"name", "description", "file", "column", "sheet", "to", "to_shortest", "jockeying", "crew"}
_TEXT_KEYS |= {"clock", "rollover", "start", "delimiter", "decimal", "timezone", "unit"}
_TEXT_KEYS |= {"generator", "ties"}
_NUMBER_KEYS = {name for keys in TABLES.values() for name, key in keys.items() if not key.words} - _TEXT_KEYS
_FLAGS = {"true": True, "false": False, "yes": True, "no": False, "on": True, "off": False}


class Guesser:
    """Reads bare values, and collects in `causes` what is wrong with them. `context` is the whole model."""

    def __init__(self, context: str = ""):
        self.causes: list[str] = []
        code = re.sub(r"#.*|\"[^\"\n]*\"", "", context)
        stated = re.findall(rf"\bunit\s*=\s*[\"']({_UNIT})[\"']", context, re.I)
        typed = [found[1] for pattern in (_AMOUNT, _RATE) for found in pattern.findall(code)]
        self._units = sorted({_unit(word) for word in stated or typed}, key=lambda unit: unit[1])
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
                if (found := read(text, key)) is not None:
                    return float(found) if isinstance(found, Fraction) else found
                del self.causes[known:]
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
        if re.fullmatch(r"[1-9]\d{0,2}([ ,'])\d{3}(\1\d{3})*(\.\d+)?", text):
            if not re.fullmatch(r"\d+,\d{3}", text) or text.endswith("00"):
                cause = "thousands have no mark"
                if re.fullmatch(r"\d+,\d+", text):
                    cause += f" (if the comma is a decimal mark, this is {text.replace(',', '.')})"
                self.because(cause)
                return Fraction(re.sub("[ ,']", "", text))
            self.because(
                f"the decimal mark is a point (if the comma marks thousands, this is {text.replace(',', '')})"
            )
            return Fraction(text.replace(",", "."))
        if re.fullmatch(r"-?(\d*|\d{1,3}([. ]\d{3})+),\d+", text):
            self.because("the decimal mark is a point")
            return Fraction(re.sub("[. ]", "", text).replace(",", "."))
        if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?", text):
            if re.search(r"(?<!\d)\.|\.(?!\d)", text):
                self.because("a decimal point needs a digit on each side")
            elif re.match(r"0\d", text):
                self.because("a number does not begin with 0")
            return Fraction(text)
        if re.fullmatch(r"[\d.,\s()+*/×x-]+", text) and not re.fullmatch(r"[\d\s-]+", text):
            with suppress(SyntaxError, ValueError, KeyError, ZeroDivisionError, RecursionError):
                result = _worked_out(ast.parse(re.sub("[×x]", "*", text).replace(",", "."), mode="eval").body)
                self.because("a model file does no arithmetic")
                return result
        return None

    def _time(self, text: str, key: str) -> Fraction | None:
        if clock := re.fullmatch(r"(\d{1,4}):([0-5]\d)", text):
            text = f"{int(clock[1])} h {int(clock[2])} min"
        rate = _RATE.fullmatch(text)
        if not rate and _AMOUNT.sub("", text):
            return None
        parts = [rate.groups()] if rate else _AMOUNT.findall(text)
        amounts = []
        for digits, word in parts:
            amount = self._number(digits, key)
            if amount is None:
                return None
            amounts.append((amount, _unit(word)))
        if not amounts:
            return None
        own = min((unit for _, unit in amounts), key=lambda unit: unit[1])
        name, size = self._units[0] if self._sure_of_unit else own
        if rate:
            count = amounts[0][0]
            total = count * size / own[1] * size if key == "rate" or not count else own[1] / count
        else:
            total = sum((amount * unit[1] for amount, unit in amounts), Fraction())
        self._explain_unit(name, None if key == "rate" else total, from_clock=clock is not None)
        return total / size

    def _explain_unit(self, unit: str, seconds: Fraction | None, *, from_clock: bool) -> None:
        cause = f"times are plain numbers, all in one unit, here {unit}"
        if not self._sure_of_unit and unit != "minutes" and seconds is not None:
            cause += f" (in minutes this is {float(seconds / 60):g})"
        if from_clock:
            cause += " (reading h:mm)"
        self.because(cause)

    def _distribution(self, text: str, key: str) -> dict[str, Any] | None:
        call = re.fullmatch(r"(?:\w+\.)*([a-zA-Z]+)\s*[(\[](.+)[)\]]", text)
        if call is None or (dist := _distribution_named(call[1].lower())) is None:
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
        splits = (re.split(mark, text) for mark in (";", r",\s", ","))
        arguments = next((parts for parts in splits if len(parts) == len(wanted)), None)
        if arguments is None:
            return None
        parameters = {}
        for default_name, argument in zip(wanted, arguments, strict=True):
            given, _, amount = (part.strip() for part in argument.rpartition("="))
            name = _PARAMETER_NAMES.get(given.lower(), given.lower()) or default_name
            number = self.value(amount, name)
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
        return [float(number or 0) for number in numbers]


def written(value: Any, *, double_quotes: bool = False) -> str:
    """A value as TOML, on one line. Text with a backslash is in single quotes, unless `double_quotes`."""
    inner = partial(written, double_quotes=double_quotes)
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{written_key(key)} = {inner(held)}" for key, held in value.items()) + " }"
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


def written_key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else json.dumps(key, ensure_ascii=False)


def _distribution_named(word: str) -> str | None:
    """The distribution that `word` is an alias or the beginning of, if its parameters are single numbers."""
    names = [name for name in PARAMETERS if len(word) > 2 and name.startswith(word)]
    dist = _ALIASES.get(word) or (names[0] if len(names) == 1 else None)
    return None if dist is None or {"values", "of"} & set(PARAMETERS[dist]) else dist


def _unit(word: str) -> tuple[str, Fraction]:
    return next(unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, word, re.I))


def _worked_out(node: ast.expr) -> Fraction:
    """The four operations on numbers, and nothing else."""
    if isinstance(node, ast.BinOp):
        return Fraction(_OPERATORS[type(node.op)](_worked_out(node.left), _worked_out(node.right)))
    if isinstance(node, ast.Constant):
        return Fraction(repr(node.value))
    raise ValueError
