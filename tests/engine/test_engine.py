"""A seed fixes the result, however and wherever the replicates run."""

import concurrent.futures as futures
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import frtformula as ff
from frtformula import frt
from frtformula.engine import workers
from tests.helpers import observational, quiet

CASES = [
    ("amount", None, "posterior"),
    ("arm", ff.Multinomial(posterior=True), "robust"),
    ("binary", ff.Complete("site"), "posterior"),
    ("dose", ff.Complete(), "rank"),
    ("binary * dose", None, "posterior"),
    ("binary", ff.Rerandomized(ff.Complete(), "y2", 6), "posterior"),
]


@pytest.mark.parametrize(("treatment", "assignment", "statistic"), CASES, ids=str)
def test_threads_tiles_and_length_do_not_matter(
    study, monkeypatch, treatment, assignment, statistic
):
    def run(**options):
        return quiet(
            f"y + y2 ~ {treatment} | x1",
            study,
            assignment=assignment,
            statistic=statistic,
            rng=5,
            **options,
        )

    one, two = (run(n_resamples=3001, workers=k) for k in (1, 2))
    assert one.null_distribution.equals(two.null_distribution)
    assert one.pvalues.equals(two.pvalues)
    monkeypatch.setattr("frtformula.sampling.replicates._TILE", 256)
    monkeypatch.setattr("frtformula.sampling.replicates._FUSED_TILE", 256)
    monkeypatch.setattr("frtformula.sampling.replicates._GROUPS", 3)
    np.testing.assert_allclose(
        run(n_resamples=333).null_distribution,
        one.null_distribution[:333],
        rtol=1e-11,
        atol=1e-11,
    )


def test_the_recorded_seed_repeats_a_run(study):
    for rng in (None, np.random.default_rng(1)):
        first = frt("y2 ~ dose", study, rng=rng)
        assert frt("y2 ~ dose", study, rng=first.seed).null_distribution.equals(
            first.null_distribution
        )
    assert frt("y2 ~ dose", study).seed != frt("y2 ~ dose", study).seed


@pytest.mark.parametrize(
    "change", [{"y": 1e-9}, {"y": 1e12}, {"y": 1e90}, {"dose": 1e-90}, {"shift": 1e9}]
)
@pytest.mark.parametrize("model", [None, ff.Gaussian()])
def test_units_and_offsets_leave_the_pvalue_unchanged(study, model, change):
    other = study.assign(
        y=study.y * change.get("y", 1),
        dose=study.dose * change.get("dose", 1) + change.get("shift", 0),
    )
    want, got = (
        frt("y ~ dose | x1 + x2", d, assignment=model, rng=0).pvalue
        for d in (study, other)
    )
    assert got == want


def everything(workers):
    data = observational(300, 0)
    result = quiet(
        "I(y + dose / 4) + y2 ~ dose | x1 + x2",
        data,
        n_resamples=30_000,
        rng=0,
        workers=workers,
    )
    own = frt(
        "y ~ dose",
        data,
        statistic=lambda y, w, x: abs((y - y.mean()) @ w),
        n_resamples=600,
        rng=0,
        workers=workers,
    )
    return (
        result.tidy(),
        result.null_distribution,
        result.conf_int(),
        result.sensitivity(n_resamples=8000).curve,
        own.null_distribution,
    )


def assert_same(got, want):
    for left, right in zip(got, want, strict=True):
        pd.testing.assert_frame_equal(left, right, check_exact=True)


@pytest.fixture(scope="module")
def local():
    return everything(1)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["threads", "fork", "spawn"])
def test_executors(local, method):
    if method not in ("threads", *multiprocessing.get_all_start_methods()):
        pytest.skip(f"This system cannot {method}")
    pool = (
        futures.ThreadPoolExecutor(3)
        if method == "threads"
        else futures.ProcessPoolExecutor(2, multiprocessing.get_context(method))
    )
    with pool:
        assert_same(everything(pool), local)
        result = frt("y ~ dose", observational(50, 0), rng=0, workers=pool)
        assert pickle.loads(pickle.dumps(result)).conf_int().equals(result.conf_int())
    assert result.conf_int().notna().all(axis=None)  # The pool is closed; it runs here.


