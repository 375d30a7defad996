"""A rule cannot be half added: each key and fixed word has an example, which every reader must heed."""

from functools import cache
from itertools import combinations

import pytest
from key_examples import LABELS, MEASURES, QUEUE, RULES
from slow_statistics import slow_statistics
from small_models import WITH_COMPILED

import worldviews
from worldviews import ModelError, Station
from worldviews.diagrams import describe, draw
from worldviews.harness.fuzz.varying import vary
from worldviews.kernels.event import EventKernel
from worldviews.kernels.registry import kernel_maker
from worldviews.model.features import ALL_FEATURES, FEATURES, features_of, used_keys
from worldviews.model.spec import TABLES
from worldviews.model.table import Table, keys_of
from worldviews.rules.records import KINDS
from worldviews.stats.statistics import flatten
from worldviews.theory import theory

EXAMPLES = RULES | MEASURES | LABELS
DIAGRAMS = ("event-graph", "activity-cycle", "process-flow", "network")


def tables(base=Table):
    for table in base.__subclasses__():
        if table.__module__.startswith("worldviews"):
            yield table
            yield from tables(table)


def values_of(term, model):
    """The values that a key such as `station.capacity` has anywhere in `model`."""
    table_name, key = term.split(".")
    found = [model, *dict(model.tables()).values(), *dict(model.durations()).values()]
    return [getattr(table, key) for table in found if table.table_name == table_name]


def shapes_only_draws(term):
    """The auditor reads no random numbers, so it cannot tell which distribution they came from."""
    of_streams = ("top.seed", "top.generator", "top.resolution", "source.profile")
    return term in of_streams or term.startswith(("duration.", "profile."))


@cache
def trace_of(model):
    return worldviews.run(model).trace


def distinct_models(examples):
    """Each model once, with the first key whose example has it."""
    found = {}
    for term, example in examples.items():
        for number, model in enumerate(example.models(), 1):
            found.setdefault(model, f"{term}-{number}")
    return found


MODELS = distinct_models(EXAMPLES)
on_every_model = pytest.mark.parametrize("model", MODELS, ids=MODELS.values())


def test_every_field_declares_its_key():
    for table in tables():
        assert keys_of(table).keys() == table.model_fields.keys()
    assert {table.table_name for table in tables() if table.table_name} == TABLES.keys()


def test_every_key_has_an_example():
    terms = {f"{table}.{key}" for table in TABLES for key in TABLES[table]}
    assert EXAMPLES.keys() == terms - {"top.format"}  # there is only one format


@pytest.mark.parametrize("term", EXAMPLES)
def test_an_example_varies_its_key_and_has_every_word(term):
    values = [values_of(term, model) for model in EXAMPLES[term].models()]
    assert len(values) > 1
    assert all(one != other for one, other in combinations(values, 2))
    table, key = term.split(".")
    assert set(TABLES[table][key].words) <= {value for in_model in values for value in in_model}


@pytest.mark.parametrize("term", RULES)
def test_a_rule_changes_the_trajectory(term):
    trajectories = [tuple(trace_of(model)) for model in RULES[term].models()]
    assert len(set(trajectories)) == len(trajectories)


@pytest.mark.parametrize("term", [term for term in RULES if not shapes_only_draws(term)])
def test_the_auditor_tells_the_values_of_a_rule_apart(term):
    for one, other in combinations(RULES[term].models(), 2):
        assert not (passes_audit(one, trace_of(other)) and passes_audit(other, trace_of(one)))


def passes_audit(model, trace):
    try:
        return worldviews.audit(model, trace).passed
    except ModelError:  # the trace names a source or a server that the model lacks
        return False


@pytest.mark.parametrize("term", MEASURES)
def test_a_measure_changes_the_statistics_alone(term):
    for one, other in combinations(map(worldviews.run, MEASURES[term].models()), 2):
        assert list(one.trace) == list(other.trace)
        assert one.stats != other.stats


# A description leaves out how the numbers are made.
@pytest.mark.parametrize("term", sorted((RULES | LABELS).keys() - {"top.generator", "top.ticks_per_unit"}))
def test_the_description_shows_the_key(term):
    descriptions = [describe(model) for model in EXAMPLES[term].models()]
    assert len(set(descriptions)) == len(descriptions)


@on_every_model
def test_every_reader_takes_the_example(model):
    verdict = worldviews.compare(model, WITH_COMPILED, audit=True)
    assert verdict.passed, str(verdict)

    run = worldviews.run(model, "compiled")
    if not model.include_reneged:  # the slow statistics count only the waits that end in service
        expected = slow_statistics(model, run.trace, run.stats["warmup"], run.stats["end"])
        figures = flatten(run.stats)
        assert {path: figures[path] for path in expected} == pytest.approx(expected, abs=1e-9)

    for kind in DIAGRAMS:
        assert "a" in draw(model, kind).to_mermaid()


