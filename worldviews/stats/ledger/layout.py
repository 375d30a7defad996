"""Sets the ledger's tables up for a model, and empties their sums."""

import math

import numpy as np

from worldviews.jit.tables import Tables
from worldviews.model import Model
from worldviews.model.facts import routes_of
from worldviews.stats.ledger.structs import CELLS_PER_OCTAVE, FINEST_SCALE, OCTAVES, Sums

STATION_LEVELS = ("queue", "busy", "blocked", "repairing", "on_duty", "overtime")
SERVER_TIMES = ("duty_time", "serving_time", "blocked_time", "down_time", "off_time", "overtime")
ANY_SERVER = 1 << 31  # no server number in a record, which has 32 bits, lies beyond this
_NO_LOW = 2**63 - 1  # a store's `low` starts as the largest integer, so that any level replaces it
_FIRST_OCTAVES = 16  # the table of cells starts with room for so many octaves


def station_source_pairs(model: Model) -> list[tuple[str, str]]:
    """For `waits_by_source`: each station with each source that can come there. They count from 1."""
    if not model.waits_by_source:
        return []
    return [(station, source) for station, sources in routes_of(model).visitors.items() for source in sources]


def tables_for(model: Model) -> Tables[Sums]:
    """The tables at time 0. Those that grow as the run goes have no room yet."""
    stations, sources = len(model.stations), len(model.sources)
    tables = Tables(
        Sums(
            station_count=stations,
            source_count=sources,
            by_source=sources > 1 or any(source.resident for source in model.sources.values()),
            store_count=len(model.pools) + len(model.stocks),
            pool_count=len(model.pools),
            include_reneged=model.include_reneged,
            limit_count=len(model.within),
            has_pairs=model.waits_by_source,
            period_end=math.inf,
        )
    )
    for name in ("jobs", "holdings"):
        tables.clear(name, 1)  # row 0 is never used, so that 0 can end a chain
    for name in ("buckets", "changes", "period_ends", "periods", "period_within"):
        tables.clear(name, 0)
    tables.clear("limits", len(model.within))
    tables.array("limits")[:] = model.within
    _add_stations(tables, model)
    _add_units(tables, model)
    _add_pairs(tables, model)
    tables.clear("sources", sources)
    tables.array("sources")["index"] = range(sources)
    tables.array("sources")["is_customer"] = [not source.resident for source in model.sources.values()]
    if model.percentiles:
        tables.root.cell_room = _FIRST_OCTAVES * CELLS_PER_OCTAVE
    reset_sums(tables, 0.0)
    return tables


def is_plain(tables: Tables[Sums]) -> bool:
    """Whether every `Rare` field is zero and stays so. The quicker, plain machine code will then do."""
    sums = tables.root
    has_extra_sums = (
        sums.by_source or sums.has_pairs or sums.has_periods or sums.limit_count or sums.cell_room
    )
    return not (has_extra_sums or sums.store_count or tables.array("stations")["has_shifts"].any())


def _add_stations(tables: Tables[Sums], model: Model) -> None:
    counts = [0 if spec.servers == math.inf else int(spec.servers) for spec in model.stations.values()]
    tables.root.server_count = sum(counts)
    tables.clear("servers", sum(counts))
    tables.clear("stations", len(counts))
    is_off = tables.array("servers")["is_off"]
    first = 0
    rows = tables.rows("stations")
    for index, spec in enumerate(model.stations.values()):
        station = rows[index]
        station.index = index
        station.first_server = first
        station.server_count = counts[index]
        station.first_server_allowed = -ANY_SERVER
        station.last_server_allowed = ANY_SERVER
        station.has_shifts = spec.shifts is not None
        station.on_duty.value = spec.shifts.servers[0] if spec.shifts else counts[index]
        # The servers beyond those of the first shift start off duty.
        is_off[first + station.on_duty.value : first + counts[index]] = True
        first += counts[index]


def _add_units(tables: Tables[Sums], model: Model) -> None:
    levels = dict.fromkeys(model.pools, 0) | dict(model.stocks)
    tables.clear("stores", len(levels))
    tables.array("stores")["level"]["value"] = list(levels.values())
    position = {name: index for index, name in enumerate(levels)}
    lots: list[tuple[int, int]] = []
    for station, spec in zip(tables.rows("stations"), model.stations.values(), strict=True):
        station.first_take = len(lots)
        lots += [(position[name], units) for name, units in spec.take.items()]
        station.first_give = len(lots)
        lots += [(position[name], units) for name, units in spec.give.items()]
        station.end_of_lots = len(lots)
    tables.clear("lots", len(lots))
    tables.array("lots")[:] = lots


def _add_pairs(tables: Tables[Sums], model: Model) -> None:
    pairs = station_source_pairs(model)
    tables.clear("pairs", len(pairs) + 1 if model.waits_by_source else 0)
    tables.clear("pair_of", len(model.stations) * len(model.sources) if model.waits_by_source else 0)
    stations = {name: index for index, name in enumerate(model.stations)}
    sources = {name: index for index, name in enumerate(model.sources)}
    pair_of = tables.array("pair_of")
    for number, (station, source) in enumerate(pairs, 1):
        pair_of[stations[station] * len(sources) + sources[source]] = number


def tally_columns(tables: Tables[Sums]) -> list[np.ndarray]:
    """Views that hold every tally between them, in the order of their numbers."""
    stations, sources = tables.array("stations"), tables.array("sources")
    return [stations["waits"], stations["times"], sources["waits"], sources["times"], tables.array("pairs")]


def level_columns(tables: Tables[Sums]) -> list[np.ndarray]:
    """Views that hold every level between them."""
    stations = tables.array("stations")
    # This level lies in the root, so it is viewed as an array of one. Every level has the dtype of `queue`.
    customers = np.frombuffer(memoryview(tables.root.customers), stations.dtype["queue"])
    others = [customers, tables.array("sources")["jobs"], tables.array("stores")["level"]]
    return [stations[name] for name in STATION_LEVELS] + others


def reset_sums(tables: Tables[Sums], time: float) -> None:
    """Empty every sum but those of the periods. Jobs, servers and units stay as they are."""
    tables.array("stations")["counts"] = 0
    tables.array("sources")["counts"] = 0
    tables.array("sources")["created"] = 0
    servers = tables.array("servers")
    servers["since"] = time
    for name in SERVER_TIMES:
        servers[name] = 0.0
    for levels in level_columns(tables):
        levels["since"] = time
        levels["area"] = 0.0
        levels["high"] = 0
    tables.array("stores")["low"] = _NO_LOW

    count = 0
    for tallies in tally_columns(tables):
        tallies[:] = 0
        tallies["number"] = range(count, count + len(tallies))
        tallies["low"] = math.inf
        tallies["high"] = -math.inf
        tallies["histogram"]["scale"] = FINEST_SCALE
        count += len(tallies)
    sums = tables.root
    tables.clear("within", count * sums.limit_count)
    tables.clear("octaves", count * OCTAVES if sums.cell_room else 0)
    tables.clear("cells", sums.cell_room)
    sums.cell_count = 1  # 0 stands for an octave that has no cells
