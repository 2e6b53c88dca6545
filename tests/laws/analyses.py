"""Every analysis that the support declarations allow: a design, a statistic and options.

Statistics are found in the package. A design or a feature needs a line below, which says how
to simulate a study that has it, and `test_enrolment.py` fails until it has one.
"""

import itertools
import random
from functools import cache
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import frtformula as ff
from frtformula.estimators.choose import estimator_support
from frtformula.estimators.population import Estimand
from frtformula.statistics.average import Average, PanelAverage
from frtformula.statistics.base import Statistic
from frtformula.statistics.choose import NAMED, choose_statistic
from frtformula.support import Feature, is_supported

F = Feature


def median_gap(y, w, x):
    """Measure the treatment's relation to being above the median, given the covariates."""
    w = np.reshape(w, (len(y), -1))
    y, w = (v - x @ np.linalg.lstsq(x, v, rcond=None)[0] for v in (y, w))
    return float(np.linalg.norm(np.sign((y - np.median(y)).round(9)) @ w))


# What a call may name, beside `data` and the study's own `draws` and `ties`.
NAMES = vars(ff) | {
    "LinearRegression": LinearRegression,
    "KNeighborsRegressor": KNeighborsRegressor,
    "median_gap": median_gap,
}


class Design(NamedTuple):
    """The `law` by which `studies.py` assigns the treatment, and the `kinds` it can have."""

    law: str
    kinds: tuple[str, ...] = ("two arms",)
    features: tuple[F, ...] = (F.NO_BLOCKS,)
    is_model: bool = False


ANY = ("two arms", "three arms", "dose")
_PANEL = (F.HISTORIES, F.CLUSTERS)
DESIGNS = {
    "Complete()": Design("complete", ANY),
    "Complete('block')": Design("blocks", ANY, (F.BLOCKS,)),
    "Complete('pair')": Design("pairs", features=(F.BLOCKS,)),
    "Bernoulli(0.3)": Design("one coin"),
    "Bernoulli('share')": Design("coins"),
    "Rerandomized(Complete(), 'z', 0.5)": Design("balanced"),
    "Custom(draws)": Design("blocks", ANY),
    "Panel('unit', 'day')": Design("adoption", features=(*_PANEL, F.NO_BLOCKS)),
    "Panel('unit', 'day', 'block')": Design(
        "adoption by block", features=(*_PANEL, F.BLOCKS)
    ),
    "None": Design("normal latent", ANY, is_model=True),
    "Probit()": Design("normal latent", is_model=True),
    "Logit()": Design("logistic latent", is_model=True),
    "Gaussian()": Design("normal latent", ("dose",), is_model=True),
    "LogNormal()": Design("log-normal", ("dose",), is_model=True),
    "TwoPart()": Design("two parts", ("dose",), is_model=True),
    "Poisson()": Design("poisson", ("dose",), is_model=True),
    "NegativeBinomial()": Design("negative binomial", ("dose",), is_model=True),
    "Multinomial()": Design("utilities", ("three arms",), is_model=True),
    "Ordinal()": Design("ordered latent", ("three arms",), is_model=True),
}

# Each public class is used with its defaults, unless it has variants here.
_VARIANTS = {
    "Rank": ["Rank('within')", "Rank('aligned')", "Rank('signed')"],
    "Posterior": ["Posterior('binomial')", "Posterior('poisson')"],
    "Residual": ["Residual(LinearRegression())", "Residual(KNeighborsRegressor())"],
}


def public(base):
    """Name the package's public classes of one kind."""
    classes = (c for c in map(vars(ff).get, ff.__all__) if isinstance(c, type))
    return [c.__name__ for c in classes if issubclass(c, base)]


STATISTICS = [
    *map(repr, ["auto", *NAMED]),
    *(v for name in public(Statistic) for v in _VARIANTS.get(name, [f"{name}()"])),
    "median_gap",
]


class Option(NamedTuple):
    """The `features` that an option gives a call. Two options of one `slot` do not combine."""

    slot: str
    features: tuple[F, ...]


