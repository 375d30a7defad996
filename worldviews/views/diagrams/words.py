"""Short texts for the parts of a model, such as `exponential(mean 3)` or `2 servers`.

The diagrams, the description in English and the report all use them, and so name things alike. The attributes
of a `Source`, `Station` or `Duration` are the keys of a model file, which docs/model-format.md lists.
"""

import math
from collections.abc import Mapping
from pathlib import Path

from worldviews.model import Duration, Model, Source, Station, bundled_models
from worldviews.model.duration import PARAMETERS
from worldviews.model.facts import breakdown_of, may_balk
from worldviews.support.tables import format_count

_MOST_LETTERS = 300  # in a label that the report or a plot shows

# These are the words for each value of a station's `discipline`.
DISCIPLINES = {
    "fifo": "first come, first served",
    "lifo": "last come, first served",
    "priority": "by priority",
    "edd": "earliest due date first",
    "spt": "least work left first",
}
# These say what becomes of a job whose service is interrupted, for each choice that a model can make.
FATES = {
    "resume": "resumes later",
    "restart": "starts again",
    "resample": "starts again with new work",
    "scrap": "is scrapped",
}


def format_number(value: float) -> str:
    """Return a number as the user wrote it if that took at most seven digits, and otherwise round it.

    Longer numbers are usually fitted parameters. 4.037918273 becomes 4.038, and 12345.6789 becomes 12346.
    """
    text = f"{value:.12g}"
    mantissa = text.partition("e")[0]
    significant_digits = mantissa.replace(".", "").strip("-0")
    if len(significant_digits) <= 7:
        return text
    if 1e3 <= abs(value) < 1e15:  # The whole part has four digits or more, and needs no exponent.
        return f"{value:.0f}"
    return f"{value:.4g}"


def model_title(model: Model) -> str:
    """Return the name to show for a model.

    A user who saves a new model, or a copy of a bundled one, often leaves its `name` as it was. The name of
    the file then says more.
    """
    if model.file and model.name in ("model", *bundled_models()):
        return Path(model.file).stem
    return model.name


def shortened(text: str) -> str:
    """Return `text`, with whole words dropped from its end if it is extremely long.

    Long names are wrapped wherever they are shown. This limit only keeps an enormous one from filling a page.
    """
    if len(text) <= _MOST_LETTERS:
        return text
    beginning = text[:_MOST_LETTERS]
    whole_words, _, _ = beginning.rpartition(" ")
    if not whole_words:  # The first word is too long by itself.
        return beginning + "…"
    return whole_words + " …"


def count_phrase(amount: float, noun: str) -> str:
    """Such as `1 server`, `2 servers` or `unlimited servers`."""
    if amount == math.inf:
        return f"unlimited {noun}s"
    return format_count(int(amount), noun)


def number_list(values: tuple[float, ...], most: int = 3) -> str:
    """Return the first `most` values with commas between them, and an ellipsis if there are more."""
    # A list may be very long. One value beyond `most` is enough to show that there are more.
    texts = [format_number(value) for value in values[: most + 1]]
    return _first_few(texts, ", ", most)


def _first_few(parts: list[str], separator: str, most: int = 3) -> str:
    if len(parts) > most:
        parts = [*parts[:most], "…"]
    return separator.join(parts)


def duration_label(duration: Duration) -> str:
    """Such as `2.5`, `uniform(1, 2)` or `exponential(mean 3)`."""
    if duration.value is not None:  # It is a constant.
        return format_number(duration.value)
    if duration.of:  # It is a sum or a mixture of other durations.
        parts = [duration_label(part) for part in duration.drawn_parts]  # These omit any of weight 0.
        separator = " + " if duration.dist == "sum" else " or "
        return f"({_first_few(parts, separator)})"
    if duration.values is not None:
        if duration.dist == "sequence":
            return number_list(duration.values)
        return f"one of {number_list(duration.values)}"
    if duration.dist in ("uniform", "triangular"):  # their parameters need no names
        arguments = list(parameter_texts(duration).values())
    else:
        arguments = [f"{key} {value}" for key, value in parameter_texts(duration).items()]
    return f"{duration.dist}({', '.join(arguments)})"


def parameter_texts(duration: Duration) -> dict[str, str]:
    """Return the parameters of a named distribution, as the model states them, such as `{"mean": "3"}`."""
    # An exponential may be given a `rate` in place of its usual parameter, the mean.
    keys = ("rate",) if duration.rate is not None else PARAMETERS[duration.dist]
    return {key: format_number(getattr(duration, key)) for key in keys}


def listed_times(source: Source) -> tuple[float, ...]:
    """Return the arrival times of a source that has neither an `interarrival` time nor a `profile`.

    Such a source either lists its `times`, or has a single arrival at `first`, which defaults to 0.
    """
    if source.times:
        return source.times
    return (0.0,) if source.first is None else (source.first,)


def arrivals_label(source: Source) -> str:
    """Such as `gaps exponential(mean 3)`, `at 0, 5, 9` or `expects 20, 35`.

    The last is for a `profile`, which lists the number of arrivals to be expected in each period.
    """
    closing = "" if source.last is None else f" until {format_number(source.last)}"
    if source.profile is not None:
        return f"expects {number_list(source.profile.expected)}{closing}"
    if source.interarrival is not None:
        return f"gaps {duration_label(source.interarrival)}{closing}"
    return f"at {number_list(listed_times(source))}"


def service_label(station: Station) -> str:
    """Return a label for the service time, such as `2.5`, or `2 | 3` if each server has its own.

    The label is empty if the station gives its service times only for each source, under `by_source`.
    """
    if station.service_by_server:
        return _first_few([duration_label(service) for service in station.service_by_server], " | ")
    if station.service is None:
        return ""
    return duration_label(station.service)


def servers_label(station: Station) -> str:
    """Such as `2 servers`, or `0 to 3 servers` if the number changes from shift to shift."""
    most = count_phrase(station.servers, "server")
    if station.shifts and min(station.shifts.servers) < station.servers:
        return f"{min(station.shifts.servers)} to {most}"
    return most


def station_facts(station: Station) -> list[str]:
    """Return what sets a station apart, such as `["2 servers", "holds 5", "fails"]`."""
    facts = [servers_label(station)]
    if station.capacity < math.inf:
        facts.append(f"holds {station.capacity:,}")
    if station.discipline != "fifo":
        facts.append(station.discipline)
    if may_balk(station):
        facts.append("balking")
    if breakdown_of(station):
        facts.append("fails")
    return facts


def unit_phrases(amounts: Mapping[str, int]) -> list[str]:
    """Return a phrase for each pool or stock in `amounts`, such as `["1 of jetties", "2 of tugs"]`."""
    return [f"{amount:,} of {name}" for name, amount in amounts.items()]


def take_and_give_labels(station: Station) -> list[str]:
    """Return a line each for the units of pools and stocks that a job takes and gives here, if any."""
    labels = []
    if station.take:
        labels.append(f"take {', '.join(unit_phrases(station.take))}")
    if station.give:
        labels.append(f"give {', '.join(unit_phrases(station.give))}")
    return labels
