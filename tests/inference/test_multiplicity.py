import functools

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

from frtformula import frt
from frtformula.engine import counting
from tests.sequential import assert_rate


class TestMultiplicity:
    formula = "y0 + y1 + y2 + y3 ~ w"

    @staticmethod
    def data(seed, n, effect):
        rng = np.random.default_rng(seed)
        w = np.arange(n) % 2
        y = (
            rng.normal(size=(n, 1))
            + 0.6 * rng.normal(size=(n, 4))
            + np.outer(w, effect)
        ) * [1, 100, 1, 0.01]
        return pd.DataFrame(y.round(3), columns=["y0", "y1", "y2", "y3"]).assign(w=w)

    @pytest.mark.parametrize("n_resamples", [924, 300])
    def test_against_the_definition(self, n_resamples):
        result = frt(
            self.formula,
            self.data(1, 12, [2, 1, 0.5, 0]),
            n_resamples=n_resamples,
            rng=0,
        )
        values = result.null_distribution.to_numpy()
        values = values if result.exact else np.vstack([values, result.statistics])
        own = (values[None] >= values[:, None] - 1e-9).mean(axis=1)
        order, raw = np.argsort(result.pvalues.to_numpy()), result.pvalues.to_numpy()
        steps = [
            (own[:, order[j:]].min(axis=1) <= raw[k] + 1e-12).mean()
            for j, k in enumerate(order)
        ]
        np.testing.assert_allclose(
            result.adjusted_pvalues().to_numpy()[order], np.maximum.accumulate(steps)
        )
        np.testing.assert_allclose(
            result.adjusted_pvalues("holm"), multipletests(raw, method="holm")[1]
        )

    def test_copies_of_an_outcome_cost_nothing(self, study):
        result = frt("y2 + I(3 * y2) ~ logistic", study, rng=0)
        np.testing.assert_allclose(result.adjusted_pvalues(), result.pvalues)

    def test_max_t_against_the_definition(self):
        result = frt(
            self.formula, self.data(1, 12, [2, 1, 0.5, 0]), statistic="coefficient"
        )
        values = result.null_distribution
        z, observed = (
            (v - values.mean()) / values.std() for v in (values, result.statistics)
        )
        order = observed.sort_values(ascending=False).index
        steps = [
            (z[order[j:]].max(axis=1) >= observed[k] - 1e-9).mean()
            for j, k in enumerate(order)
        ]
        np.testing.assert_allclose(
            result.adjusted_pvalues("max-t")[order], np.maximum.accumulate(steps)
        )

    @pytest.mark.parametrize("method", ["westfall-young", "max-t"])
    @pytest.mark.simulation
    def test_family_wise_error(self, method):
        @functools.cache
        def errs(seed):
            data = self.data(seed, 40, [3, 0, 0, 0])
            result = frt(self.formula, data, n_resamples=199, rng=seed)
            return (result.adjusted_pvalues(method)[1:] <= 0.05).any()

        assert_rate(errs)
        assert np.mean([*map(errs, range(400))]) > 0.02

    def test_replicates_that_were_not_kept_are_replayed(self, monkeypatch):
        data = self.data(0, 40, [0.5, 0.5, 0, 0])
        whole = frt(self.formula, data, rng=0)
        assert counting.KEPT == 100_000
        monkeypatch.setattr("frtformula.analysis.KEPT", 100)
        short = frt(self.formula, data, rng=0)
        assert len(short.null_distribution) == 100
        assert short.adjusted_pvalues().equals(whole.adjusted_pvalues())
