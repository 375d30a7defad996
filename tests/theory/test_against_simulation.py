"""Random models against the formulas, on every kernel.

The tolerance: the mean of 8 replications lies within 5 standard errors of each exact value. By Student's t a
right formula misses that once in 640 values.
"""

import itertools
import random

import pytest
from theory_models import KERNELS, errors, exp, is_light, line, random_model

import worldviews
from worldviews.stats.statistics import flatten
from worldviews.theory import load_warnings, theory

KINDS = (
    "M/M/2",
    "M/G/1",
    "M/M/3/5",
    "M/G/3/3",
    "with priorities",
    "busy clock",
    "calendar clock",
    "open Jackson network",
    "machine repair",
    "closed Gordon-Newell network",
    "at s1",
    "M/G/inf",
)


@pytest.fixture(scope="module")
def models():
    """The first random model of each kind."""
    found = {}
    for model in map(random_model, itertools.count()):
        exact = theory(model)
        for kind in KINDS:
            if exact.name and exact.name.endswith(kind) and is_light(exact):
                found.setdefault(kind, model)
        if len(found) == len(KINDS):
            return found


@pytest.mark.parametrize(("kind", "kernel"), list(zip(KINDS, itertools.cycle(KERNELS))))
def test_simulation_agrees(models, kind, kernel):
    found = errors(models[kind], kernel, until=500, replications=8)
    assert {path: error for path, error in found.items() if not error < 5} == {}


def test_the_tolerance_tells_formulas_apart():
    # M/M/1 has twice the wait of M/D/1.
    wrong = theory(line({"service": {"dist": "exponential", "mean": 0.5}})).values
    assert errors(line({"service": 0.5}), "event", 500, 8, wrong)["stations.s1.mean_wait"] > 5


def test_deterministic_lines_agree_to_rounding():
    rng, solved = random.Random(1), 0
    for kernel in KERNELS * 15:
        stations = [
            {"service": rng.randint(0, 3 * servers + 1) / 10, "servers": servers}
            | rng.choice(
                [{}, {"capacity": servers}, {"patience": 0}, {"capacity": servers, "when_full": "lose"}]
            )
            for servers in rng.choices([1, 2, 3], k=rng.randint(1, 3))
        ]
        ties = rng.sample(["finish", "repair_end", "fail", "arrive"], 4)
        model = line(*stations, gap=0.3, ties=ties, warmup=6.05, until=9.05)
        exact, measured = theory(model).values, flatten(worldviews.run(model, kernel).stats)
        assert {path: measured[path] for path in exact} == pytest.approx(exact, abs=1e-9)
        assert not (exact and load_warnings(model))
        solved += bool(exact)
    assert 30 < solved < 60


@pytest.mark.parametrize(
    ("kernel", "station", "top"),
    [
        ("event", {"patience": exp(2)}, {}),
        ("activity", {"balk": [0.1, 0.1, 0.3, 0.8], "discipline": "lifo"}, {}),
        ("three-phase", {"patience": exp(1), "balk": [0, 0.3], "capacity": 4}, {"include_reneged": True}),
    ],
)
def test_balking_and_reneging_agree(kernel, station, top):
    model = line(
        {"service": exp(0.3)}, {"service": exp(2.4), "servers": 2, "when_full": "lose"} | station, **top
    )
    found = errors(model, kernel, until=600, replications=8)
    assert "stations.s2.mean_wait" in found and max(found.values()) < 5
