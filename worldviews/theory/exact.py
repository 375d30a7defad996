"""Finds the exact theory that applies to a model, and shows its values alone or beside estimates."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.model.loading import as_model
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, format_value
from worldviews.theory.closed_network import is_closed, solve_closed
from worldviews.theory.deterministic import is_deterministic, solve_deterministic
from worldviews.theory.network import Network, NotExactError, SolvedStation, all_values
from worldviews.theory.open_network import has_product_form, solve_open

_MOST_REASONS = 12  # how many reasons a table lists
_MOST_NAMED = 4  # how many stations the name of a theory lists


@dataclass(frozen=True)
class Theory(Displayed):
    """Exact long-run `values` by the paths of the statistics, such as `stations.desk.mean_wait`.

    `name` is what applies, or `None` if nothing does. `reasons` say why some or all stations have no values.
    `loss_probability` gives, for each solved station with a capacity, the chance that an arrival is lost.
    `balk_probability` and `renege_probability` do the same where jobs balk or renege.
    """

    model: str
    name: str | None = None
    values: dict[str, float] = field(default_factory=dict)
    reasons: tuple[str, ...] = ()
    loss_probability: dict[str, float] = field(default_factory=dict)
    balk_probability: dict[str, float] = field(default_factory=dict)
    renege_probability: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """What `theory --json` prints."""
        keys = asdict(self) | {"reasons": list(self.reasons)}
        for optional in ("balk_probability", "renege_probability"):
            if not keys[optional]:
                del keys[optional]
        return keys

    def tables(self) -> list[Block]:
        if self.name is None:
            return [f"No exact theory applies to {self.model}:", *_reason_lines(self)]
        rows = [[path, self.values[path]] for path in _worth_showing(self)]
        title = f"Exact long-run values of {self.model}: {self.name}"
        ways = {
            "balks": self.balk_probability,
            "is lost": self.loss_probability,
            "reneges": self.renege_probability,
        }
        blocks: list[Block] = [Grid(title, ["statistic", "exact"], rows)]
        for way, chances in ways.items():
            for name, chance in chances.items():
                blocks.append(f"An arrival at {name} {way} with probability {format_value(chance)}.")
        if self.reasons:
            blocks += ["No exact theory applies to the rest:", *_reason_lines(self)]
        return blocks


def theory(model: Model | StrPath) -> Theory:
    """The exact long-run values of `model`, as far as formulas reach, and the reasons where they do not."""
    model = as_model(model)
    network = Network(model)
    too_extreme = Theory(model.name, reasons=("the model's numbers are too extreme to compute with",))
    try:
        solved, reasons = _solve(network)
        values = all_values(network, solved)
    except NotExactError as reason:
        return Theory(model.name, reasons=(str(reason),))
    except (OverflowError, ZeroDivisionError):
        return too_extreme
    if not all(map(math.isfinite, values.values())):
        return too_extreme
    return Theory(
        model.name,
        _name(network, solved),
        values,
        reasons=tuple(dict.fromkeys(reasons)),
        loss_probability=_chances_unserved(solved, "lost"),
        balk_probability=_chances_unserved(solved, "balked"),
        renege_probability=_chances_unserved(solved, "reneged"),
    )


def _solve(network: Network) -> tuple[dict[str, SolvedStation], list[str]]:
    """The solved stations, and the reasons for the rest. Only an open network can be solved in part."""
    if is_deterministic(network):
        return solve_deterministic(network), []
    if network.model.resolution is not None:
        raise NotExactError(["resolution"], "rounds every duration, and the formulas are for continuous time")
    if is_closed(network):
        return solve_closed(network), []
    return solve_open(network)


def _chances_unserved(solved: Mapping[str, SolvedStation], way: str) -> dict[str, float]:
    return {name: station.unserved[way] for name, station in solved.items() if way in station.unserved}


def _name(network: Network, solved: Mapping[str, SolvedStation]) -> str | None:
    """The textbook's name for the whole model if it has one, and else a list of the solved stations."""
    if not solved:
        return None
    if len(solved) == len(network.visitors):
        has_links = any(network.routes.feeders[name] for name in solved)
        if is_closed(network) or (len(solved) == 1 and not has_links):
            return next(iter(solved.values())).kind
        if is_deterministic(network):
            return "deterministic line"
        if has_links and all(has_product_form(network, name) for name in solved):
            return "open Jackson network"
    named = [f"{station.kind} at {key_path([name])}" for name, station in solved.items()]
    more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return ", ".join(named[:_MOST_NAMED]) + more


def beside_tables(
    theory: Theory,
    estimates: Mapping[str, float | None],
    half_widths: Mapping[str, float | None] | None = None,
) -> list[Block]:
    """The exact values beside `estimates`, both by path. With `half_widths`, whether each interval covers.

    If no theory applies, this is one line with the first reason.
    """
    if theory.name is None:
        more = len(theory.reasons) - 1
        rest = f" (and {more} more: see `worldviews theory`)" if more else ""
        return [f"No exact theory applies. {theory.reasons[0]}{rest}."]
    rows: list[list[Any]] = []
    for path in _worth_showing(theory):
        if path not in estimates:
            continue
        exact, estimate = theory.values[path], estimates[path]
        error = f"{estimate / exact - 1:+.1%}" if estimate is not None and exact else None
        row = [path, exact, estimate, error]
        if half_widths is not None:
            width = half_widths.get(path)
            row += [width, _covered(exact, estimate, width)]
        rows.append(row)
    header = ["statistic", "exact", "estimate", "off by"]
    if half_widths is not None:
        header += ["half-width", "covered"]
    return [Grid(f"Long-run theory: {theory.name}", header, rows)] if rows else []


def _covered(exact: float, estimate: float | None, half_width: float | None) -> str | None:
    if estimate is None or half_width is None:
        return None
    rounding = 1e-9 * abs(exact)  # a deterministic model has intervals of no width
    return "yes" if abs(estimate - exact) <= half_width + rounding else "no"


def _worth_showing(theory: Theory) -> list[str]:
    """The paths, without those of a lone source, which repeat the system's."""
    sources = {path.rpartition(".")[0] for path in theory.values if path.startswith("sources.")}
    if len(sources) == 1 and "system.mean_jobs" in theory.values:
        return [path for path in theory.values if not path.startswith("sources.")]
    return list(theory.values)


def _reason_lines(theory: Theory) -> list[str]:
    lines = [f"  {reason}" for reason in theory.reasons[:_MOST_REASONS]]
    if len(theory.reasons) > _MOST_REASONS:
        lines.append(f"  and {len(theory.reasons) - _MOST_REASONS} more")
    return lines
