"""A rule cannot be half added: the tables, the specification and every reader of models must agree."""

import importlib

import pytest
from small_models import WITH_COMPILED

import worldviews
from worldviews import Model, ModelError, Source, Station
from worldviews.diagrams import describe, draw
from worldviews.kernels.registry import find_kernel
from worldviews.model.table import Table
from worldviews.rules.keys import TABLES
from worldviews.rules.records import KINDS
from worldviews.rules.terms import all_terms
from worldviews.theory import theory

TOOLS = ("stats.statistics", "harness.audit", "harness.fuzz", "theory", "views.diagrams")


def tables(base=Table):
    for table in base.__subclasses__():
        if table.__module__.startswith("worldviews"):
            yield from (table, *tables(table))


def test_the_table_of_keys_is_the_specification():
    declared = {table.table_name: set(table.model_fields) for table in tables() if table.table_name}
    assert declared == {name: set(keys) for name, keys in TABLES.items()}


@pytest.mark.parametrize("reader", [*WITH_COMPILED, *TOOLS])
def test_every_reader_has_learnt_every_key_and_word(reader):
    if reader in TOOLS:
        understood = importlib.import_module(f"worldviews.{reader}").UNDERSTOOD
    else:
        understood = find_kernel(reader).understands
    assert understood == all_terms()


class Wider(Station):
    setup: float = 0


def half_added(station):
    source = Source(interarrival={"dist": "exponential", "mean": 2}, to="a")
    return Model(until=9, sources={"s": source}, stations={"a": station})


def with_a_new_key():
    return half_added(Wider(service={"dist": "exponential", "mean": 1}, setup=3))


def with_a_new_word():
    station = Station(service=1, discipline="priority", preempt="restart")
    return half_added(station.model_copy(update={"preempt": "postpone"}))


@pytest.mark.parametrize(
    ("make", "name"), [(with_a_new_key, "stations.a.setup"), (with_a_new_word, "stations.a.preempt")]
)
def test_what_nobody_has_learnt_is_refused_by_name(make, name):
    model = make()
    for kernel in WITH_COMPILED:
        with pytest.raises(ModelError, match=name):
            worldviews.run(model, kernel)
    for tool in (draw, describe, lambda model: worldviews.audit(model, [])):
        with pytest.raises(ModelError, match=name):
            tool(model)
    assert name in str(theory(model))
    assert "Exact" not in str(theory(model))


def test_codes_never_change():
    stored = "arrive start finish exit block lose renege interrupt scrap fail repair_start repair_end"
    stored += " on off balk jockey"
    assert [(kind.code, kind.name) for kind in KINDS][:16] == list(enumerate(stored.split()))
    assert [kind.code for kind in KINDS] == list(range(len(KINDS)))
