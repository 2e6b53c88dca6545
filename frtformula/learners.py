"""Out-of-sample predictions from a forest or any scikit-learn estimator."""

from collections.abc import Callable
from typing import Any, Literal, Protocol

import numpy as np

from .errors import FRTError, import_extra

_FOLDS = 5


class Estimator(Protocol):
    """What is needed of a scikit-learn estimator."""

    fit: Callable[..., Any]
    predict: Callable[..., Any]
    get_params: Callable[..., Any]


Learner = Literal["forest"] | Estimator


def check_learner(learner: Any) -> None:
    """Require ``"forest"`` or an estimator."""
    if isinstance(learner, str) and learner == "forest":
        return
    methods = ("fit", "predict", "get_params")
    if isinstance(learner, type) or not all(hasattr(learner, m) for m in methods):
        raise FRTError(
            "learner= must be 'forest' or a scikit-learn estimator, such as "
            f"RidgeCV(), not {learner!r}."
        )


def name_learner(learner: Any) -> str:
    """Describe a learner in a sentence."""
    if isinstance(learner, str):
        return "an honest random forest, out of bag"
    return f"{type(learner).__name__}, cross-fitted in {_FOLDS} folds"


def cross_fit(
    learner: Any,
    features: np.ndarray,
    target: np.ndarray,
    seed: int,
    classify: bool = False,
    train: np.ndarray | None = None,
) -> np.ndarray:
    """Predict each row from a fit that did not see it.

    With `classify`, `target` holds codes and the result has a column of
    probabilities for each. Only the rows marked in `train` are learnt from.
    """
    train = np.ones(len(target), bool) if train is None else train
    if not features.shape[1] or train.sum() < 2 * _FOLDS:
        raise FRTError(
            f"learner= needs covariates and at least {2 * _FOLDS} units to learn from. "
            "Name covariates after the bar in the formula, or drop learner=."
        )
    wanted = np.eye(int(target.max()) + 1)[target.astype(int)] if classify else target
    fit = _forest if isinstance(learner, str) else _folds
    predicted = fit(
        learner,
        features,
        wanted.reshape(len(target), -1),
        train,
        seed % 2**31,
        classify,
    )
    if not np.isfinite(predicted).all():
        raise FRTError(
            "learner= predicted values that are not finite. Try another one."
        )
    if not classify:
        return predicted[:, 0]
    # A finite sample cannot show that an arm is impossible.
    predicted = np.clip(predicted, 0.5 / len(target), 1)
    return predicted / predicted.sum(axis=1, keepdims=True)


def _forest(
    _: str,
    features: np.ndarray,
    target: np.ndarray,
    train: np.ndarray,
    seed: int,
    classify: bool,
) -> np.ndarray:
    grf = import_extra("econml.grf", "forest", "learner='forest'")
    # The trees work in single precision, so units and offsets are taken out first.
    spread = features.std(axis=0)
    features = (features - features.mean(axis=0)) / np.where(spread > 0, spread, 1)
    centre, scale = target[train].mean(axis=0), target[train].std() or 1.0
    forest = grf.RegressionForest(
        n_estimators=400, honest=True, inference=False, n_jobs=1, random_state=seed
    ).fit(features[train], (target[train] - centre) / scale)
    out = np.empty(target.shape)
    out[train] = forest.oob_predict(features[train]).reshape(-1, target.shape[1])
    if not train.all():
        out[~train] = forest.predict(features[~train]).reshape(-1, target.shape[1])
    return centre + scale * out


def _folds(
    learner: Any,
    features: np.ndarray,
    target: np.ndarray,
    train: np.ndarray,
    seed: int,
    classify: bool,
) -> np.ndarray:
    base = import_extra("sklearn.base", "forest", "A scikit-learn learner")
    is_classifier = hasattr(learner, "predict_proba")
    if is_classifier and not classify:
        raise FRTError(
            f"learner={type(learner).__name__}() is a classifier, but a quantity must "
            "be predicted here. Pass a regressor, which serves for probabilities too."
        )
    # Dealing rows that are sorted by class keeps each class in every training set.
    order = np.random.default_rng(seed).permutation(len(target))
    strata = target.argmax(axis=1) if classify else train
    fold = np.empty(len(target), int)
    fold[order[np.argsort(strata[order], kind="stable")]] = (
        np.arange(len(fold)) % _FOLDS
    )
    template = base.clone(learner)
    unseeded = (k for k, v in template.get_params().items() if v is None)
    template.set_params(**{k: seed for k in unseeded if k.endswith("random_state")})
    out = np.zeros(target.shape)
    for held in (fold == k for k in range(_FOLDS)):
        seen = train & ~held
        if is_classifier:
            fitted = base.clone(template).fit(features[seen], strata[seen])
            out[np.ix_(held, fitted.classes_)] = fitted.predict_proba(features[held])
            continue
        for j in range(target.shape[1]):
            fitted = base.clone(template).fit(features[seen], target[seen, j])
            out[held, j] = np.ravel(fitted.predict(features[held]))
    return out
