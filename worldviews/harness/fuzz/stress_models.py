"""Makes two special kinds of random model, which reach code that the ordinary ones seldom do.

`generate_model` calls the two entry points. Both work on `Keys`, which is a model as its file would have it.
Times are counted in *steps* of a common length, so that events often tie. All random choices come from
`choose`. For example, `choose.time(choose.whole(1, 10))` is a random time of 1 to 10 steps.

- `make_knot` makes a *knot*: a model whose jobs tend to block each other in a circle. A job can sometimes
  still get out by jockeying (changing queues), which tests the rules for when a run is deadlocked.
- `make_crowded` turns a small model into a *crowd*, which has hundreds of jobs. That tests the code for long
  queues, many servers and many cancelled timers.

In each function, `allowed` is the set of features that the kernels under test support.
"""

from collections.abc import Set

from worldviews.harness.fuzz.choices import Chooser, Keys, stretched, with_by_source_tables
from worldviews.model import EXIT

# Every knot uses these features, of which "open_end" means a run with no time limit. It may also use shifts,
# pools and a few more, if those are allowed.
KNOT_FEATURES = frozenset(
    {"jockeying", "network.loops", "network.branches", "capacity.block", "random_routing", "open_end"}
)
FEWEST_KNOT_STATIONS = 3

_CROWD_GAP = 2  # the jobs of a crowd arrive about this many steps apart


def make_knot(choose: Chooser, names: list[str], allowed: Set[str]) -> Keys:
    """Return a knot whose stations have these `names`, and small capacities.

    The first few stations form a group, between whose queues jobs may jockey. The group's first station and
    all the stations outside the group form a cycle. With stations a to d, the group might be a and b, and
    the cycle is then a, c, d and back to a.
    """
    group = names[: choose.whole(2, len(names) - 1)]
    cycle = [group[0], *names[len(group) :]]
    stations = {name: _knot_station(choose, allowed) for name in names}
    for name, following in zip(cycle, [*cycle[1:], cycle[0]], strict=True):
        stations[name]["to"] = {following: 0.8, EXIT: 0.2}
    # The rest of the group sends its jobs out of the system, or into the cycle.
    for name in group[1:]:
        stations[name]["to"] = choose.pick([EXIT, cycle[1], cycle[1]])
        stations[name]["capacity"] = choose.pick([stations[name]["capacity"], "inf"])
    keys: Keys = {
        "seed": choose.whole(1, 999),
        "jockeying": [choose.shuffled(group)],
        "sources": {"red": _knot_source(choose, group, allowed)},
        "stations": stations,
    }

    # Closed shifts, and stocks or pools that run out, are further ways for a job to get stuck.
    if "shifts.finish" in allowed and choose.chance(0.7):
        if choose.chance(0.2):
            _add_repeating_shifts(choose, stations, group)
        else:
            _add_shifts_that_end(choose, stations)
    if "stocks" in allowed and choose.chance(0.2):
        keys["stocks"] = {"parts": choose.whole(0, 6)}
        for name in choose.some(group, choose.whole(1, len(group))):
            stations[name]["take"] = {"parts": 1}
    elif "pools" in allowed and choose.chance(0.3):
        keys["pools"] = {"berths": choose.whole(1, 3), "tugs": choose.whole(1, 2)}
        for station in stations.values():
            station["take"] = choose.pick([{}, {"berths": 1}, {"tugs": 1}])
            station["give"] = choose.pick([{}, {"berths": 1}, {"tugs": 1}])
    if "shortest_by" in allowed and choose.chance(0.5):
        keys["shortest_by"] = "excess"  # `to_shortest` then compares the jobs less the servers on duty
    return keys


def _knot_station(choose: Chooser, allowed: Set[str]) -> Keys:
    servers = choose.pick([1, 1, 2]) if "multi_server" in allowed else 1
    service = choose.duration(most_steps=choose.pick([2, 4, 12]))
    return {"service": service, "servers": servers, "capacity": servers + choose.pick([0, 1, 1, 2])}


def _knot_source(choose: Chooser, group: list[str], allowed: Set[str]) -> Keys:
    keys: Keys = {"interarrival": choose.duration(most_steps=3), "limit": choose.whole(4, 16)}
    if "batch" in allowed:
        keys["batch"] = choose.pick([1, 1, 2, 3])
    if "to_shortest" in allowed and choose.chance(0.5):
        return keys | {"to_shortest": group}  # each job joins the shortest queue of the group
    return keys | {"to": group[0]}


def _add_repeating_shifts(choose: Chooser, stations: dict[str, Keys], group: list[str]) -> None:
    """Give each station of the group one server, and have all those servers go on and off duty together.

    If the stations took turns, a job that cannot start could jockey between them for ever.
    """
    lengths = [choose.time(choose.whole(1, 10)) for _ in range(2)]
    for name in group:
        stations[name] |= {"servers": 1, "shifts": {"servers": [1, 0], "lengths": lengths, "repeat": True}}


def _add_shifts_that_end(choose: Chooser, stations: dict[str, Keys]) -> None:
    """Give some stations three shifts that do not repeat. In at least one, no server is on duty."""
    for station in choose.some(list(stations.values()), choose.whole(1, len(stations))):
        servers = station["servers"]
        on_duty = choose.shuffled([servers, 0, choose.whole(0, servers)])
        station["shifts"] = {
            "servers": on_duty,
            "lengths": [choose.time(choose.whole(1, 30)) for _ in on_duty],
        }


