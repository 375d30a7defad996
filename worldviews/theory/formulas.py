"""The textbook formulas, on plain numbers. Whether one may be used is decided elsewhere.

λ is the rate of arrivals, μ that of service, and c the number of servers. The *offered load* is a = λ/μ.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.theory.moments import Moments, mixture

Floats = NDArray[np.float64]

# A load between these two is 1 but for rounding.
JUST_BELOW_ONE = 1 - 1e-9
JUST_ABOVE_ONE = 1 + 1e-9

MOST_STATES = 2_000_000

# A chain is cut off where the logarithm of a state's chance is this far below that of the likeliest state.
_NEGLIGIBLE = 60
_NEGLIGIBLE_WITH_CAPACITY = 800  # the chance of being full is reported, even if it is the smallest float


class JobClass(NamedTuple):
    """A Poisson stream of jobs: its rate, and the moments of a job's work."""

    rate: float
    work: Moments


class Occupancy(NamedTuple):
    """Mean numbers of jobs in service and waiting, and the chances of what becomes of an arrival."""

    busy: float
    queue: float
    lost: float = 0.0
    served: float = 1.0
    balked: float = 0.0
    reneged: float = 0.0
    reneging_queue: float = 0.0  # the part of `queue` that will renege


def merged(classes: Collection[JobClass]) -> JobClass:
    """Several Poisson streams as one: the rates add up, and the work is a mixture in proportion to them."""
    return JobClass(math.fsum(rate for rate, _ in classes), mixture(classes))


def offered_load(classes: Collection[JobClass]) -> float:
    return math.fsum(rate * work.mean for rate, work in classes)


def erlang_b(load: float, servers: int) -> float:
    """Erlang's B formula: the chance that M/G/c/c loses an arrival.

    It is found by the recursion B(0) = 1, B(n) = a B(n-1) / (n + a B(n-1)).
    """
    lost = 1.0
    for count in range(1, servers + 1):
        lost = load * lost / (count + load * lost)
    return lost


def erlang_c_queue(load: float, servers: int) -> float:
    """The mean queue of M/M/c with ρ = a/c below 1: Lq = C ρ / (1 - ρ).

    C is Erlang's C formula, the chance of having to wait: C = B / (1 - ρ + ρ B).
    """
    rho = load / servers
    lost = erlang_b(load, servers)
    chance_of_waiting = lost / (1 - rho + rho * lost)
    return chance_of_waiting * rho / (1 - rho)


def pollaczek_khinchine_wait(jobs: JobClass) -> float:
    """The Pollaczek-Khinchine formula for the mean wait in M/G/1: Wq = λ E[S²] / (2 (1 - ρ))."""
    rho = jobs.rate * jobs.work.mean
    return jobs.rate * jobs.work.square / 2 / (1 - rho)


def cobham_waits(classes: Sequence[JobClass]) -> list[float]:
    """Cobham's formula for the mean waits in M/G/1 with priorities and no pre-emption, most urgent first.

    Wq(k) = R / ((1 - σ(k-1)) (1 - σ(k))), where R = Σ λ E[S²] / 2 is the mean residual work in service,
    and σ(k) is the load of the first k classes.
    """
    residual = math.fsum(rate * work.square for rate, work in classes) / 2
    waits = []
    spare_before = 1.0
    for rate, work in classes:
        spare_after = spare_before - rate * work.mean
        waits.append(residual / (spare_before * spare_after))
        spare_before = spare_after
    return waits


def unreliable_server_wait(jobs: JobClass, uptime: float, repair: Moments, *, calendar: bool) -> float:
    """The mean wait for a first start in M/G/1 with exponential uptimes of mean u, where jobs resume.

    This is Pollaczek-Khinchine with Gaver's *completion time* C, a service with its repairs R, in place of S:
    E[C] = E[S] (1 + E[R]/u), and E[C²] = E[S²] (1 + E[R]/u)² + E[S] E[R²] / u.
    """
    work = jobs.work
    stretch = 1 + repair.mean / uptime
    completion = Moments(
        mean=work.mean * stretch,
        square=work.square * stretch * stretch + work.mean * repair.square / uptime,
    )
    wait = pollaczek_khinchine_wait(JobClass(jobs.rate, completion))
    if calendar:
        # A job may also meet a repair that began while the server was idle. This term is the chance of
        # being down, E[R] / (u + E[R]), times the mean residual repair, E[R²] / (2 E[R]).
        wait += repair.square / (2 * uptime * stretch)
    return wait


