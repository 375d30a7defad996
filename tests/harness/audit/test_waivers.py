"""Auditing a simulator that logs less than the kernels do."""

import pytest

import worldviews
from worldviews import Model, ModelError, Record, audit
from worldviews.harness.audit import unlogged, unlogged_events
from worldviews.kernels.event import EventKernel
from worldviews.model.features import declared_features
from worldviews.rules.records import EVENTS
from worldviews.testing import generate_model

TWO_SERVERS = Model(
    sources={"s": {"to": "a", "batch": 3}}, stations={"a": {"service": 2, "servers": 2}}, until=0
)


def starts(*servers):
    arrivals = [Record(0, "arrive", "a", None, "s", job) for job in (1, 2, 3)]
    return arrivals + [Record(0, "start", "a", server, "s", job) for job, server in enumerate(servers, 1)]


@pytest.mark.parametrize("servers", [(2, 1), (None, None)])
def test_any_free_server_or_none_passes_only_if_servers_are_ignored(servers):
    assert not audit(TWO_SERVERS, starts(*servers))
    result = audit(TWO_SERVERS, starts(*servers), ignore="servers")
    assert result and "servers are ignored" in str(result)


@pytest.mark.parametrize("servers", [(2, 2), (None, None, None), (None,)])
def test_too_many_or_too_few_services_fail_all_the_same(servers):
    assert not audit(TWO_SERVERS, starts(*servers), ignore="servers")


def test_runs_pass_without_their_servers_and_exits_and_write_no_kind_thought_impossible():
    for seed in range(30):
        model = generate_model(seed, features=declared_features(EventKernel), tie_density=0)
        trace = list(worldviews.run(model).trace)
        assert {record.event for record in trace} <= {"exit", *unlogged_events(model, [])}
        bare = [record._replace(server=None) for record in trace if record.event != "exit"]
        events = [event for event in EVENTS if event != "exit"]
        assert audit(model, bare, draws=True, ignore="servers", events=events).violations == ()


def test_a_log_that_cannot_be_followed_is_refused():
    with pytest.raises(ModelError, match="fail, repair_start, repair_end too"):
        audit("server-failure", [], events="arrive,start,finish")


def test_a_lower_grade_waives_the_order(cli, tmp_path):
    path = tmp_path / "t.csv"
    cli("run", "two-servers-tie", "--trace", path)
    other_order = [
        "audit",
        "two-servers-tie",
        path,
        "--set",
        'ties=["arrive", "fail", "repair_end", "finish"]',
    ]
    assert cli(*other_order)[0] == 1
    assert cli(*other_order, "--accept", "same_states")[0] == 0


def test_unlogged_keeps_its_released_name():
    assert unlogged(TWO_SERVERS, ["arrive", "finish"]) == ["start"]
