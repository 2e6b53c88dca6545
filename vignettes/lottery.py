# %% [markdown]
# # The lottery study
#
# This reproduces section 6 of Zhen Zhong, *Fisher's Randomization Test for Causality
# with General Types of Treatments* (arXiv 2501.06864), on the survey of 496 lottery
# players by Imbens, Rubin and Sacerdote (2001). It needs the `datasets` and `forest`
# extras, and downloads the data once.
#
# The paper names "specification IV" of the original study, but does not list its
# covariates. We use education, age and sex, with indicators for college and for ages
# over 55 and 65; tickets bought, the year of the win, and working at the time; and six
# years of earlier earnings, with indicators that they are positive.

# %%
from pathlib import Path

import pandas as pd

from frtformula import TwoPart, datasets, frt

data = datasets.load_lottery()
outcomes = " + ".join(f"earn{year}" for year in range(7))
person = (
    "educ + I(educ >= 16) + age + I(age > 55) + I(age > 65) + male"
    " + tickets + year_won + working"
)
history = [f"earn_before{k} + employed_before{k}" for k in range(1, 7)]
formula = f"{outcomes} ~ prize | {person} + {' + '.join(history)}"

# %% [markdown]
# ## The table of p-values
#
# `TwoPart()` is the paper's model: a probit for winning, then a log-normal prize.

# %%
result = frt(formula, data, assignment=TwoPart(), n_resamples=1_000_000, rng=1)
print(result.summary())

# %% [markdown]
# The paper prints 0.0001 for year 0, and 0.0000 for the others. Years 1 to 6 agree to
# those four decimals. Year 0 is 0.0003 here; if the paper drew 10,000 replicates, it
# would see one or none that extreme about one time in six.
#
# ## Without naming a model
#
# With no `assignment`, the call adapts itself to the data, and its p-values are larger.

# %%
adapted = frt(formula, data, rng=1)
robust = frt(formula, data, assignment=TwoPart(), statistic="robust", rng=1)
columns = {"paper": result, "paper, robust": robust, "adapted": adapted}
print(pd.DataFrame({name: own.pvalues for name, own in columns.items()}).round(4))

# %% [markdown]
# Most of the difference comes from the statistic, and not from the added terms. The prizes are
# very skewed, and the robust statistic allows for unequal variances, as the middle
# column shows. The search also adds a spline in age, steps in the year and the tickets, and a
# product or two of earlier earnings. With only 237 winners, that choice matters: each
# outcome picks its own products, and other reasonable terms for the same data give
# p-values as high as 0.024. All reject at 5%, but the digits depend on the model.
# To publish them, name the model and the statistic first.
#
# ## The two figures

# %%
sens = result.sensitivity()
print(sens.summary())
figures = Path("figures")
figures.mkdir(exist_ok=True)
sens.plot().figure.savefig(figures / "lottery_curves.png", dpi=150)

# %% [markdown]
# The tipping points form the paper's inverted U: the effect is easiest to explain away
# in the year of the win, and again as it fades. The paper gives no numbers for them.

# %%
ax = sens.plot_tipping_points()
ax.figure.savefig(figures / "lottery_tipping_points.png", dpi=150)

# %% [markdown]
# ## With random forests
#
# The paper's supplement replaces both parts of the model, and the outcome's regression,
# by honest forests. Its p-values run from 0.0000 to 0.0005.

# %%
forest = frt(formula, data, assignment=TwoPart(learner="forest"), rng=1)
forest_sens = forest.sensitivity(learner="forest")
print(forest_sens.tidy()[["outcome", "pvalue", "tipping_point"]].round(4))
forest_sens.plot().figure.savefig(figures / "lottery_forest_curves.png", dpi=150)

# %%
ax = forest_sens.plot_tipping_points()
ax.figure.savefig(figures / "lottery_forest_tipping_points.png", dpi=150)

# %% [markdown]
# ## A placebo
#
# A prize cannot change what was earned before it. We test the last three years before
# the win, given the three years before those. A rejection would show confounding that
# the covariates miss.

# %%
placebo = frt(
    f"earn_before3 + earn_before2 + earn_before1 ~ prize | {person}"
    f" + {' + '.join(history[3:])}",
    data,
    assignment=TwoPart(),
    rng=1,
)
print(placebo.tidy()[["outcome", "estimate", "std_error", "pvalue"]].round(4))