_SEVERAL = (F.SEVERAL_TERMS, F.SEVERAL_EFFECTS)
OPTIONS = {
    "three arms": Option("terms", (*_SEVERAL, F.NOT_TWO_ARMS)),
    "dose": Option("terms", (F.DOSE, F.NOT_TWO_ARMS, F.NO_ARMS)),
    "interaction": Option("terms", (F.NUISANCE, F.INTERACTION, F.ROW_TERMS)),
    "two slopes": Option("terms", (*_SEVERAL, F.ROW_TERMS)),
    "exposure": Option("terms", (F.ROW_TERMS, F.DOSE)),
    "spillover": Option("terms", (*_SEVERAL, F.ROW_TERMS)),
    "dates": Option("terms", (F.ROW_TERMS,)),
    "ratio": Option("outcome", (F.RATIO,)),
    "survival": Option("outcome", (F.SURVIVAL,)),
    "nominal": Option("outcome", (F.NOMINAL,)),
    "two outcomes": Option("outcome", (F.SEVERAL_OUTCOMES,)),
    "own rows": Option("outcome", (F.SEVERAL_OUTCOMES, F.OWN_ROWS)),
    "greater": Option("alternative", (F.GREATER,)),
    "less": Option("alternative", (F.LESS,)),
    "null": Option("null", (F.NULL,)),
    "weights": Option("weights", (F.WEIGHTS,)),
    "clusters": Option("clusters", (F.CLUSTERS,)),
    "no covariates": Option("covariates", ()),
    "received": Option("estimand", (F.RECEIVED,)),
    **{
        estimand.value: Option(
            "estimand", (F.ESTIMAND, F.RECEIVED)[: 1 + (estimand is Estimand.LATE)]
        )
        for estimand in Estimand
    },
}


class Analysis(NamedTuple):
    design: str
    statistic: str = "'auto'"
    options: tuple[str, ...] = ()

    def __str__(self):
        return ", ".join([self.design, self.statistic, *self.options])

    def has(self, *options):
        return any(option in self.options for option in options)

    @property
    def is_panel(self):
        return F.HISTORIES in DESIGNS[self.design].features

    @property
    def is_modelled(self):
        return DESIGNS[self.design].is_model

    @property
    def kind(self):
        """The kind of treatment."""
        return next((kind for kind in ANY if self.has(kind)), "two arms")

    @property
    def estimand(self):
        return next((name for name in Estimand if self.has(name)), None)

    @property
    def family(self):
        """The outcome's distribution, which a statistic can dictate."""
        return getattr(_statistic(self.statistic), "family", "gaussian")

    @property
    def features(self):
        found = [*DESIGNS[self.design].features]
        found += [f for option in self.options for f in OPTIONS[option].features]
        return {*found, *([] if self.has("no covariates") else [F.COVARIATES])}

    def supports(self, *asked, source=()):
        """Tell whether the declarations allow it, with the features `asked` for."""
        features = dict.fromkeys([*self.features, *asked], ("", ""))
        parts = [*source, _design(self.design)._support, estimator_support(features)]
        if self.statistic != "'auto'":
            parts.append(_statistic(self.statistic)._support)
        if self.estimand:
            average = PanelAverage() if self.is_panel else Average(self.estimand)
            parts.append(average._support)
        return is_supported(features, parts)


@cache
def _statistic(text):
    return choose_statistic(eval(text, NAMES))


@cache
def _design(text):
    return eval(text, NAMES | {"draws": [[0, 1]]}) or ff.Probit()


def _is_a_study(analysis):
    """Leave out what the declarations allow, but no study could have."""
    has, is_learnt = analysis.has, analysis.statistic.startswith("Residual")
    slots = [OPTIONS[option].slot for option in analysis.options]
    is_paired = analysis.design == "Complete('pair')" and not has("clusters")
    in_panel = ("clusters", "exposure", "spillover", "ATE", "LATE", "interaction")
    return not (
        len(set(slots)) < len(slots)
        or analysis.kind not in DESIGNS[analysis.design].kinds
        or (has(*in_panel, "two slopes") if analysis.is_panel else has("dates"))
        or (has("no covariates") and (analysis.is_modelled or is_learnt))
        or (has("exposure", "spillover") and has("own rows"))
        or (has("received", "LATE") and "terms" in slots and not has("dose", "dates"))
        or (analysis.statistic == "Rank('signed')" and not is_paired)
        or (analysis.estimand and is_learnt and not analysis.is_modelled)
    )


@cache
def every_analysis():
    """List those with up to two options."""
    options = [c for k in range(3) for c in itertools.combinations(OPTIONS, k)]
    candidates = itertools.starmap(
        Analysis, itertools.product(DESIGNS, STATISTICS, options)
    )
    return [a for a in candidates if _is_a_study(a) and a.supports()]


def covering(analyses, together, seed):
    """Choose at random a few in which any `together` parts meet, if they meet in some.

    A part is a design, a statistic or an option.
    """
    chosen, seen = [], set()
    shuffled = random.Random(seed).sample(analyses, len(analyses))
    # Those that bring the most that is new are taken first.
    for wanted in (6, 4, 3, 2, 1):
        for analysis in shuffled:
            parts = analysis.design, analysis.statistic, *analysis.options
            meetings = set(itertools.combinations(parts, together))
            if len(meetings - seen) >= wanted:
                chosen.append(analysis)
                seen |= meetings
    return chosen
