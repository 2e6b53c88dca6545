"""Out-of-sample predictions from a forest or any scikit-learn estimator."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd

from .arguments import listed
from .errors import FRTError, import_extra, warn
from .linear.covariates import Covariates
from .linear.groups import Groups

_FOLDS, _TREES = 5, 400


class ScikitLearnModel(Protocol):
    """What is needed of a scikit-learn estimator."""

    fit: Callable[..., Any]
    predict: Callable[..., Any]
    get_params: Callable[..., Any]


Learner = Literal["forest"] | ScikitLearnModel


def check_learner(learner: Any) -> None:
    """Require ``"forest"`` or an estimator."""
    if isinstance(learner, str) and learner == "forest":
        return
    methods = ("fit", "predict", "get_params")
    # A stack has no `predict` until it is fitted, but its class has.
    has_methods = all(hasattr(learner, m) or hasattr(type(learner), m) for m in methods)
    if isinstance(learner, type) or not has_methods:
        raise FRTError(
            "learner= must be 'forest' or a scikit-learn estimator, such as "
            f"RidgeCV(), not {learner!r}."
        )


def predicts_numbers(learner: Any) -> bool:
    """Tell whether there is a learner, and it is not a classifier."""
    if learner is None or isinstance(learner, str):
        return learner is not None
    return not _is_classifier(learner)


def _is_classifier(learner: Any) -> bool:
    base = import_extra("sklearn.base", "forest", "learner=")
    return hasattr(learner, "predict_proba") or (
        isinstance(learner, base.BaseEstimator) and base.is_classifier(learner)
    )


def name_learner(learner: Any) -> str:
    """Describe a learner in a sentence."""
    if isinstance(learner, str):
        return "an honest random forest, out of bag"
    return f"{type(learner).__name__}, cross-fitted in {_FOLDS} folds"


def cross_fit(
    learner: Any,
    x: Covariates,
    target: np.ndarray,
    seed: int,
    *,
    classify: bool = False,
    train: np.ndarray | None = None,
    units: tuple[float, float] = (0.0, 1.0),
    clusters: Groups | None = None,
) -> np.ndarray:
    """Predict each row from a fit that saw neither it nor the rest of its cluster.

    With `classify`, `target` holds codes and the result has a column of
    probabilities for each. Only the rows marked in `train` are learnt from. The user's
    own values are ``units[0] + units[1] * target``.
    """
    x, seed = x.dense(), seed % 2**31
    train = np.ones(len(target), bool) if train is None else train
    if not x.names or train.sum() < 2 * _FOLDS:
        raise FRTError(
            f"learner= needs covariates and at least {2 * _FOLDS} units to learn from. "
            "Name covariates after the bar in the formula, or drop learner=."
        )
    wanted = (
        np.eye(int(target.max()) + 1)[target.astype(int)]
        if classify
        else target[:, None]
    )
    if isinstance(learner, str) and clusters is not None:
        predicted = _forests_by_fold(
            x.matrix, wanted, _whole_folds(clusters, seed), seed
        )
    elif isinstance(learner, str):
        predicted = _forest(x.matrix, wanted, train, seed)
    else:
        folds = _Folds(learner, x, train, seed, clusters)
        predicted = (
            folds.probabilities(wanted) if classify else folds.means(wanted, units)
        )
    if not classify:
        return predicted[:, 0]
    # A finite sample cannot show that an arm is impossible.
    predicted = np.clip(predicted, 0.5 / len(target), 1)
    return predicted / predicted.sum(axis=1, keepdims=True)


def _whole_folds(clusters: Groups, seed: int) -> np.ndarray:
    """Deal whole clusters out to the folds; give each row's."""
    order = np.random.default_rng(seed).permutation(clusters.count)
    return (order % _FOLDS)[clusters.codes]


