"""Every combination runs, or is refused with a way out that leads somewhere."""

import itertools
import re
import warnings
from pathlib import Path

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

import frtformula as ff
from docs._support_table import page
from frtformula.statistics.base import Statistic
from frtformula.statistics.linear import Linear, directed
from tests.helpers import IS_LONG, words_of


def simulate(n=36):
    rng, row = np.random.default_rng(0), np.arange(n)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "dose", "y", "took"])
    data = data.assign(
        unit=row // 3, t=row % 3, block=row // 12, f=rng.permutation(n) % 2
    )
    data = data.assign(
        w=np.concatenate([rng.permutation(12) % 2 for _ in range(3)]),
        whole=data.unit % 2,
        post=(data.t > data.unit % 3) * 1,
        arm=np.array(list("abc"))[rng.permutation(n) % 3],
        choice=np.array(list("uvz"))[rng.permutation(n) % 3],
        event=(data.y > 0) * 1,
        clicks=rng.poisson(2, n),
        views=rng.poisson(3, n) + 1,
        size=rng.uniform(1, 2, n),
    )
    return data.assign(took=data.took + data.w + data.whole + data.post + data.dose)


DATA = simulate()
SHUFFLES = [np.random.default_rng(k).permutation(DATA.arm) for k in range(20)]
DESIGNS = {
    "blocks": ("w", ff.Complete("block")),
    "arms": ("arm", ff.Complete()),
    "clusters": ("whole", ff.Bernoulli(0.5, "unit")),
    "panel": ("post", ff.Panel("unit", "t")),
    "rerandomized": ("w", ff.Rerandomized(ff.Complete(), "x", 9)),
    "custom": ("arm", ff.Custom(SHUFFLES)),
    "model": ("dose", ff.Gaussian()),
    "dask": ("w", ff.Complete()),
}
STATISTICS = [
    *["auto", "robust", "coefficient", "ipw", ff.Rank("within"), ff.BayesFactor()],
    *[ff.Posterior("binomial"), ff.Residual(DummyRegressor())],
    lambda y, w, x: abs(np.sum((y - y.mean()) @ w)),
]
OUTCOMES = ["event", "ratio(clicks, views)", "Surv(size, event)", "choice + y"]
# "nuisance" stands for another formula.
OPTIONS = [{}, {"weights": "size"}, {"received": "took"}, "nuisance"]
OPTIONS += [{"alternative": "less"}, {"null": 0.5}, {"estimand": "ATE"}]
SHORT = {"n_resamples": 100, "bounds": (-0.5, 0.5), "bandwidth": 0.3}
METHODS = {
    "conf_int": lambda result: result.conf_int(0.5),
    "effects": lambda result: result.effects(0.5, simultaneous=True),
    "power": lambda result: result.power(1, alpha=0.05),
    "sensitivity": lambda result: result.sensitivity(**SHORT).tidy(),
    "rosenbaum": lambda result: result.rosenbaum(2),
    "pairwise": lambda result: result.pairwise(),
    "check": lambda result: result.check(),
    "tail_pvalues": lambda result: result.tail_pvalues(),
    "sample": lambda result: result.assignment.sample(1),
    "plot": lambda result: plt.close(result.plot(scale="effect").figure),
    "adjusted_pvalues": lambda result: result.adjusted_pvalues(),
    "summary": lambda result: result.summary(),
}
WAY_OUT = re.compile(
    r"\. (Drop|Give|Keep|Move|Name|Pass|Put|Recode|Return|Take|Test|Use|Write) |[Tt]ry:\nfrt"
)


