"""The paper's lottery analysis, for `make demo`. Without the real data, it is simulated."""

import runpy
from pathlib import Path

from frtformula import FRTError, TwoPart, datasets, frt

# Section 6 of arXiv 2501.06864, for the year of the win and the six after it.
PAPER = [0.0001, 0, 0, 0, 0, 0, 0]
OUTCOMES = " + ".join(f"earn{year}" for year in range(7))
COVARIATES = [
    "educ + I(educ >= 16) + age + I(age > 55) + I(age > 65) + male",
    "tickets + year_won + working",
    *(f"earn_before{k} + employed_before{k}" for k in range(1, 7)),
]


def main():
    try:
        data = datasets.load_lottery()
    except FRTError as error:
        print(f"{error}\n\nThis is the same analysis of simulated players.\n")
        runpy.run_path(str(Path(__file__).with_name("getting_started.py")))
        return
    formula = f"{OUTCOMES} ~ prize | {' + '.join(COVARIATES)}"
    result = frt(formula, data, assignment=TwoPart(), n_resamples=1_000_000, rng=1)
    print(result.summary())
    sens = result.sensitivity()
    table = result.pvalues.to_frame().assign(
        paper=PAPER, tipping_point=sens.tipping_points
    )
    print(
        "\nOur p-values beside the paper's, and the confounding that would overturn them:"
    )
    print(table.to_string(float_format="{:.4f}".format))
    figures = Path("figures")
    figures.mkdir(exist_ok=True)
    sens.plot().figure.savefig(figures / "lottery_curves.png", dpi=150)
    sens.plot_tipping_points().figure.savefig(
        figures / "lottery_tipping_points.png", dpi=150
    )
    print("The paper's two figures are in", figures)


if __name__ == "__main__":
    main()
