"""Generated models, their features, variants of a given model, and shrinking."""

import hashlib
import random

import pytest

import worldviews
from worldviews import Model, ModelError
from worldviews.harness.fuzz.shrinking import shrink
from worldviews.harness.fuzz.varying import vary
from worldviews.model.features import (
    ALL_FEATURES,
    FEATURES,
    expand_features,
    features_of,
    unsupported_features,
    used_keys,
)
from worldviews.model.spec import TABLES
from worldviews.testing import generate_model


def test_a_seed_names_one_model():
    assert generate_model(7) == generate_model(7) != generate_model(8)


def test_generated_models_use_everything():
    models = [generate_model(seed, features=ALL_FEATURES) for seed in range(200)]
    assert frozenset().union(*map(features_of, models)) == ALL_FEATURES
    used = {term for model in models for use in used_keys(model) for term in use.terms}
    keys = {f"{table}.{name}": key for table in TABLES for name, key in TABLES[table].items()}
    # Only the statistics and the clock, which all kernels share, read these.
    shared = ("within", "percentiles", "include_reneged", "waits_by_source", "every", "ticks_per_unit")
    rules = keys.keys() - {f"top.{name}" for name in shared}
    words = {f"{name}={word}" for name, key in keys.items() for word in key.words}
    assert (rules | words) - used <= {
        "top.format",
        "top.description",
        "top.shortest_by=jobs",
        "shifts.job=finish",
        "station.when_full=block",
        "station.discipline=fifo",
        "breakdown.clock=calendar",
        "breakdown.job=resume",
    }
    assert all(worldviews.loads(model.to_toml()) == model for model in models[:30])


@pytest.mark.parametrize("feature", sorted(FEATURES))
def test_a_feature_can_be_left_out_or_stand_alone(feature):
    for seed in range(15):
        assert feature not in features_of(generate_model(seed, features=FEATURES - {feature}))
        assert features_of(generate_model(seed, features=[feature])) <= {feature}


def test_tie_density_sets_how_often_finishes_tie():
    def share(density):
        traces = [worldviews.run(generate_model(seed, tie_density=density)).trace for seed in range(25)]
        times = [[record.time for record in trace if record.event == "finish"] for trace in traces]
        return 1 - sum(len(set(some)) for some in times) / sum(map(len, times))

    assert share(0) == 0 < share(0.6) < share(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": ["crews"]}, 'did you mean "crew"'),
        ({"tie_density": 2}, "tie_density = 2: must lie between 0 and 1"),
        ({"stations": 0}, "stations = 0"),
    ],
)
def test_generator_refuses_bad_options(options, message):
    with pytest.raises(ModelError, match=message):
        generate_model(1, **options)


def test_shrinking_reaches_the_least_model_with_a_property():
    def has_it(model):
        return any(station.capacity < 9 and station.servers > 1 for station in model.stations.values())

    start = next(m for m in map(generate_model, range(99)) if has_it(m) and len(m.stations) > 2 and m.until)
    least = shrink(start, has_it).to_dict()
    assert list(least["stations"].values()) == [{"service": 0, "servers": 2, "capacity": 2}]
    assert [list(source) for source in least["sources"].values()] == [["to"]]
    assert set(least) == {"format", "name", "until", "sources", "stations"} and least["until"] == 0


def test_the_default_models_are_those_of_the_first_release():
    text = "".join(generate_model(seed).to_toml() for seed in range(150))
    assert hashlib.md5(text.encode()).hexdigest() == "ddd6c8a1843a7dd98de781d6c4ce0b7a"


def test_models_keep_within_any_choice_of_finer_features():
    names = sorted(ALL_FEATURES | expand_features(ALL_FEATURES))
    for seed in range(120):
        chosen = random.Random(seed).sample(names, 25)
        assert (
            unsupported_features(generate_model(seed, features=chosen, crowd=50 * (seed % 4 == 0)), chosen)
            == []
        )


BUSY = {"uptime": 5, "clock": "busy", "repair": 1, "crew": "c"}
REPAIRED = Model(
    sources={"s": {"to": "a"}}, stations={"a": {"service": 1, "breakdown": BUSY}}, crews={"c": 1}, until=1
)


def stations(**routes):
    tables = {name: {"service": 1, "to": to} for name, to in routes.items()}
    return Model(sources={"s": {"to": "a"}}, stations=tables, until=1)


@pytest.mark.parametrize(
    ("model", "features", "lacks"),
    [
        (stations(a="b", b="exit"), [], ["network"]),
        (stations(a="b", b="exit"), ["network.line"], []),
        (stations(a="b", b="exit"), ["network.loops"], []),
        (stations(a="c", b="c", c="exit"), ["network.line"], ["network.branches"]),
        (stations(a="b", b="a"), ["network.branches"], ["network.loops"]),
        (stations(a="b", b="a"), ["network"], []),
        (REPAIRED, ["breakdown", "crew"], []),
        (REPAIRED, ["breakdown.busy", "crew.service"], ["crew.repair"]),
        (REPAIRED, ["breakdown.scrap"], ["breakdown.busy", "breakdown.resume", "crew"]),
    ],
)
def test_a_part_of_a_feature_claims_only_that_part(model, features, lacks):
    assert unsupported_features(model, features) == lacks


def test_a_variant_keeps_shape_keys_and_words_and_changes_the_rest():
    def outline(model):
        found = {
            (use.path, use.terms)
            for use in used_keys(model)
            if use.term not in ("top.seed", "duration.repeat")
        }
        return found, [getattr(table, "destinations", None) for _, table in model.tables()]

    models = [
        worldviews.load("tandem-breakdowns"),
        *(generate_model(n, features=ALL_FEATURES) for n in range(30)),
    ]
    for model in models:
        one, other = vary(model, 1), vary(model, 2)
        assert outline(one) == outline(other) == outline(model)
        assert one == vary(model, 1) and one.stations != other.stations


def test_the_tie_density_of_variants_replaces_their_distributions():
    line = worldviews.load("tandem-breakdowns")
    assert all(duration.written_times for _, duration in vary(line, 1, 1).durations())
    assert not any(duration.written_times for _, duration in vary(line, 1, 0).durations())


def test_shrinking_takes_out_every_new_rule_but_the_one_that_matters():
    def has_it(model):
        return any(station.shifts and station.take for station in model.stations.values())

    models = (generate_model(seed, features=ALL_FEATURES) for seed in range(99))
    start = next(m for m in models if has_it(m) and m.jockeying and m.until)
    least = shrink(start, has_it)
    (station,) = least.to_dict()["stations"].values()
    assert set(station) == {"service", "servers", "shifts", "take"} and station["shifts"]["servers"] == [1]
    assert features_of(least) - {"pools", "stocks"} == {"shifts"}
