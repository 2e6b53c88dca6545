"""Published numbers, and numbers computed elsewhere. Sources are in reference.json."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from frtformula import Complete, FRTError, TwoPart, datasets, frt
from tests.helpers import IS_LONG, data_file, margin, quiet


def assert_exactly(result, fraction):
    assert result.exact
    assert result.pvalue == float(Fraction(fraction))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("statistic", ["posterior", "coefficient"])
def test_gerber_green(reference, alternative, statistic):
    case = reference["gerber_green"]
    result = frt(
        "y ~ w",
        {k: case[k] for k in "yw"},
        alternative=alternative,
        statistic=statistic,
    )
    assert_exactly(result, case[alternative])
    assert result.tidy()["estimate"].item() == pytest.approx(case["estimate"])


@pytest.mark.parametrize(("null", "p"), [(6.5, "1"), (1e12, "1/21"), (-1e12, "1/21")])
def test_gerber_green_under_other_nulls(reference, null, p):
    assert_exactly(
        frt("y ~ w", {k: reference["gerber_green"][k] for k in "yw"}, null=null), p
    )


def test_a_tiny_null_is_not_taken_for_zero(reference):
    case = reference["gerber_green"]
    data = pd.DataFrame({"y": np.array(case["y"]) * 2e-4 / 6.5, "w": case["w"]})
    assert_exactly(frt("y ~ w", data, null=2e-4), "1")
    assert_exactly(frt("y ~ w", data), case["two-sided"])


def test_blocked_and_clustered(reference):
    case = reference["blocked_clustered"]
    data = {k: case[k] for k in ("y", "w", "cluster", "block")}
    result = frt("y ~ w", data, assignment=Complete("block", "cluster"))
    assert_exactly(result, case["two-sided"])
    assert result.tidy()["estimate"].item() == pytest.approx(case["estimate"], abs=1e-6)


@pytest.mark.parametrize("name", ["three_right", "all_right"])
@pytest.mark.parametrize("statistic", ["posterior", "robust", "coefficient", "rank"])
def test_tea(reference, name, statistic):
    case = reference["tea"]
    data = {"y": case[f"y_{name}"], "w": case["w"]}
    result = frt("y ~ w", data, alternative="greater", statistic=statistic)
    assert_exactly(result, case[f"greater_{name}"])
    assert np.isinf(result.statistic) == (
        name == "all_right" and statistic != "coefficient"
    )


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_darwin(reference, darwin, alternative):
    result = frt(
        "y ~ w",
        darwin,
        assignment=Complete("pair"),
        n_resamples=2**15,
        alternative=alternative,
    )
    assert_exactly(result, reference["darwin"][alternative])


@pytest.mark.parametrize("statistic", ["posterior", "coefficient", "robust"])
def test_darwin_interval(reference, darwin, statistic):
    result = frt(
        "y ~ w",
        darwin,
        assignment=Complete("pair"),
        n_resamples=2**15,
        statistic=statistic,
    )
    np.testing.assert_allclose(
        result.conf_int().iloc[0], reference["darwin"]["interval_95"], atol=5e-4
    )


def test_darwin_rosenbaum(reference, darwin):
    result = frt(
        "y ~ w", darwin, assignment=Complete("pair"), alternative="greater", rng=0
    )
    for gamma, bound in reference["darwin"]["rosenbaum_upper_p_greater"].items():
        assert result.rosenbaum(float(gamma)).item() == pytest.approx(bound, abs=1e-6)
    assert result.rosenbaum(1).item() == pytest.approx(863 / 32768)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1, 0), (1e-9, 0), (1e12, 0), (1, 1e9), (-3.3, 1e6)]
)
@pytest.mark.parametrize(
    ("statistic", "key"),
    [
        ("posterior", "two-sided"),
        ("coefficient", "two-sided"),
        (lambda y, w, x: abs(y[w == 1].mean() - y[w == 0].mean()), "two-sided"),
        ("rank", "two-sided_rank"),
    ],
)
def test_diffusion_ties_survive_units(reference, statistic, key, scale, shift):
    case = reference["diffusion"]
    data = {
        "y": np.array(case["term"] + case["early"]) * scale + shift,
        "w": [0] * 10 + [1] * 5,
    }
    assert_exactly(frt("y ~ w", data, statistic=statistic), case[key])


def test_diffusion_ties_survive_single_precision(reference):
    case = reference["diffusion"]
    data = {"y": np.float32(case["term"] + case["early"]), "w": [0] * 10 + [1] * 5}
    assert_exactly(frt("y ~ w", data), case["two-sided"])


@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_float_ties(reference, alternative):
    case = reference["float_ties"]
    assert_exactly(
        frt("y ~ w", {k: case[k] for k in "yw"}, alternative=alternative),
        case[alternative],
    )


@pytest.mark.parametrize("statistic", ["posterior", "coefficient"])
def test_colombia(reference, statistic):
    case = reference["colombia"]
    data = pd.read_csv(data_file("colombia.csv"), na_values=[".r", ".d"])
    design = Complete(case["blocks"], case["clusters"])
    result = frt(
        case["formula"],
        data,
        assignment=design,
        statistic=statistic,
        n_resamples=200_000,
        rng=0,
    )
    assert result.nobs == case["nobs"]
    assert result.tidy()["estimate"].item() == pytest.approx(case["estimate"], abs=1e-6)
    assert result.pvalue == pytest.approx(529 / 5000, abs=margin(0.105, 5000, z=2))


def test_colombia_as_read_names_the_missing_codes(reference):
    with pytest.raises(FRTError, match=r"numbers as text.*'\.[rd]'"):
        frt(reference["colombia"]["formula"], pd.read_csv(data_file("colombia.csv")))


def test_darfur(reference):
    case = reference["darfur"]
    result = quiet(case["formula"], pd.read_csv(data_file("darfur.csv")), rng=0)
    row, tidy = (
        result.tidy().iloc[0],
        result.sensitivity(n_resamples=4000).tidy().iloc[0],
    )
    got = (
        row["estimate"],
        row["std_error"],
        tidy["robustness_value"],
        tidy["robustness_value_alpha"],
    )
    want = [
        case[k]
        for k in (
            "estimate",
            "std_error",
            "robustness_value",
            "robustness_value_at_0.05",
        )
    ]
    np.testing.assert_allclose(got, want, atol=1e-5)
    assert "separation" in str(result.summary())


@pytest.fixture(scope="module")
def lottery_case(reference):
    case = reference["lottery"]
    return case | {
        "formula": f"{' + '.join(case['outcomes'])} ~ yearlpr | {case['covariates']}"
    }


@pytest.fixture(scope="module")
def result(lottery_case, lottery):
    return frt(
        lottery_case["formula"],
        lottery,
        assignment=TwoPart(),
        n_resamples=1_000_000,
        rng=1,
    )


class TestLottery:
    def test_fit(self, lottery_case, result):
        for column, key in [
            ("estimate",) * 2,
            ("std_error",) * 2,
            ("statistic", "t_pos"),
        ]:
            np.testing.assert_allclose(
                result.tidy()[column], lottery_case[key], atol=1e-6
            )
        assert str(lottery_case["sigma_w"]) in str(result.assignment.summary())

    def test_pvalues(self, lottery_case, result):
        ours = np.round(result.pvalues * 1_000_001 - 1).astype(int)
        for count, theirs in zip(
            ours, lottery_case["replicates_at_least_as_extreme_of_4000000"], strict=True
        ):
            # Given their total, two Poisson counts split as their exposures do.
            assert (
                not count + theirs
                or stats.binomtest(count, count + theirs, 0.2).pvalue > 0.002
            )

    @pytest.mark.simulation
    @pytest.mark.skipif(not IS_LONG, reason="It runs under `make calibration`")
    def test_far_tail(self, lottery_case, result):
        counts = lottery_case["replicates_at_least_as_extreme_of_4000000"]
        table = result.tail_pvalues()
        assert table.trusted.all()
        for count, p in zip(counts, table.pvalue, strict=True):
            assert stats.binomtest(count, 4_000_000, p).pvalue > 0.001

    def test_tipping_points(self, lottery_case, result):
        want = np.abs(
            lottery_case["zeta_where_p_reaches_0.05_below_and_above_zero"]
        ).min(axis=1)
        np.testing.assert_allclose(result.sensitivity().tipping_points, want, atol=0.01)

    def test_forest(self, lottery_case, lottery):
        result = quiet(
            lottery_case["formula"],
            lottery,
            assignment=TwoPart(learner="forest"),
            rng=1,
        )
        assert result.pvalues.max() < 0.002

    def test_loader_renames_the_same_data(self, lottery):
        data_file("lottery.RData")
        data = datasets.load_lottery()
        pairs = {
            "prize": "yearlpr",
            "earn0": "yearn.1",
            "earn6": "yearn.7",
            "earn_before1": "xearn.6",
        }
        np.testing.assert_allclose(data[list(pairs)], lottery[list(pairs.values())])
