# %% [markdown]
# # Experiments
#
# In an experiment the assignment is known, so the test needs no model. Say how the
# treatment was randomized, and `frt` repeats just that. The real data here come with the
# `causaldata` package, which `pip install causaldata` provides.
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
print(darwin.rosenbaum([1, 1.5, 2]).round(3))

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
result.plot(scale="effect")

# %% [markdown]
# That confidence interval is for a constant effect. Earnings vary more among the treated, which
# suggests that the effect varies too. `estimand="ATE"` asks for the average treatment effect.
# The test stays exact under the sharp null hypothesis, and the interval is a little wider.

# %%
average = frt(formula, nsw, assignment=Complete(), estimand="ATE", rng=1)
print(compare({"Constant effect": result, "ATE": average}))

# %% [markdown]
# How small an effect could this experiment have found, with a power of 80%? The estimate is
# close to that limit.

# %%
print(result.detectable_effect().round())
result.plot_power()


# %% [markdown]
# ## An instrument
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

# %% [markdown]
# The confidence interval holds the effects tau for which the offer has no effect on
# `takeup_survey - tau * pre_takeup_rate`. Like the Anderson-Rubin interval, it stays valid
# however weak the first stage is. It does need the default to matter only through the
# neighbours.
