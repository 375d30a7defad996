"""What theory says of a model, alone and beside the estimates of a simulation."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from worldviews.errors import key_path
from worldviews.model import Model
from worldviews.model.loading import loaded
from worldviews.support.files import StrPath
from worldviews.support.tables import Block, Displayed, Grid, figure
from worldviews.theory.closed_network import is_closed, solve_closed
from worldviews.theory.deterministic import is_deterministic, solve_deterministic
from worldviews.theory.network import Network, NotExactError
from worldviews.theory.open_network import solve_open
from worldviews.theory.single_station import has_product_form
from worldviews.theory.solution import Solved, all_values

_MOST_REASONS = 12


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
        return {k: v for k, v in keys.items() if v or k not in ("balk_probability", "renege_probability")}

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
        losses = [
            f"An arrival at {name} {way} with probability {figure(chance)}."
            for way, chances in ways.items()
            for name, chance in chances.items()
        ]
        rest = ["No exact theory applies to the rest:", *_reason_lines(self)] if self.reasons else []
        return [Grid(title, ["statistic", "exact"], rows), *losses, *rest]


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
        rows.append([path, exact, estimate, error])
        if half_widths is not None:
            width = half_widths.get(path)
            rows[-1] += [width, _covered(exact, estimate, width)]
    header = ["statistic", "exact", "estimate", "off by"]
    header += [] if half_widths is None else ["half-width", "covered"]
    return [Grid(f"Long-run theory: {theory.name}", header, rows)] if rows else []


def _covered(exact: float, estimate: float | None, half_width: float | None) -> str | None:
    if estimate is None or half_width is None:
        return None
    return "yes" if abs(estimate - exact) <= half_width + 1e-9 * abs(exact) else "no"


def _worth_showing(theory: Theory) -> list[str]:
    """The paths, without those of a lone source, which repeat the system's."""
    sources = {path.rpartition(".")[0] for path in theory.values if path.startswith("sources.")}
    repeats = len(sources) == 1 and "system.mean_jobs" in theory.values
    return [path for path in theory.values if not (repeats and path.startswith("sources."))]


def _reason_lines(theory: Theory) -> list[str]:
    lines = [f"  {reason}" for reason in theory.reasons[:_MOST_REASONS]]
    if len(theory.reasons) > _MOST_REASONS:
        lines.append(f"  and {len(theory.reasons) - _MOST_REASONS} more")
    return lines


_MOST_NAMED = 4


def theory(model: Model | StrPath) -> Theory:
    """The exact long-run values of `model`, as far as formulas reach, and the reasons where they do not."""
    model = loaded(model)
    network = Network(model)
    try:
        solved, reasons = _solve(network)
        values = all_values(network, solved)
        if not all(map(math.isfinite, values.values())):
            raise OverflowError
    except NotExactError as reason:
        return Theory(model.name, reasons=(str(reason),))
    except (OverflowError, ZeroDivisionError):
        return Theory(model.name, reasons=("the model's numbers are too extreme to compute with",))
    chances = (
        {name: one.unserved[way] for name, one in solved.items() if way in one.unserved}
        for way in ("lost", "balked", "reneged")
    )
    return Theory(model.name, _name(network, solved), values, tuple(dict.fromkeys(reasons)), *chances)


def _solve(network: Network) -> tuple[dict[str, Solved], list[str]]:
    if is_deterministic(network):
        return solve_deterministic(network), []
    if network.model.resolution is not None:
        raise NotExactError(["resolution"], "rounds every duration, and the formulas are for continuous time")
    return (solve_closed(network), []) if is_closed(network) else solve_open(network)


def _name(network: Network, solved: Mapping[str, Solved]) -> str | None:
    if not solved:
        return None
    kinds = [station.name for station in solved.values()]
    whole, linked = len(solved) == len(network.visitors), any(network.routes.feeders[name] for name in solved)
    if whole and (is_closed(network) or (len(solved) == 1 and not linked)):
        return kinds[0]
    if whole and is_deterministic(network):
        return "deterministic line"
    if whole and linked and all(has_product_form(network, name) for name in solved):
        return "open Jackson network"
    named = [f"{station.name} at {key_path([name])}" for name, station in solved.items()]
    more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
    return ", ".join(named[:_MOST_NAMED]) + more
