"""A formula far beyond real use is refused before any work, and a large real one runs."""

import numpy as np
import pandas as pd
import pytest

from frtformula import Complete, FRTError, frt


def table(rows):
    rng = np.random.default_rng(0)
    flags = pd.DataFrame(rng.integers(0, 2, (rows, 25))).add_prefix("f")
    x, y = rng.normal(size=(2, rows))
    return flags.assign(x=x, y=y, w=np.arange(rows) % 2)


def factors(count, sign):
    return sign.join(f"C(f{j})" for j in range(count))


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("bs(x, df=20000)", "20,000 columns, over the limit of 500"),
        ("bs(x, 20000)", "over the limit of 500"),
        ("bs(x, degree=20000)", "over the limit of 500"),
        ("bs(x, knots=np.linspace(-1, 1, 20000), degree=1)", "over the limit of 500"),
        ("cr(x, df=20000)", "over the limit of 500"),
        ("poly(x, 20000)", "over the limit of 500"),
        (factors(25, "*"), "over 10,000 terms"),
        (f"({factors(25, '+')})**12", "over 10,000 terms"),
        ("(f1 + f2)**1000000000", "over 10,000 terms"),
        (factors(25, ":"), "multiplies 25 variables, over the limit of 20"),
        (factors(11, "*"), "crosses 11 factors, over the limit of 10"),
        (factors(11, ":"), "crosses 11 factors, over the limit of 10"),
        (f"I({' + '.join(['x'] * 600)})", "nested too deeply"),
        (f"I({' + '.join(['x'] * 20_000)})", "nested too deeply"),
        ("log(" * 300 + "x" + ")" * 300, "nested too deeply"),
    ],
    ids=lambda text: text[:24],
)
@pytest.mark.parametrize("formula", ["y ~ w | {}", "y ~ {}"])
def test_what_is_over_a_limit_is_refused(formula, term, cause):
    with pytest.raises(FRTError, match=cause):
        frt(formula.format(term), table(200), assignment=Complete())


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        (f"I({' + '.join(['x'] * 200)})", "x"),
        (f"scale({' + '.join(['x'] * 200)})", "x"),
        (" + ".join(["x"] * 3000) + " + f1*f2", "x + f1 + f2 + f1:f2"),
        (factors(12, ":"), "C(cell)"),
    ],
    ids=lambda text: text[:12],
)
def test_what_is_large_but_within_the_limits_runs(term, plain):
    data = table(3000)
    data["cell"] = data.iloc[:, :12] @ 2 ** np.arange(12)
    got, want = (
        frt(f"y ~ w | {own}", data, assignment=Complete(), n_resamples=1).tidy()
        for own in (term, plain)
    )
    assert got["estimate"][0] == pytest.approx(want["estimate"][0])
