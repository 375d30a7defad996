"""The labels that the diagrams share: the parts of a model, each in a few words."""

import math
from collections.abc import Mapping
from pathlib import Path

from worldviews.model import Duration, Model, Source, Station, bundled_models
from worldviews.model.duration import PARAMETERS
from worldviews.model.facts import breakdown_of, may_balk
from worldviews.support.tables import format_count

DISCIPLINES = {
    "fifo": "first come, first served",
    "lifo": "last come, first served",
    "priority": "by priority",
    "edd": "earliest due date first",
    "spt": "least work left first",
}
FATES = {
    "resume": "resumes later",
    "restart": "starts again",
    "resample": "starts again with new work",
    "scrap": "is scrapped",
}


def number(value: float) -> str:
    """As written if that is short. A fitted parameter has more digits than anyone reads, and gets four."""
    text = f"{value:.12g}"
    mantissa = text.partition("e")[0]
    significant_digits = mantissa.replace(".", "").strip("-0")
    if len(significant_digits) <= 7:
        return text
    if 1e3 <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value:.4g}"


def title(model: Model) -> str:
    """The model's name, or its file's if it still has the default name or a bundled model's."""
    if model.file and model.name in ("model", *bundled_models()):
        return Path(model.file).stem
    return model.name


def count(amount: float, noun: str) -> str:
    """Such as `1 server`, `2 servers` or `unlimited servers`."""
    if amount == math.inf:
        return f"unlimited {noun}s"
    return format_count(int(amount), noun)


def listing(values: tuple[float, ...], most: int = 3) -> str:
    """The first `most` values, and an ellipsis if there are more."""
    return _first_few([number(value) for value in values[: most + 1]], ", ", most)


def _first_few(parts: list[str], separator: str, most: int = 3) -> str:
    if len(parts) > most:
        parts = [*parts[:most], "…"]
    return separator.join(parts)


def duration_label(duration: Duration) -> str:
    """Such as `2.5`, `uniform(1, 2)` or `exponential(mean 3)`."""
    if duration.value is not None:
        return number(duration.value)
    if duration.of:
        parts = [duration_label(part) for part in duration.drawn_parts]
        separator = " + " if duration.dist == "sum" else " or "
        return f"({_first_few(parts, separator)})"
    if duration.values is not None:
        if duration.dist == "sequence":
            return listing(duration.values)
        return f"one of {listing(duration.values)}"
    if duration.dist in ("uniform", "triangular"):  # their parameters need no names
        arguments = list(parameters(duration).values())
    else:
        arguments = [f"{key} {value}" for key, value in parameters(duration).items()]
    return f"{duration.dist}({', '.join(arguments)})"


def parameters(duration: Duration) -> dict[str, str]:
    """The parameters of a named distribution, as the model states them."""
    keys = ("rate",) if duration.rate is not None else PARAMETERS[duration.dist]
    return {key: number(getattr(duration, key)) for key in keys}


def listed_times(source: Source) -> tuple[float, ...]:
    """When the jobs of a source come, if it has neither gaps nor a profile."""
    if source.times:
        return source.times
    return (0.0,) if source.first is None else (source.first,)


def arrivals_label(source: Source) -> str:
    closing = "" if source.last is None else f" until {number(source.last)}"
    if source.profile is not None:
        return f"expects {listing(source.profile.expected)}{closing}"
    if source.interarrival is not None:
        return f"gaps {duration_label(source.interarrival)}{closing}"
    return f"at {listing(listed_times(source))}"


def service_label(station: Station) -> str:
    """The duration of a service, or that of each server's. It is empty if only sources state one."""
    if station.service_by_server:
        return _first_few([duration_label(service) for service in station.service_by_server], " | ")
    if station.service is None:
        return ""
    return duration_label(station.service)


def servers_label(station: Station) -> str:
    """Such as `2 servers` or `0 to 3 servers`."""
    most = count(station.servers, "server")
    if station.shifts and min(station.shifts.servers) < station.servers:
        return f"{min(station.shifts.servers)} to {most}"
    return most


def station_facts(station: Station) -> list[str]:
    """What sets a station apart, in a word or two each."""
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


def units(amounts: Mapping[str, int]) -> list[str]:
    return [f"{amount:,} of {name}" for name, amount in amounts.items()]


def take_and_give_labels(station: Station) -> list[str]:
    """A line for the units that a job takes at a station, and one for those that it gives, if any."""
    labels = []
    if station.take:
        labels.append(f"take {', '.join(units(station.take))}")
    if station.give:
        labels.append(f"give {', '.join(units(station.give))}")
    return labels
