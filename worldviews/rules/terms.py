"""Terms: how a kernel or a tool says which keys and fixed words it understands.

A term is a key, such as `station.capacity`, or a key with one of its words, such as `breakdown.job=scrap`.
Each reader of models spells out its own, so a new key or word is refused until that reader has learnt it.
"""

from worldviews.rules.keys import TABLES


def terms(**tables: str) -> frozenset[str]:
    """`terms(station="servers when_full=block,lose")` is two keys, and two words of the second."""
    found: set[str] = set()
    for table, entries in tables.items():
        for entry in entries.split():
            key, _, words = entry.partition("=")
            found |= {f"{table}.{key}", *(f"{table}.{key}={word}" for word in words.split(",") if word)}
    return frozenset(found)


def all_terms() -> frozenset[str]:
    """What the specification has today. It is for tests: a reader that claimed it would refuse nothing."""
    return terms(
        **{
            table: " ".join(f"{name}={','.join(key.words)}" for name, key in keys.items() if key.for_readers)
            for table, keys in TABLES.items()
        }
    )


# The terms of the first release, which every reader understands. Never add to them.
BASE_TERMS = terms(
    top="""format name description until departures warmup seed generator resolution ties crews sources
        stations""",
    source="interarrival first times batch limit priority due to to_shortest",
    station="""service servers capacity when_full=block,lose discipline=fifo,lifo,priority,edd,spt
        preempt=resume,restart,resample,scrap patience crew by_source breakdown to to_shortest""",
    by_source="service patience to to_shortest",
    breakdown="uptime probability clock=calendar,busy repair crew job=resume,restart,resample,scrap",
    duration="""dist=constant,sequence,exponential,uniform,triangular,erlang,gamma,lognormal,normal,weibull
        dist=discrete,empirical value k mean rate sd low mode high shape scale values weights repeat""",
)
