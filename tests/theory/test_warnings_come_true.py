"""What a warning says of a generated model happens in a long run of it."""

import random

from theory_models import any_duration, exp, line

import worldviews
from worldviews import Model
from worldviews.theory import load_warnings

FATES = ["resume", "restart", "resample", "scrap"]


def busy_model(seed, until):
    """An open model with loads on both sides of 100%, and a few of the rules that can hold jobs back."""
    rng = random.Random(seed)
    names = [f"s{number}" for number in range(rng.randint(2, 5))]
    density = rng.choice([0.05, 0.12, 0.25])

    def sometimes(**keys):
        return keys if rng.random() < density else {}

    def route(index):
        ahead = [*names, "exit"][index + 1 :]
        if len(ahead) > 2 and rng.random() < density:
            return {"to_shortest": ahead[:2]}
        other = rng.choice([*names, "exit"])
        return {"to": {ahead[0]: 0.7, other: 0.3} if other != ahead[0] and rng.random() < 0.4 else ahead[0]}

    sources = {}
    for name, priority in [("a", 0), ("b", 1)][: rng.randint(1, 2)]:
        entry = rng.choice(names) if priority else names[0]
        sources[name] = {
            "interarrival": rng.choice([exp(1.5), exp(1.5), 1.5]),
            "to": entry,
            "priority": priority,
        }
        sources[name] |= sometimes(batch=2)
    stations = {}
    for index, name in enumerate(names):
        servers = rng.randint(1, 3)
        mean = servers * rng.choice([0.2, 0.4, 0.6, 0.9, 1.3, 2.1])
        cause = rng.choice([{"uptime": exp(9)}, {"uptime": 7}, {"probability": 0.2}])
        shifts = {"servers": [servers, rng.randint(0, servers)], "lengths": [30, 10], "repeat": True}
        stations[name] = (
            {"servers": servers, "service": rng.choice([exp(mean), any_duration(rng, mean)])}
            | route(index)
            | sometimes(capacity=servers + rng.choice([0, 3]), when_full=rng.choice(["lose", "block"]))
            | sometimes(patience=exp(5))
            | sometimes(balk=rng.choice([[0, 0.2], [0, 0, 1], [0.5, 0]]))
            | sometimes(shifts=shifts | {"job": rng.choice(["finish", *FATES])})
            | sometimes(
                breakdown=cause | {"repair": exp(1), "job": rng.choice(FATES)} | sometimes(crew="crew")
            )
            | sometimes(by_source={"a": route(index) | {"service": exp(mean / 2)}})
            | sometimes(give={"pool": 1})
            | rng.choice(
                [
                    sometimes(crew="crew"),
                    sometimes(discipline="priority", preempt=rng.choice(FATES)),
                    sometimes(take={"pool": 1}),
                    sometimes(take={"pool": 1}, give={"pool": 1}),
                ]
            )
        )
    return Model(
        seed=seed,
        until=until,
        crews={"crew": rng.randint(1, 2)},
        pools={"pool": rng.randint(1, 4)},
        shortest_by=rng.choice(["jobs", "excess"]),
        sources=sources,
        stations=stations,
        **sometimes(jockeying=[rng.sample(names, 2)]),
    )


def unserved(table):
    return sum(table.get(way, 0) for way in ("lost", "reneged", "balked", "scrapped"))


def claims(model, kernel="event"):
    """For each warning of a load that is clearly above 100%: its outcome, and whether a run bears it out."""
    stats = None
    for warning in load_warnings(model):
        subject, _, rest = warning.partition(": ")
        percents = [word for word in rest.replace(",", "").split() if word.endswith("%")]
        if not percents or int(percents[0][:-1]) < 115:
            continue
        stats = stats or worldviews.run(model, kernel, trace=False).stats
        named = [table for name, table in stats["stations"].items() if f"stations.{name}" in subject]
        here, inside = sum(table["present"] for table in named), stats["system"]["in_system"]
        many = model.until / 100
        if "grow without bound" in rest:
            yield warning, "grows", here > many
        elif "leave unserved" in rest:
            yield warning, "leave", sum(map(unserved, named)) > many
        elif "back up" in rest:
            yield warning, "back up", inside - here > many
        else:
            yield warning, "not all", inside + unserved(stats["system"]) > many


def test_every_kind_of_warning_of_a_load_comes_true():
    models = [busy_model(seed, until=1200) for seed in range(60)]
    models += [
        worldviews.load("cubicles"),
        line({"service": 0.1}, {"service": 1.5, "capacity": 2}, until=500),
    ]
    checked = [(model.seed, *claim) for model in models for claim in claims(model)]
    assert [(seed, warning) for seed, warning, _, came_true in checked if not came_true] == []
    assert {outcome for _, _, outcome, _ in checked} == {"grows", "leave", "back up", "not all"}
