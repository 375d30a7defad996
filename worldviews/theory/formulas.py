"""The textbook formulas of queueing theory, on plain numbers. The callers decide whether a formula applies.

Queues are named in Kendall's notation: M/G/c/K has Poisson arrivals (M), general service times (G, or M if
they are exponential), c servers, and room for K jobs. The symbols are:

    λ   the rate of arrivals
    S   a job's service time, or *work*, with the mean E[S] and the mean square E[S²]
    μ   the rate of service of one server, 1 / E[S]
    a   the offered load, λ E[S], which is the argument `load`
    ρ   the utilization, a / c
    Wq  the mean wait in the queue
    Lq  the mean number of jobs in the queue

A job *balks* if it refuses to join a queue, and *reneges* if it gives up waiting.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from worldviews.theory.moments import Moments, mixture

Floats = NDArray[np.float64]

# Callers treat a utilization between these two bounds as exactly 1, to allow for rounding errors.
JUST_BELOW_ONE = 1 - 1e-9
JUST_ABOVE_ONE = 1 + 1e-9

MOST_STATES = 2_000_000  # the largest number of jobs at a station for which a probability is computed

# `birth_death` may ignore the states whose probability is below exp(-60) times that of the likeliest state.
_NEGLIGIBLE = 60
# With a capacity, the probability of being full is reported however small it is. So only states below
# exp(-800), which is 0 as a float, are ignored.
_NEGLIGIBLE_WITH_CAPACITY = 800


class JobClass(NamedTuple):
    """A Poisson stream of jobs: its `rate` λ, and the moments E[S] and E[S²] of a job's `work`."""

    rate: float
    work: Moments


class Occupancy(NamedTuple):
    """The long-run state of a station, and the probabilities of the four outcomes for an arrival."""

    busy: float  # the mean number of jobs in service
    queue: float  # the mean number of jobs waiting
    lost: float = 0.0  # it does not balk, but finds the station full
    served: float = 1.0
    balked: float = 0.0
    reneged: float = 0.0
    reneging_queue: float = 0.0  # the part of `queue` that consists of jobs which will renege


def merged(classes: Collection[JobClass]) -> JobClass:
    """Merge Poisson streams into one: the rates add up, and the work is a mixture in proportion to them."""
    return JobClass(math.fsum(rate for rate, _ in classes), mixture(classes))


def offered_load(classes: Collection[JobClass]) -> float:
    return math.fsum(rate * work.mean for rate, work in classes)


def erlang_b(load: float, servers: int) -> float:
    """Erlang's B formula: the probability that an arrival finds all servers of M/G/c/c busy, and is lost.

    With B(n) that probability for n servers, B(0) = 1 and B(n) = a B(n-1) / (n + a B(n-1)).
    """
    lost = 1.0
    for count in range(1, servers + 1):
        lost = load * lost / (count + load * lost)
    return lost


