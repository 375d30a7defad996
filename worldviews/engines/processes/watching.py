"""Records and statistics of SimPy's own resources, for `log.watch(name, resource)`. Start at `Watchers.add`.

A watcher schedules no event and adds no callback to one, so the model runs exactly as it does unwatched.
SimPy has no hooks, so the watcher wraps some private methods of the one resource object. In SimPy's terms, a
request for a `Resource` is a *put*, and a release is a *get*. The methods are:

- `_trigger_put`, which goes through the queue of puts;
- `_do_put` and `_do_get`, which try to serve one put or get, and return whether to go on to the next.

Some changes bypass these methods, as when a request is cancelled or a model edits a store's `items`. So each
watcher also checks its resource after every *step*, in which SimPy processes one event.
"""

from collections.abc import Callable
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import simpy

from worldviews.engines.processes.resources import Usage
from worldviews.engines.processes.simpy_extensions import Environment
from worldviews.engines.statistics import TimeWeighted
from worldviews.errors import SimulationError
from worldviews.rules import fields


class Log(Protocol):
    """What a watcher needs of a `Recorder`."""

    def record(self, event: str, job: int | None = None, **details: Any) -> None: ...


class Watchers:
    """The watchers that write to one log.

    Their records need job numbers, so each process is given the next number when it first makes a request.
    """

    def __init__(self, engine: Any, log: Any):
        env = getattr(engine, "env", None)
        if not isinstance(env, Environment):
            raise SimulationError(
                'watch needs a ProcessEngine with the environment that it makes itself, as in a "process" '
                "program"
            )
        self.env = env
        self.log: Log = log
        self._watched: dict[str, Any] = {}  # the resources, by name
        self._jobs: WeakKeyDictionary[simpy.Process, int] = WeakKeyDictionary()
        self._job_count = 0

    def add(self, name: str, resource: Any) -> Usage | TimeWeighted:
        """Start to watch `resource`, and return the statistics that will be kept of it."""
        checked_name = fields.validate_at("name", fields.name, name)  # the rule for names in a model file
        self._check_watchable(checked_name, resource)
        self._watched[name] = resource
        if isinstance(resource, simpy.Resource):
            return _ResourceWatcher(self, name, resource).usage
        return _LevelWatcher(self, name, resource).level

    def _check_watchable(self, name: str, resource: Any) -> None:
        if isinstance(resource, Usage):  # This is one of our own resources, rather than one of SimPy's.
            raise SimulationError(f"{name} keeps its own statistics, and needs no watching; return it")
        if not isinstance(resource, simpy.Resource | simpy.Container | simpy.Store):
            raise SimulationError(f"watch takes a simpy.Resource, Container or Store, not {resource!r}")
        if resource._env is not self.env:
            raise SimulationError(
                f"{name} belongs to another simpy.Environment; make none, and build the model on engine.env"
            )
        if name in self._watched:
            raise SimulationError(f"two watched resources are named {name}; give each its own name")
        for other_name, other in self._watched.items():
            if other is resource:
                raise SimulationError(f"{name} is already watched, as {other_name}")
        if isinstance(resource, simpy.Resource) and (resource.users or resource.queue):
            raise SimulationError(f"{name} is already in use; watch it before its first request")

    def job_of(self, process: simpy.Process | None) -> int | None:
        """Return the job number of `process`. It is `None` for a request made outside any process."""
        if process is None:
            return None
        if process not in self._jobs:
            self._job_count += 1
            self._jobs[process] = self._job_count
        return self._jobs[process]


