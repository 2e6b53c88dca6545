# %% [markdown]
# # Panels and difference-in-differences
#
# A few treated states is a classic reason to want a randomization test. The data here come
# with the `causaldata` package.
#
# ## One treated state
#
# In 2011 California changed how it asks drivers to register as organ donors (Kessler and
# Roth 2014). There are 27 states and 6 quarters. With one treated state a clustered standard
# error is far too small, but the test can ask how California ranks among the 27.

# %%
import warnings

from causaldata import castle, organ_donations

from frtformula import Complete, Panel, frt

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
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    frt("l_homicide ~ post | C(sid) + C(year)", states)
print(caught[0].message)

# %% [markdown]
# `Panel` gives each state another state's whole history of the law. The outcomes stay where
# they are, with all their dependence over time.

# %%
design = Panel("sid", "year")
result = frt("l_homicide ~ post | C(sid) + C(year)", states, assignment=design, rng=1)
print(result.summary())
print(result.conf_int().round(3))

# %% [markdown]
# The assumption is that which state got which history is as good as random. That is more than
# parallel trends. `Panel("sid", "year", blocks="south")` would ask it only within regions.
# The estimate is the two-way fixed effects coefficient, which can mislead if effects differ
# between cohorts. The test of no effect at all does not suffer from that.
#
# ## An event study
#
# `i()` makes a column for each year since adoption. The date `g` is missing for states that
# never adopt. Each replicate permutes the dates, and rebuilds the leads and lags.

# %%
states["g"] = (
    states["year"].where(states["post"] > 0).groupby(states["sid"]).transform("min")
)
events = frt(
    "l_homicide ~ i(np.clip(year - g, -5, 3), ref=-1) | C(sid) + C(year)",
    states,
    assignment=design,
    rng=1,
)
events.plot(scale="effect")

# %% [markdown]
# To test the leads alone, put the lags after the bar. They are then rebuilt too, but not
# tested.

# %%
leads = frt(
    "l_homicide ~ i(np.clip(year - g, -5, -1), ref=-1)"
    " | i(np.clip(year - g, -1, 3), ref=-1) + C(sid) + C(year)",
    states,
    assignment=design,
    rng=1,
)
print(f"p = {leads.pvalue:.2f} for {len(leads.tidy())} leads")
