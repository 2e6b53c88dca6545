# %% [markdown]
# # An A/B test
#
# The data are simulated: 20,000 users, a fair coin for each, and a change that raises the
# click rate from 10% to 10.5%. Of 200 further metrics, it moves only `m_7`.

# %%
import numpy as np
import pandas as pd

from frtformula import Bernoulli, frt

rng, n = np.random.default_rng(1), 20_000
variant, taste = rng.integers(0, 2, n), rng.beta(4, 36, n)
views = np.ceil(rng.lognormal(2, 1, n)).astype(int)
users = pd.DataFrame(rng.normal(size=(n, 200))).add_prefix("m_")
users = users.assign(
    variant=variant,
    views=views,
    clicks=rng.binomial(views, taste + 0.005 * variant),
    clicks_before=rng.binomial(views, taste) - 0.1 * views,
    m_7=users["m_7"] + 0.08 * variant,
)

# %% [markdown]
# ## A ratio of sums
#
# Users were randomized, but the click rate is per view. `ratio()` tests all clicks over all
# views, with the user as the unit. A measure from before the test, after the bar, removes
# noise as CUPED does.

# %%
coin = Bernoulli(0.5)
result = frt(
    "ratio(clicks, views) ~ variant | clicks_before", users, assignment=coin, rng=1
)
print(result.summary())

# %% [markdown]
# ## Many metrics
#
# A pattern names the outcomes, and they share their replicates. Ten of 200 would pass 0.05 by
# chance. `"max-t"` controls the probability of any false discovery, as Romano and Wolf do, and
# `"fdr"` controls the false discovery rate.

# %%
metrics = frt("starts_with('m_') ~ variant", users, assignment=coin, rng=1)
table = pd.DataFrame(
    {
        "pvalue": metrics.pvalues,
        "max-t": metrics.adjusted_pvalues("max-t"),
        "fdr": metrics.adjusted_pvalues("fdr"),
    }
)
print(table.sort_values("pvalue").head(3).round(4))


# %% [markdown]
# No p-value can be under 1 / (replicates + 1). For those near that floor, `tail_pvalues()`
# estimates the same test's tail by other means.

# %%
print(metrics.tail_pvalues().nsmallest(3, "pvalue"))
