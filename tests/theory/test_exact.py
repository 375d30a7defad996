"""What voids a formula, what does not, and how the answer is shown."""

import json
import math
import subprocess
import sys

import pytest
from theory_models import desk, exp, line

import worldviews
from worldviews import Model
from worldviews.model.overrides import with_values
from worldviews.support.tables import to_text
from worldviews.theory import beside_tables, load_warnings, theory

FAILS = {"uptime": exp(10), "repair": 1}
HALF = exp(0.5)
CYCLE = {"dist": "sequence", "values": [0.1, 0.9], "repeat": True}


def two_sources(second=None, **station):
    one = {"interarrival": exp(2), "to": "desk"}
    return Model(
        sources={"a": one, "b": one | (second or {})}, stations={"desk": {"service": HALF, **station}}
    )


def repair_shop(**changes):
    changes = {f"stations.{key.replace('__', '.')}": value for key, value in changes.items()}
    return with_values(worldviews.load("machine-repair"), changes)


VOID = [
    ("stations.desk: its load is 1,", desk(exp(1))),
    ("stations.desk: its load is 1,", desk(exp(0.3), exp(0.1), servers=3)),
    ("stations.desk: its load is 1.045,", desk(exp(0.95), breakdown=FAILS)),
    ("stations.desk: its load is 1.25,", desk(2.5, 1, servers=2)),
    ("stations.desk: its load is 1.5,", desk(1.5, 1, capacity=2)),
    ("stations.desk: at a load of 1", desk(1 / 3, 1 / 3)),
    ("stations.desk.discipline", desk(HALF, discipline="spt")),
    ("stations.desk.discipline", desk(HALF, source={"due": exp(1)}, discipline="edd")),
    ("stations.desk.discipline", desk(HALF, discipline="lifo", breakdown=FAILS)),
    ("stations.desk.discipline", two_sources({"priority": 1}, discipline="priority", servers=2)),
    ("stations.desk.preempt", two_sources({"priority": 1}, discipline="priority", preempt="resume")),
    ("stations.desk.patience", desk(HALF, patience=100)),
    ("stations.desk.by_source.b.patience", two_sources(by_source={"b": {"patience": 1}})),
    ("stations.desk.by_source:", two_sources(servers=2, by_source={"b": {"service": exp(1)}})),
    ("stations.desk.by_source.b.service", two_sources(servers=2, by_source={"b": {"service": 0.5}})),
    ("stations.desk.crew", desk(HALF, servers=2, crew="c", top={"crews": {"c": 1}})),
    ("stations.desk.service", desk(0.5, servers=2)),
    ("stations.desk.service", desk(0.5, capacity=3)),
    ("stations.desk.service", desk(CYCLE)),
    ("stations.desk.service", desk([0.5, 0.5])),
    ("stations.desk.service", desk({"dist": "weibull", "shape": 0.001, "scale": 1})),
    ("stations.desk.breakdown:", desk(HALF, servers=2, breakdown=FAILS)),
    ("stations.desk.breakdown:", desk(HALF, capacity=1, breakdown=FAILS)),
    ("stations.desk.breakdown:", desk(0.5, 1, breakdown=FAILS)),
    ("stations.desk.breakdown.uptime", desk(HALF, breakdown=FAILS | {"uptime": 10})),
    ("stations.desk.breakdown.repair", desk(HALF, breakdown=FAILS | {"repair": CYCLE})),
    ("stations.desk.breakdown.job", desk(HALF, breakdown=FAILS | {"job": "restart"})),
    ("stations.desk.breakdown.job", desk(HALF, breakdown=FAILS | {"job": "scrap"})),
    ("stations.desk.breakdown.job", desk(0.5, breakdown=FAILS | {"job": "resample"})),
    ("stations.desk.breakdown.probability", desk(HALF, breakdown={"probability": 0.1, "repair": 1})),
    ("stations.desk: what it sends to desk", desk(0.2, to={"desk": 0.5, "exit": 0.5})),
    ("stations.desk: the formula for constant", desk(0.2, 1, to={"desk": 0.5, "exit": 0.5})),
    ("stations.s1: its jobs block", line({"service": HALF}, {"service": HALF, "capacity": 9})),
    ("stations.s1: its load", line({"service": exp(2)}, {"service": HALF})),
    ("sources.jobs.batch", desk(exp(0.1), source={"batch": 2})),
    ("sources.jobs.batch", desk(0.1, 1, source={"batch": 2})),
    ("sources.jobs.limit", desk(HALF, source={"limit": 10**9})),
    ("sources.jobs.interarrival", desk(HALF, 1)),
    ("sources.b.interarrival", two_sources({"interarrival": 5})),
    ("sources.jobs: some of its jobs never leave", desk(HALF, servers=math.inf, to="desk")),
    ("resolution", desk(HALF, top={"resolution": 0.001})),
    ("stations.repair.service", repair_shop(repair__service=2.5)),
    ("stations.repair.capacity", repair_shop(repair__capacity=5)),
    ("stations.repair.patience", repair_shop(repair__patience=5)),
    ("stations.repair.breakdown", repair_shop(repair__breakdown=FAILS)),
    ("stations: a closed network", repair_shop(repair__to="repair")),
    ("sources.machines: the source stops", repair_shop(repair__to={"running": 0.99, "exit": 0.01})),
]


