import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from frtformula.linear.covariates import Covariates
from frtformula.linear.groups import Groups
from frtformula.search.forward_selection import _VIEWS, _log_pvalues
from frtformula.search.score_tests import CandidatePool, ScoreTarget, ScoreTests


@pytest.mark.parametrize("is_taken", [False, True])
def test_score_tests_are_the_f_tests_of_statsmodels(is_taken):
    rng = np.random.default_rng(1)
    x, columns = rng.normal(size=(200, 2)), rng.normal(size=(6, 200))
    columns += 0.5 * columns[0] + x[:, 0]
    y = x[:, 0] + 0.2 * columns[1] + rng.uniform(-2, 2, 200)
    span = Covariates(x, ("a", "b"), ("a", "b"), Groups.single(200)).span
    pool = CandidatePool([columns[:1], columns[1:4], columns[4:]], slice(None))
    tests = ScoreTests(ScoreTarget(span, span.residual(y[:, None]), np.ones(200)), pool)
    if is_taken:
        tests, x = tests.given(slice(4, 6)), np.column_stack([x, columns[4:].T])
    chi, df = tests.tests(np.arange(6))
    assert df.tolist() == [1, 1, 2, 3, *([0, 0] if is_taken else [1, 2])]
    small = sm.OLS(y, sm.add_constant(x)).fit()
    for first, last in [(0, 0), (1, 1), (1, 2), (1, 3)]:
        wider = np.column_stack([sm.add_constant(x), columns[first : last + 1].T])
        _, p, _ = sm.OLS(y, wider).fit().compare_f_test(small)
        assert stats.chi2.sf(chi[last], df[last]) == pytest.approx(p, rel=0.06)


@pytest.mark.parametrize("ceiling", [0.001, 0.06, 0.3])
def test_every_pvalue_under_the_ceiling_is_worked_out(ceiling):
    rng = np.random.default_rng(2)
    df = rng.integers(1, 32, (2, 400))
    chi = rng.noncentral_chisquare(df, 8)
    each = [*stats.chi2.sf(chi, df), stats.chi2.sf(chi.sum(axis=0), df.sum(axis=0))]
    want = np.log(_VIEWS * np.min(each, axis=0))
    got = _log_pvalues(list(zip(chi, df, strict=True)), 1, ceiling)
    is_small = want < np.log(ceiling)
    assert 20 < is_small.sum() < 380
    np.testing.assert_allclose(got[is_small], want[is_small])
    assert (got[~is_small] >= want[~is_small] - 1e-9).all()
