import json
import shlex
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from planted_faults import FAULTS

import worldviews
from worldviews import ModelError
from worldviews.kernels.books import System
from worldviews.kernels.event import EventKernel
from worldviews.model.overrides import with_values
from worldviews.testing import assert_equivalent

RESUMING = {"until": 600, "stations.machines.breakdown.job": "resume"}


class NoResume(EventKernel):
    def displace(self, server, fate):
        super().displace(server, "restart" if fate == "resume" else fate)


class Plain(NoResume):
    features = ("network", "capacity", "multi_server")


@pytest.mark.parametrize("native", [False, True])
def test_the_four_kernels_pass(native):
    result = worldviews.fuzz(20, seed=5, native=native)
    assert result.passed and result.models == 20 and result.records > 1000 and not result.refused


def test_native_kernels_are_audited():
    with FAULTS["crew_member_is_released_twice"].planted():
        result = worldviews.fuzz(50, kernels="event,process", native=True)
    assert ": crew: " in result.failure.verdict.kernels["process"].violations[0]
    assert result.replay("m.toml") == "worldviews compare m.toml --kernels event,process --audit --native"


def test_a_kernel_meets_only_the_features_that_it_declares():
    assert worldviews.fuzz(20, kernels=[Plain]).passed  # its fault needs a breakdown or a pre-emption


def test_the_result_does_not_depend_on_the_executor():
    alone = worldviews.fuzz(40, kernels=[NoResume])
    with ThreadPoolExecutor(3) as executor:
        shared = worldviews.fuzz(40, kernels=[NoResume], executor=executor)
    assert not alone.passed
    assert (shared.models, shared.records, shared.failure.model) == (
        alone.models,
        alone.records,
        alone.failure.model,
    )


def test_shrinking_runs_each_candidate_once():
    runs = Counter()

    class Crashes:
        def run(self, model, draws, recorder):
            runs[model] += 1
            raise ValueError("every model fails")

    failure = worldviews.fuzz(1, kernels=[Crashes]).failure
    # These two run again, for the symptom to keep and for the verdict to show.
    assert runs.pop(failure.original) == runs.pop(failure.model) == 2
    assert len(runs) > 3 and set(runs.values()) == {1}


@pytest.mark.parametrize("native", [False, True])
def test_a_failure_that_does_not_repeat_still_fails_and_is_not_shrunk(native):
    models_run = []

    class FailsOnce(EventKernel):
        def run(self, model, draws, recorder):
            models_run.append(model)
            if len(models_run) == 1:
                raise ValueError("only the first run fails")
            super().run(model, draws, recorder)

    result = worldviews.fuzz(3, kernels=[FailsOnce, "process"], native=native)
    assert not result.passed and "The failure did not repeat" in str(result)
    assert result.failure.verdict.identical != native  # native orders that disagree must not hide the hint
    assert set(models_run) == {result.failure.original} == {result.failure.model}


def test_workers_give_the_same_output(cli):
    alone = cli("fuzz", "--models", 8, "--json")
    assert alone == cli("fuzz", "--models", 8, "--json", "--workers", 2)
    assert alone[0] == 0 and json.loads(alone[1])["models"] == 8


def test_refused_models_are_counted_and_too_many_fail(monkeypatch):
    def refusing(self, model, *rest, sound=System.__init__):
        if int(model.name.split("-")[1]) % 10 == 3:
            raise ModelError("not today")
        sound(self, model, *rest)

    monkeypatch.setattr(System, "__init__", refusing)
    few, many = (worldviews.fuzz(models, seed=0, kernels="event,activity") for models in (10, 4))
    assert few.refused == many.refused == {3: "not today"}
    assert few.passed and "passed: 9 models" in str(few) and "not today" in str(few)
    assert not many.passed and "refused 1 of 4" in str(many)


def test_the_printed_command_replays_the_failure(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "mine", sys.modules[__name__])
    status, out, _ = cli("fuzz", "--kernels", "mine:NoResume")
    (saved,) = tmp_path.iterdir()
    assert status == 1 and saved.read_text() in out
    status, out, _ = cli(*shlex.split(out.splitlines()[-1])[1:])
    assert status == 1 and "DIFFERENT" in out

    saved.write_text("my notes")
    report = json.loads(cli("fuzz", "--kernels", "mine:NoResume", "--json")[1])
    assert saved.read_text() == "my notes"
    assert worldviews.load(report["file"]).to_dict() == report["failure"]["model"]


def test_a_kernel_that_hangs_is_a_failure():
    class Hangs(EventKernel):
        def run(self, model, draws, recorder):
            while True:
                pass

    failure = worldviews.fuzz(1, kernels=[Hangs], timeout=0.05).failure
    assert "passed on no records" in failure.verdict.kernels["Hangs"].failure


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--models", 0], "models = 0"), (["--seed", -1], "seed = -1"), (["--kernels", "event,nope"], "nope")],
)
def test_fuzz_refuses_bad_options(cli, arguments, message):
    status, _, err = cli("fuzz", *arguments)
    assert status == 2 and message in err


def test_assert_equivalent_explains_a_difference_and_a_shared_fault():
    model = with_values(worldviews.load("server-failure"), RESUMING)
    assert assert_equivalent(model).identical
    with pytest.raises(AssertionError, match="First difference"):
        assert_equivalent(model, [NoResume])
    with FAULTS["capacity_leaves_out_a_job_in_service"].planted():
        small = worldviews.Model(
            sources={"s": {"batch": 2, "to": "a"}}, stations={"a": {"service": 1, "capacity": 1}}
        )
        assert_equivalent(small, audit=False)
        with pytest.raises(AssertionError, match="a is full"):
            assert_equivalent(small)
