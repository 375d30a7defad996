"""Fuzzing a simulator that supports only some models, and the failures that need a crowd."""

import json
import shlex
import sys
from pathlib import Path

import pytest

import worldviews
from worldviews import ModelError, Unsupported
from worldviews.harness.compare.comparison import Comparison
from worldviews.harness.fuzz.fuzzing import Trial
from worldviews.kernels.books.queues import FifoQueue
from worldviews.kernels.event import EventKernel
from worldviews.model.features import FEATURES, declared_features, features_of
from worldviews.trace.records import CHUNK


class Lindley:
    """One server, first come first served. It logs no exits and names no server."""

    events, ignore, accept = "arrive,start,finish", "servers", "same_states"

    def run(self, model, draws, recorder):
        if features_of(model):
            raise Unsupported("it is more than one queue")
        (source,), (station,) = model.sources, model.stations
        gaps, work = draws.gaps(source), draws.durations("stations", station, "service")
        until, records = draws.clock.ticks(model.until), []
        now, free, job = gaps(), 0.0, 1
        while now <= until:
            start = max(now, free)
            free = self.finish(start, work(), now)
            records += [(now, job, 0, "arrive"), (start, job, 1, "start"), (free, job, 2, "finish")]
            now, job = now + gaps(), job + 1
        for ticks, job, _, event in sorted(records):
            if self.is_within(ticks, until):
                recorder.record(draws.clock.time(ticks), event, station, None, source, job)

    def finish(self, start, work, arrival):
        return start + work

    def is_within(self, ticks, until):
        return ticks <= until


class HurriedAndEarly(Lindley):
    def finish(self, start, work, arrival):
        return start + (work / 2 if start > arrival else work)

    def is_within(self, ticks, until):
        return ticks < until


def test_a_simulator_passes_around_its_own_model_and_the_waivers_are_stated():
    result = worldviews.fuzz(10, kernels=[Lindley], around="mm1")
    assert result.passed and result.checked == 10 and result.records > 500
    assert "Waived for Lindley" in str(result) and result.to_dict()["waived"]["Lindley"]["ignore"] == [
        "servers"
    ]


def test_skips_are_counted_and_nearly_all_is_too_many():
    some = worldviews.fuzz(20, kernels=[Lindley], features="batch")
    assert some.passed and 0 < len(some.skipped) == 20 - some.checked < 18
    assert "it is more than one queue" in str(some)
    most = worldviews.fuzz(8, kernels=[Lindley])
    assert not most.passed and most.failure is None and "were skipped" in str(most)


def test_a_kernel_that_declares_nothing_meets_only_the_first_features():
    met = set()

    class Watcher:
        def run(self, model, draws, recorder):
            met.update(features_of(model))
            raise Unsupported

    worldviews.fuzz(40, kernels=[Watcher])
    assert met == FEATURES


def test_the_shrinker_does_not_slide_to_a_tie(tmp_path, monkeypatch):
    examples = Path(__file__).parents[3] / "examples" / "simulators"
    sound = (examples / "simpy_line.py").read_text()
    (tmp_path / "sound_line.py").write_text(sound)
    (tmp_path / "restarting_line.py").write_text(sound.replace("left -= env.now - began", "pass"))
    monkeypatch.syspath_prepend(tmp_path)
    failure = worldviews.fuzz(5, kernels="restarting_line:Line", around=examples / "line.toml").failure
    assert worldviews.compare(failure.model, "sound_line:Line", audit=True).passed


def test_the_shrinker_keeps_its_failure_and_the_replay_its_waivers(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    options = ["--around", "mm1", "--tolerance", 0.001, "--json"]
    status, out, _ = cli("fuzz", "--kernels", "mine:HurriedAndEarly", *options)
    replay, failure = json.loads(out)["replay"], json.loads(out)["failure"]
    # At `until = 0` this kernel fails too, for another reason, and with a smaller model.
    assert "timing: the finish" in failure["verdict"]["kernels"]["mine:HurriedAndEarly"]["violations"][0]
    assert failure["model"]["until"] > 0
    assert status == 1 and "--tolerance 0.001" in replay and cli(*shlex.split(replay)[1:])[0] == 1


def test_a_model_beyond_a_kernel_is_refused_at_once():
    class Narrow(Lindley):
        features = ("network.line", "capacity", "multi_server", "breakdown.probability")

    with pytest.raises(ModelError, match=r"does not support breakdown\."):
        worldviews.fuzz(kernels=[Narrow], around="server-failure")


def default_trial():
    return Trial(Comparison.of("event,activity", audit=True, timeout=None), declared_features(EventKernel))


def test_a_default_crowd_shows_a_fault_in_the_compaction_of_a_queue(monkeypatch):
    monkeypatch.setattr(FifoQueue, "clear", lambda self: None)
    trial = default_trial()
    assert any(trial.outcome(trial.model(10**9 + number)).failed for number in range(104, 199, 5))


def test_the_last_default_model_crosses_a_chunk():
    assert CHUNK < len(worldviews.run(default_trial().model(10**9 + 199)).trace) < 3 * CHUNK


def test_variants_that_end_on_a_record_catch_an_exclusive_until():
    class Exclusive:
        def run(self, model, draws, recorder):
            for record in worldviews.run(model).trace:
                if record.time < model.until:
                    recorder.record(*record)

    result = worldviews.fuzz(3, kernels=[Exclusive], around="multi-server")
    assert not result.passed and "no records at until itself" in str(result)


@pytest.mark.parametrize(("density", "tied"), [(None, False), (1, True)])
def test_fuzzing_that_met_no_tie_says_so(density, tied):
    result = worldviews.fuzz(3, kernels="event,activity", around="multi-server", tie_density=density)
    assert result.passed and (result.tied > 0) == tied == ("--tie-density" not in str(result))


def test_a_kernel_that_need_only_keep_the_statistics_may_round_past_the_end():
    class Rounding:
        accept = "same_statistics"
        events = ("arrive", "finish")  # too few for the audit, which holds times to the last bit

        def run(self, model, draws, recorder):
            for record in worldviews.run(model).trace:
                if (time := record.time * (1 + 1e-15)) <= model.until:
                    recorder.record(*record._replace(time=time))

    assert worldviews.fuzz(3, kernels=[Rounding], around="mm1").passed
