"""Null worlds on real covariates.

A treatment and an outcome are each fitted by boosting, on disjoint halves of a real study.
A data set draws rows of covariates, and gives each its two predictions plus resampled errors.
So the two are confounded as in the study, in ways that nobody chose, with no effect.
"""

import functools
import importlib

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor

from benchmarks.calibration.common import evaluate, percentages
from benchmarks.common import header, row

ROWS = 1000
# The treatment, the outcome and the covariates. The last two had no part in tuning.
STUDIES = {
    "nhefs_complete": "qsmk wt82_71 age wt71 smokeintensity smokeyrs school sex race",
    "nhefs": "smokeintensity sbp age wt71 smokeyrs school ht sex",
    "close_college": "educ lwage exper black south smsa married nearc4",
    "nsw_mixtape": "treat re78 age educ black hisp marr nodegree re74 re75",
    "black_politicians": "leg_black responded totalpop medianhhincom blackpercent "
    "urbanpercent south leg_democrat",
    "fair": "affairs rate_marriage age yrs_married children religious educ",
    "Mroz": "wc lwg age inc k5 k618 hc",
    "randhie": "lpi mdvis lncoins idp fmde physlm disea hlthg",
    "adult_services": "unsafe lnw age age_cl bmi schooling llength appearance_cl reg",
}


def load(name):
    if name in ("fair", "randhie"):
        return getattr(sm.datasets, name).load_pandas().data
    data = importlib.import_module(f"causaldata.{name}").load_pandas().data
    if (
        name == "nsw_mixtape"
    ):  # The treated, with controls from the Current Population Survey.
        return pd.concat(
            [data[data.treat == 1], load("cps_mixtape").sample(2000, random_state=0)]
        )
    return data


def boost(x, values, own):
    """Fit on the rows `own`. Give a function that draws new values for some rows."""
    options = {
        "n_estimators": 100,
        "max_depth": 3,
        "learning_rate": 0.05,
        "min_samples_leaf": 20,
        "random_state": 0,
    }
    gate = np.ones(len(x))
    is_binary, has_zeros = (
        len(np.unique(values)) == 2,
        (values == 0).mean() > 0.2 and values.min() == 0,
    )
    if is_binary or has_zeros:
        gate = (
            GradientBoostingClassifier(**options)
            .fit(x[own], values[own] > 0)
            .predict_proba(x)[:, 1]
        )
    if is_binary:
        return lambda rng, rows: (rng.random(len(rows)) < gate[rows]) * 1
    seen = values > 0 if has_zeros else np.ones(len(x), bool)
    scaled = np.log(np.where(seen, values, 1)) if has_zeros else values
    mean = (
        GradientBoostingRegressor(**options)
        .fit(x[own & seen], scaled[own & seen])
        .predict(x)
    )
    errors = (scaled - mean)[~own & seen]

    def draw(rng, rows):
        drawn = mean[rows] + rng.choice(errors, len(rows))
        return (
            (rng.random(len(rows)) < gate[rows]) * np.exp(drawn) if has_zeros else drawn
        )

    return draw


@functools.cache
def world(name):
    treatment, outcome, *covariates = STUDIES[name].split()
    data = load(name)[[treatment, outcome, *covariates]].dropna().astype(float)
    x, half = (
        data[covariates].to_numpy(),
        np.random.default_rng(0).random(len(data)) < 0.5,
    )
    w, y = (
        boost(x, data[treatment].to_numpy(), half),
        boost(x, data[outcome].to_numpy(), ~half),
    )
    return data[covariates].reset_index(drop=True), w, y


def draw(name, most, seed):
    (x, w, y), rng = world(name), np.random.default_rng(seed)
    rows = rng.choice(len(x), min(len(x), most), replace=False)
    return x.iloc[rows].assign(w=w(rng, rows), y=y(rng, rows))


def trial(name, seed):
    data = draw(name, ROWS, seed)
    plain = evaluate("frt('y ~ w | .', data, adapt=False)", data, seed)[0]
    result, messages = evaluate("frt('y ~ w | .', data)", data, seed)
    return (
        plain.pvalue <= 0.05,
        result.pvalue <= 0.05,
        bool(messages),
        result._adaptation is not None,
    )


def main(pool, sets, names=tuple(STUDIES)):
    header(
        "Covariates of",
        "Treatment",
        "Outcome",
        "`adapt=False` rejects",
        "Rejects",
        "Warns",
        "Adapts",
    )
    for name in names:
        row(
            f"`{name}`",
            *(f"`{v}`" for v in STUDIES[name].split()[:2]),
            *percentages(pool, trial, sets, name),
        )


def tuning(pool, sets):
    main(pool, sets, tuple(STUDIES)[:-2])
