import itertools
import multiprocessing
import operator
import os
import pickle
import sys
import threading
import time
import types
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing

import pytest

from worldviews import ModelError, replicate
from worldviews.kernels.event import EventKernel
from worldviews.support.worker_processes import process_context
from worldviews.support.workers import open_executor, ordered_map


def test_one_worker_is_this_process():
    with open_executor() as executor:
        assert executor is None
        assert list(ordered_map(lambda n: n * n, range(4), executor)) == [0, 1, 4, 9]


def test_results_keep_their_order_when_the_first_task_ends_last():
    second_done = threading.Event()

    def task(number):
        assert second_done.set() is None if number else second_done.wait(30)
        return number

    with ThreadPoolExecutor(2) as executor:
        assert list(ordered_map(task, range(20), executor)) == list(range(20))


def test_endless_items_are_drawn_a_few_at_a_time_and_closing_cancels_the_rest():
    items, started, release = itertools.count(), [], threading.Event()

    def task(number):
        started.append(number)
        return number and release.wait(30)

    with ThreadPoolExecutor(1) as executor:
        with closing(ordered_map(task, items, executor)) as results:
            assert next(results) == 0
        release.set()
    assert next(items) == 4
    assert started in ([0], [0, 1])


def test_leaving_the_block_ends_workers_in_mid_task():
    before = set(multiprocessing.active_children())
    with open_executor(2) as executor:
        assert next(ordered_map(time.sleep, [0, 3600, 3600, 3600], executor)) is None
        assert len(set(multiprocessing.active_children()) - before) == 2
    assert set(multiprocessing.active_children()) <= before


def test_a_dead_worker_is_an_error_in_plain_words():
    with open_executor(2) as executor, pytest.raises(ModelError, match="a worker process died"):
        list(ordered_map(os._exit, [1], executor))


@pytest.mark.parametrize("workers", [0, -1, 1.5, True, 10**6])
def test_bad_worker_counts_are_refused(workers):
    with pytest.raises(ModelError, match="whole number from 1 to 1,024"), open_executor(workers):
        pass


def test_dask_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ModelError, match="the dask extra"), open_executor(dask="tcp://127.0.0.1:0"):
        pass


def test_a_kernel_that_cannot_be_sent_is_named_as_the_cause():
    class Local(EventKernel):
        pass

    with pytest.raises(ModelError, match=r"cannot be sent to workers .*top level of a module"):
        replicate("mm1", 2, kernel=Local, until=10, workers=2)


def test_a_kernel_that_workers_cannot_import_is_named_as_the_cause(monkeypatch):
    notebook = types.ModuleType("a_notebook")
    notebook.Mine = type("Mine", (EventKernel,), {"__module__": "a_notebook"})
    monkeypatch.setitem(sys.modules, "a_notebook", notebook)
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor,
        pytest.raises(ModelError, match=r"workers cannot import .*a_notebook"),
    ):
        replicate("mm1", 2, kernel=notebook.Mine, until=10, executor=executor)


class CountsCalls:
    """Each copy counts its own calls. The first waits until every worker has made one."""

    def __init__(self, folder, workers):
        self.folder, self.workers, self.calls = folder, workers, 0

    def __call__(self, item):
        (self.folder / str(os.getpid())).touch()
        while len(list(self.folder.iterdir())) < self.workers:
            time.sleep(0.01)
        self.calls += 1
        return item, os.getpid(), self.calls


def test_each_worker_keeps_one_copy_of_each_function(tmp_path):
    with open_executor(2) as executor:
        for _ in range(2):
            results = list(ordered_map(CountsCalls(tmp_path, 2), range(40), executor))
            assert [item for item, _, _ in results] == list(range(40))
            for worker in {pid for _, pid, _ in results}:
                calls = sorted(count for _, pid, count in results if pid == worker)
                assert calls == list(range(1, len(calls) + 1))


def test_a_large_function_is_not_sent_with_every_task():
    sizes = []

    class Measuring(ProcessPoolExecutor):
        def submit(self, function, item):
            sizes.append(len(pickle.dumps(function)))
            return super().submit(function, item)

    with Measuring(1, process_context()) as executor:
        assert list(ordered_map(bytes(100_000).count, [0, 1] * 10, executor)) == [100_000, 0] * 10
    assert sizes[0] > 100_000 and max(sizes[1:]) < 1000


def test_a_worker_that_lacks_the_function_is_sent_it_again():
    heard = []
    with ProcessPoolExecutor(1, process_context()) as executor:
        # The two functions keep displacing each other in the one worker.
        negatives = ordered_map(operator.neg, range(12), executor, lambda item, _: heard.append(item))
        pairs = list(zip(negatives, ordered_map(str, range(12), executor), strict=True))
    assert pairs == [(-number, str(number)) for number in range(12)]
    assert sorted(heard) == list(range(12))