def _forests_by_fold(
    features: np.ndarray, target: np.ndarray, fold: np.ndarray, seed: int
) -> np.ndarray:
    """Grow a forest without each fold. Out of bag, a tree has seen the row's cluster."""
    out = np.empty(target.shape)
    for in_fold in (fold == k for k in np.unique(fold)):
        out[in_fold] = _forest(features, target, ~in_fold, seed, _TREES // 4)[in_fold]
    return out


def _forest(
    features: np.ndarray,
    target: np.ndarray,
    train: np.ndarray,
    seed: int,
    trees: int = _TREES,
) -> np.ndarray:
    grf = import_extra("econml.grf", "forest", "learner='forest'")
    # The trees work in single precision, so units and offsets are taken out first.
    sd = features.std(axis=0)
    features = (features - features.mean(axis=0)) / np.where(sd > 0, sd, 1)
    centre, scale = target[train].mean(axis=0), target[train].std() or 1.0
    # A tree splits on half of its sample. Trees too small to split would predict the
    # mean of the other rows, which falls as a row's own value rises.
    leaf = int(np.clip(train.sum() // 20, 1, 5))
    forest = grf.RegressionForest(
        n_estimators=trees,
        min_samples_leaf=leaf,
        min_samples_split=2 * leaf,
        max_samples=float(np.clip(45 / train.sum(), 0.45, 0.8)),
        honest=True,
        inference=False,
        n_jobs=1,
        random_state=seed,
    ).fit(features[train], (target[train] - centre) / scale)
    out = np.empty(target.shape)
    out[train] = forest.oob_predict(features[train]).reshape(-1, target.shape[1])
    if not train.all():
        out[~train] = forest.predict(features[~train]).reshape(-1, target.shape[1])
    return centre + scale * out


def _parts(value: Any) -> Iterator[Any]:
    """Yield an estimator and all that it holds: steps, splitters, grids of candidates."""
    yield value
    if hasattr(value, "get_params") and not isinstance(value, type):
        value = tuple(value.get_params(deep=False).values())
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts(item)


def _features(learner: Any, x: Covariates) -> np.ndarray | pd.DataFrame:
    """Give a plain matrix, or a table if the learner picks columns by name."""
    picks = [
        p[2] for part in _parts(learner) for p in getattr(part, "transformers", ())
    ]
    names = [
        n for p in picks if not callable(p) for n in np.ravel(p) if isinstance(n, str)
    ]
    # An option such as categorical_features= or monotonic_cst= may name columns too.
    lists = (part for part in _parts(learner) if isinstance(part, dict | list))
    known = {*x.names, *x.factors}
    names += [n for items in lists for n in items if isinstance(n, str) and n in known]
    if not names and not any(map(callable, picks)):
        return x.matrix
    table = pd.DataFrame(x.matrix, columns=list(x.names))
    for name, factor in x.factors.items():
        if name in names or any(map(callable, picks)):  # In place of its dummies.
            own = [
                n
                for n, t in zip(x.names, x.terms, strict=True)
                if t in (name, f"C({name})")
            ]
            table = table.drop(columns=own)
            table[name] = pd.Categorical.from_codes(factor.codes, factor.labels)
    if unknown := [name for name in names if name not in table]:
        raise FRTError(
            f"learner= picks the columns {listed(unknown)}, but it is given only the "
            f"covariates: {listed(table.columns, 12)}. Add them to the formula."
        )
    return table


def _last_of_a_stack(stack: Any) -> Any:
    """Give scikit-learn's default. Until it is named, a stack seems unable to predict."""
    from sklearn.linear_model import LogisticRegression, RidgeCV

    return LogisticRegression() if _is_classifier(stack) else RidgeCV()


class _Folds:
    """A scikit-learn estimator, seeded throughout and cross-fitted."""

    def __init__(
        self,
        learner: Any,
        x: Covariates,
        train: np.ndarray,
        seed: int,
        clusters: Groups | None,
    ) -> None:
        self._base = import_extra("sklearn.base", "forest", "A scikit-learn learner")
        self._template, self._name = self._base.clone(learner), type(learner).__name__
        for part in _parts(self._template):
            if getattr(part, "random_state", 0) is None:
                part.random_state = seed
            if hasattr(part, "stack_method") and part.final_estimator is None:
                part.final_estimator = _last_of_a_stack(part)
        self._names = list(x.names)
        self._features, self._train, self._seed = _features(learner, x), train, seed
        self._is_classifier, self._clusters = _is_classifier(learner), clusters

    def probabilities(self, chosen: np.ndarray) -> np.ndarray:
        """Predict each column of a matrix of indicators."""
        codes, model = chosen.argmax(axis=1), self._template
        if not self._is_classifier:
            return self._regress(chosen, codes)
        if not hasattr(model, "predict_proba"):
            from sklearn.calibration import CalibratedClassifierCV

            # Its predictions are labels, which would pass for certainties.
            rarest = int(np.bincount(codes[self._train]).min()) * (_FOLDS - 1) // _FOLDS
            model = CalibratedClassifierCV(model, cv=int(np.clip(rarest, 2, _FOLDS)))
        out = np.zeros(chosen.shape)
        for held, fitted in self._fits(model, codes, codes):
            out[np.ix_(held, fitted.classes_)] = fitted.predict_proba(
                self._features[held]
            )
        return out

    def means(self, target: np.ndarray, units: tuple[float, float]) -> np.ndarray:
        """Predict one column of numbers."""
        if self._is_classifier:
            values, codes = np.unique(target[:, 0], return_inverse=True)
            if len(values) == 2:
                return self.probabilities(np.eye(2)[codes]) @ values[:, None]
            message = (
                f"learner={self._name}() is a classifier, but a quantity must be "
                "predicted here. Pass a regressor, which serves for probabilities too."
            )
            if hasattr(self._template, "predict_proba") or (values % 1).any():
                raise FRTError(message)
            warn(message)
        try:
            return self._regress(target, self._train)
        except FRTError:
            if units == (0.0, 1.0):
                raise
        # Some regressors need a positive target, which standard units are not.
        own = self._regress(units[0] + units[1] * target, self._train)
        return (own - units[0]) / units[1]

    def _regress(self, target: np.ndarray, strata: np.ndarray) -> np.ndarray:
        out = np.zeros(target.shape)
        for j, column in enumerate(target.T):
            for held, fitted in self._fits(self._template, column, strata):
                out[held, j] = np.ravel(fitted.predict(self._features[held]))
        if not np.isfinite(out).all():
            raise FRTError(
                "learner= predicted values that are not finite. Try another one."
            )
        return out

    def _fit(self, model: Any, target: np.ndarray, rows: np.ndarray) -> Any:
        try:
            return self._base.clone(model).fit(self._features[rows], target[rows])
        except (
            IndexError,
            AttributeError,
        ):  # A function of the user's names its columns.
            if isinstance(self._features, pd.DataFrame):
                raise
        self._features = pd.DataFrame(self._features, columns=self._names)
        return self._fit(model, target, rows)

    def _fold_of_row(self, strata: np.ndarray) -> np.ndarray:
        if self._clusters is not None:
            return _whole_folds(self._clusters, self._seed)
        # Cycling through rows sorted by class keeps each class in every training set.
        order = np.random.default_rng(self._seed).permutation(len(strata))
        fold = np.empty(len(strata), int)
        fold[order[np.argsort(strata[order], kind="stable")]] = (
            np.arange(len(fold)) % _FOLDS
        )
        return fold

    def _fits(
        self, model: Any, target: np.ndarray, strata: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Any]]:
        fold = self._fold_of_row(strata)
        for held in (fold == k for k in np.unique(fold)):
            seen = self._train & ~held
            try:
                with np.errstate(all="ignore"):
                    fitted = self._fit(model, target, seen)
            except ValueError as error:
                raise FRTError(
                    f"learner={self._name}() could not be fitted to values from "
                    f"{target[seen].min():.4g} to {target[seen].max():.4g} "
                    f"({' '.join(str(error).split())[:200]}). Pass one that takes them; "
                    "LogNormal and TwoPart give it the log of the amount."
                ) from error
            yield held, fitted