@pytest.mark.parametrize("newcomer", [False, True])
def test_an_executor_is_sent_the_problem_once_per_worker(study, newcomer):
    class Recording(futures.Executor):
        _max_workers, payloads = 1, []

        def submit(self, function, token, payload, ranges):
            self.payloads.append(payload is not None)
            if newcomer and len(self.payloads) == 3:
                workers._received.clear()  # As if a new worker had joined.
            future = futures.Future()
            future.set_result(function(token, payload, ranges))
            return future

    result = frt("y2 ~ dose", study, n_resamples=600_000, rng=0, workers=Recording())
    assert result.pvalue == frt("y2 ~ dose", study, n_resamples=600_000, rng=0).pvalue
    assert Recording.payloads[:4] == [True, False, False, False]
    assert (sum(Recording.payloads) > 1) == newcomer


@pytest.mark.usefixtures("collect_afterwards")
def test_a_dask_cluster_that_loses_a_worker(local, study):
    from distributed import Client, LocalCluster

    def run(workers):
        return frt(
            "y2 ~ dose | x1 + x2", study, n_resamples=1_500_000, rng=0, workers=workers
        ).tidy()

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        futures.ThreadPoolExecutor(1) as thread,
    ):
        assert_same(everything(client), local)
        victim = next(iter(client.run(os.getpid).values()))
        running = thread.submit(run, client)
        while not any(
            "_run_elsewhere" in str(keys) for keys in client.processing().values()
        ):
            assert not running.done()
        os.kill(victim, signal.SIGKILL)
        assert not running.done()
        assert running.result(timeout=120).equals(run(None))


def pvalue_of(seed):
    return quiet("y ~ amount | x1", observational(200, seed), rng=seed).pvalue


@pytest.mark.filterwarnings(
    "ignore:.*fork.*:DeprecationWarning", "ignore::frtformula.AssignmentWarning"
)
def test_calls_from_threads_and_forks_leave_global_state_alone():
    np.random.seed(3)  # noqa: NPY002
    with threadpool_limits(2):
        before = threadpool_info()
        want = list(map(pvalue_of, range(8)))
        with futures.ThreadPoolExecutor(4) as pool:
            assert list(pool.map(pvalue_of, range(8))) == want
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map_async(pvalue_of, range(8)).get(60) == want
        assert threadpool_info() == before
    assert np.random.random() == np.random.RandomState(3).random()  # noqa: NPY002


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_ends_a_run_and_its_threads(study, threads):
    want = frt("y2 ~ dose", study, rng=0).pvalue
    timer = threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        timer.start()
        with pytest.raises(KeyboardInterrupt):
            frt("y2 ~ dose", study, n_resamples=10**12, workers=threads)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not [t for t in threading.enumerate() if t.name.startswith("frtformula")]
    assert frt("y2 ~ dose", study, rng=0).pvalue == want


@pytest.mark.parametrize(
    ("progress", "terminal", "seconds", "shown"),
    [
        (True, False, 0, True),
        (False, True, 3, False),
        (None, True, 0, False),
        (None, True, 3, True),
        (None, False, 3, False),
    ],
)
def test_progress(study, capsys, monkeypatch, progress, terminal, seconds, shown):
    monkeypatch.setattr("frtformula.engine.progress._is_watched", lambda: terminal)
    clock = iter([0, *[seconds] * 1000])
    monkeypatch.setattr("frtformula.engine.progress.monotonic", lambda: next(clock))
    frt("y2 ~ dose", study, progress=progress)
    assert ("replicates" in capsys.readouterr().err) == shown


EXAMPLE = """
import sys, frtformula
data = frtformula.datasets.simulate_lottery(rng=1)
frtformula.frt("earn ~ prize | age", data, rng=1).summary()
from frtformula.kernels import models, permutations, sandwich
assert not {"matplotlib", "sklearn", "tqdm", "scipy.stats", "pooch"} & set(sys.modules)
assert not permutations.select.signatures and not sandwich.residualise.signatures
print(frtformula.__file__, sum(models.resampled.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("user_cache", [True, False])
def test_an_install_that_cannot_be_written_to(tmp_path, user_cache):
    # A file where each cache folder should be stops even the superuser.
    package = shutil.copytree(
        Path(ff.__file__).parent,
        tmp_path / "frtformula",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "kernels" / "__pycache__").touch()
    (tmp_path / "home").mkdir() if user_cache else (tmp_path / "home").touch()
    env = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    env.pop("NUMBA_CACHE_DIR", None)
    for hits in range(1 + user_cache):
        done = subprocess.run(
            [sys.executable, "-c", EXAMPLE],
            cwd=tmp_path,
            env=env,
            capture_output=True,
            text=True,
        )
        assert done.stdout.split() == [str(package / "__init__.py"), str(hits)], (
            done.stderr
        )
