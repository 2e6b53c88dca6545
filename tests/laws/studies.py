"""A simulated study for any analysis, awkward in the ways that real data are.

Blocks and clusters are unequal, a covariate is skewed, another belongs to the clusters, and a
factor has a rare level. The outcome follows all of them, and the probabilities too.
"""

import contextlib
import warnings
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import frtformula as ff
from tests.laws.analyses import DESIGNS, NAMES, Analysis
from tests.laws.treatments import LAWS, NEVER, PERIODS

ARMS = np.array(["control", "letter", "visit"])
DAYS = pd.date_range("2024-07-01", periods=NEVER + 1, tz="UTC")
# The first two leave the effect as it is. The others are made after the assignment.
HARMLESS = ("ties", "gaps")
QUIRKS = (*HARMLESS, "a level that an arm lacks", "no events", "one treated unit")


@dataclass(frozen=True)
class Call:
    """A call of `frt` in parts. Its `arguments` are code."""

    outcomes: tuple[str, ...]
    treatment: tuple[str, ...]
    covariates: tuple[str, ...]
    arguments: dict[str, str]

    def __str__(self):
        formula = f"{' + '.join(self.outcomes)} ~ {' + '.join(self.treatment)}"
        formula += f" | {' + '.join(self.covariates)}" if self.covariates else ""
        more = "".join(f", {name}={code}" for name, code in self.arguments.items())
        return f"frt({formula!r}, data{more})"


@dataclass(frozen=True)
class Study:
    """Data and a call. The `recipe` is the code that makes them again."""

    recipe: str
    data: pd.DataFrame = field(repr=False)
    call: Call | str
    names: dict = field(repr=False)
    effect: float
    seed: int

    def changed(self, change, *arguments, **parts):
        """Give the study that the function `change` makes of this one."""
        given = ", ".join([self.recipe, *map(repr, arguments)])
        return replace(self, recipe=f"{change.__name__}({given})", **parts)

    def run(self, n_resamples=99):
        """Give the result and the texts of its warnings."""
        frt = partial(ff.frt, n_resamples=n_resamples, rng=self.seed, workers=1)
        names = NAMES | self.names | {"frt": frt, "data": self.data}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ff.FRTWarning)
            result = eval(str(self.call), names)
        return result, [str(warning.message) for warning in caught]

    @contextlib.contextmanager
    def named_on_failure(self):
        """Add to any failure the code that repeats it."""
        try:
            yield
        except Exception as error:
            error.add_note(
                f"To repeat it, with the names of this test's module:\n{self.recipe}.run()"
                f"\nThe call is {self.call}"
            )
            raise


def simulate(analysis, seed, units, effect=0.0, quirk=None):
    """Simulate `units` units of assignment, and write the call that analyses them."""
    recipe = f"simulate({analysis!r}, {seed}, {units}, {effect}, {quirk!r})"
    rng = np.random.default_rng(seed)
    table = _units(rng, units)
    assigned = LAWS[DESIGNS[analysis.design].law](rng, table, analysis.kind)
    if quirk == "one treated unit" and analysis.kind == "two arms":
        first = np.argmax((assigned != 0) & (assigned != NEVER))
        untreated = NEVER if analysis.is_panel else 0
        assigned = np.where(table.unit == first, assigned, untreated)
    data = _rows(rng, table.assign(w=assigned), analysis)
    if quirk == "a level that an arm lacks":
        lowest = data.groupby("unit").w.transform("max") == data.w.min()
        is_rare = data.unit.isin(data.unit[lowest].unique()[:3])
        data["job"] = data.job.replace("rare", "farm").mask(is_rare, "rare")
    data["x"] += 3 * (data.job == "rare")
    names = {"draws": partial(_draws, analysis, table.block, assigned, data.unit)}
    if analysis.has("exposure", "spillover"):
        names["ties"] = _network(rng, len(data))
    # Odds ratios and hazard ratios change with what is adjusted for, unless they are 1.
    if analysis.has("survival", "nominal") or analysis.family == "binomial":
        effect = 0.0
    data = _with_outcomes(rng, data, analysis, effect, names.get("ties"), quirk)
    if analysis.kind == "three arms":
        is_ordered = analysis.design == "Ordinal()"
        data["w"] = pd.Categorical(ARMS[data.w], ARMS, ordered=is_ordered)
    if quirk == "gaps" and "ties" not in names:
        data.loc[rng.random(len(data)) < 0.08, ["y", "time", "choice"]] = np.nan
    if quirk == "gaps in a covariate" and "ties" not in names:
        name = "x" if analysis.design.startswith("Rerandomized") else "z"
        data.loc[(rng.random(units) < 0.25)[data.unit], name] = np.nan
    return Study(recipe, data, _call(analysis, effect), names, effect, seed)


def _units(rng, count):
    unit = np.arange(count)
    block = np.digitize((unit + 0.5) / count, [0.2, 0.5, 0.75])
    return pd.DataFrame(
        {
            "unit": unit,
            "pair": unit // 2,
            "block": block,
            "share": np.array([0.25, 0.4, 0.55, 0.7])[block],
            "z": rng.normal(size=count),
            "level": 0.5 * rng.normal(size=count),
            "complies": rng.random(count) < 0.7,
        }
    )


