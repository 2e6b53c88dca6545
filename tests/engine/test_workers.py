"""Running beside other threads, in executors, and inside Dask."""

import threading
from concurrent.futures import ThreadPoolExecutor

import loky
import pytest
from distributed import Client, LocalCluster, get_client
from threadpoolctl import threadpool_info

from frtformula import frt
from frtformula.engine.blas import one_blas_thread
from frtformula.engine.workers import open_pool
from tests.helpers import observational

CLUSTER = {
    "threads_per_worker": 1,
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": 50,
}


def test_overlapping_calls_put_blas_back():
    def threads():
        return {i["num_threads"] for i in threadpool_info() if i["user_api"] == "blas"}

    def second():
        with one_blas_thread():
            inside.set()
            left.wait(30)
            return threads()

    inside, left = threading.Event(), threading.Event()
    # The thread that came first leaves first, and stays alive.
    before = threads()
    with ThreadPoolExecutor(1) as pool:
        with one_blas_thread():
            later = pool.submit(second)
            inside.wait(30)
        left.set()
        assert 1 in later.result()
    assert threads() == before


def test_a_closed_loky_executor_falls_back(study):
    with loky.ProcessPoolExecutor(1) as pool:
        result = frt("y2 ~ dose", study, rng=0, workers=pool)
    assert result.conf_int().equals(frt("y2 ~ dose", study, rng=0).conf_int())


def pvalue(workers):
    data = observational(100, 0)
    return frt("y2 ~ dose", data, n_resamples=50_000, rng=0, workers=workers).pvalue


@pytest.mark.usefixtures("collect_afterwards")
def test_calls_inside_a_dask_task():
    with LocalCluster(n_workers=1, **CLUSTER) as cluster, Client(cluster) as client:
        nested = client.submit(lambda: pvalue(get_client()))
        assert nested.result(timeout=60) == pvalue(1)
        assert client.submit(lambda: open_pool(None, False) is None).result(timeout=60)


@pytest.mark.usefixtures("collect_afterwards")
def test_an_adaptive_cluster_is_shown_work_for_many_workers(monkeypatch):
    class Enough(Exception):  # noqa: N818
        pass

    def collect(self, future, ranges):
        raise Enough

    submitted = []
    monkeypatch.setattr("frtformula.engine.workers.Dask.collect", collect)
    with LocalCluster(n_workers=0, **CLUSTER) as cluster, Client(cluster) as client:
        submit = client.submit
        monkeypatch.setattr(
            client, "submit", lambda *a, **k: submitted.append(1) or submit(*a, **k)
        )
        with pytest.raises(Enough):
            frt("y2 ~ dose", observational(500, 0), n_resamples=10**8, workers=client)
    assert len(submitted) > 100  # A cluster never grows past its number of tasks.
