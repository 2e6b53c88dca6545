import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import frtformula as ff
from tests.helpers import confounded, quiet


class TestBenchmarks:
    def test_they_are_partial_correlations_for_a_gaussian_treatment(self, study):
        table = (
            quiet(
                "y ~ dose | x1 + x2 + arm + C(site)",
                study,
                assignment=ff.Gaussian(),
                rng=0,
            )
            .sensitivity(n_resamples=1000)
            .benchmarks()
        )
        assert table.covariate.tolist() == ["x1", "x2", "arm", "C(site)"]
        for row in table.itertuples():
            others = " + ".join(table.covariate.drop(row.Index))
            for name, got in [("dose", row.zeta_w), ("y", row.zeta_y)]:
                full, short = (
                    smf.ols(f"{name} ~ {others}{more}", study).fit()
                    for more in (f" + {row.covariate}", "")
                )
                extra = (short.df_resid - full.df_resid - 1) * full.scale
                gain = max(short.ssr - full.ssr - extra, 0)
                sign = np.sign(full.params.get(row.covariate, 1))
                assert got == pytest.approx(
                    sign * np.sqrt(gain / (gain + full.ssr)), abs=1e-5
                )

    @pytest.mark.parametrize("name", ["binary", "amount"])
    def test_they_are_on_the_latent_scale(self, name):
        table = (
            quiet(
                f"y ~ {name} | x + u", confounded(20_000, 0, 0.4), n_resamples=16, rng=0
            )
            .sensitivity(n_resamples=400)
            .benchmarks()
        )
        assert tuple(table.iloc[1][["zeta_w", "zeta_y"]]) == pytest.approx(
            (0.4, 0.5), abs=0.03
        )


def test_under_clusters_a_benchmark_is_the_zeta_of_hiding_it():
    units = confounded(1500, 0, 0.6, 0.7)
    data = units.loc[units.index.repeat(6)].rename_axis("c").reset_index()
    noise = np.random.default_rng(0).normal(size=len(data))
    data["y"] += 2 * (noise - pd.Series(noise).groupby(data.c).transform("mean"))

    def analyse(covariates):
        result = quiet(
            f"y ~ dose | {covariates}", data, clusters="c", n_resamples=99, rng=0
        )
        return result.sensitivity(n_resamples=400)

    zeta = analyse("x + u").benchmarks().zeta[1]
    assert zeta == pytest.approx(0.42, abs=0.04)
    # With u really hidden, that zeta explains the whole association.
    assert 0.1 < analyse("x").pvalue_at(zeta).item() < 0.9


def test_groups_are_hidden_together(study):
    formula = "y ~ dose | x1 + I(x1**2) + x2 + C(site)"
    sens = quiet(formula, study, assignment=ff.Gaussian(), rng=0).sensitivity(
        n_resamples=400
    )
    table = sens.benchmarks({"curve": "x1", "rest": ["x2", "site"]})
    assert table.covariate.tolist() == ["curve", "rest"]
    full = smf.ols("dose ~ x1 + I(x1**2) + x2 + C(site)", study).fit()
    for got, others in zip(
        table.zeta_w, ["x2 + C(site)", "x1 + I(x1**2)"], strict=True
    ):
        short = smf.ols(f"dose ~ {others}", study).fit()
        gain = short.ssr - full.ssr - (short.df_resid - full.df_resid - 1) * full.scale
        assert got == pytest.approx(np.sqrt(gain / (gain + full.ssr)), abs=1e-5)
    with pytest.raises(ff.FRTError, match="not among the covariates"):
        sens.benchmarks({"other": ["y2"]})


@pytest.mark.parametrize(
    ("covariates", "model"),
    [("age + I(age**2) + z", None), ("z", "~ age + I(age**2) + z")],
)
def test_the_terms_of_one_variable_are_one_benchmark(covariates, model):
    z, age, a, b = np.random.default_rng(0).normal(size=(4, 500))
    data = {"age": 40 + 5 * age, "z": z, "w": 0.5 * age + a, "y": 0.3 * a + age + b}
    result = quiet(f"y ~ w | {covariates}", data, assignment=ff.Gaussian(model), rng=0)
    sens = result.sensitivity(n_resamples=500)
    table = sens.benchmarks().set_index("covariate")
    assert sorted(table.index) == ["age", "z"]
    # The partial correlations of age are 0.5 / sqrt(1.25) and 1 / sqrt(2.09).
    assert table.loc["age", "zeta"] == pytest.approx(0.31, abs=0.06)


def test_a_benchmark_is_drawn_with_its_sign():
    x, a, b = np.random.default_rng(0).normal(size=(3, 500))
    data = {"x": x, "w": a - 0.3 * x, "y": 0.3 * a + 0.3 * x + b}
    result = quiet("y ~ w | x", data, assignment=ff.Gaussian(), rng=0)
    sens = result.sensitivity(n_resamples=500, bounds=(-0.5, 0.5))
    (zeta,) = sens.benchmarks()["zeta"]
    (mark,) = [line for line in sens.plot().lines if line.get_marker() == "^"]
    assert mark.get_xdata()[0] == zeta < 0 < sens.tidy()["zeta"][0]
