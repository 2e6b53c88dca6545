# %% [markdown]
# # Experiments
#
# In an experiment the assignment is known, so the test needs no model. Say how the
# treatment was randomized, and `frt` repeats just that.
#
# ## Fisher's tea
#
# Of eight cups, four had the milk poured first, and the taster found three of them
# (Fisher 1935). There are only 70 ways to choose four cups, so all are counted.

# %%
import pandas as pd
from causaldata import nsw_mixtape

from frtformula import Complete, compare, frt

cups = {"said": [1, 1, 1, 0, 1, 0, 0, 0], "milk_first": [1, 1, 1, 1, 0, 0, 0, 0]}
tea = frt("said ~ milk_first", cups, alternative="greater", rng=1)
print(tea.summary())

# %% [markdown]
# That is 17/70. Only a perfect score, at 1/70, would have been convincing.
#
# ## Darwin's pairs
#
# Darwin grew 15 pairs of maize plants, one crossed and one self-fertilised, and measured
# their heights in inches (as reported by Fisher 1935). The pairs are blocks. With room
# for all 2^15 assignments, the test is exact.

# %%
crossed = [23.5, 12, 21, 22, 19.125, 21.5, 22.125, 20.375, 18.25, 21.625, 23.25, 21]
crossed += [22.125, 23, 12]
selfed = [17.375, 20.375, 20, 20, 18.375, 18.625, 18.625, 15.25, 16.5, 18, 16.25, 18]
selfed += [12.75, 15.5, 18]
plants = pd.DataFrame(
    {"height": crossed + selfed, "cross": [1] * 15 + [0] * 15, "pair": [*range(15)] * 2}
)
darwin = frt(
    "height ~ cross", plants, assignment=Complete(blocks="pair"), n_resamples=2**15
)
print(f"p = {darwin.pvalue:.4f}, exact: {darwin.exact}")
print(darwin.conf_int().round(3))

# %% [markdown]
# Darwin did not in fact randomize. Rosenbaum's bound shows the largest p-value if one
# plant of a pair had up to `gamma` times the other's odds of being the crossed one.

# %%
for gamma in (1, 1.5, 2):
    print(f"gamma = {gamma}: p is at most {darwin.rosenbaum(gamma).item():.3f}")

# %% [markdown]
# ## A job-training experiment
#
# The National Supported Work demonstration randomized men to a work programme (LaLonde
# 1986; the sample of Dehejia and Wahba 1999, from the `causaldata` package). Covariates
# can add power. With them, name the design: otherwise `frt` would fit a model of the
# treatment, as for an observational study.

# %%
nsw = nsw_mixtape.load_pandas().data
formula = "re78 ~ treat | age + educ + black + hisp + marr + nodegree + re74 + re75"
result = frt(formula, nsw, assignment=Complete(), n_resamples=99_999, rng=1)
print(result.summary())
print(result.conf_int().round())
result.plot(scale="effect")

# %% [markdown]
# The interval is for a constant effect. Earnings vary more among the treated, which
# suggests that the effect varies too. The robust statistic keeps the test exact for a
# constant effect, and makes it valid in large samples for the average effect.

# %%
robust = frt(formula, nsw, assignment=Complete(), statistic="robust", rng=1)
print(compare({"T_pos": result, "Robust": robust}))

# %% [markdown]
# How small an effect could this experiment have found? The programme's is about at the limit.

# %%
print(result.detectable_effect().round())
result.plot_power()


# %% [markdown]
# ## Not everyone complies
#
# Cai, de Janvry and Sadoulet (2015) offered weather insurance to Chinese rice farmers. A
# default option, set at random, moved how many of a farmer's neighbours bought it first. Does
# their take-up change the farmer's own? The default is what was randomized, so it stays the
# treatment, and `received=` names the dose that it moved.

# %%
from causaldata import social_insure

farmers = social_insure.load_pandas().data
peers = frt(
    "takeup_survey ~ default | male + age + agpop + literacy",
    farmers,
    assignment=Complete(),
    clusters="address",
    received="pre_takeup_rate",
    rng=1,
)
print(peers.summary())
print(peers.conf_int().round(2))

# %% [markdown]
# The interval holds the effects tau for which the offer has no effect on
# `takeup_survey - tau * pre_takeup_rate`. It stays valid however weak the first stage is. It
# does need the default to matter only through the neighbours.
