"""Erlang A and balking against values found by other routes, and what theory refuses of the other rules."""

import math

import pytest
from scipy import integrate, stats
from theory_models import desk, exp, line

from worldviews import Model
from worldviews.theory import theory


def test_patience_as_long_as_service_makes_the_number_present_poisson():
    # Every job then leaves at one rate, served or not, as in M/M/inf.
    exact = theory(desk(exp(2), exp(0.2), servers=10, patience=exp(2)))
    queue = sum((n - 10) * stats.poisson.pmf(n, 10) for n in range(11, 80))
    assert exact.name == "M/M/10+M (Erlang A)"
    assert exact.values["stations.desk.mean_jobs"] == pytest.approx(10)
    assert exact.values["stations.desk.mean_queue"] == pytest.approx(queue)
    assert exact.renege_probability == {"desk": pytest.approx(queue / 2 / 5)}
    assert exact.values["system.throughput"] == pytest.approx(5 - queue / 2)


@pytest.mark.parametrize(("servers", "rate", "patience"), [(1, 0.7, 3), (5, 9, 0.4), (100, 102, 5)])
def test_the_wait_of_the_served_by_the_law_of_the_offered_wait(servers, rate, patience):
    """The wait V that a job would need has a density in closed form, and it is served if it outlasts V."""

    def weighed(factor):
        def density(v):
            return rate * math.exp(rate * patience * -math.expm1(-v / patience) - servers * v)

        return integrate.quad(lambda v: factor(v) * density(v), 0, 60, points=[0.1, 1], limit=200)[0]

    at_once = stats.poisson.cdf(servers - 1, rate) / stats.poisson.pmf(servers - 1, rate)
    served = at_once + weighed(lambda v: math.exp(-v / patience))
    wait = weighed(lambda v: v * math.exp(-v / patience)) / served
    exact = theory(desk(exp(1), exp(1 / rate), servers=servers, patience=exp(patience)))
    assert exact.values["stations.desk.mean_wait"] == pytest.approx(wait)
    assert exact.values["system.mean_time"] == pytest.approx(wait + 1)
    assert exact.renege_probability["desk"] == pytest.approx(1 - served / (at_once + weighed(lambda v: 1)))


def test_discouraged_arrivals():
    # If one in n + 1 joins, the number present at M/M/1 is Poisson, at any load.
    exact = theory(desk(exp(2), balk=[n / (n + 1) for n in range(60)]))
    assert exact.name == "M/M/1 with balking"
    assert exact.values["stations.desk.mean_jobs"] == pytest.approx(2)
    assert exact.values["stations.desk.utilization"] == pytest.approx(1 - math.exp(-2))


def test_balking_comes_before_the_test_for_room():
    # The states weigh 1, 1, 1/2 and 1/8.
    exact = theory(desk(exp(1), servers=2, capacity=3, balk=[0, 0, 0.5]))
    assert exact.balk_probability == {"desk": pytest.approx((1 / 4 + 1 / 16) / (21 / 8))}
    assert exact.loss_probability == {"desk": pytest.approx(1 / 16 / (21 / 8))}
    assert exact.values["stations.desk.mean_wait"] == pytest.approx(1 / 8 / (1 + 1 + 1 / 4))
    assert "An arrival at desk balks with probability 0.11905." in str(exact)


def test_sums_and_mixtures_have_their_moments():
    # Pollaczek and Khinchine at a rate of 1: the wait is E[S²] / (2 (1 - E[S])).
    total = {"dist": "sum", "of": [0.2, exp(0.3)]}
    either = {"dist": "mixture", "of": [total, 0.1], "weights": [1, 3]}
    assert theory(desk(total)).values["system.mean_wait"] == pytest.approx(0.25 + 0.09)
    assert theory(desk(either)).values["system.mean_wait"] == pytest.approx((0.34 + 0.03) / 4 / 1.6)


def test_residents_are_left_out_of_the_system():
    model = desk(exp(0.25))
    checks = {"interarrival": exp(1), "to": "desk", "resident": True}
    values = theory(model.replace(sources={**model.sources, "checks": checks})).values
    assert (values["stations.desk.mean_jobs"], values["system.mean_jobs"]) == pytest.approx((1, 0.5))


HALF = exp(0.5)
SHIFTS = {"servers": [1, 2], "lengths": 5, "repeat": True}
LOOP = {"batch": 3, "interarrival": None}


@pytest.mark.parametrize(
    ("key", "model"),
    [
        ("stations.desk.take", desk(HALF, servers=2, take={"p": 1}, top={"pools": {"p": 1}})),
        ("stations.desk.take", desk(0.5, 1, servers=2, take={"p": 1}, top={"stocks": {"p": 1}})),
        ("stations.desk.shifts", desk(HALF, shifts=SHIFTS)),
        ("stations.desk.shifts", desk(HALF, source=LOOP, to="desk", shifts=SHIFTS)),
        ("stations.desk.service_by_server", desk(None, service_by_server=[HALF, exp(1)])),
        ("stations.desk.service_by_server", desk(None, 1, service_by_server=[0.5, 1])),
        ("stations.desk.balk", desk(0.5, 1, balk=[0.5])),
        ("stations.desk.balk", desk(HALF, balk=[1])),
        ("stations.desk.balk", desk(HALF, balk=[0.5], breakdown={"uptime": exp(9), "repair": 1})),
        ("stations.desk: its load is 1.5", desk(exp(3), balk=[0, 0.5])),
        ("stations.desk.service", desk(0.5, patience=exp(1))),
        ("stations.desk.service", desk({"dist": "sum", "of": [[0.1, 0.2], HALF]})),
        ("stations.desk.discipline", desk(HALF, patience=exp(1), discipline="lifo")),
        ("stations.desk: what it sends", desk(HALF, patience=exp(1), to={"desk": 0.1, "exit": 0.9})),
        ("sources.jobs.last", desk(HALF, source={"last": 9})),
        ("sources.jobs.last", desk(0.5, 1, source={"last": 9})),
        (
            "sources.jobs.profile",
            desk(HALF, source={"interarrival": None, "profile": {"expected": [1], "lengths": 1}}),
        ),
        ("jockeying", line({"service": HALF}, {"service": HALF}, jockeying=[["s1", "s2"]])),
    ],
)
def test_what_no_formula_covers_is_refused_by_name(key, model):
    exact = theory(model)
    assert exact.values == {} and exact.reasons[0].startswith(key)


def test_jobs_that_jockey_spoil_what_lies_behind_either_queue():
    model = Model(
        jockeying=[["a", "b"]],
        sources={"one": {"interarrival": exp(1), "to": "a"}, "two": {"interarrival": exp(1), "to": "c"}},
        stations={"a": {"service": HALF}, "b": {"service": HALF, "to": "c"}, "c": {"service": HALF}},
    )
    assert theory(model).values == {}
