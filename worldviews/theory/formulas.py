"""The textbook formulas, on plain numbers. Whether one may be used is decided elsewhere."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.theory.moments import Moments, mixture

Floats = NDArray[np.float64]

FULL = 1 - 1e-9  # a load this near to 1 is 1 but for rounding
MOST_STATES = 2_000_000


class Occupancy(NamedTuple):
    """Mean numbers of jobs in service and waiting, and the chance that an arrival is lost or let in."""

    busy: float
    queue: float
    lost: float = 0.0
    admitted: float = 1.0


def erlang_c_queue(load: float, servers: int) -> float:
    """The mean queue of M/M/c with offered `load` λ/μ below `servers`, by way of Erlang's B recursion."""
    lost = 1.0
    for count in range(1, servers + 1):
        lost = load * lost / (count + load * lost)
    rho = load / servers
    return lost / (1 - rho + rho * lost) * rho / (1 - rho)


def finite_queue(load: float, servers: int, capacity: int) -> Occupancy | None:
    """M/M/c/K at any load, or `None` if it has too many states that count."""
    if load == 0:
        return Occupancy(0.0, 0.0)
    top = capacity
    if load < servers * FULL:  # the states beyond this one are less likely than the smallest float
        top = min(capacity, servers + math.ceil(800 / (math.log(servers) - math.log(load))))
    if top > MOST_STATES:
        return None
    chances = _normalized(_log_weights(load, servers, top))
    busy, queue = _busy_and_queue(chances, servers)
    return Occupancy(busy, queue, float(chances[-1]) if top == capacity else 0.0, min(busy / load, 1.0))


def closed_network(demands: Sequence[float], servers: Sequence[float], jobs: int) -> list[Occupancy]:
    """Gordon and Newell's product form, by convolution. A demand is visits times mean service."""
    weights = [_log_weights(demand, count, jobs) for demand, count in zip(demands, servers, strict=True)]
    before: list[Floats | None] = [None]
    after: list[Floats | None] = [None]
    for first, last in zip(weights[:-1], weights[:0:-1], strict=True):
        before.append(_convolved(before[-1], first))
        after.append(_convolved(after[-1], last))
    stations = []
    for own, count, left, right in zip(weights, servers, before, reversed(after), strict=True):
        rest = left if right is None else _convolved(left, right)
        chances = np.eye(1, jobs + 1, jobs)[0] if rest is None else _normalized(own + rest[::-1])
        stations.append(Occupancy(*_busy_and_queue(chances, count)))
    return stations


def priority_waits(classes: Sequence[tuple[float, Moments]]) -> list[float]:
    """Cobham's mean waits in M/G/1 for classes of (rate, work), most urgent first, without pre-emption.

    For one class this is the formula of Pollaczek and Khinchine.
    """
    residual = math.fsum(rate * work.square for rate, work in classes) / 2
    waits, spare = [], 1.0
    for rate, work in classes:
        waits.append(residual / (spare * (spare - rate * work.mean)))
        spare -= rate * work.mean
    return waits


def unreliable_wait(
    classes: Sequence[tuple[float, Moments]], uptime: float, repair: Moments, *, calendar: bool
) -> float:
    """The mean wait for a first start at one server with exponential uptimes, whose jobs resume."""
    work, stretch = mixture(classes), 1 + repair.mean / uptime
    completion = Moments(
        work.mean * stretch, work.square * stretch * stretch + work.mean * repair.square / uptime
    )
    (wait,) = priority_waits([(math.fsum(rate for rate, _ in classes), completion)])
    # On a calendar clock a job may also meet a repair that began while the server was idle.
    return wait + (repair.square / (2 * uptime * stretch) if calendar else 0.0)


def _log_weights(demand: float, servers: float, top: int) -> Floats:
    """The logarithms of a station's unnormalized chances of holding 0 to `top` jobs."""
    working = np.minimum(np.arange(1.0, top + 1), servers)
    with np.errstate(divide="ignore"):
        return np.append(0.0, np.cumsum(np.log(demand / working)))


def _convolved(first: Floats | None, second: Floats) -> Floats:
    if first is None:
        return second
    return np.array([np.logaddexp.reduce(first[: n + 1] + second[n::-1]) for n in range(len(first))])


def _normalized(logs: Floats) -> Floats:
    weights: Floats = np.exp(logs - logs.max())
    return weights / float(weights.sum())


def _busy_and_queue(chances: Floats, servers: float) -> tuple[float, float]:
    present = np.arange(len(chances))
    busy = np.minimum(present, servers)
    return float(chances @ busy), float(chances @ (present - busy))