def make_crowded(choose: Chooser, keys: Keys, allowed: Set[str], jobs: int) -> None:
    """Change the model `keys` in place, so that about this many `jobs` arrive and many are there at once.

    Jobs arrive quickly, while the other durations are multiplied by a large `slowdown`. In some crowds the
    servers are multiplied too, so that the jobs pile up in service and not in the queues.
    """
    slowdown = choose.pick([20, 50, 150])
    server_factor = 1
    if "multi_server" in allowed:
        server_factor = choose.pick([1, 1, slowdown // 4, 2 * slowdown])
    for source in keys["sources"].values():
        _crowd_source(choose, source, len(keys["sources"]), jobs)
        _stretch(source, slowdown, "due")
    for position, station in enumerate(keys["stations"].values()):
        may_add_patience = position == 0 and "patience" in allowed
        _crowd_station(choose, station, slowdown, server_factor, may_add_patience=may_add_patience)
    for table in ("crews", "pools", "stocks"):
        keys[table] = {name: size * server_factor for name, size in keys.get(table, {}).items()}
    if "departures" in keys:
        keys["departures"] = jobs
    if "until" in keys:  # leave time for all the jobs to arrive, and then for a few slow services
        keys["until"] = choose.time(_CROWD_GAP * jobs + 10 * slowdown)


def _crowd_source(choose: Chooser, source: Keys, source_count: int, jobs: int) -> None:
    """Have one source bring its share of the `jobs`, at a steady rate."""
    for key in ("times", "profile", "last"):
        source.pop(key, None)
    # The sources share the arrivals, and each arrival brings a batch, so one source's gaps must be longer.
    mean_gap = _CROWD_GAP * source_count * source.get("batch", 1)
    source["interarrival"] = choose.duration(most_steps=2 * mean_gap)
    source["limit"] = jobs // source_count + 1


def _crowd_station(
    choose: Chooser, station: Keys, slowdown: int, server_factor: int, *, may_add_patience: bool
) -> None:
    """Give a station a long queue from which jobs renege, many cancelled timers, or many jobs at once.

    The first two need a `patience`, which is how long a job waits before it reneges.
    """
    if may_add_patience and choose.chance(0.5):
        _give_long_impatient_queue(choose, station)
        _slow_down(station, slowdown)
        return
    _enlarge(station, server_factor, queue_factor=choose.pick([1, slowdown]))
    if may_add_patience and server_factor == 1:
        # This station stays quick, and its jobs are very patient. Each start of a service then cancels a
        # timer that lies far in the future.
        station["patience"] = choose.time(20 * slowdown)
    else:
        _slow_down(station, slowdown)


def _give_long_impatient_queue(choose: Chooser, station: Keys) -> None:
    """Let every job join the queue, and have most of them renege from its middle, behind a few that stay."""
    removed = ["capacity", "balk", "by_source"]
    keeps_discipline = choose.chance(0.5)
    if not keeps_discipline:
        removed += ["discipline", "preempt"]
    for key in removed:
        station.pop(key, None)
    # About seven jobs in eight soon renege. The others wait for 20 steps. The caller slows all these down.
    short_patiences = choose.times(most_steps=2, count=7)
    station["patience"] = {"dist": "empirical", "values": [*short_patiences, choose.time(20)]}
    # With factors of 1, this only replaces unlimited servers with a few, so that a queue can form.
    _enlarge(station, server_factor=1, queue_factor=1)


def _enlarge(station: Keys, server_factor: int, queue_factor: int) -> None:
    """Multiply a station's servers by `server_factor`, and its waiting places by `queue_factor`."""
    # Unlimited servers become three. Otherwise all the jobs on a loop would be served at once, again and
    # again, and the records would grow with the square of the number of jobs.
    servers = 3 if station["servers"] == "inf" else station["servers"]
    station["servers"] = servers * server_factor
    if "capacity" in station:  # a capacity counts both the jobs in service and those that wait
        waiting_places = max(station["capacity"] - servers, 0)
        if queue_factor > 1:
            waiting_places += 1  # so that a station with no waiting places gets some too
        station["capacity"] = servers * server_factor + waiting_places * queue_factor
    if "service_by_server" in station:  # a list with one entry for each server, which is repeated
        station["service_by_server"] = station["service_by_server"] * server_factor
    if "shifts" in station:
        station["shifts"]["servers"] = [count * server_factor for count in station["shifts"]["servers"]]
    if "balk" in station:
        # Item n is the chance of not joining when n jobs are there, so zeros in front let more jobs join.
        station["balk"] = [0] * queue_factor + station["balk"]


def _slow_down(station: Keys, factor: int) -> None:
    """Multiply all the durations of a station by `factor`."""
    for table in (*with_by_source_tables(station), station.get("breakdown", {})):
        _stretch(table, factor, "service", "service_by_server", "patience", "uptime", "repair")
    _stretch(station.get("shifts", {}), factor, "lengths")


def _stretch(table: Keys, factor: int, *keys: str) -> None:
    """Multiply the durations under these `keys` by `factor`, wherever `table` has them."""
    for key in keys:
        if key in table:
            table[key] = stretched(table[key], factor)
