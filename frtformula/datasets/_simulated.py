"""A simulated lottery study."""

import numpy as np
import pandas as pd

from ..arguments import Seed, seed_from, whole_number

_YEARLY = (-0.02, -0.05, -0.06, -0.06, -0.05, -0.04, -0.03)
_EFFECTS = {"earn": -0.05, "earn_before": 0.0} | {
    f"earn{year}": effect for year, effect in enumerate(_YEARLY)
}


def simulate_lottery(n: int = 500, rng: Seed = None) -> pd.DataFrame:
    """Simulate lottery players, whose prize lowers their earnings by a known amount.

    Older and less educated players win more and earn less, so the raw comparison is
    confounded. Given `age` and `educ`, it is not.

    Parameters
    ----------
    n : int, default 500
        The number of players.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    pandas.DataFrame
        Money is in thousands of dollars a year. `prize` is 0 for about half of the
        players, and `winner` marks the others. The covariates are `age`, `educ`,
        `male` and `tickets`. Each unit of prize changes `earn` by -0.05; `earn0` to
        `earn6` (years since the draw) by -0.02, -0.05, -0.06, -0.06, -0.05, -0.04 and
        -0.03; and `earn_before` by nothing. ``attrs["effects"]`` holds these.

    Examples
    --------
    >>> from frtformula import datasets
    >>> data = datasets.simulate_lottery(n=100, rng=1)
    >>> len(data), data.attrs["effects"]["earn"]
    (100, -0.05)
    """
    n = whole_number("n", n)
    generator = np.random.default_rng(seed_from(rng))
    age = generator.integers(22, 71, n)
    educ = np.clip(np.round(generator.normal(13.5, 2.2, n)), 8, 20).astype(int)
    male = generator.integers(0, 2, n)
    tickets = generator.poisson(3, n)
    luck, size, talent = generator.standard_normal((3, n))
    winner = 0.02 * (age - 46) - 0.12 * (educ - 13.5) + 0.1 * (tickets - 3) + luck > 0
    prize = winner * np.exp(3.6 + 0.008 * (age - 46) + 0.7 * size).round(1)
    usual = 45 - 0.2 * (age - 46) + 1.5 * (educ - 13.5) + 3 * male + 6 * talent
    earnings = {
        name: usual + effect * prize + 5 * generator.standard_normal(n)
        for name, effect in _EFFECTS.items()
    }
    players = {"age": age, "educ": educ, "male": male, "tickets": tickets}
    data = pd.DataFrame(
        {"prize": prize, "winner": winner.astype(int)} | players | earnings
    )
    data.attrs["effects"] = dict(_EFFECTS)
    return data
