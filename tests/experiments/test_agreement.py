import json

import pytest

import worldviews as wv
from worldviews.kernels.event import EventKernel
from worldviews.streams import Draws

SHORT = ["tandem-breakdowns", "--until", 60, "--set", "warmup=0"]
MODEL = wv.load("tandem-breakdowns").replace(until=60, warmup=0)


class StuckOnThePlainRun:
    """Ignores the draws that it is given, so it is right in replication 0 only."""

    def run(self, model, draws, recorder):
        EventKernel().run(model, Draws(model), recorder)


def test_each_replication_is_compared(cli):
    status, out, _ = cli("compare", *SHORT, "--replications", 3, "--audit", "--workers", 2, "--json")
    data = json.loads(out)
    assert (status, data["passed"], data["grades"]["identical"]) == (0, True, 3)
    assert data["records"] == sum(len(wv.run(MODEL, replication=number).trace) for number in range(3))


def test_a_fault_that_the_plain_run_misses_is_found_and_explained():
    assert wv.compare(MODEL, ["event", StuckOnThePlainRun])
    agreement = wv.compare_replications(MODEL, 3, kernels=["event", StuckOnThePlainRun])
    assert not agreement
    assert (agreement.failed, agreement.grades) == ((1, 2), ("identical", "different", "different"))
    alone = wv.compare(MODEL, ["event", StuckOnThePlainRun], replication=1)
    assert agreement.first_failure.first_difference == alone.first_difference
    assert "2 of 3 replications failed: 1, 2." in str(agreement)


def test_the_auditor_fails_kernels_that_agree_on_a_fault(monkeypatch, cli):
    run = EventKernel.run
    monkeypatch.setattr(
        EventKernel, "run", lambda self, model, _, log: run(self, model, Draws(model, 7), log)
    )
    for mode in ([], ["--replications", 2]):
        assert cli("compare", *SHORT, "--kernels", "event,event", *mode)[0] == 0
        assert cli("compare", *SHORT, "--kernels", "event,event", *mode, "--audit")[0] == 1


def test_a_difference_comes_back_from_a_worker(cli):
    status, out, _ = cli("compare", "native-part", "--native", "--replications", 2, "--workers", 2, "--json")
    alone = json.loads(cli("compare", "native-part", "--native", "--json")[1])
    assert (status, json.loads(out)["first_failure"]["pairs"]) == (1, alone["pairs"])


def test_one_replication_can_be_repeated_alone(cli):
    expected = wv.run(MODEL, replication=4).stats
    assert json.loads(cli("run", *SHORT, "--only-replication", 4, "--json")[1]) == expected
    assert json.loads(cli("compare", *SHORT, "--only-replication", 4, "--json")[1])["stats"] == expected


@pytest.mark.parametrize("options", ["--replications 2 --only-replication 1", "--replications 0"])
def test_options_that_do_not_fit_are_refused(cli, options):
    status, out, err = cli("compare", *SHORT, *options.split())
    assert (status, out) == (2, "")
    assert "--replications" in err
