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
    """Mean numbers of jobs in service and waiting, and the chances of what becomes of an arrival."""

    busy: float
    queue: float
    lost: float = 0.0
    admitted: float = 1.0  # it is served
    balked: float = 0.0
    reneged: float = 0.0
    in_vain: float = 0.0  # the part of `queue` that will renege


def erlang_c_queue(load: float, servers: int) -> float:
    """The mean queue of M/M/c with offered `load` λ/μ below `servers`, by way of Erlang's B recursion."""
    lost = 1.0
    for count in range(1, servers + 1):
        lost = load * lost / (count + load * lost)
    rho = load / servers
    return lost / (1 - rho + rho * lost) * rho / (1 - rho)


def birth_death(
    load: float, servers: float, capacity: float, balk: Sequence[float] = (0.0,), impatience: float = 0.0
) -> Occupancy | None:
    """M/M/c/K at any load λ/μ, or `None` if it has too many states that count.

    `balk` are a model's chances. `impatience` is θ/μ, where a waiting job reneges at the rate θ (Erlang A).
    """
    if load == 0:
        return Occupancy(0.0, 0.0)
    # Only the chance of being full is wanted down to the smallest float.
    negligible, top = 800 if capacity < math.inf else 60, len(balk) + 64
    while True:
        top = int(min(4 * top, capacity, MOST_STATES))
        present = np.arange(top + 1.0)
        joining = 1 - np.asarray(balk, float)[np.minimum(np.arange(top + 1), len(balk) - 1)]
        leaving = np.minimum(present, servers) + impatience * np.maximum(present - servers, 0)
        with np.errstate(divide="ignore"):
            logs = np.append(0.0, np.cumsum(np.log(load * joining[:-1] / leaving[1:])))
        if top == capacity or (logs[-1] < logs.max() - negligible and logs[-1] <= logs[-2]):
            break
        if top == MOST_STATES:
            return None
    chances = _normalized(logs)
    busy, queue = _busy_and_queue(chances, servers)
    lost = float(chances[-1] * joining[-1]) if top == capacity else 0.0
    found = Occupancy(busy, queue, lost, min(busy / load, 1.0), float(chances @ (1 - joining)))
    if not impatience or top <= servers:
        return found
    # A job that joins as the n-th moves up at each rate from leaving[n] down, unless it is the one to leave.
    rates, joins = leaving[int(servers) + 1 :], (chances * joining)[int(servers) : -1]
    before_service = load * float((joins * servers / rates) @ np.cumsum(1 / rates))
    return found._replace(reneged=impatience * queue / load, in_vain=max(queue - before_service, 0.0))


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
