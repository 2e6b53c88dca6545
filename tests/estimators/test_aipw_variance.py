"""The variance of augmented weighting is the manual's formula, written out plainly."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from frtformula import Logit
from tests.helpers import observational, quiet, with_intercept


def influences(y, x, in_arm, omega, shares):
    """Give each row's influence on one arm's mean, as docs/estimators.md has it."""
    omega = omega * in_arm
    inverse = np.linalg.inv((x.T * omega) @ x)
    predicted = x @ inverse @ (x.T * omega) @ y
    weight_in_mean = omega * (x @ inverse @ (shares @ x))
    leverage = omega * np.einsum("ij,jk,ik->i", x, inverse, x)
    inflation = np.sqrt(1 - leverage[in_arm].mean()) / (1 - leverage)
    from_population = shares * (predicted - shares @ predicted)
    return from_population + weight_in_mean * (y - predicted) * inflation


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_the_standard_error(estimand, is_weighted):
    data = observational(150, 0).assign(
        y=lambda d: d.y + d.binary * (1 + 2 * d.x1) + d.x2**2,
        s=lambda d: 1 + is_weighted * (d.site % 3),
    )
    options = {"assignment": Logit(), "estimand": estimand, "n_resamples": 9}
    weights = "s" if is_weighted else None
    result = quiet("y ~ binary | x1 + x2", data, weights=weights, **options)

    p = smf.logit("binary ~ x1 + x2", data).fit(disp=False).predict()
    y, x, s = data.y.values, with_intercept(data.x1, data.x2), data.s.values
    treated = data.binary.values == 1
    target, members = (p, s * treated) if estimand == "ATT" else (1, s)
    shares = members / members.sum()
    of_controls = influences(y, x, ~treated, s * target / (1 - p), shares)
    # For the ATT, the treated stand for themselves and need no model.
    model = x[:, :1] if estimand == "ATT" else x
    of_treated = influences(y, model, treated, s * target / p, shares)
    expected = np.linalg.norm(of_treated - of_controls)
    assert result.tidy()["std_error"][0] == pytest.approx(expected, rel=1e-6)
