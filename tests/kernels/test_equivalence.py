"""Generated models, thick with ties, on all kernels."""

import pytest
import simpy
from small_models import cycle, exponential, one_station

import worldviews
from worldviews.harness.fuzz.generating import generate_model
from worldviews.kernels.event import EventKernel
from worldviews.kernels.process import ProcessKernel
from worldviews.kernels.three_phase import ThreePhaseKernel


def test_generated_models_give_four_identical_trajectories_that_obey_the_rules():
    verdicts = [worldviews.compare(generate_model(seed), audit=True) for seed in range(100)]
    assert [str(verdict) for verdict in verdicts if not (verdict.identical and verdict.passed)] == []
    assert sum(verdict.kernels["event"].records for verdict in verdicts) > 5000


def test_native_kernels_agree_where_nothing_ties():
    assert worldviews.compare("multi-server", until=1000, native=True).identical


def test_the_process_kernel_runs_on_plain_simpy():
    kernel = ProcessKernel()
    worldviews.run("bank-teller", lambda: kernel)
    assert type(kernel.env) is simpy.Environment
    assert kernel.env.now == 2000  # until, in hundredths


@pytest.mark.parametrize(
    "station",
    [
        {"service": exponential(0.5), "patience": 1e9},
        {"service": exponential(0.5), "breakdown": {"uptime": 1e9, "clock": "busy", "repair": 1}},
        {"service": 1e9, "capacity": 1, "breakdown": {"uptime": 1, "repair": cycle(0.5, 1)}},
    ],
)
def test_cancelled_timers_do_not_pile_up(station):
    model = one_station({"interarrival": 1}, station, until=3000)
    event, phases, process = EventKernel(), ThreePhaseKernel(), ProcessKernel()
    for kernel in (event, phases, process):
        worldviews.run(model, lambda kernel=kernel: kernel)
    assert max(len(event.engine._entries), len(phases.engine._entries), len(process.env._queue)) < 100
