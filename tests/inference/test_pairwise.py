import itertools

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import frtformula as ff
from frtformula import FRTError, frt
from tests.helpers import arrangements, correlation, margin, pvalue_among, quiet


class TestPairwise:
    @pytest.mark.parametrize("statistic", ["posterior", "robust", correlation])
    @pytest.mark.parametrize(
        "design",
        [ff.Complete(), ff.Complete("block"), ff.Complete(clusters="cluster")],
        ids=repr,
    )
    def test_it_is_the_test_on_two_arms(self, design, statistic):
        rng = np.random.default_rng(0)
        data = pd.DataFrame(
            {"y": rng.normal(size=18), "x": rng.normal(size=18), "arm": list("abc") * 6}
        )
        data = data.assign(block=np.arange(18) // 9, cluster=np.arange(18) % 9)
        options = {
            "assignment": design,
            "statistic": statistic,
            "n_resamples": 999,
            "rng": 0,
        }
        joint = options | {
            "statistic": (
                lambda y, w, x: correlation(y, w.reshape(len(y), -1)[:, 0], x)
            )
            if callable(statistic)
            else statistic
        }
        table = quiet("y ~ arm | x", data, **joint).pairwise()
        assert list(zip(table.reference, table.arm, strict=True)) == list(
            itertools.combinations("abc", 2)
        )
        for row in table.itertuples():
            want = (
                frt(
                    "y ~ arm | x",
                    data[data.arm.isin([row.arm, row.reference])],
                    **options,
                )
                .tidy()
                .iloc[0]
            )
            assert (row.estimate, row.statistic, row.pvalue) == pytest.approx(
                tuple(want[["estimate", "statistic", "pvalue"]])
            )
        np.testing.assert_allclose(
            table.pvalue_holm, multipletests(table.pvalue, method="holm")[1]
        )

    def test_a_model_is_conditioned_on_the_two_arms(self, study):
        result = quiet("y ~ arm | x1 + x2", study, n_resamples=20_000, rng=0)
        p = result.assignment._mechanism.sampler.probabilities()
        two = study.assign(p=p[:, 2] / (p[:, 1] + p[:, 2]))[study.arm != "a"]
        is_c = np.random.default_rng(1).random((20_000, len(two))) < two.p.to_numpy()
        draws = np.where(is_c, "c", "b")
        want = pvalue_among(draws, "y ~ arm | x1 + x2", two, n_resamples=20_000)
        assert result.pairwise().pvalue[2] == pytest.approx(
            want, abs=margin(want, 10_000)
        )

    def test_rerandomized_pairs_keep_the_rule(self):
        data = {
            "y": [3, 1, 4, 1, 5, 9, 2, 6, 5],
            "arm": list("abccabbca"),
            "x": range(9),
        }
        table = frt(
            "y ~ arm", data, assignment=ff.Rerandomized(ff.Complete(), "x", 0.5)
        ).pairwise()
        inside, x, y = (
            np.array(data["arm"]) != "c",
            np.arange(9) - 4,
            np.array(data["y"]),
        )
        gaps = []
        for arms in arrangements(np.array(data["arm"])[inside]):
            if (
                sum(3 * x[inside][arms == a].mean() ** 2 for a in "ab")
                + 3 * x[~inside].mean() ** 2
                <= 0.5 * 7.5
            ):
                gaps.append(
                    abs(y[inside][arms == "b"].mean() - y[inside][arms == "a"].mean())
                )
        assert table.pvalue[0] == pytest.approx(
            np.mean(np.array(gaps) >= abs(table.estimate[0]) - 1e-9)
        )

    def test_a_dose_has_no_arms(self, study):
        with pytest.raises(FRTError, match="conf_int"):
            frt("y ~ dose", study).pairwise()

    @pytest.mark.parametrize("term", ["w", "I(-2 * w)"])
    def test_a_null_effect_is_scaled_by_the_gap_between_arms(self, term):
        data = pd.DataFrame(
            {"y": [1, 4, 2, 6, 5, 9, 8, 13, 11], "w": np.repeat([0, 1, 3], 3)}
        )
        dose = data.w if term == "w" else -2 * data.w
        table = frt(f"y ~ {term}", data, null=1.5).pairwise()
        for row in table.itertuples():
            arm, reference = (
                (data.y - 1.5 * dose)[dose == int(k)] for k in (row.arm, row.reference)
            )
            gaps = [
                abs(np.r_[arm, reference] @ w)
                for w in arrangements([1, 1, 1, -1, -1, -1])
            ]
            observed = abs(arm.sum() - reference.sum())
            assert row.pvalue == pytest.approx(
                np.mean(np.array(gaps) >= observed - 1e-9)
            )
            gap = int(row.arm) - int(row.reference)
            assert row.estimate == pytest.approx(
                arm.mean() - reference.mean() + 1.5 * gap
            )
