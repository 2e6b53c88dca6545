"""Recovery: in a large sample, the estimate is within 4 standard errors of the effect."""

import numpy as np

from tests.laws.analyses import Analysis  # noqa: F401 (A failure's recipe names it.)
from tests.laws.cases import cases, has_effects, listening
from tests.laws.studies import simulate


@cases("recovery", quirks=("gaps",))
def test_a_constant_effect_is_recovered(analysis, seed, quirk):
    is_grouped = analysis.is_panel or analysis.has("clusters")
    study = simulate(analysis, seed, 300 if is_grouped else 2000, 2.0, quirk)
    with study.named_on_failure(), listening():
        result, _ = study.run()
        table = result.effects() if has_effects(analysis) else result.tidy()
        effect = study.effect * (0.2 if analysis.family == "poisson" else 1)
        errors = (table["estimate"] - effect) / table["std_error"]
        assert (np.abs(errors) < 4).all(), table.to_string()
