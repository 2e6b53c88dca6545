"""Simulated studies that a careless test gets wrong. Each takes a NumPy generator."""

import io

import numpy as np
import pandas as pd


def staggered(rng, effect=0.0, units=60, periods=10):
    """Units adopt in period 3, 5 or 7, or never (`g` is missing). Outcomes are random walks."""
    unit, t = np.divmod(np.arange(units * periods), periods)
    g = rng.permutation(np.resize([np.nan, 3, 5, 7], units))[unit]
    w = 1 * (t + 1 >= g)
    steps = rng.normal(scale=0.3, size=(units, periods))
    y = rng.normal(size=units)[unit] + steps.cumsum(axis=1).ravel() + effect * w
    return pd.DataFrame({"unit": unit, "t": t + 1, "g": g, "w": w, "y": y})


def dates_as_numbers(rng):
    data = staggered(rng, periods=6)
    return data.assign(day=20_200_600 + data.t, treated=data.unit % 2)


def relative_time(rng, never=-1000):
    data = staggered(rng, effect=1.0)
    return data.assign(rel=(data.t - data.g).fillna(never)).drop(columns=["g", "w"])


def counties_in_states(rng):
    """Sixteen states adopt a policy with no effect. Their counties share their shocks."""
    states = (
        staggered(rng, units=16).rename(columns={"unit": "state"}).drop(columns="g")
    )
    data = states.merge(pd.DataFrame({"k": range(10)}), how="cross")
    data["county"] = 10 * data.state + data.pop("k")
    walks = rng.normal(scale=0.3, size=(160, 10)).cumsum(axis=1)
    return data.assign(y=data.y + walks[data.county, data.t - 1])


def switchback(rng):
    """A coin assigns each hour of each city, and its 20 orders. There is no effect."""
    cell = np.arange(144).repeat(20)
    y = rng.normal(scale=0.5, size=144)[cell] + rng.normal(size=len(cell))
    w = rng.integers(2, size=144)[cell]
    return pd.DataFrame({"city": cell // 24, "hour": cell % 24, "w": w, "y": y})


def two_periods(rng, units=80):
    """The treated start higher and everyone rises, with no effect."""
    unit, post = np.divmod(np.arange(2 * units), 2)
    treat = unit % 2
    y = treat + post + rng.normal(size=units)[unit] + rng.normal(size=2 * units)
    return pd.DataFrame({"id": unit, "treat": treat, "post": post, "y": y})


def reused_controls(rng):
    """Matching with replacement: 100 treated units share 15 controls."""
    person = np.append(np.arange(100), 100 + rng.integers(15, size=100))
    y = rng.normal(size=115)[person]
    return pd.DataFrame(
        {"id": person, "pair": np.arange(200) % 100, "w": 1 * (person < 100), "y": y}
    )


def matching_weights(rng):
    """The treated weigh 1, and a few controls weigh much."""
    uses = rng.geometric(0.25, 100) ** 2
    weight, w = np.append(np.ones(400), uses / uses.mean()), 1 * (np.arange(500) < 400)
    return pd.DataFrame({"w": w, "weight": weight, "y": rng.normal(size=500)})


def table_of_counts():
    return pd.DataFrame(
        {"w": [1, 1, 0, 0], "y": [1, 0, 1, 0], "n": [130, 870, 85, 915]}
    )


def instrumented(rng, n=500):
    """`dose` is confounded and has no effect. `z` is its instrument."""
    x, z, hidden, a, b = rng.normal(size=(5, n))
    return pd.DataFrame({"x": x, "z": z, "dose": z + hidden + a, "y": x + hidden + b})


def cutoff(rng, n=1000):
    """A smooth curve passes through the cutoff at 0."""
    x = rng.uniform(-1, 1, n)
    return pd.DataFrame({"x": x, "y": np.sin(2.5 * x) + rng.normal(scale=0.3, size=n)})


def coded_party(rng, n=600):
    """The treatment moves people from parties 1 and 3 to party 2."""
    w = rng.permutation(n) % 2
    moves = rng.random(n) < 0.2 + 0.3 * w
    return pd.DataFrame({"w": w, "party": np.where(moves, 2, rng.choice([1, 3], n))})


def attrition(rng, n=500):
    """Half of the treated with a low outcome are lost, and 2% of the controls."""
    y, w = rng.normal(size=n), rng.permutation(n) % 2
    lost = rng.random(n) < np.where(w, (y < 0) / 2, 0.02)
    return pd.DataFrame({"y": np.where(lost, np.nan, y), "w": w})


def unequal_follow_up(rng, n=600, follow_up=(3, 0.5)):
    """The treatment does nothing for survival. Each arm has its own mean `follow_up`."""
    x = rng.normal(size=n)
    w = 1 * (x + rng.normal(size=n) > 0)
    death, exit_ = rng.exponential(np.exp(-x)), rng.exponential(np.take(follow_up, w))
    time, event = np.minimum(death, exit_), 1 * (death <= exit_)
    return pd.DataFrame({"x": x, "w": w, "time": time, "event": event})


def lost_users(rng, n=20_000):
    """A fair coin assigns, but 13% of the treated with a low outcome leave no row."""
    data = pd.DataFrame({"w": rng.integers(2, size=n), "y": rng.normal(size=n)})
    return data[(data.w == 0) | (data.y > 0) | (rng.random(n) > 0.13)]


def unrelated_outcome(rng, n=300):
    """`y` and `y2` are curved in different ways."""
    x1, x2, x3, a, b, c = rng.normal(size=(6, n))
    w = 1 * (x1 + 0.15 * x1**2 + a > 0)
    y = 0.3 * w + x1 + 0.2 * x1**2 + 0.5 * (x2 > 0.5) + b
    y2 = np.sin(3 * x2) + x1 * x3 + np.exp(x2) * c
    return pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "w": w, "y": y, "y2": y2})


