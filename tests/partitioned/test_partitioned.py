"""A Dask DataFrame gives what the same rows give in memory."""

import os
import pickle
import signal
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frtformula as ff
from frtformula.kernels.bits import unpack
from frtformula.partitioned import sums
from frtformula.partitioned.drawing import PartitionDraws
from frtformula.partitioned.partition import Partition
from frtformula.sampling.sampler import from_tile
from tests.helpers import arrangements, quiet

dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
ROWS = 900


@pytest.fixture(scope="module")
def rows():
    rng, user = (
        np.random.default_rng(0),
        np.random.default_rng(1).integers(0, 200, ROWS),
    )
    x, p = rng.normal(size=ROWS), rng.uniform(0.2, 0.7, ROWS)
    w, views = (rng.random(ROWS) < 0.4) * 1, rng.poisson(5, ROWS) + 1
    table = pd.DataFrame(
        {
            "y": 1e4 + x + 0.1 * w + rng.normal(size=ROWS) * (1 + w),
            "z": rng.normal(size=ROWS),
            "rare": (np.arange(ROWS) > 880) * 1,
            "x": x,
            "twice": 2 * x,
            "w": w,
            "p": p,
            "coin": rng.random(ROWS) < p,
            "arm": rng.choice(["a", "b", "c"], ROWS),
            "site": user % 4,
            "os": np.where(
                np.arange(ROWS) > 850, "late", rng.choice(["ios", "web"], ROWS)
            ),
            "user": user,
            "whole": rng.integers(0, 2, 200)[user],
            "size": rng.integers(0, 5, ROWS),
            "views": views,
            "clicks": rng.binomial(views, 0.3),
        }
    )
    table.loc[rng.choice(ROWS, 20), "z"] = np.nan
    table.loc[300:329, "x"] = np.nan
    return table


def split(table, cuts=(0, 0, 300, 330, 331, 700, ROWS)):
    """One partition is empty, one has no complete row, and one has a single row."""
    return dd.from_map(
        lambda k: table.iloc[cuts[k] : cuts[k + 1]],
        range(len(cuts) - 1),
        meta=table.iloc[:0],
    )


COMPLETE = {"assignment": ff.Complete()}
CALLS = [
    ("y ~ w", {}),
    ("y + z + rare ~ w | x + twice + os", {"assignment": ff.Bernoulli(0.4)}),
    ("y ~ coin | x", {"assignment": ff.Bernoulli("p"), "statistic": "coefficient"}),
    ("y + z ~ arm | x", {"assignment": ff.Complete("site"), "weights": "size"}),
    ("y ~ w | x:os", COMPLETE | {"null": 0.2, "alternative": "less"}),
    ("ratio(clicks, views) + z ~ w | x", COMPLETE | {"weights": "size"}),
    ("ratio(clicks, views) ~ whole", {"assignment": ff.Complete("site", "user")}),
    ("y ~ w | x", COMPLETE | {"statistic": "robust", "weights": "size"}),
    ("y + z ~ arm | x", {"assignment": ff.Complete("site"), "statistic": "robust"}),
    (
        "y ~ whole | x",
        {"assignment": ff.Bernoulli(0.5), "clusters": "user", "statistic": "robust"},
    ),
]


@pytest.mark.filterwarnings("ignore:Missing values in")
@pytest.mark.parametrize(("formula", "options"), CALLS)
def test_results_are_those_in_memory(rows, formula, options):
    far, near = (
        quiet(formula, d, rng=0, n_resamples=3999, **options)
        for d in (split(rows), rows)
    )
    got, want = far.tidy(), near.tidy()
    same = ["outcome", "term", "estimate", "std_error", "statistic"]
    pd.testing.assert_frame_equal(got[same], want[same], rtol=1e-8, atol=0)
    assert (
        abs(got.pvalue - want.pvalue) <= 4 * np.hypot(got.mc_error, want.mc_error)
    ).all()
    assert far.nobs == near.nobs
    assert (
        near.assignment._mechanism.describe()[0]
        == far.assignment._mechanism.describe()[0]
    )
    assert f"{near.nobs}" in str(far.summary())
    for name in far.pvalues.index:  # Rounded, so that ties stay tied.
        laws = (result.null_distribution[name].round(7) for result in (far, near))
        assert stats.ks_2samp(*laws).pvalue > 1e-4