class _ResourceWatcher:
    """Watches a `simpy.Resource`, by keeping its own copy of who waits and who holds a unit.

    For each request it records `request`, then `grant` or `withdraw`, and after a grant `release` or
    `preempt`.
    """

    def __init__(self, watchers: Watchers, name: str, resource: Any):
        self.usage = Usage(watchers.env, name)
        self._watchers = watchers
        self._resource = resource
        self._waiting: dict[Any, float] = {}  # each request, with the time at which it was made
        self._holding: dict[Any, None] = {}  # an ordered set of the granted requests
        self._capacity = resource.capacity  # as last noted in the statistics
        self._simpy_trigger_put = resource._trigger_put
        self._simpy_do_put = resource._do_put
        self._simpy_do_get = resource._do_get
        resource._trigger_put = self._serve_queue
        resource._do_put = self._try_request
        resource._do_get = self._release
        self._update_statistics()
        watchers.env.after_step.append(self._check_for_changes)

    def _serve_queue(self, release: Any) -> None:
        """Wrap `_trigger_put`, and record a new request.

        SimPy calls this on two occasions. After a release, `release` is that event. As soon as a new request
        has joined the queue, it is `None`.
        """
        queue = self._resource.queue
        request = None
        if release is None:  # The new request is the one in the queue that is not known yet.
            request = next((queued for queued in reversed(queue) if queued not in self._waiting), None)
        # Any request that was cancelled earlier in this step is recorded first, to keep the records in order.
        if request is None:
            self._note_withdrawals(still_waiting=len(queue))
        else:
            self._note_withdrawals(still_waiting=len(queue) - 1)  # all but the new one
            self._waiting[request] = self._watchers.env.now
            request.waits_for = self.usage.name  # for messages such as "customer 3 waits for teller"
            self._record("request", request)
        self._simpy_trigger_put(release)

    def _try_request(self, request: Any) -> Any:
        """Wrap `_do_put`, and record the grant of `request` and any pre-emption that made room for it."""
        go_on = self._simpy_do_put(request)
        users = self._resource.users
        if request.triggered and request in self._waiting:
            self._note_former_holders("preempt", still_holding=len(users) - 1)  # all but the new holder
            self.usage.waits.add(self._watchers.env.now - self._waiting.pop(request))
            self._holding[request] = None
            self._record("grant", request)
        return go_on

    def _release(self, release: Any) -> Any:
        """Wrap `_do_get`, and record the release."""
        go_on = self._simpy_do_get(release)
        # SimPy also releases a request that was withdrawn or pre-empted, to no effect.
        if release.triggered and release.request in self._holding:
            del self._holding[release.request]
            self._record("release", release.request)
        return go_on

    def _check_for_changes(self) -> None:
        """After a step, record what has changed without a call of the wrapped methods."""
        resource = self._resource
        self._note_withdrawals(len(resource.queue))
        self._note_former_holders("release", len(resource.users))
        if resource.capacity != self._capacity:  # A model of shifts may set SimPy's private `_capacity`.
            self._update_statistics()

    def _note_withdrawals(self, still_waiting: int) -> None:
        """Record `withdraw` for each request that has left SimPy's queue unserved.

        `still_waiting` is how many of the known requests are in that queue. If all are, no search is needed.
        """
        if len(self._waiting) > still_waiting:
            for request in _missing(self._waiting, self._resource.queue):
                del self._waiting[request]
                self._record("withdraw", request)

    def _note_former_holders(self, event: str, still_holding: int) -> None:
        """Record `event` for each request that is no longer among the resource's users.

        `still_holding` is how many of the known holders are among them. If all are, no search is needed.
        """
        if len(self._holding) > still_holding:
            for request in _missing(self._holding, self._resource.users):
                del self._holding[request]
                self._record(event, request)

    def _record(self, event: str, request: Any) -> None:
        job = self._watchers.job_of(request.proc)
        self._watchers.log.record(event, job, station=self.usage.name)
        self._update_statistics()

    def _update_statistics(self) -> None:
        self._capacity = self._resource.capacity
        self.usage.queue.value = len(self._waiting)
        self.usage.busy.value = len(self._holding)
        self.usage._note_capacity(self._capacity)


def _missing(known: dict[Any, Any], present: list[Any]) -> list[Any]:
    """Return the `known` requests that are not `present`, in their order."""
    kept = set(present)
    return [request for request in known if request not in kept]


class _LevelWatcher:
    """Watches a `Container` or a `Store`, and records `level` when its amount or number of items changes."""

    def __init__(self, watchers: Watchers, name: str, resource: Any):
        self._log = watchers.log
        self._resource = resource
        self.level = TimeWeighted(watchers.env, self._amount(), name)
        resource._do_put = self._followed_by_check(resource._do_put)
        resource._do_get = self._followed_by_check(resource._do_get)
        watchers.env.after_step.append(self._check_for_changes)

    def _amount(self) -> float:
        if isinstance(self._resource, simpy.Container):
            return self._resource.level
        return len(self._resource.items)

    def _followed_by_check(self, serve: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Wrap `_do_put` or `_do_get`, so that each of several changes within one step is recorded."""

        def serve_and_check(event: Any) -> Any:
            go_on = serve(event)
            self._check_for_changes()
            return go_on

        return serve_and_check

    def _check_for_changes(self) -> None:
        amount = self._amount()
        if amount != self.level.value:
            self.level.value = amount
            self._log.record("level", station=self.level.name, level=amount)
