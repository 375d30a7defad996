"""A real scheduler and workers, each a process of its own on 127.0.0.1."""

import json
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from functools import partial

import loopback_cluster
import pytest

from worldviews import ModelError, replicate
from worldviews.support import workers as parallel

distributed = pytest.importorskip("distributed")

MODEL = """
until = 100
[sources.jobs]
interarrival = { dist = "exponential", mean = 1 }
to = "desk"
[stations.desk]
service = { dist = "empirical", file = "services.csv", column = "minutes" }
"""


@pytest.fixture
def start(tmp_path):
    """Starts a node in a folder that has none of the user's files."""
    folder = tmp_path / "cluster"
    folder.mkdir()
    with ExitStack() as stack:

        def node(*arguments):
            command = [sys.executable, loopback_cluster.__file__, *arguments]
            log = stack.enter_context(open(folder / f"{arguments[0]}.log", "w"))
            process = stack.enter_context(
                subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=log, text=True)
            )
            stack.callback(process.kill)
            return process

        yield node


class CountsPicklings:
    count = 0

    def __reduce__(self):
        CountsPicklings.count += 1
        return partial, (abs,)


def address(process):
    found = process.stdout.readline().strip()
    assert found.startswith("tcp://127.0.0.1:")
    return found


def test_a_cluster_that_loses_a_worker_gives_the_local_results(start, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(MODEL)
    (tmp_path / "services.csv").write_text("minutes\n0.2\n0.7\n1.4\n")
    scheduler = start("scheduler")
    cluster = address(scheduler)
    victim, survivor = start("victim", cluster), start("survivor", cluster)
    assert address(victim) != address(survivor)

    for command in (
        ["run", "model.toml", "--replications", 12],
        ["run", "model.toml", "--precision", "30%", "--replications", 3],
        ["sweep", "model.toml", "--vary", "stations.desk.servers=1,2", "--replications", 3],
        ["compare", "model.toml", "--replications", 3],
    ):
        status, out, _ = cli(*command, "--json", "--dask", cluster)
        assert victim.wait(30) == -signal.SIGKILL
        assert status == 0
        assert json.loads(out) == json.loads(cli(*command, "--json")[1])

    with distributed.Client(cluster, set_as_default=False) as client:
        assert (
            replicate("model.toml", 3, executor=client.get_executor()).values
            == replicate("model.toml", 3).values
        )

    # A mistake that shows only on the worker comes back in plain words.
    two = ["run", "model.toml", "--replications", 2, "--dask", cluster]
    status, _, err = cli(*two, "--set", "stations.desk.service=[1]")
    assert status == 2
    assert "error: model.toml: stations.desk.service: " in err
    assert "the sequence has run out" in err

    with monkeypatch.context() as patch:
        patch.setattr(parallel, "_own_version", lambda: "99")
        status, _, err = cli(*two)
    assert status == 2
    assert "install version 99 there" in err

    (tmp_path / "only_here.py").write_text("from worldviews.kernels.event import EventKernel as Mine")
    status, _, err = cli(*two, "--kernel", "only_here:Mine")
    assert (status, "cannot import the kernel or program" in err) == (2, True)

    with parallel.open_executor(dask=cluster) as executor:
        assert list(parallel.ordered_map(CountsPicklings(), range(20), executor)) == list(range(20))
        # The one worker that is left keeps its copy of the function, and so its count.
        counts = parallel.ordered_map(partial(next, iter(range(5))), range(5), executor)
        assert sorted(counts) == [0, 1, 2, 3, 4]
    assert CountsPicklings.count == 1

    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 2)
    with (
        pytest.raises(ModelError, match="the scheduler was lost"),
        parallel.open_executor(dask=cluster) as executor,
    ):
        replicate("model.toml", 5000, executor=executor, progress=lambda done, total: scheduler.kill())


def test_a_scheduler_that_is_not_there_is_bad_input():
    # In a process of its own: a client that fails to connect leaves a thread, and later tests could not fork.
    code = "import worldviews.support.workers as c; c._CONNECT_SECONDS = 0.2; from worldviews import cli"
    code += "; cli.main()"
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        arguments = ["run", "mm1", "--replications", "2", "--dask", f"127.0.0.1:{deaf.getsockname()[1]}"]
        done = subprocess.run(
            [sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=False
        )
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "cannot be reached" in done.stderr
