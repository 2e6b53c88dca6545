"""The fit of continuous models: a location, a scale and an error."""

from dataclasses import replace

import numpy as np

from ....errors import FRTError
from ....linear.covariates import Covariates
from ....linear.span import WeightedLeastSquares
from ....sampling.continuous import ContinuousSampler
from ....sampling.predictor import LinearPredictor, NormalPosterior
from ....streams import Stream
from .equation import Equation
from .inputs import ModelFit, ModelInputs
from .newton import fit_index


def fit_location_scale(
    inputs: ModelInputs,
    logged: bool,
    empirical: bool,
    scale: Covariates | None,
    seen: np.ndarray,
) -> ModelFit:
    """Fit on the units marked `seen`, and predict for all."""
    name = f"log({inputs.variable.name})" if logged else inputs.variable.name
    target = np.log(np.where(seen, inputs.values, 1.0)) if logged else inputs.values
    # The fit runs on standard units, where no offset or scale can cost precision.
    centre = target[seen].mean()
    unit = np.abs(target[seen] - centre).max() or 1.0
    target, weights = (target - centre) / unit * seen, seen * 1.0
    span, learnt = inputs.covariates.span, inputs.model.learner is not None
    solver = None if learnt else WeightedLeastSquares(span, weights)
    if solver is None:
        mean = inputs.learn(target, train=seen, units=(centre, unit))
    else:
        mean = solver.solve(target)
    df = int(seen.sum()) - (0 if solver is None else solver.rank)
    residual = (target - mean) * seen
    if df < 1 or np.abs(residual).max() < 1e-10:
        raise FRTError(
            f"The covariates determine {name} exactly for the {seen.sum():,} units it "
            "is fitted on, so there is nothing to test. Give the model fewer "
            "covariates, or use Probit if the treatment has one positive value."
        )
    log_sd = np.full(len(seen), 0.5 * np.log(residual @ residual / df))
    scale_posterior, equations = None, []
    if scale is not None:
        mean, log_sd = _fit_scale(inputs, scale, target, seen, mean, log_sd)
        log_sd += 0.5 * np.log(seen.sum() / df)
        residual = (target - mean) * seen
        scale_posterior = inputs.posterior(
            scale.span, 2.0 * seen, Stream.SCALE_POSTERIOR
        )
    residuals = residual * np.exp(-log_sd)
    weights, uncertainty = seen * np.exp(-2 * log_sd), None
    if solver is not None:
        if scale is None:  # The weights are the solver's, over the one variance.
            standard = NormalPosterior.of(solver, inputs.stream + Stream.MEAN_POSTERIOR)
            uncertainty = _rescaled(standard, unit * np.exp(log_sd[0]))
        else:
            uncertainty = _rescaled(inputs.posterior(span, weights), unit)
    mean, score = centre + unit * mean, residual * weights
    log_sd += np.log(unit)
    title = f"Mean of {name}" + ("" if seen.all() else ", where positive")
    equations.append(
        Equation(title, inputs.covariates, mean, score, weights, uncertainty)
    )
    if scale is not None:
        title, score = f"Log standard deviation of {name}", residuals**2 - seen
        equations.append(
            Equation(title, scale, log_sd, score, 2.0 * seen, scale_posterior, False)
        )
    residuals = residuals[seen] - residuals[seen].mean()
    residuals /= residuals.std()
    sampler = ContinuousSampler(
        inputs.index(mean, uncertainty),
        LinearPredictor(log_sd, scale_posterior if inputs.model.posterior else None),
        residuals if empirical else None,
        logged,
        df if inputs.model.posterior and scale is None else None,
        inputs.stream,
    )
    description = "model" if learnt else f"{'log-linear' if logged else 'linear'} model"
    remarks = []
    description += f" with {'resampled residuals' if empirical else 'normal errors'}"
    if scale is not None:
        description += (
            f" whose variance depends on {', '.join(scale.labels) or 'nothing'}"
        )
    else:
        remarks.append(f"Standard deviation of {name}: {np.exp(log_sd[0]):.6g}.")
    # A prediction's error has the variance leverage * sd^2, which exp() turns into variance.
    leverage = 1 - df / seen.sum()
    noise = leverage * np.exp(2 * np.median(log_sd[seen]))
    overfitted = bool(logged and leverage > 0.12 and noise > 0.04)
    fit = ModelFit(inputs, sampler, description, equations, remarks=remarks)
    return replace(fit, residuals=residuals, overfitted=overfitted)


def _rescaled(uncertainty: NormalPosterior, unit: float) -> NormalPosterior:
    return replace(
        uncertainty,
        root=uncertainty.root * unit,
        shift=uncertainty.shift * unit,
        group_sd=uncertainty.group_sd * unit,
    )


def _fit_scale(
    inputs: ModelInputs,
    scale: Covariates,
    target: np.ndarray,
    seen: np.ndarray,
    mean: np.ndarray,
    log_sd: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise the normal likelihood, taking the variance and the mean in turns."""
    floor = log_sd[0] - 14

    def objective(log_sd: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        squares = (target - mean) ** 2 * np.exp(-2 * log_sd) * seen
        value = -(seen * log_sd + squares / 2).sum()
        return value, squares - seen, 2 * squares + 1e-3 * seen

    for _ in range(500):
        previous, log_sd = log_sd, fit_index(scale.span, log_sd, objective)[0]
        if log_sd[seen].min() < floor:
            break
        if inputs.model.learner is not None or np.abs(log_sd - previous).max() < 1e-7:
            return mean, log_sd
        weights = seen * np.exp(-2 * log_sd)
        mean = mean + WeightedLeastSquares(inputs.covariates.span, weights).solve(
            (target - mean) * weights
        )
    raise FRTError(
        f"scale= lets the variance of {inputs.variable.name!r} fall to zero for some units, "
        "so the fit has no maximum. Give scale= fewer terms, and none with rare levels."
    )
