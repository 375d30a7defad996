"""A rule cannot be half added: the tables, the specification and every reader of models must agree."""

from worldviews.model.spec import TABLES
from worldviews.model.table import Table
from worldviews.rules.records import KINDS


def tables(base=Table):
    for table in base.__subclasses__():
        if table.__module__.startswith("worldviews"):
            yield from (table, *tables(table))


def test_the_table_of_keys_is_the_specification():
    declared = {table.table_name: set(table.model_fields) for table in tables() if table.table_name}
    assert declared == {name: set(keys) for name, keys in TABLES.items()}


def test_codes_never_change():
    stored = "arrive start finish exit block lose renege interrupt scrap fail repair_start repair_end"
    stored += " on off balk jockey"
    assert [(kind.code, kind.name) for kind in KINDS][:16] == list(enumerate(stored.split()))
    assert [kind.code for kind in KINDS] == list(range(len(KINDS)))
