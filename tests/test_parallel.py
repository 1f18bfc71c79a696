"""The tasks are local functions, so that they travel by value to workers that lack this file."""

import os
import socket
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import latentpop as lp
from latentpop.support import processes as parallel
from latentpop.support.processes import collect_warnings, cores, run_tasks


@pytest.fixture(scope="module")
def work():
    """Splits the spikes of a seed; warns at seed 1, and refuses a negative one."""

    def work(seed):
        from latentpop.support.arguments import check_seed
        from latentpop.validation.splits import cut, split_time

        random = np.random.default_rng(check_seed(seed))
        if seed == 1:
            warnings.warn("Seed 1 needs care.", lp.FitWarning, stacklevel=1)
        spikes = lp.Recording(9 * random.random(500), random.integers(3, size=500), duration=9)
        return [cut(spikes, fold.test) for fold in split_time(spikes, 3, random)]

    return work


@pytest.fixture(scope="module")
def here(work):
    with pytest.warns(lp.FitWarning, match="Seed 1"):
        return list(run_tasks(work, range(6), jobs=1))


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        yield cluster


def test_one_job_or_one_task_stays_in_this_process():
    assert list(run_tasks(lambda _: os.getpid(), range(2), jobs=1)) == [os.getpid()] * 2
    assert list(run_tasks(lambda _: os.getpid(), [0], jobs=4)) == [os.getpid()]
    assert list(run_tasks(abs, [])) == []


def test_local_processes_give_the_same_results_warnings_and_errors(work, here):
    with pytest.warns(lp.FitWarning, match="Seed 1"):
        assert list(run_tasks(work, range(6), jobs=2)) == here
    with pytest.raises(lp.InputError, match="seed must be"):
        list(run_tasks(work, [0, -1], jobs=2))


def test_the_threads_are_shared_among_the_workers(monkeypatch):
    monkeypatch.setenv("LATENTPOP_THREADS", "6")
    seen = list(run_tasks(lambda _: (cores(), os.getpid()), range(2), jobs=2))
    assert (cores(), [share for share, _ in seen]) == (6, [3, 3])
    assert os.getpid() not in [process for _, process in seen]
    monkeypatch.setenv("LATENTPOP_THREADS", "many")
    with pytest.raises(lp.InputError, match="LATENTPOP_THREADS must be a whole number"):
        cores()


def test_a_cluster_that_loses_a_worker_gives_the_local_results(work, here, cluster, tmp_path):
    from distributed import default_client

    def fragile(seed):
        if seed == 3 and not (tmp_path / "ended").exists():
            (tmp_path / "ended").write_text(str(os.getpid()))
            os._exit(1)
        return work(seed)

    with pytest.warns(lp.FitWarning, match="Seed 1"):
        assert list(run_tasks(fragile, range(6), scheduler=cluster.scheduler_address)) == here
    assert int((tmp_path / "ended").read_text()) != os.getpid()
    with pytest.raises(ValueError, match="No clients found"):
        default_client()


def test_a_given_client_stays_open_and_brings_errors_back(work, here, cluster):
    from distributed import Client

    with Client(cluster, set_as_default=False) as client:
        with pytest.raises(lp.InputError, match="seed must be"):
            list(run_tasks(work, [-1], scheduler=client))
        assert list(run_tasks(work, [2, 0, 4], jobs=1, scheduler=client)) == [
            here[seed] for seed in (2, 0, 4)
        ]
    with pytest.raises(lp.InputError, match="client is closed"):
        run_tasks(work, [0], scheduler=client)


def test_a_cluster_with_one_slot_still_does_the_work():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as small:
        threads = run_tasks(lambda _: threading.get_ident(), [0], scheduler=small.scheduler_address)
        assert list(threads) != [threading.get_ident()]


def test_a_scheduler_that_does_not_answer_is_refused(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(lp.InputError, match="Cannot reach a Dask scheduler"):
            list(run_tasks(abs, [1], scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}"))


def test_bad_arguments_and_a_missing_extra_are_refused_at_once(monkeypatch):
    with pytest.raises(lp.InputError, match="jobs must be"):
        run_tasks(abs, [1], jobs=0)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(lp.InputError, match=r'pip install "\.\[dask\]"'):
        run_tasks(abs, [1], scheduler="an address")


def test_threads_collect_their_own_warnings_and_leave_the_filters_as_they_were():
    begun, before = threading.Barrier(2), (warnings.filters[:], warnings.showwarning)

    def task(name):
        begun.wait()
        with collect_warnings(lp.FitWarning) as texts:
            time.sleep(0.05)  # in which the other thread would enter too, if it could
            warnings.warn(name, lp.FitWarning, stacklevel=1)
            time.sleep(0.05)
        return texts

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(task, "ab")) == [["a"], ["b"]]
    assert (warnings.filters, warnings.showwarning) == before
    with pytest.warns(RuntimeWarning, match="other"), collect_warnings(lp.FitWarning) as texts:
        warnings.warn("other", RuntimeWarning, stacklevel=1)
    assert texts == []
