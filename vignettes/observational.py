# %% [markdown]
# # An observational study
#
# Does quitting smoking make people gain weight? NHEFS followed 1,566 smokers from 1971
# to 1982 (Hernán and Robins, *Causal Inference: What If*; `pip install causaldata`
# provides the data). Nobody randomized quitting, so the p-value rests on two things. One is the
# propensity score, a model of who quits, which can be checked. The other is the absence of
# hidden confounders, which cannot.

# %%
import warnings

from causaldata import nhefs_complete

from frtformula import frt

data = nhefs_complete.load_pandas().data
covariates = "sex + race + age + education + wt71"
habits = "smokeintensity + smokeyrs + exercise + active"
result = frt(f"wt82_71 ~ qsmk | {covariates} + {habits}", data, rng=1)
print(result.summary())

# %% [markdown]
# That confidence interval is for a constant effect. For the average treatment effect, name the
# estimand. The estimator is then doubly robust.

# %%
average = frt(f"wt82_71 ~ qsmk | {covariates} + {habits}", data, estimand="ATE", rng=1)
print(average.effects().round(4).to_string(index=False))

# %% [markdown]
# ## Check the model
#
# Every test with a fitted model runs a few checks, and warns if one fails. `check()`
# shows them in full. Quitters are older than the others, and so they are in the
# replicates: the model reproduces the imbalance, as it should.

# %%
check = result.check()
print(check.summary())
check.plot()

# %% [markdown]
# ## When the linear model is wrong
#
# The first summary says that terms were added. Ask another question of the same data: does the
# number of cigarettes a day, in 1971, affect the later change in weight? Keep the formula as
# typed this time, and there is a warning.

# %%
formula = f"wt82_71 ~ smokeintensity | {covariates}"
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    first = frt(formula, data, adapt=False, rng=1)
print(caught[0].message)

# %% [markdown]
# Smoking and weight change both curve with age, and a straight line leaves that shared
# curve to pass for an effect. By default `frt` makes that change itself.

# %%
for name, run in [("as typed", first), ("adapted", frt(formula, data, rng=1))]:
    flagged = run.check().tidy()["flagged"].any()
    estimate = run.tidy()["estimate"].item()
    print(f"{name}: estimate {estimate:.4f}, p = {run.pvalue:.2f}, flagged: {flagged}")

# %% [markdown]
# ## Hidden confounding
#
# Back to quitting. How strong would a missing confounder have to be?

# %%
sens = result.sensitivity()
print(sens.summary())
sens.plot()

# %% [markdown]
# A number such as zeta means little alone. `benchmarks()` gives the zeta that each
# observed covariate would have had, if it were the hidden one. Zeta is the product of
# two correlations, which the contour plot shows apart.

# %%
print(sens.benchmarks().sort_values("ratio").head(4).round(3))
sens.plot_contour()

# %% [markdown]
# And how large could the effect still be, under a confounder of a given strength?

# %%
print(sens.conf_int(0.1).round(1))
sens.plot_conf_int()

# %% [markdown]
# ## Wording the finding
#
# State the hypothesis, the mechanism, the size, and the strength that would overturn it.

# %%
gain, (lower, upper) = result.tidy()["estimate"].item(), result.conf_int().iloc[0]
tipping, top = (
    sens.tipping_points.item(),
    sens.benchmarks().nsmallest(1, "ratio").iloc[0],
)
print(f"""\
We tested the hypothesis that quitting has no effect on weight change by a
randomization test, redrawing quitting {result.n_resamples:,} times from a probit model
of nine covariates and their curves (p = {result.pvalue:.4f}, the least possible). Quitters
gained {gain:.1f} kg more (95% confidence interval for a constant effect:
{lower:.1f} to {upper:.1f}).
To raise p to 0.05, a hidden confounder would need a strength of zeta = {tipping:.2f},
{top["ratio"]:.1f} times that of {top["covariate"]}, the strongest observed covariate.""")