@pytest.mark.parametrize(("reason", "model"), VOID, ids=[reason for reason, _ in VOID])
def test_a_feature_voids_the_formula(reason, model):
    result = theory(model)
    assert (result.name, result.values) == (None, {})
    assert result.reasons[0].startswith(reason)


@pytest.mark.parametrize(
    "model",
    [
        desk({"dist": "erlang", "k": 1, "mean": 0.5}, {"dist": "weibull", "shape": 1, "scale": 1}),
        desk(HALF, discipline="lifo", patience="inf", source={"first": 7}),
        desk(HALF, discipline="priority", preempt="scrap"),
        desk(HALF, discipline="edd", crew="c", top={"crews": {"c": 1}}),
        desk(HALF, breakdown={"probability": 0, "repair": 1}),
        two_sources({"priority": 1}),
    ],
)
def test_a_feature_without_effect_voids_nothing(model):
    result = theory(model)
    assert (result.name, result.values["stations.desk.mean_wait"]) == ("M/M/1", pytest.approx(0.5))


def test_theory_goes_as_far_as_the_streams_are_poisson():
    result = theory(line({"service": HALF}, {"service": 0.5}, {"service": HALF}))
    assert result.name == "M/M/1 at s1, M/D/1 at s2"
    assert {path.rpartition(".")[0] for path in result.values} == {"stations.s1", "stations.s2"}
    assert result.reasons[0].startswith("stations.s2: what it sends to s3 is not a Poisson stream")
    assert "No exact theory applies to the rest" in str(result)
    chooser = {"service": HALF, "to_shortest": ["s2", "s3"]}
    assert theory(line(chooser, {"service": HALF}, {"service": HALF})).name == "M/M/1 at s1"


def test_time_in_system_is_left_out_where_jobs_are_lost_on_their_way():
    values = theory(line({"service": HALF}, {"service": exp(1), "capacity": 1, "when_full": "lose"})).values
    assert values["system.throughput"] == pytest.approx(0.5) and "system.mean_time" not in values


@pytest.mark.parametrize("gap", [1e-100, 1, 1e100])
@pytest.mark.parametrize("work", [5e-324, 1e-100, 1e100])
def test_extreme_numbers_give_finite_values_or_a_reason(gap, work):
    for keys in ({}, {"capacity": 3}, {"servers": 2}, {"breakdown": {"uptime": exp(work), "repair": gap}}):
        model = desk(exp(work), exp(gap), **keys)
        result = theory(model)
        assert bool(result.values) != bool(result.reasons)
        json.dumps([result.to_dict(), load_warnings(model)], allow_nan=False)


def test_beside_estimates():
    estimates = {"stations.desk.mean_wait": 3.0, "stations.desk.idle": 0.25, "system.mean_time": None}
    widths = {"stations.desk.mean_wait": 0.3, "stations.desk.idle": 0.01}
    (grid,) = beside_tables(theory("mm1"), estimates, widths)
    assert [row[2:] for row in grid.rows] == [
        [3.0, "-6.3%", 0.3, "yes"],
        [0.25, "+25.0%", 0.01, "no"],
        [None, None, None, None],
    ]
    assert "covered" not in to_text(beside_tables(theory("mm1"), estimates))
    assert "sources.parts: the source stops" in to_text(beside_tables(theory("bank-teller"), estimates))


def test_command(cli):
    status, out, err = cli("theory", "mm1", "--set", "stations.desk.capacity=1", "--json")
    assert (status, err, json.loads(out)["name"]) == (0, "", "M/M/1/1")
    assert json.loads(out)["loss_probability"] == {"desk": pytest.approx(0.8 / 1.8)}
    status, out, err = cli("theory", "mm1", "--set", "stations.desk.service.mean=2")
    assert status == 0 and "No exact theory" in out and "200%" in err
    assert cli("theory", "mm1", "--set", "stations.desk.servers=0")[0] == 2


def test_scipy_is_not_imported():
    code = (
        "import sys, worldviews, worldviews.theory as t\n"
        "for name in ('bank-teller', 'mm1', 'tandem-breakdowns'):\n"
        "    model = worldviews.load(name); t.theory(model); t.load_warnings(model)\n"
        "assert 'scipy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_unknown_key_is_refused():
    class Wider(worldviews.Station):
        setup: float = 0.0

    model = worldviews.load("mm1")
    wider = model.replace(stations={"desk": Wider(**dict(model.stations["desk"]), setup=2)})
    with pytest.raises(worldviews.ModelError, match="setup = 2: worldviews does not understand this key"):
        theory(wider)
