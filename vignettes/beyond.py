# %% [markdown]
# # Doses, spillovers and no overlap
#
# The test puts no limit on the type of treatment, and needs neither overlap nor the
# absence of interference. The data here are simulated, except in "No overlap". The tutorial
# needs `pip install causaldata`, and the `dask` extra for its last section.
#
# ## A dose
#
# The outcome rises with the dose and then falls, so a straight line finds nothing. Give
# the treatment several terms and they are tested jointly. Each replicate redraws the
# dose, and rebuilds its square from it.

# %%
import numpy as np
import pandas as pd
from causaldata import cps_mixtape, nsw_mixtape
from dask.distributed import Client, LocalCluster

from frtformula import Bernoulli, Complete, Gaussian, frt

rng = np.random.default_rng(1)
n = 400
age, noise = rng.normal(size=(2, n))
dose = 0.3 * age + rng.normal(size=n)
doses = pd.DataFrame({"y": age - 0.25 * dose**2 + noise, "dose": dose, "age": age})

for terms in ("dose", "dose + I(dose**2)", "bs(dose, df=4)"):
    result = frt(f"y ~ {terms} | age", doses, assignment=Gaussian(), rng=1)
    print(f"{terms:20} p = {result.pvalue:.4f}")

# %% [markdown]
# ## Many arms
#
# Four arms are randomized within ten sites. The joint test asks whether any arm differs.
# `pairwise()` then tests each pair, redrawing only the units in those two arms.

# %%
arms = pd.DataFrame(
    {
        "site": np.repeat(range(10), 40),
        "arm": ["control", "email", "letter", "visit"] * 100,
    }
)
arms["y"] = 0.1 * arms["site"] + 0.6 * (arms["arm"] == "visit") + rng.normal(size=n)
result = frt("y ~ arm", arms, assignment=Complete(blocks="site"), rng=1)
print(result.summary())
print(result.pairwise()[["arm", "reference", "estimate", "pvalue_holm"]].round(3))

# %% [markdown]
# ## No overlap
#
# Set the 185 treated men of the National Supported Work experiment against 15,992
# respondents to the Current Population Survey (LaLonde 1986; from `causaldata`). Most
# of the controls had a propensity score near zero. Nothing is trimmed: they just keep
# their treatment in nearly every replicate.

# %%
nsw = nsw_mixtape.load_pandas().data
men = pd.concat([nsw[nsw["treat"] == 1], cps_mixtape.load_pandas().data])
result = frt(
    "re78 ~ treat | age + I(age**2) + educ + black + hisp + marr + nodegree"
    " + re74 + re75 + I(re74 == 0) + I(re75 == 0)",
    men,
    statistic="robust",
    rng=1,
)
chance = result.assignment.sample(1000, rng=1).mean(axis=0)
print(f"{result.nobs:,} rows; {(chance == 0).mean():.0%} never treated in 1,000 draws")
print(result.tidy()[["estimate", "std_error", "pvalue"]].round(3))

# %% [markdown]
# ## Spillovers
#
# Units stand in a ring, and only their neighbours' treatment helps them. The default
# statistic looks at a unit's own treatment, and has no power. A callable sees the whole
# assignment, so it can look at the neighbours'. The null hypothesis is still that no
# one's treatment affects anyone.

# %%
w = rng.integers(0, 2, n)
ring = {"w": w, "y": 0.4 * (np.roll(w, 1) + np.roll(w, -1)) + rng.normal(size=n)}


def neighbours(y, w, x):
    return abs(np.corrcoef(y, np.roll(w, 1) + np.roll(w, -1))[0, 1])


for name, statistic in [("own treatment", "posterior"), ("neighbours", neighbours)]:
    result = frt("y ~ w", ring, assignment=Bernoulli(0.5), statistic=statistic, rng=1)
    print(f"{name:20} p = {result.pvalue:.4f}")

# %% [markdown]
# ## On a Dask cluster
#
# Pass a client as `workers`. A seed gives the same result wherever it runs, and the
# result's intervals and sensitivity curves use the same cluster while it is open. For more rows
# than fit in memory, pass a [Dask DataFrame](../dask.md) as the data.

# %%
options = {"assignment": Gaussian(), "n_resamples": 1_000_000, "rng": 1}
local = frt("y ~ dose | age", doses, **options)
addresses = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
with LocalCluster(processes=False, **addresses) as cluster, Client(cluster) as client:
    remote = frt("y ~ dose | age", doses, workers=client, **options)
print(f"local: {local.pvalue:.6f}, on the cluster: {remote.pvalue:.6f}")
