# %% [markdown]
# # Difference-in-differences and staggered adoption
#
# A few treated states is a classic reason to want a randomization test. The data here come
# with the `causaldata` package, which `pip install causaldata` provides.
#
# ## One treated state
#
# In 2011 California changed how it asks drivers to register as organ donors (Kessler and
# Roth 2014). There are 27 states and 6 quarters. With one treated state a clustered standard
# error is far too small, but the test can ask how California ranks among the 27.

# %%
import warnings

from causaldata import castle, organ_donations

from frtformula import Complete, Panel, compare, frt

donors = organ_donations.load_pandas().data
donors["california"] = donors["State"] == "California"
donors["after"] = donors["Quarter_Num"] > 3
result = frt(
    "Rate ~ california:after | C(State) + C(Quarter_Num)",
    donors,
    assignment=Complete(clusters="State"),
    rng=1,
)
print(result.summary())

# %% [markdown]
# Five states of 27, California among them, changed by as much. The estimate is almost four
# standard errors from zero, but it is not unusual.
#
# ## Staggered adoption
#
# Between 2005 and 2009, 21 states passed a castle doctrine law (Cheng and Hoekstra 2013). The
# call that comes to mind would redraw each state's years one by one, and says what to do.

# %%
states = castle.load_pandas().data
# `lag0` marks the year in which the law took effect.
states["law"] = states.groupby("sid")["lag0"].cummax()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    frt("l_homicide ~ law | C(sid) + C(year)", states)
print(caught[0].message)

# %% [markdown]
# `Panel` gives each state another state's whole history of the law. The outcomes stay where
# they are, with all their dependence over time. `estimand="ATT"` asks for the average effect on
# the treated, by Callaway and Sant'Anna's estimator. It compares each cohort only with states
# that have not yet adopted, so it stays right when effects grow or differ between cohorts.

# %%
design = Panel("sid", "year")
result = frt("l_homicide ~ law", states, assignment=design, estimand="ATT", rng=1)
print(result.summary())

# %% [markdown]
# Two assumptions can justify the test. If the dates of adoption are as good as random, it is
# exact. If only the trends are parallel, it is approximate. With
# `Panel("sid", "year", blocks="region")` and such a column, states would be compared only
# within their region.
#
# ## An event study
#
# `effects(by="event")` averages the same comparisons by the time since adoption. Negative times
# are placebo estimates, and the year before adoption is the base.

# %%
events = result.effects(by="event")
print(events[events["term"].between(-3, 3)].round(3).to_string(index=False))
ax = result.plot(scale="effect")

# %% [markdown]
# The thin lines are simultaneous bands, which cover all the effects at once. The first time
# rests on a single state, and the last on three. `effects(by="cohort")` gives a row for each
# date of adoption instead.
#
# ## Were the trends parallel before?
#
# `check()` tests that from the untreated rows alone, and draws the pattern of adoption.

# %%
check = result.check()
print(check.tidy().round(3))
axes = check.plot()

# %% [markdown]
# ## Two-way fixed effects
#
# Without an estimand, the estimate is the coefficient of two-way fixed effects. Use that for a
# dose, or for a treatment that switches off again. Its test of the sharp null is exact too.
# The coefficient itself can have the wrong sign when effects vary, and `frt` warns when it is
# far from the ATT. Here it is not.

# %%
two_way = frt("l_homicide ~ law | C(sid) + C(year)", states, assignment=design, rng=1)
print(compare({"ATT": result, "Two-way": two_way}))
