import multiprocessing
import os
import signal

import pytest
from small_models import exponential, one_station

import worldviews
from worldviews import ModelError, Unsupported
from worldviews.kernels.event import EventKernel
from worldviews.trace.recorder import Recorder
from worldviews.trace.records import CHUNK, Names

QUEUE = one_station({"interarrival": exponential(1)}, {"service": exponential(0.5)}, until=9000)


class Late:
    """Right for a chunk and more, and then late."""

    def run(self, model, draws, recorder):
        def write(records):
            for record in records.named(Names.of(model)):
                recorder.record(record.time + (8500 < record.time < 8600) / 1000, *record[1:])

        inner = Recorder(Names.of(model), write)
        EventKernel().run(model, draws, inner)
        inner.close()


class Raises:
    def run(self, model, draws, recorder):
        recorder.record(0, "fail", "nowhere", 1)


class Killed:
    def run(self, model, draws, recorder):
        os.kill(os.getpid(), signal.SIGKILL)


class Declines:
    def run(self, model, draws, recorder):
        raise Unsupported("not my kind")


def timeless(verdict):
    keys = verdict.to_dict()
    for run in keys["kernels"].values():
        del run["seconds"]
    return keys


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (QUEUE, {"kernels": [Late]}),
        ("bank-teller", {"kernels": [Raises]}),
        ("machine-center", {"cost": True, "audit": True}),
        ("native-part", {"native": True}),
    ],
)
def test_workers_give_the_same_verdict_and_explanation(model, options):
    alone, shared = (worldviews.compare(model, workers=workers, **options) for workers in (1, 2))
    assert timeless(shared) == timeless(alone)
    if model is QUEUE:
        assert shared.records > CHUNK and "test_workers.py" in shared.pairs[0].explanation.origins["Late"]


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs Unix signals")
def test_a_killed_worker_is_reported_as_such_and_none_is_left():
    with pytest.raises(ModelError, match="the worker process of Killed was killed by signal 9"):
        worldviews.compare(QUEUE.replace(until=1e9), ["event", "activity", Killed], workers=2)
    assert multiprocessing.active_children() == []


def test_refusals_pass_through_workers():
    with pytest.raises(ModelError, match="the sequence has run out"):
        worldviews.compare(one_station({"interarrival": 1}, {"service": [1]}, until=5), workers=2)
    with pytest.raises(Unsupported, match="not my kind"):
        worldviews.compare("bank-teller", [Declines], workers=2)