@on_every_model
def test_fuzzing_around_the_example_keeps_its_keys(model):
    fuzzing = worldviews.fuzz(1, around=model, kernels="event,compiled")
    assert (fuzzing.passed, fuzzing.checked) == (True, 1), str(fuzzing)
    assert terms_of(model) <= terms_of(vary(model, seed=1))


def terms_of(model):
    return {term for use in used_keys(model) for term in use.terms}


@on_every_model
def test_theory_refuses_the_example_or_matches_a_long_run(model):
    exact = theory(model)
    if not exact.values:
        assert exact.reasons
        return
    # The slowest mean to settle is the wait of the M/M/1 queue, whose standard error is then about 2.5%.
    long_run = model.replace(until=100_000, departures=None, every=None)
    figures = flatten(worldviews.run(long_run, "compiled", trace=False).stats)
    assert {path: figures[path] for path in exact.values} == pytest.approx(exact.values, rel=0.1, abs=0.002)


def spelled_out(**tables):
    """`spelled_out(station="servers when_full=block,lose")` is two keys, and two words of the second."""
    terms = set()
    for table, entries in tables.items():
        for entry in entries.split():
            key, _, words = entry.partition("=")
            terms.add(f"{table}.{key}")
            terms.update(f"{table}.{key}={word}" for word in words.split(",") if word)
    return terms


# What each release had, and so what a kernel that was written for it knows. Never add to these.
FIRST_TERMS = spelled_out(
    top="name description until departures warmup seed generator resolution ties crews sources stations",
    source="interarrival first times batch limit priority due to to_shortest",
    station="""service servers capacity when_full=block,lose discipline=fifo,lifo,priority,edd,spt
        preempt=resume,restart,resample,scrap patience crew by_source breakdown to to_shortest""",
    by_source="service patience to to_shortest",
    breakdown="uptime probability clock=calendar,busy repair crew job=resume,restart,resample,scrap",
    duration="""dist=constant,sequence,exponential,uniform,triangular,erlang,gamma,lognormal,normal,weibull
        dist=discrete,empirical value k mean rate sd low mode high shape scale values weights repeat""",
)
SECOND_TERMS = FIRST_TERMS | spelled_out(
    top="pools stocks jockeying",
    source="profile last resident",
    station="service_by_server shifts take give rank balk",
    by_source="balk",
    shifts="servers lengths repeat job=finish,resume,restart,resample,scrap",
    profile="expected lengths repeat scale",
    duration="dist=sum,mixture of",
)
SECOND_FEATURES = FEATURES | {
    *("balk", "jockeying", "last", "mixture", "pools", "profile"),
    *("rank", "resident", "service_by_server", "shifts", "stocks", "sum"),
}


@pytest.mark.parametrize(("declared", "known"), [(None, FIRST_TERMS), (SECOND_FEATURES, SECOND_TERMS)])
def test_an_outside_kernel_is_kept_from_every_rule_that_is_newer_than_it(declared, known):
    class Outside:
        features = declared

        def run(self, model, draws, recorder):
            EventKernel().run(model, draws, recorder)

    for model in distinct_models(RULES):
        # A kernel is given its clock, so it need not know how fine the tick is.
        if terms_of(model) <= known | {"top.ticks_per_unit"}:
            assert kernel_maker(Outside, model) is Outside
        else:
            with pytest.raises(ModelError, match="does not support"):
                kernel_maker(Outside, model)


def test_a_subclass_of_a_kernel_is_given_every_feature():
    class Mine(EventKernel):
        pass

    assert set().union(*map(features_of, MODELS)) == ALL_FEATURES - {"open_end"}
    for model in MODELS:
        assert kernel_maker(Mine, model) is Mine


class Wider(Station):
    setup: float = 0


NEW_KEY = Wider(service=1, setup=3)
NEW_WORD = Station(service=1, discipline="priority").model_copy(update={"preempt": "postpone"})


@pytest.mark.parametrize(("station", "path"), [(NEW_KEY, "a.setup"), (NEW_WORD, "a.preempt")])
def test_what_no_field_declares_is_refused_by_name(station, path):
    model = QUEUE.replace(stations={"a": station})
    for kernel in WITH_COMPILED:
        with pytest.raises(ModelError, match=path):
            worldviews.run(model, kernel)
    for tool in (draw, describe, theory, worldviews.compare, lambda model: worldviews.audit(model, [])):
        with pytest.raises(ModelError, match=path):
            tool(model)


def test_codes_never_change():
    stored = "arrive start finish exit block lose renege interrupt scrap fail repair_start repair_end"
    stored += " on off balk jockey"
    assert [(kind.code, kind.name) for kind in KINDS][:16] == list(enumerate(stored.split()))
    assert [kind.code for kind in KINDS] == list(range(len(KINDS)))
