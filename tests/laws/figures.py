"""The figures of a result that two equivalent calls must share."""

import numpy as np

from tests.laws.cases import has_effects, listening


def estimates(result, analysis):
    """Give the estimates and errors, by outcome and term."""
    table = result.tidy()
    if "joint_level" in table:
        table = table.sort_values("joint_level", kind="stable")
    table = table.filter(["outcome", "estimate", "std_error", "hazard_ratio"])
    # A function's estimate is found from the replicates, so it has their Monte Carlo error.
    if has_effects(analysis) and (result.exact or analysis.statistic != "median_gap"):
        with listening():
            effects = result.effects()
        table["own estimate"] = effects["estimate"]
        table["own error"] = effects["std_error"]
    return table


def assert_same(first, second, tolerance=1e-5):
    """Compare two such tables, to a `tolerance` in standard errors."""
    assert [*first.columns] == [*second.columns]
    unit = np.nan_to_num(first["std_error"].to_numpy(), nan=1.0) + 1e-6
    for name in first.columns.drop("outcome"):
        a, b = first[name].to_numpy(), second[name].to_numpy()
        is_same = np.isclose(a, b, tolerance / 10, tolerance * unit, equal_nan=True)
        assert is_same.all(), f"The {name} is {a} one way, and {b} the other."