def few_treated(rng, n=500):
    """A tenth are treated, and their effects vary widely around 1."""
    x, u, e = rng.normal(size=(3, n))
    w = 1 * (rng.permutation(n) < n // 10)
    return pd.DataFrame({"x": x, "w": w, "y": x + w * (1 + 2 * (x + u)) + e})


def unequal_blocks(rng, n=1000):
    """The effect is 0 where half are treated, and 2 where a tenth are."""
    block, place = np.divmod(rng.permutation(n), n // 2)
    w = 1 * (place < np.where(block, n // 20, n // 4))
    return pd.DataFrame(
        {"block": block, "w": w, "y": 2 * block * w + rng.normal(size=n)}
    )


def poor_overlap(rng, n=2000):
    """Only those with a high x are ever treated."""
    x, a, b = rng.normal(size=(3, n))
    return pd.DataFrame({"x": x, "w": 1 * (2 * x + a > 3), "y": x + b})


def outcomes_with_gaps(rng, n=600):
    """Each of twelve outcomes is missing in its own 15% of the rows."""
    y = pd.DataFrame(rng.normal(size=(n, 12))).mask(rng.random((n, 12)) < 0.15)
    return y.add_prefix("y").assign(w=rng.permutation(n) % 2)


def with_effects(rng, effect, never=True, units=60):
    """A staggered panel in which ``effect(time since adoption, date)`` is `tau`."""
    data = staggered(rng, units=units)
    if not never:
        data["g"] = rng.permutation(np.resize([3.0, 5, 7], units))[data.unit]
    w = 1 * (data.t >= data.g)
    tau = np.where(w, effect(data.t - data.g, data.g), 0.0)
    return data.assign(w=w, tau=tau, y=data.y + tau)


def growing_effects(rng):
    return with_effects(rng, lambda since, g: 0.5 + 0.5 * since, never=False)


def cohorts_differ(rng):
    return with_effects(rng, lambda since, g: (since + 1) * 9 / g**2)


def drugs(seed=0, n=400):
    """Four drugs are coded 1 to 4, and the two in the middle work."""
    rng = np.random.default_rng(seed)
    drug = 1 + rng.permutation(n) % 4
    return pd.DataFrame(
        {"drug": drug, "y": 2 * np.isin(drug, [2, 3]) + rng.normal(size=n)}
    )


def new_users(seed=0, n=2000):
    """New users have no earlier value, and only they respond. The average effect is 0.4."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"new": rng.random(n) < 0.4, "w": rng.integers(2, size=n)})
    before = rng.normal(10, 3, n)
    y = before + data.w * data.new + rng.normal(size=n)
    return data.assign(before=np.where(data.new, np.nan, before), y=y)


def from_stata(seed=0, n=600):
    """Give labelled columns as pandas reads them from Stata's files, which is as ordered."""
    rng, file = np.random.default_rng(seed), io.BytesIO()
    w = np.arange(n) % 2
    codes = {
        "w": w,
        "job": np.where(rng.random(n) < 0.2 + 0.3 * w, 2, rng.choice([1, 3], n)),
        "ill": rng.choice([0, 1, 9], n, p=[0.6, 0.35, 0.05]),
        "happy": rng.choice([-999, 1, 2, 3], n),
    }
    labels = {
        "job": {1: "Farming", 2: "Trade", 3: "Domestic work"},
        "ill": {0: "No", 1: "Yes", 9: "Don't know"},
        "happy": {1: "Low", 2: "Middling", 3: "High"},
    }
    pd.DataFrame(codes).to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def survey_export(seed=0, n=300):
    """The second and third header rows were read as respondents."""
    rng = np.random.default_rng(seed)
    answers = ["Are you insured?", '{"ImportId":"QID1"}', *rng.choice(["Yes", "No"], n)]
    return pd.DataFrame({"insured": answers, "w": rng.integers(2, size=n + 2)})


def triple_difference(seed=0, states=30):
    """There is no effect. All residents of the treated states share a shock of 1."""
    rng, row = np.random.default_rng(seed), np.arange(states * 16)
    data = pd.DataFrame({"state": row // 16, "t": row // 2 % 8, "eligible": row % 2})
    data = data.assign(treat=1 * (data.state < 12), post=1 * (data.t >= 4))
    levels = rng.normal(size=(states, 2))[data.state, data.eligible]
    shocks = (0.5 * data.eligible + data.treat) * data.post
    return data.assign(y=levels + shocks + 0.5 * rng.normal(size=len(row)))
