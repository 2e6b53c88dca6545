"""Which studies each law is tried on: a quick sample, or under `make laws` many more."""

import contextlib
import os
import warnings

import pytest

import frtformula as ff
from frtformula.support import Feature
from tests.helpers import IS_LONG
from tests.laws.analyses import covering, every_analysis
from tests.laws.studies import QUIRKS

IS_THOROUGH = bool(os.environ.get("FRTFORMULA_LAWS"))
# Another seed gives other analyses and other data.
SEED = int(os.environ.get("FRTFORMULA_SEED", 0))


def cases(law, where=None, quirks=QUIRKS, pairs=100, quick=None):
    """Give a test an `analysis`, a `seed` and a `quirk`, among the analyses `where` it applies.

    Each design, statistic and option occurs, unless the `quick` sample is cut shorter. The
    thorough one adds so many cases in which they meet in `pairs`, and the long one all such.
    """
    analyses = [*filter(where, every_analysis())]
    chosen = covering(analyses, 1, f"{law} {SEED}")
    if IS_THOROUGH or IS_LONG:
        chosen += covering(analyses, 2, f"{law} {SEED}")[: None if IS_LONG else pairs]
    else:
        chosen = chosen[:quick]
    quirks = (None, *quirks)
    found = [
        (analysis, 10_000 * SEED + k, quirks[k % len(quirks)])
        for k, analysis in enumerate(chosen)
    ]
    names = [f"{analysis}, {quirk or 'plain'}" for analysis, _, quirk in found]
    mark = pytest.mark.parametrize(("analysis", "seed", "quirk"), found, ids=names)
    return lambda test: pytest.mark.law(mark(test))


def has_effects(analysis):
    return analysis.supports(Feature.EFFECTS)


def run_or_skip(study, quirk, n_resamples=99):
    """Run a study. Only one that a quirk has left with too little to test may be refused."""
    try:
        return study.run(n_resamples)
    except ff.FRTError as refusal:
        if quirk not in ("no events", "one treated unit"):
            raise
        pytest.skip(str(refusal)[:60])


@contextlib.contextmanager
def listening():
    """Collect the warnings of a result's methods."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ff.FRTWarning)
        yield caught
