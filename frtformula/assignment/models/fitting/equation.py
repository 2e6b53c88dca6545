"""One fitted equation of a model: for the summary and for the diagnostics."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ....linear.covariates import Covariates
from ....report.table import Table, figure
from ....sampling.predictor import NormalPosterior


@dataclass(frozen=True, eq=False)
class Equation:
    """A predictor, with the likelihood's score and weight by unit.

    `uncertainty` is None when a learner made the predictions. `models_mean` is False
    for the equation of a variance.
    """

    title: str
    covariates: Covariates
    predictor: np.ndarray
    score: np.ndarray
    weights: np.ndarray
    uncertainty: NormalPosterior | None
    models_mean: bool = True

    def coefficients(self) -> pd.DataFrame:
        """Give estimates and standard errors; NaN where the data do not fix them."""
        assert self.uncertainty is not None
        covariates, posterior = self.covariates, self.uncertainty
        span = covariates.span
        # Rows of `maps` take (mean of the predictor, its coordinates) to coefficients.
        inverse = span.coefficients(np.eye(len(span.kept)))
        maps = np.column_stack([np.zeros(len(inverse)), inverse])
        names = [covariates.names[j] for j in span.kept]
        root = np.vstack([posterior.shift[:1], posterior.root])
        root = np.column_stack([root, np.eye(len(root), 1) * posterior.group_sd[0]])
        if span.groups.count == 1:
            means = covariates.matrix[:, span.kept].mean(axis=0)
            maps = np.vstack([np.append(1.0, -means @ inverse), maps])
            names.insert(0, "Intercept")
        else:
            root = np.column_stack([root, np.eye(len(root), 1)])
        estimates = maps @ np.append(self.predictor.mean(), self.predictor @ span.basis)
        # A coefficient is identified if the posterior covers its whole direction.
        unit = np.append(np.sqrt(len(self.predictor)), np.ones(len(span.kept)))
        seen = np.linalg.qr((root * unit[:, None])[:, root.any(axis=0)])[0]
        scaled = maps / unit
        unseen = np.linalg.norm(scaled - scaled @ seen @ seen.T, axis=1)
        table = pd.DataFrame(
            {"estimate": estimates, "std_error": np.linalg.norm(maps @ root, axis=1)},
            index=names,
        )
        table.loc[unseen > 1e-4 * np.linalg.norm(scaled, axis=1)] = np.nan
        return table

    def table(self) -> Table:
        """Format the coefficients."""
        caption = self.title
        if absorbed := self.covariates.absorbed:
            levels = (
                f"{factor.count:,} levels of {factor.name}" for factor in absorbed
            )
            caption += f", with {' and '.join(levels)} absorbed"
        table = self.coefficients()
        table["z"] = table["estimate"] / table["std_error"]
        rows = [(str(name), *map(figure, row)) for name, *row in table.itertuples()]
        return Table(("term", "coef", "std err", "z"), rows, caption=caption)
