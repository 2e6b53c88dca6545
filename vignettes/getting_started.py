# %% [markdown]
# # Getting started
#
# Does winning a lottery make people earn less? This tutorial uses simulated players,
# so the answer is known: each $1,000 of yearly prize lowers `earn` by $50, a
# coefficient of -0.05.

# %%
from pathlib import Path

from frtformula import datasets, frt

data = datasets.simulate_lottery(rng=1)
print(data[["earn", "prize", "age", "educ", "tickets"]].head())

# %% [markdown]
# ## The test
#
# The formula reads `outcome ~ treatment | covariates`. Nobody randomized the prize, and
# older players both win more and earn less, so `frt` models the prize given the
# covariates. It then redraws the prize 9,999 times from that model, and counts how
# often the evidence of an effect is as strong as in the data.

# %%
result = frt("earn ~ prize | age + educ", data, rng=1)
print(result.summary())

# %% [markdown]
# The estimate is close to the true -0.05, and the confidence interval covers it. The notes
# say how the test was run. Half the prizes are zero, so a two-part model was chosen. No
# replicate came near the observed statistic, so the p-value is the smallest that 9,999
# replicates can give:

# %%
figures = Path("figures")
figures.mkdir(exist_ok=True)
result.plot().figure.savefig(figures / "reference.png", dpi=150)

# %% [markdown]
# ## The numbers as a table
#
# The confidence interval holds the constant effects that the same test would not reject.
# `conf_int(alpha)` gives it at any level, and `effects()` puts it in a DataFrame with the rest.

# %%
print(result.effects().round(4).to_string(index=False))

# %% [markdown]
# ## Several outcomes, and a placebo
#
# Outcomes share their replicates, so more of them cost little. `earn_before` precedes
# the draw: an "effect" on it would point to confounding. Here the treatment's model
# also gets its own formula.

# %%
years = frt(
    "earn_before + earn0 + earn1 + earn2 + earn3 + earn4 ~ prize | age + educ",
    data,
    assignment="prize ~ age + educ + tickets",
    rng=1,
)
table = years.tidy().set_index("outcome")[["estimate", "pvalue"]]
print(table.assign(adjusted=years.adjusted_pvalues()).round(4))

# %% [markdown]
# ## What if a confounder is missing?
#
# `sensitivity()` reruns the test under a hidden confounder of growing strength, zeta.
# The tipping point is the strength that would overturn the finding.

# %%
sens = result.sensitivity()
print(sens.summary())
sens.plot().figure.savefig(figures / "sensitivity.png", dpi=150)

# %%
ax = years.sensitivity().plot_tipping_points()
ax.figure.savefig(figures / "tipping_points.png", dpi=150)
print("The figures are in", figures)