def attempt(function, *arguments, **options):
    """Give what a call returns, or else its refusal, which must name a way out."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ff.FRTWarning)
            return function(*arguments, **options), ""
    except ff.FRTError as error:
        refusal = str(error)
    assert WAY_OUT.search(refusal), refusal
    return None, refusal


def run(design, statistic, outcome, options):
    w, assignment = DESIGNS[design]
    formula = f"{outcome} ~ {w} | x"
    if options == "nuisance":
        formula, options = f"{outcome} ~ {w}:f | {w} + f", {}
    data = dd.from_pandas(DATA, 1) if design == "dask" else DATA
    options = options | {"n_resamples": 9, "rng": 0, "workers": 1}
    return attempt(
        ff.frt, formula, data, assignment=assignment, statistic=statistic, **options
    )


@pytest.mark.simulation
@pytest.mark.parametrize("design", DESIGNS)
def test_every_cell_runs_or_names_a_way_out(design):
    """The quick run gives each result the next method in turn, and the long run all."""
    turns, ran = itertools.cycle(METHODS), 0
    for outcome, options in itertools.product(OUTCOMES, OPTIONS):
        default, its_refusal = run(design, "auto", outcome, options)
        # So advice to use the default statistic never leads back to another.
        assert "statistic" not in its_refusal
        for statistic in STATISTICS:
            result = run(design, statistic, outcome, options)[0]
            if result is None:
                continue
            ran += 1
            assert 0 < result.pvalues.iloc[0] <= 1
            for method in METHODS if IS_LONG else [next(turns)]:
                way_out = attempt(METHODS[method], result)[1].partition(". ")[2]
                for advised in re.findall(r"use (\w+)\(\)", way_out, re.IGNORECASE):
                    assert not attempt(METHODS[advised], result)[1], way_out
                if "default statistic" in way_out:
                    assert not attempt(METHODS[method], default)[1], way_out
    assert ran > 15


def test_a_method_is_offered_only_where_it_works():
    options = {"assignment": ff.Gaussian(), "n_resamples": 9}
    with pytest.raises(ff.FRTError, match=r"use conf_int\(\)"):
        ff.frt("y ~ dose", DATA, **options).pairwise()
    with pytest.raises(ff.FRTError, match=r"pandas\.cut\.$"):
        ff.frt("choice ~ dose", DATA, **options).pairwise()


class Correlations(Linear):
    name = "partial correlation"

    def score(self, fits):
        return directed(fits.z[0], self.setting.sign)


class Undeclared(Statistic):
    def _prepare(self, setting):
        return Correlations(setting)


@pytest.mark.parametrize(
    "cell",
    [
        *(("blocks", "event", options) for options in OPTIONS[1:4]),
        *(("blocks", outcome, {}) for outcome in OUTCOMES[1:]),
        ("arms", "y", {}),
        ("dask", "y", {}),
    ],
    ids=str,
)
def test_a_statistic_that_declares_nothing_is_refused_what_is_unusual(cell):
    design, outcome, options = cell
    assert run(design, "auto", outcome, options)[0] is not None
    assert (
        "Undeclared does not support" in run(design, Undeclared(), outcome, options)[1]
    )


def test_a_call_is_refused_before_a_model_is_fitted_or_a_partition_is_read():
    class Unused(DummyRegressor):
        def fit(self, *arguments):
            pytest.fail("The model was fitted.")

    model = ff.Gaussian(learner=Unused())
    with pytest.raises(ff.FRTError, match="no constant effect"):
        ff.frt("Surv(size, event) ~ dose | x", DATA, assignment=model, null=1)
    unread = dd.from_pandas(DATA, 1).map_partitions(lambda _: 1 / 0, meta=DATA.iloc[:0])
    with pytest.raises(ff.FRTError, match="does not support a Dask DataFrame"):
        ff.frt("y ~ w", unread, statistic="rank")


@pytest.mark.filterwarnings("ignore::frtformula.FRTWarning")
@pytest.mark.parametrize(
    ("formula", "name"), [("y ~ w | x", "T_pos"), ("y ~ w:f | w + f", "robust t")]
)
def test_auto_is_the_default_and_posterior_is_always_t_pos(formula, name):
    options = {"assignment": ff.Complete(), "n_resamples": 99, "rng": 0}
    auto = words_of(ff.frt(formula, DATA, statistic="auto", **options))
    assert auto == words_of(ff.frt(formula, DATA, **options))
    assert f"Test statistic: {name}" in auto
    assert "Test statistic: T_pos" in words_of(
        ff.frt(formula, DATA, statistic="posterior", **options)
    )


def test_the_manuals_table_is_current():
    kept = Path(__file__).parents[1] / "docs" / "support.md"
    assert kept.read_text(encoding="utf-8") == page(), "Run `make vignettes`."
