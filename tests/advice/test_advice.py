"""Every message that suggests a call: the call runs, and is the right analysis."""

import ast
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import frtformula as ff
from frtformula.advice.call import Call
from frtformula.errors import Advice
from tests import studies
from tests.helpers import run_call
from tests.studies import drugs, from_stata, new_users, survey_export, triple_difference


def trial():
    """Simulate an experiment with a covariate, sites, and three arms."""
    rng, site = np.random.default_rng(0), np.arange(240) % 12
    x, e = rng.normal(size=(2, 240))
    arm = rng.permutation(np.arange(240) % 3)
    data = pd.DataFrame(
        {"x": x, "site": site, "t1": (arm == 1) * 1, "t2": (arm == 2) * 1}
    )
    data["dose"] = rng.normal(size=12)[site] + rng.normal(size=240)
    data["age"] = rng.integers(20, 60, 240).astype(float)
    return data.assign(y=x + e + rng.normal(size=12)[site], w=rng.permutation(240) % 2)


def coded():
    data = trial()
    return data.assign(age=data.age.mask(data.index % 30 == 0, -99))


def classes():
    """Simulate classes numbered 0 to 3 in each of 6 schools."""
    rng, unit = np.random.default_rng(0), np.arange(120) // 5
    w = np.concatenate([rng.permutation(4) % 2 for _ in range(6)])[unit]
    y = rng.normal(size=24)[unit] + rng.normal(size=120)
    return pd.DataFrame(
        {"y": y, "w": w, "school": unit // 4, "room": unit % 4, "unit": unit}
    )


def states():
    """Simulate a difference in differences, with random-walk outcomes."""
    rng, (state, year) = np.random.default_rng(0), np.divmod(np.arange(200), 10)
    data = pd.DataFrame(
        {"state": state, "year": year, "treat": state % 2, "post": year // 5}
    )
    y, x = rng.normal(size=(2, 20, 10))
    return data.assign(
        y=y.cumsum(axis=1).ravel(), x=x.ravel(), w=data.treat * data.post
    )


def chains(seed=14):
    """Simulate clusters of very unequal sizes, whose treatment is their size."""
    rng = np.random.default_rng(seed)
    sizes = np.ceil(rng.lognormal(1, 1.3, 80)).astype(int)
    unit = np.repeat(np.arange(80), sizes)
    y = rng.normal(size=80)[unit] + rng.normal(size=len(unit))
    return pd.DataFrame({"y": y, "w": sizes[unit], "c": unit})


def misfit(kind):
    def simulate():
        rng = np.random.default_rng(1)
        x, a, b = rng.normal(size=(3, 600))
        w, y = {
            "curve": (0.4 * x**2 + a, 0.4 * x**2 + b),
            "heteroskedastic": (np.exp(x / 2) * a, np.exp(x / 2) * b),
            "counts": (rng.poisson(5 * rng.gamma(1, 1, 600)), x + b),
        }[kind]
        return pd.DataFrame({"x": x, "w": w, "y": y, "c": np.arange(600)})

    return simulate


def spread_of(y, w, x):
    return abs(np.corrcoef(y, w)[0, 1])


def seeded(study, change=None):
    def simulate():
        data = study(np.random.default_rng(0))
        return data.eval(change) if change else data

    return simulate


BY_STATE = "frt('y ~ w | C(county) + C(t)', data, assignment=Panel('state', 't'))"

# The function that advises, the data, the call that draws it, and the right analysis.
CASES = [
    (
        "overfitted_logs",
        lambda: trial().assign(dose=lambda d: np.exp(d.x), g=np.arange(240) // 3),
        "frt('y ~ dose | C(g)', data, assignment=LogNormal(), statistic='posterior')",
        "frt('y ~ dose | C(g)', data, assignment=LogNormal())",
    ),
    *(
        (
            "as_panel",
            states,
            call,
            "frt('y ~ w | x + C(state) + C(year)', data, assignment=Panel('state', 'year'))",
        )
        for call in [
            "frt('y ~ w | x + C(state) + C(year)', data)",
            "frt('y ~ w | x + state', data, assignment=Complete('year'))",
            "frt('y ~ w', data, assignment='w ~ x + C(state)')",
            "frt('y ~ w | x + C(state) + C(year)', data, "
            "assignment=Complete(clusters='state'))",
        ]
    ),
    (
        "as_panel",
        states,
        "frt('y ~ w | x', data, clusters='state')",
        "frt('y ~ w | x', data, assignment=Panel('state', 'year'))",
    ),
    *(
        ("as_panel", seeded(studies.counties_in_states), call, BY_STATE)
        for call in [
            "frt('y ~ w | C(county) + C(t)', data)",
            "frt('y ~ w | C(county)', data, assignment=Complete())",
        ]
    ),
    (
        "nested_units",
        seeded(studies.counties_in_states),
        "frt('y ~ w | C(county)', data, assignment=Panel('county', 't'))",
        BY_STATE,
    ),
    (
        "as_clusters",
        lambda: classes().assign(desk=np.arange(120) // 5 * 2 + np.arange(120) % 2),
        "frt('y ~ w', data, clusters='desk')",
        "frt('y ~ w', data, clusters='unit')",
    ),
    *(
        (
            "as_clusters",
            seeded(studies.switchback, change),
            "frt('y ~ w', data, assignment=Bernoulli(0.5))",
            f"frt('y ~ w', data, assignment=Bernoulli(0.5, {cells}))",
        )
        for change, cells in [
            (None, ["city", "hour"]),
            ("day = hour // 6 \n hour = hour % 6", ["city", "hour", "day"]),
        ]
    ),
    *(
        (
            kind,
            seeded(studies.two_periods, "did = treat * post"),
            call,
            "frt('y ~ treat:post | treat + post', data, clusters='id', assignment=Complete())",
        )
        for kind, call in [
            ("difference_in_differences", "frt('y ~ treat * post', data)"),
            ("difference_in_differences", "frt('y ~ post + treat + did', data)"),
            (
                "_check_treatment",
                "frt('y ~ treat * post', data, assignment=Panel('id', 'post'))",
            ),
            (
                "_check_treatment",
                "frt('y ~ treat * post', data, assignment=Complete(), clusters='id')",
            ),
        ]
    ),
    (
        "difference_in_differences",
        states,
        "frt('y ~ treat * post | x', data, assignment=Complete())",
        "frt('y ~ treat:post | x + treat', data, assignment=Panel('state', 'year'))",
    ),
    (
        "without_unit_effects",
        seeded(studies.staggered, "y = y + 2 * (g < 6)"),
        "frt('y ~ w', data, assignment=Panel('unit', 't'))",
        "frt('y ~ w | C(unit) + C(t)', data, assignment=Panel('unit', 't'))",
    ),
    *(
        (
            "instrument_after_bar",
            seeded(studies.instrumented),
            f"frt('y ~ dose + x | {after}', data)",
            "frt('y ~ z | x', data, received='dose')",
        )
        for after in ["z + x", ". - dose + z"]
    ),
    (
        "counts_as_weights",
        studies.table_of_counts,
        "frt('y ~ w', data, weights='n')",
        "frt('y ~ w', {k: np.repeat(data[k].to_numpy(), data.n) for k in 'yw'})",
    ),
    (
        "as_clusters",
        lambda: classes().drop(columns="room"),
        "frt('y ~ w', data, assignment=Complete('school'))",
        "frt('y ~ w', data, assignment=Complete('school', 'unit'))",
    ),
    (
        "dependent_rows",
        lambda: trial().rename(columns={"site": "g"}),
        "frt('y ~ dose | x + g', data, assignment=Gaussian())",
        "frt('y ~ dose | x + C(g)', data, assignment=Gaussian())",
    ),
    (
        "product_as_treatment",
        lambda: trial().eval("wx = w * x"),
        "frt('y ~ wx | x + w', data, assignment=Complete(), weights='age')",
        "frt('y ~ w:x | w + x', data, assignment=Complete(), weights='age')",
    ),
    *(
        (
            "constant_effect_in_doubt",
            lambda study=study: study(np.random.default_rng(0)),
            f"frt({call})",
            f"frt({call}, {cure})",
        )
        for study, call, cure in [
            (
                studies.few_treated,
                "'y ~ w | x', data, assignment=Complete()",
                "estimand='ATE'",
            ),
            (studies.few_treated, "'y ~ w | x', data", "estimand='ATE'"),
            (
                lambda rng: studies.few_treated(rng).eval("w = w + x / 99"),
                "'y ~ w | x', data, assignment=Complete()",
                "statistic='robust'",
            ),
            (
                studies.unequal_blocks,
                "'y ~ w', data, assignment=Complete('block')",
                "estimand='ATE'",
            ),
        ]
    ),
    (
        "unsupported_population",
        lambda: studies.poor_overlap(np.random.default_rng(0)),
        "frt('y ~ w | x', data, estimand='ATE')",
        "frt('y ~ w | x', data, estimand='ATT')",
    ),
    (
        "_shared_rows",
        lambda: trial().assign(gap=lambda d: d.x.mask(d.index % 4 == 0)),
        "frt('y + gap ~ w', data)",
        "frt('y + gap ~ w', data, missing='per-outcome')",
    ),
    (
        "reversed_arms",
        lambda: trial().assign(k=lambda d: np.where(d.w, "drug", "placebo")),
        "frt('y ~ k', data, estimand='ATT')",
        "frt('y ~ w', data, estimand='ATT')",
    ),
    *(
        (
            kind,
            lambda: studies.growing_effects(np.random.default_rng(0)),
            f"frt('y ~ {term} | C(unit)', data, assignment=Panel('unit', 't'){more})",
            "frt('y ~ I(t >= g)', data, assignment=Panel('unit', 't'), estimand='ATT')",
        )
        for kind, term, more in [
            ("misleading_two_way", "I(t >= g)", ""),
            ("require_adoption", "i(t - g, ref=-1)", ", estimand='ATT'"),
            ("require_adoption", "I(t >= g)", ", estimand='ATE'"),
        ]
    ),
    (
        "require_panel",
        states,
        "frt('y ~ treat:post | C(state) + C(year)', data, estimand='ATT')",
        "frt('y ~ w', data, assignment=Panel('state', 'year'), estimand='ATT')",
    ),
    (
        "unstudentised_nuisance",
        trial,
        "frt('y ~ w:x | w + x', data, assignment=Complete(), statistic='posterior')",
        "frt('y ~ w:x | w + x', data, assignment=Complete())",
    ),
    *(
        (
            "refuse_instruments",
            lambda: trial().eval("dose = dose + w"),
            f"frt({formula!r}, data, assignment=Complete())",
            "frt('y ~ w | x + C(site)', data, assignment=Complete(), received='dose')",
        )
        for formula in [
            "y ~ x | site | dose ~ w",
            "y ~ x + C(site) | dose ~ w",
            "y ~ 1 + x + [dose ~ w] + C(site)",
        ]
    ),
    (
        "_check_treatment",
        trial,
        "frt('y ~ w + I(x**2) | x', data, assignment=Complete('site'))",
        "frt('y ~ w | x + I(x**2)', data, assignment=Complete('site'))",
    ),
    (
        "covariate_as_treatment",
        trial,
        "frt('y ~ w + x', data, assignment=Complete())",
        "frt('y ~ w | x', data, assignment=Complete())",
    ),
    (
        "covariate_as_treatment",
        trial,
        "frt('y ~ x * w + age | C(site)', data, assignment=Complete())",
        "frt('y ~ w + x:w | x + age + C(site)', data, assignment=Complete())",
    ),
    (
        "identifier_as_number",
        trial,
        "frt('y ~ w | x + site', data, alternative='less', null=0.1)",
        "frt('y ~ w | x + C(site)', data, alternative='less', null=0.1)",
    ),
    (
        "dependent_rows",
        trial,
        "frt('y ~ dose', data, assignment='dose ~ site', statistic=spread_of)",
        "frt('y ~ dose | C(site)', data, statistic=spread_of)",
    ),
    (
        "arms_as_covariates",
        trial,
        "frt('y ~ t1 | t2', data, assignment=Complete())",
        "frt('y ~ t1', data, assignment=Complete('t2'))",
    ),
    (
        "arms_as_covariates",
        trial,
        "frt('y ~ t1 | x + t2', data, assignment=Complete('site'))",
        "frt('y ~ t1 | x', data, assignment=Complete(['site', 't2']))",
    ),
    (
        "check_codes",
        coded,
        "frt('y ~ w | age', data, assignment=Complete())",
        "frt('y ~ w | age', data[data.age > 0], assignment=Complete())",
    ),
    (
        "_require_nesting",
        lambda: classes().eval("school = unit // 2 \n room = unit % 2 \n w = room"),
        "frt('y ~ w', data, assignment=Complete('school', 'room'))",
        "frt('y ~ w', data, assignment=Complete('school', 'unit'))",
    ),
    (
        "explain_split",
        lambda: classes().drop(columns="unit"),
        "frt('y ~ w', data, assignment=Complete('school'), clusters='room')",
        "frt('y ~ w', classes(), assignment=Complete('school', 'unit'))",
    ),
    (
        "explain_split",
        lambda: classes().drop(columns="unit"),
        "frt('y ~ w', data, assignment=Bernoulli(0.5, 'room'))",
        "frt('y ~ w', classes(), assignment=Bernoulli(0.5, 'unit'))",
    ),
    (
        "arms_as_numbers",
        drugs,
        "frt('y ~ drug', data)",
        "frt('y ~ drug', data.astype({'drug': 'category'}))",
    ),
    (
        "missing_covariates",
        new_users,
        "frt('y ~ w | before', data, assignment=Complete(), estimand='ATE')",
        "frt('y ~ w | before + new', data.fillna(5), assignment=Complete(), "
        "estimand='ATE')",
    ),
    (
        "reversed_arms",
        lambda: new_users().assign(took=lambda d: 2 - d.w).drop(columns="w"),
        "frt('y ~ took', data, estimand='ATT')",
        "frt('y ~ w', new_users(), estimand='ATT')",
    ),
    (
        "lost_peers",
        lambda: new_users().assign(y=lambda d: d.y.mask(d.index % 9 == 0)),
        "frt('y ~ I(np.roll(w, 1))', data)",
        "frt('y ~ I(np.roll(w, 1))', data, missing='per-outcome')",
    ),
    (
        "must_be_rebuilt",
        new_users,
        "frt('y ~ I(np.roll(w, 1))', data, statistic='ipw')",
        "frt('y ~ I(np.roll(w, 1))', data)",
    ),
    (
        "check_non_answers",
        from_stata,
        "frt('ill ~ w', data)",
        "frt('I(ill == \"Yes\") ~ w', data[data.ill.isin(['Yes', 'No'])])",
    ),
    (
        "check_header_rows",
        survey_export,
        "frt('insured ~ w', data)",
        "frt('insured ~ w', data[data.insured.isin(['Yes', 'No'])])",
    ),
    (
        "difference_in_differences",
        triple_difference,
        "frt('y ~ eligible * post * treat', data)",
        "frt('y ~ treat:eligible:post | (eligible + post + treat)**2', data, "
        "assignment=Panel('state', 't'))",
    ),
    (
        "require_adoption",
        lambda: triple_difference().assign(dose=lambda d: d.state % 5 * d.post),
        "frt('y ~ dose', data, assignment=Panel('state', 't'), estimand='ATT')",
        "frt('y ~ dose | C(state)', data, assignment=Panel('state', 't'))",
    ),
    (
        "unequal_clusters",
        chains,
        "frt('y ~ w', data, clusters='c')",
        "frt('y ~ w', data, assignment=Complete(clusters='c'), statistic='robust')",
    ),
    (
        "misfit",
        misfit("curve"),
        "frt('y ~ w', data, assignment=Gaussian('w ~ x', clusters='c'))",
        "frt('y ~ w | x + I(x**2)', data, assignment=Gaussian(clusters='c'))",
    ),
    (
        "misfit",
        misfit("heteroskedastic"),
        "frt('y ~ w | x', data, assignment=Gaussian(learner=LinearRegression()))",
        "frt('y ~ w | x', data, assignment=Gaussian(learner=LinearRegression()), "
        "statistic='robust')",
    ),
    (
        "misfit",
        misfit("counts"),
        "frt('y ~ w | x', data, assignment=Poisson(posterior=True))",
        "frt('y ~ w | x', data, assignment=NegativeBinomial(posterior=True))",
    ),
]
NAMES = {
    "spread_of": spread_of,
    "classes": classes,
    "new_users": new_users,
    "np": np,
    "LinearRegression": LinearRegression,
}


@pytest.mark.parametrize(
    ("kind", "simulate", "call", "right"), CASES, ids=[c[0] for c in CASES]
)
def test_the_suggested_call_is_the_right_analysis(
    kind, simulate, call, right, monkeypatch
):
    kinds, authors, make, write = [], {}, Advice.__init__, Call.message

    def record_author(advice, *arguments, **options):
        authors[id(advice)] = sys._getframe(1).f_code.co_name
        make(advice, *arguments, **options)

    monkeypatch.setattr(Advice, "__init__", record_author)
    monkeypatch.setattr(
        Call, "message", lambda self, a: kinds.append(authors[id(a)]) or write(self, a)
    )
    data = simulate()
    (message,) = run_call(call, data, **NAMES)[1]
    assert set(kinds) == {kind}
    got, further = run_call(message.splitlines()[-1], data, **NAMES)
    want = run_call(right, data, **NAMES)[0]
    assert not further
    assert got.nobs == want.nobs
    columns = ["estimate", "std_error", "statistic", "pvalue"]
    np.testing.assert_allclose(got.tidy()[columns], want.tidy()[columns], rtol=1e-6)
    pd.testing.assert_frame_equal(data, simulate())


def suggests_a_call(node):
    is_advice = isinstance(node, ast.Call) and ast.unparse(node.func) in (
        "Advice",
        "SharedRows",
    )
    return is_advice and len(node.args) > 1


def test_the_table_has_every_message_that_suggests_a_call():
    authors = {
        node.name
        for path in Path(ff.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef)
        and any(map(suggests_a_call, ast.walk(node)))
    }
    assert authors == {case[0] for case in CASES}


def test_a_name_that_the_caller_lacks_is_mentioned():
    design = ff.Complete()
    with pytest.warns(ff.AssignmentWarning, match="Import Complete from frtformula"):
        ff.frt("y ~ t1 | t2", trial(), assignment=design)


@pytest.mark.parametrize(
    "call",
    [
        "frt('y ~ w * t1', data)",
        "frt('y ~ t1 + t2', data)",
        "frt('y ~ w + x | 1', data)",
        "frt('y ~ w | t2', data, assignment=Complete())",
        "frt('y ~ w | age', data, assignment=Complete())",
        "frt('y ~ w | site + C(site)', data, assignment=Complete())",
    ],
)
def test_sound_calls_are_quiet(call):
    assert not run_call(call, trial())[1]


def test_split_clusters_are_never_told_to_drop_the_clusters():
    (message,) = run_call("frt('y ~ w', data, clusters='site')", trial())[1]
    assert "varies within cluster" in message
    assert "drop" not in message