def drawn(part, place, drawing):
    """Give the arms [replicate, unit]."""
    out = []
    for batch, arms in drawing.batches(part, place):
        tiles = np.empty((len(arms), batch.groups, len(part.arm), 16))
        for tile, bits in zip(tiles, arms, strict=True):
            unpack(0, tile, 0, bits[None])
        assert tiles.sum(axis=0).max() <= 1
        out.append(from_tile(np.tensordot(np.arange(1, len(arms) + 1), tiles, 1)))
    return np.concatenate(out)[: drawing.size].astype(int)


def part_of(arm, block, **others):
    fields = {
        "values": np.empty((0, len(arm))),
        "weights": np.ones(len(arm)),
        "starts": None,
    }
    return Partition(
        dropped=0, arm=arm, block=block, blocks=2, propensity=None, **fields | others
    )


def test_partitions_together_give_every_arrangement_the_same_probability():
    arm, block = np.array([0, 1, 2, 2, 1, 0, 0, 1]), np.array([0, 0, 1, 0, 1, 0, 0, 1])
    pieces = [slice(0, 3), slice(3, 5), slice(5, 8)]
    counts = np.array(
        [np.bincount(3 * block[s] + arm[s], minlength=6).reshape(2, 3) for s in pieces]
    )
    drawing = PartitionDraws(0, 20_000, counts)
    draws = np.hstack(
        [drawn(part_of(arm[s], block[s]), k, drawing) for k, s in enumerate(pieces)]
    )
    seen, times = np.unique(draws @ 3 ** np.arange(8), return_counts=True)
    np.testing.assert_array_equal(
        seen, np.sort(arrangements(arm, block) @ 3 ** np.arange(8))
    )
    assert stats.chisquare(times).pvalue > 1e-3


def test_a_partitions_sums_match_numpy():
    rng, block = np.random.default_rng(0), np.repeat([0, 1], [45, 55])
    arm, values, weights = (
        rng.integers(0, 3, 100),
        rng.normal(size=(2, 300)),
        rng.random(300),
    )
    part = part_of(
        arm, block, values=values, weights=weights, starts=np.arange(0, 300, 3)
    )
    drawing = PartitionDraws(0, 40, np.bincount(3 * block + arm).reshape(1, 2, 3))
    z = np.vstack([np.ones(300), values, block.repeat(3)]) * weights
    arms = drawn(part, 0, drawing).repeat(3, axis=1)
    np.testing.assert_allclose(
        sums.by_arm(part, 0, drawing), [z @ (arms == k).T for k in (1, 2)], atol=1e-12
    )


@pytest.mark.parametrize("statistic", ["posterior", "robust"])
def test_an_intervals_ends_are_where_the_test_turns(rows, statistic):
    data = split(rows, (0, 400, ROWS))
    call = {"statistic": statistic, "rng": 0, "n_resamples": 399} | COMPLETE
    result = quiet("y ~ w | x", data, **call)
    lower, error = result.conf_int().lower.item(), result.tidy().std_error.item()
    assert lower == pytest.approx(
        quiet("y ~ w | x", rows, **call).conf_int().lower.item(), abs=0.5 * error
    )
    outside, inside = (
        quiet("y ~ w | x", data, null=lower + s * error, **call).pvalue
        for s in (-1e-3, 1e-3)
    )
    assert outside <= 0.05 < inside