def _rows(rng, units, analysis):
    """Give the units their rows and covariates. A panel's are fixed within its units."""
    if analysis.has("clusters"):
        units = units.loc[units.index.repeat(rng.integers(2, 12, len(units)))]
    n = len(units)
    data = units.reset_index(drop=True).assign(
        x=rng.normal(size=n),
        skewed=rng.lognormal(0, 0.8, n),
        job=rng.choice(["farm", "shop", "rare"], n, p=[0.5, 0.44, 0.06]),
        older=rng.integers(2, size=n),
        size=rng.uniform(0.5, 2, n),
        period=0,
    )
    if not analysis.is_panel:
        return data
    data = data.loc[data.index.repeat(PERIODS)].reset_index(drop=True)
    period = np.tile(np.arange(PERIODS), n)
    return data.assign(
        period=period,
        day=DAYS[period],
        adopted=DAYS[data.w].where(data.w != NEVER),
        w=1 * (period >= data.w),
    )


def _draws(analysis, blocks, assigned, unit_of_row, rng, size):
    """Draw as `Custom` asks: the units are permuted within their blocks."""
    # The units are in the order of their blocks, so this sorts within each.
    order = np.argsort(blocks.to_numpy() + rng.random((size, len(blocks))), axis=1)
    draws = assigned[order][:, unit_of_row]
    return ARMS[draws] if analysis.kind == "three arms" else draws


def _network(rng, n):
    """Give each row its ties. Some have many more than others."""
    row = np.arange(n).repeat(rng.poisson(3 * rng.lognormal(0, 0.5, n)))
    other = (row + rng.integers(1, n, len(row))) % n
    return sparse.csr_array((np.ones(len(row)), (row, other)), (n, n))


def _dose(data, analysis, ties):
    """Give what a unit of effect adds to the outcome, when each term has that effect."""
    w = data.w.to_numpy()
    if analysis.has("received", "LATE"):
        return data.took
    if analysis.has("exposure", "spillover"):
        return ties @ w + (w if analysis.has("spillover") else 0)
    if analysis.has("interaction", "two slopes"):
        return w * data.older + (w if analysis.has("two slopes") else 0)
    return w > 0 if analysis.kind == "three arms" else w


def _with_outcomes(rng, data, analysis, effect, ties, quirk):
    n = len(data)
    data = data.assign(took=data.w * data.complies, views=1 + rng.poisson(3, n))
    signal = data.x + data.z + 0.3 * data.skewed + (data.job == "shop") + data.level
    signal += 0.5 * data.complies + data.w * analysis.has("interaction")
    signal += 4 * data.share * (1 + data.older + 0.5 * data.period)
    if ties is not None:
        signal += 0.5 * ties.sum(axis=1)
    signal = (signal - signal.mean()).to_numpy()
    moved = effect * np.asarray(_dose(data, analysis, ties), float)

    def outcome():
        if analysis.family == "binomial":
            return rng.binomial(1, expit(0.4 * signal))
        if analysis.family == "poisson":  # It is overdispersed, as counts are.
            mean = np.exp(2 + 0.1 * signal + np.minimum(0.2 * moved, 10))
            return rng.poisson(mean * rng.gamma(1, 1, n))
        untreated = signal + rng.normal(size=n)
        return (untreated.round() if quirk == "ties" else untreated) + moved

    y = outcome() * (data.views if analysis.has("ratio") else 1)
    death, exit_ = rng.exponential(size=(2, n)) * [np.exp(-0.7 * signal), np.full(n, 2)]
    time = np.minimum(death, exit_)
    has_events = (data.w > data.w.min()) | (quirk != "no events")
    return data.drop(columns=["level", "complies", "period"]).assign(
        y=1.0 * y * has_events,
        other=np.where(
            rng.random(n) < 0.2 * analysis.has("own rows"), np.nan, outcome()
        ),
        time=np.ceil(10 * time) if quirk == "ties" else time,
        died=1 * ((death < exit_) & has_events),
        choice=np.array(["no", "yes", "maybe"], object)[
            np.digitize(signal + rng.normal(size=n), [-1, 1])
        ],
    )


_OUTCOMES = {
    "ratio": ("ratio(y, views)",),
    "survival": ("Surv(time, died)",),
    "nominal": ("choice",),
    "two outcomes": ("y", "other"),
    "own rows": ("y", "other"),
}
# The terms that are tested, and the covariates that go with them.
_TERMS = {
    "interaction": (("w:older",), ("w", "older")),
    "two slopes": (("w", "w:older"), ("older",)),
    "exposure": (("I(ties @ w)",), ()),
    "spillover": (("w", "I(ties @ w)"), ()),
    "dates": (("I(day >= adopted)",), ()),
}
_ARGUMENTS = {
    "greater": {"alternative": "'greater'"},
    "less": {"alternative": "'less'"},
    "weights": {"weights": "'size'"},
    "clusters": {"clusters": "'unit'"},
    "own rows": {"missing": "'per-outcome'"},
    "received": {"received": "'took'"},
    "LATE": {"received": "'took'"},
}


def _call(analysis: Analysis, effect):
    outcomes, treatment, covariates = ("y",), ("w",), ()
    arguments = {"assignment": analysis.design, "statistic": analysis.statistic}
    for option in analysis.options:
        outcomes = _OUTCOMES.get(option, outcomes)
        treatment, covariates = _TERMS.get(option, (treatment, covariates))
        arguments |= _ARGUMENTS.get(option, {})
    if analysis.estimand:
        arguments["estimand"] = repr(analysis.estimand.value)
    if analysis.has("null"):
        arguments["null"] = repr(effect)
    if not analysis.has("no covariates"):
        covariates += ("x", "job", "z", "skewed")
    # A statistic that is refitted would take very long with a dummy for each unit.
    is_refitted = analysis.statistic == "median_gap" or analysis.family != "gaussian"
    if analysis.is_panel and not (analysis.has("no covariates") or is_refitted):
        covariates += ("C(unit)",)
    return Call(outcomes, treatment, covariates, arguments)