def erlang_c_queue(load: float, servers: int) -> float:
    """Return the mean queue of M/M/c, for ρ below 1: Lq = C ρ / (1 - ρ).

    C is the probability of having to wait. Erlang's C formula gives it from the B of `erlang_b`:
    C = B / (1 - ρ + ρ B).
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
    """Cobham's formula for the mean wait of each class in M/G/1 with priorities and no pre-emption.

    The `classes` are listed most urgent first. Class k waits Wq(k) = R / ((1 - σ(k-1)) (1 - σ(k))), where
    σ(k) is the offered load of the first k classes together. R = Σ λ E[S²] / 2, summed over all classes, is
    the mean work that an arrival finds left in service.
    """
    residual = math.fsum(rate * work.square for rate, work in classes) / 2
    waits = []
    spare_before = 1.0  # 1 - σ(k-1)
    for rate, work in classes:
        spare_after = spare_before - rate * work.mean  # 1 - σ(k)
        waits.append(residual / (spare_before * spare_after))
        spare_before = spare_after
    return waits


def unreliable_server_wait(jobs: JobClass, uptime: float, repair: Moments, *, calendar: bool) -> float:
    """Return the mean wait until a job first starts, in M/G/1 with breakdowns after which jobs resume.

    Uptimes are exponential with the mean u = `uptime`, and R is a `repair` time. With `calendar`, the server
    can fail while it is idle too.

    Gaver's *completion time* C is a service together with the repairs that interrupt it. The wait follows
    from the Pollaczek-Khinchine formula with C in place of S, where

        E[C] = E[S] (1 + E[R]/u)
        E[C²] = E[S²] (1 + E[R]/u)² + E[S] E[R²] / u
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
    """Solve M/M/c/K as a birth-and-death chain. Return `None` if it has too many states to compute with.

    `balk[n]` is the probability that an arrival who finds n jobs balks; the last entry holds for any larger
    n. Each waiting job reneges at a rate θ (the Erlang A model), and `impatience` is θ/μ.

    With rates in units of μ, jobs join at the rate birth(n) = a (1 - balk[n]) when n are present, and leave
    at the rate death(n) = min(n, c) + max(n - c, 0) θ/μ. The probability p(n) of n jobs then follows from the
    balance equations, p(n+1) = p(n) birth(n) / death(n+1).
    """
    if load == 0:
        return Occupancy(busy=0.0, queue=0.0)
    chain = _solve_chain(load, servers, capacity, balk, impatience)
    if chain is None:
        return None
    chances, joining, _ = chain
    most_jobs = len(chances) - 1
    busy, queue = _busy_and_queue(chances, servers)
    # Poisson arrivals see time averages (PASTA), so an arrival finds n jobs with the probability p(n).
    occupancy = Occupancy(
        busy,
        queue,
        lost=float(chances[-1] * joining[-1]) if most_jobs == capacity else 0.0,
        served=min(busy / load, 1.0),  # services end at the rate μ × busy, and jobs arrive at the rate λ
        balked=float(chances @ (1 - joining)),
    )
    if not impatience or most_jobs <= servers:
        return occupancy
    # Jobs renege at the rate θ Lq, out of the λ that arrive.
    reneged = impatience * queue / load
    reneging_queue = max(queue - _queue_of_served_jobs(chain, load, int(servers)), 0.0)
    return occupancy._replace(reneged=reneged, reneging_queue=reneging_queue)


class _Chain(NamedTuple):
    """A solved birth-and-death chain. Each array is indexed by the number of jobs present, from 0."""

    chances: Floats  # p(n)
    joining: Floats  # the probability that an arrival does not balk
    death_rates: Floats


def _solve_chain(
    load: float, servers: float, capacity: float, balk: Sequence[float], impatience: float
) -> _Chain | None:
    """Solve the balance equations of `birth_death`. Return `None` if that needs more than `MOST_STATES`.

    The chain may be infinite, so it is cut off at `most_jobs`. That number is quadrupled until it reaches the
    capacity, or the probability of the last state is negligible and still falling.
    """
    negligible = _NEGLIGIBLE_WITH_CAPACITY if capacity < math.inf else _NEGLIGIBLE
    most_jobs = len(balk) + 64  # start beyond the states in which the chance of balking still changes
    while True:
        most_jobs = int(min(4 * most_jobs, capacity, MOST_STATES))
        present = np.arange(most_jobs + 1)
        balk_index = np.minimum(present, len(balk) - 1)
        joining = 1 - np.asarray(balk, float)[balk_index]
        death_rates = np.minimum(present, servers) + impatience * np.maximum(present - servers, 0)
        birth_rates = load * joining
        logs = _log_running_products(birth_rates[:-1] / death_rates[1:])  # the logarithm of p(n) / p(0)
        has_died_out = logs[-1] < logs.max() - negligible and logs[-1] <= logs[-2]
        if most_jobs == capacity or has_died_out:
            return _Chain(_chances_from_logs(logs), joining, death_rates)
        if most_jobs == MOST_STATES:
            return None