def test_ties_count_and_adjustment_works(rows):
    result = quiet(
        "rare + z + y ~ w", split(rows.fillna(0)), alternative="greater", rng=0
    )
    want = stats.fisher_exact(pd.crosstab(rows.w, rows.rare), "greater").pvalue
    assert result.pvalues["rare"] == pytest.approx(want, abs=0.02)
    near = quiet("rare + z + y ~ w", rows.fillna(0), alternative="greater", rng=0)
    np.testing.assert_allclose(
        result.adjusted_pvalues(), near.adjusted_pvalues(), atol=0.03
    )
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(result)).conf_int(), result.conf_int()
    )


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ w | x", {}, "Name an experiment's design"),
        ("y ~ w | x", {"assignment": ff.Probit()}, "only Complete and Bernoulli"),
        ("y ~ w", {"statistic": "rank"}, "only the sums of least squares"),
        ("y ~ w", {"received": "coin"}, "not support received="),
        ("y ~ x", {}, "at most 16 values"),
        ("y ~ w | center(x)", COMPLETE, r"'center\(x\)' needs all rows"),
        ("y ~ w | I(p > p.head(50).mean())", COMPLETE, "needs all rows"),
        ("y ~ w | I(p.rank())", COMPLETE, "needs all rows"),
        ("y ~ w + w:os | os", COMPLETE, "crossed with covariates"),
        ("arm ~ w", {}, "an unordered outcome"),
        ("Surv(views, coin) ~ w", {}, "a censored outcome"),
        ("y ~ w", {"assignment": ff.Complete("p")}, "at most 200 values"),
    ],
)
def test_what_needs_all_rows_is_refused_with_a_way_out(rows, formula, options, words):
    with pytest.raises(ff.FRTError, match=f"{words}.*sample"):
        quiet(formula, split(rows), n_resamples=9, **options)


def test_other_faults_are_named(rows):
    result = quiet("y ~ w", split(rows), n_resamples=9)
    for method in ("check", "sensitivity", "pairwise", "tail_pvalues"):
        with pytest.raises(
            ff.FRTError, match=r"A Dask DataFrame does not support.*sample"
        ):
            getattr(result, method)()
    with pytest.raises(ff.FRTError, match="needs all rows at once"):
        result.assignment.sample(1)
    with pytest.raises(ff.FRTError, match="Did you mean 'clicks'"):
        quiet("click ~ w", split(rows))
    with pytest.raises(ff.FRTError, match="missing values in z"):
        quiet("z ~ w", split(rows), missing="raise")
    with pytest.raises(ff.FRTError, match="varies within cluster"):
        quiet("y ~ w", split(rows), clusters="user")
    with pytest.warns(ff.DataWarning, match="outcomes share their rows"):
        quiet("y + z ~ w", split(rows), n_resamples=9)
    with pytest.warns(ff.FRTWarning, match="very unlikely under prob="):
        ff.frt("y ~ w", split(rows), assignment=ff.Bernoulli(0.6), n_resamples=9)


def test_progress_counts_partitions(rows, capsys):
    quiet("y ~ w", split(rows), n_resamples=9, progress=True)
    assert "partitions" in capsys.readouterr().err


@pytest.mark.usefixtures("collect_afterwards")
def test_any_workers_give_one_result_and_one_may_be_killed(rows, tmp_path):
    for k in range(6):
        rows.iloc[150 * k : 150 * (k + 1)].to_parquet(tmp_path / f"{k}.parquet")
    data = dd.read_parquet(sorted(tmp_path.iterdir()))
    call = {"assignment": ff.Complete("site"), "rng": 0, "n_resamples": 100_000}
    alone = quiet("y ~ arm | x + os", data, workers=1, **call)
    mark, home = tmp_path / "killed", os.getpid()

    def fatal(column):
        """Kill the first worker that gets as far as drawing."""
        if os.getpid() != home and len(column) > 950 and not mark.exists():
            mark.touch()
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGKILL)).start()
        return column

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options, silence_logs=50) as cluster,
        distributed.Client(cluster) as client,
    ):
        on_cluster = ff.frt("y ~ arm | fatal(x) + os", data, workers=client, **call)
    assert mark.exists()
    pd.testing.assert_frame_equal(
        on_cluster.null_distribution, alone.null_distribution, check_exact=True
    )
