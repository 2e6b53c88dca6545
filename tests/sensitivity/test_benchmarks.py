import numpy as np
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