def birth_death(
    load: float, servers: float, capacity: float, balk: Sequence[float] = (0.0,), impatience: float = 0.0
) -> Occupancy | None:
    """M/M/c/K as a birth-and-death chain, at any offered load. `None` if too many of its states count.

    With p(n) the chance of n jobs, the balance equations are p(n+1) = p(n) birth(n) / death(n+1). In units
    of μ, birth(n) = a (1 - balk(n)), and death(n) = min(n, c) + max(n - c, 0) θ/μ.

    `balk` are a model's chances. `impatience` is θ/μ, where a waiting job reneges at the rate θ (Erlang A).
    """
    if load == 0:
        return Occupancy(busy=0.0, queue=0.0)
    chain = _solve_chain(load, servers, capacity, balk, impatience)
    if chain is None:
        return None
    chances, joining, death_rates = chain
    most_jobs = len(chances) - 1
    busy, queue = _busy_and_queue(chances, servers)
    # Poisson arrivals see time averages (PASTA), so an arrival finds n jobs with the chance p(n).
    occupancy = Occupancy(
        busy,
        queue,
        lost=float(chances[-1] * joining[-1]) if most_jobs == capacity else 0.0,
        served=min(busy / load, 1.0),
        balked=float(chances @ (1 - joining)),
    )
    if not impatience or most_jobs <= servers:
        return occupancy

    # A job that joins as the n-th, with n > c, is served with the chance c / death(n). If so, it has waited
    # 1/death(n) + ... + 1/death(c+1) on average. Little's law then gives the queue of such jobs.
    deaths = death_rates[int(servers) + 1 :]
    joins = (chances * joining)[int(servers) : -1]
    served_queue = load * float((joins * servers / deaths) @ np.cumsum(1 / deaths))
    return occupancy._replace(
        reneged=impatience * queue / load, reneging_queue=max(queue - served_queue, 0.0)
    )


class _Chain(NamedTuple):
    """For each number of jobs from 0: its chance, the chance that an arrival joins, and the death rate."""

    chances: Floats
    joining: Floats
    death_rates: Floats


def _solve_chain(
    load: float, servers: float, capacity: float, balk: Sequence[float], impatience: float
) -> _Chain | None:
    """Solve the balance equations with ever more states, until the rest are negligible or there are none."""
    negligible = _NEGLIGIBLE_WITH_CAPACITY if capacity < math.inf else _NEGLIGIBLE
    most_jobs = len(balk) + 64
    while True:
        most_jobs = int(min(4 * most_jobs, capacity, MOST_STATES))
        present = np.arange(most_jobs + 1)
        joining = 1 - np.asarray(balk, float)[np.minimum(present, len(balk) - 1)]
        death_rates = np.minimum(present, servers) + impatience * np.maximum(present - servers, 0)
        logs = _log_products(load * joining[:-1] / death_rates[1:])
        has_died_out = logs[-1] < logs.max() - negligible and logs[-1] <= logs[-2]
        if most_jobs == capacity or has_died_out:
            return _Chain(_chances_from_logs(logs), joining, death_rates)
        if most_jobs == MOST_STATES:
            return None


def gordon_newell(demands: Sequence[float], servers: Sequence[float], jobs: int) -> list[Occupancy]:
    """Gordon and Newell's product form for a closed network of N `jobs`, by Buzen's convolution.

    A station's demand D is its visits times its mean service, and its weight for n jobs is
    f(n) = Dⁿ / (min(1, c) ... min(n, c)). The chance that it holds n is in proportion to f(n) G(N - n),
    where G is the convolution of the weights of all the other stations.
    """
    weights = [_log_weights(demand, count, jobs) for demand, count in zip(demands, servers, strict=True)]
    before = _running_convolutions(weights)
    after = _running_convolutions(weights[::-1])[::-1]
    stations = []
    for index, own in enumerate(weights):
        others = _convolve(before[index], after[index])
        if others is None:  # the only station holds all the jobs
            chances = np.zeros(jobs + 1)
            chances[jobs] = 1.0
        else:
            chances = _chances_from_logs(own + others[::-1])
        stations.append(Occupancy(*_busy_and_queue(chances, servers[index])))
    return stations


def _log_weights(demand: float, servers: float, jobs: int) -> Floats:
    """The logarithms of a station's weights f(0) to f(`jobs`)."""
    working = np.minimum(np.arange(1.0, jobs + 1), servers)
    return _log_products(demand / working)


def _running_convolutions(weights: Sequence[Floats]) -> list[Floats | None]:
    """For each of `weights`, the convolution of all those before it."""
    convolutions: list[Floats | None] = [None]
    for own in weights[:-1]:
        convolutions.append(_convolve(convolutions[-1], own))
    return convolutions


def _convolve(first: Floats | None, second: Floats | None) -> Floats | None:
    """The convolution of two series, with all three as logarithms. `None` stands for no stations."""
    if first is None:
        return second
    if second is None:
        return first
    return np.array([np.logaddexp.reduce(first[: n + 1] + second[n::-1]) for n in range(len(first))])


def _log_products(factors: Floats) -> Floats:
    """The logarithms of 1 and of the running products of `factors`, which themselves could overflow."""
    with np.errstate(divide="ignore"):
        return np.append(0.0, np.cumsum(np.log(factors)))


def _chances_from_logs(logs: Floats) -> Floats:
    weights: Floats = np.exp(logs - logs.max())
    return weights / float(weights.sum())


def _busy_and_queue(chances: Floats, servers: float) -> tuple[float, float]:
    """The mean numbers in service and waiting, given the chance of each number of jobs."""
    present = np.arange(len(chances))
    busy = np.minimum(present, servers)
    return float(chances @ busy), float(chances @ (present - busy))