def _queue_of_served_jobs(chain: _Chain, load: float, servers: int) -> float:
    """Return the mean number of waiting jobs that will be served in the end, rather than renege.

    Take a job that joins as the n-th, with n > c. In place k, it moves up when one of the k-1 jobs ahead
    leaves, at the rate death(k-1). It reneges at the rate θ/μ, and the two rates add up to death(k). So it
    moves up with the probability death(k-1) / death(k), after a mean time of 1 / death(k). Over the places
    from n down to c+1, these probabilities multiply to c / death(n), and the times add up. By Little's law,
    the queue is the rate of such jobs times their wait.
    """
    # These arrays have an entry for each n from c+1 up.
    death_rates = chain.death_rates[servers + 1 :]
    joins_as_nth = (chain.chances * chain.joining)[servers:-1]  # an arrival finds n-1 jobs, and joins
    joins_and_is_served = joins_as_nth * servers / death_rates
    wait_if_served = np.cumsum(1 / death_rates)
    return load * float(joins_and_is_served @ wait_if_served)


def gordon_newell(demands: Sequence[float], servers: Sequence[float], jobs: int) -> list[Occupancy]:
    """Solve a closed network in which N `jobs` circulate, and return the occupancy of each station.

    `demands` and `servers` have an entry for each station. Its demand D is its mean service time multiplied
    by its relative number of visits. By the Gordon-Newell theorem, a station with c servers has the weight
    f(n) = Dⁿ / (min(1, c) × ... × min(n, c)) for holding n jobs. The probability that it holds n is
    proportional to f(n) G(N - n), where G is the convolution of the weights of all the other stations
    (Buzen's method).

    The weights could overflow, so they are kept as logarithms, and multiplied by adding.
    """
    weights = [_log_weights(demand, count, jobs) for demand, count in zip(demands, servers, strict=True)]
    # Each station's G combines the stations listed before it with those listed after it.
    before = _running_convolutions(weights)
    after = _running_convolutions(weights[::-1])[::-1]
    stations = []
    for index, own in enumerate(weights):
        others = _convolve(before[index], after[index])
        if others is None:  # the only station holds all the jobs
            chances = np.zeros(jobs + 1)
            chances[jobs] = 1.0
        else:
            chances = _chances_from_logs(own + others[::-1])  # f(n) G(N - n), for each n
        stations.append(Occupancy(*_busy_and_queue(chances, servers[index])))
    return stations


def _log_weights(demand: float, servers: float, jobs: int) -> Floats:
    """The logarithms of a station's weights f(0) to f(`jobs`)."""
    working = np.minimum(np.arange(1.0, jobs + 1), servers)
    return _log_running_products(demand / working)


def _running_convolutions(weights: Sequence[Floats]) -> list[Floats | None]:
    """For each station, return the convolution of the `weights` of all before it. The first gets `None`."""
    convolutions: list[Floats | None] = [None]
    for own in weights[:-1]:
        convolutions.append(_convolve(convolutions[-1], own))
    return convolutions


def _convolve(first: Floats | None, second: Floats | None) -> Floats | None:
    """Convolve two series: term n of the result is the sum over k of first[k] × second[n - k].

    All three series hold logarithms. `None` stands for a set of no stations, which leaves the other
    unchanged.
    """
    if first is None:
        return second
    if second is None:
        return first
    return np.array([np.logaddexp.reduce(first[: n + 1] + second[n::-1]) for n in range(len(first))])


def _log_running_products(factors: Floats) -> Floats:
    """For the factors x, y, ..., return the logarithms of 1, x, x y, ..., which cannot overflow."""
    with np.errstate(divide="ignore"):  # a factor of 0 is allowed, and gives minus infinity
        return np.append(0.0, np.cumsum(np.log(factors)))


def _chances_from_logs(logs: Floats) -> Floats:
    """Turn the logarithms of weights into probabilities that sum to 1."""
    weights: Floats = np.exp(logs - logs.max())
    return weights / float(weights.sum())


def _busy_and_queue(chances: Floats, servers: float) -> tuple[float, float]:
    """The mean numbers in service and waiting, given the chance of each number of jobs."""
    present = np.arange(len(chances))
    busy = np.minimum(present, servers)
    return float(chances @ busy), float(chances @ (present - busy))
