"""Calibrate a scikit-learn estimator without giving up a conformal set."""

from typing import Any, Self

import numpy as np
from torch import Tensor

try:
    from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
    from sklearn.frozen import FrozenEstimator
    from sklearn.model_selection import StratifiedKFold, check_cv
    from sklearn.utils import _safe_indexing
    from sklearn.utils.parallel import Parallel, delayed
    from sklearn.utils.validation import check_consistent_length, check_is_fitted
except ImportError:
    raise ImportError(
        "CalibratedSurvivalCV needs scikit-learn 1.6 or later: install it, or the `sklearn` extra."
    ) from None

from . import adapters, metrics
from ._calibrators.auto.calibrator import AutoCiPOT
from ._calibrators.base import Calibrator, blank_copy, method_of
from ._inputs.arrays import is_frame
from ._inputs.checks import Checks
from ._inputs.metrics import read_scored_outcomes
from ._inputs.options import read_count
from ._state.public_names import pickled_from


@pickled_from("cipot_torch")
class CalibratedSurvivalCV(MetaEstimatorMixin, BaseEstimator):
    """Fit one calibrator on out-of-fold predictions, then refit the estimator on everything.

    Args:
        estimator: any estimator or Pipeline with `predict_survival_function`. A `FrozenEstimator`
            is only calibrated, on all the data, which it must not have seen.
        calibrator: by default `AutoCiPOT()`. A copy is fitted.
        cv: a number of shuffled folds, stratified on the event; or a splitter, or its splits.
        n_jobs: folds that are fitted at once.

    After `fit` it has `estimator_`, `calibrator_` and `unique_times_`.
    """

    def __init__(
        self,
        estimator: Any,
        calibrator: Calibrator | None = None,
        cv: Any = 5,
        *,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator, self.calibrator, self.cv, self.n_jobs = estimator, calibrator, cv, n_jobs

    def fit(self, X: Any, y: np.ndarray, groups: Any = None) -> Self:
        """`y` is scikit-survival's structured array. `groups` goes to a splitter that takes it."""
        event, duration = _read_outcomes(y)
        check_consistent_length(X, y)
        calibrator = self._blank_calibrator()
        if isinstance(self.estimator, FrozenEstimator):
            estimator = self.estimator
            calibrator.fit(*_predict(estimator, X), event, duration)
        else:
            folds = self._folds(X, event.numpy(), groups)
            jobs = (delayed(_fold)(clone(self.estimator), X, y, *fold) for fold in folds)
            for (_, test), (curves, times) in zip(folds, Parallel(self.n_jobs)(jobs)):
                calibrator.update(curves, times, event[test], duration[test])
            calibrator.compute()
            estimator = clone(self.estimator)
            estimator.fit(X, y)
        times = _predict(estimator, _safe_indexing(X, [0]))[1]
        self.estimator_, self.calibrator_, self.unique_times_ = estimator, calibrator, times.numpy()
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
        return self

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """scikit-survival's step functions, or with `return_array` [N, T] at `unique_times_`."""
        check_is_fitted(self)
        curves, times = _predict(self.estimator_, X)
        at = None if np.array_equal(times, self.unique_times_) else self.unique_times_
        calibrated = self.calibrator_(curves, times, at).numpy()
        if return_array:
            return calibrated
        from sksurv.functions import StepFunction

        # That library's form is one Python object for each subject.
        return np.fromiter((StepFunction(self.unique_times_, row) for row in calibrated), object)

    def predict(self, X: Any) -> np.ndarray:
        """Risk scores: the time that each calibrated curve loses, up to the last grid time."""
        curves = self.predict_survival_function(X, return_array=True)
        return (1 - curves[:, :-1]) @ np.diff(self.unique_times_)

    def score(self, X: Any, y: np.ndarray) -> float:
        """Harrell's C-index of `predict`. It says nothing of calibration: see `evaluate`."""
        return metrics.concordance(self.predict(X), *_read_outcomes(y)).item()

    def _blank_calibrator(self) -> Calibrator:
        if not hasattr(self.estimator, "predict_survival_function"):
            raise ValueError(
                "`estimator` must have `predict_survival_function`, and "
                f"{type(self.estimator).__name__} has none."
            )
        given = AutoCiPOT() if self.calibrator is None else self.calibrator
        if not isinstance(given, Calibrator) or method_of(given).keyword == "group":
            raise ValueError(
                f"`calibrator` must be one that needs no groups, such as `CiPOT()`, got {given!r}."
            )
        return blank_copy(given)

    def _folds(self, X: Any, event: np.ndarray, groups: Any) -> list[tuple[Any, Any]]:
        splitter = self.cv
        if np.isscalar(splitter):
            if groups is not None:
                raise ValueError(
                    "`groups` needs a splitter as `cv`, such as `StratifiedGroupKFold`."
                )
            count = read_count("cv", splitter, 2, len(event))
            splitter = StratifiedKFold(count, shuffle=True, random_state=0)
        folds = list(check_cv(splitter).split(X, event, groups))
        tested = np.concatenate([test for _, test in folds])
        if len(np.unique(tested)) < len(tested) or any(np.isin(*fold).any() for fold in folds):
            raise ValueError(
                "`cv` must test a subject at most once, and not on a model that has seen it."
            )
        return folds


def _read_outcomes(y: Any) -> tuple[Tensor, Tensor]:
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names is None or len(names) != 2:
        raise ValueError(
            "`y` must be a structured array of the event and then the duration, as "
            f"`sksurv.util.Surv.from_arrays(event, duration)` makes, got {type(y).__name__}."
        )
    return read_scored_outcomes(y[names[0]], y[names[1]], Checks(), None)


def _fold(estimator: Any, X: Any, y: Any, train: Any, test: Any) -> tuple[Tensor, Tensor]:
    estimator.fit(_safe_indexing(X, train), y[train])
    return _predict(estimator, _safe_indexing(X, test))


def _predict(estimator: Any, X: Any) -> tuple[Tensor, Tensor]:
    found = estimator.predict_survival_function(X)
    if not is_frame(found):
        return adapters.from_sksurv(found)
    # Columns that count from 0 are positions, as in pycox. Others are the labels of `X`.
    by_label = hasattr(X, "iloc") and not np.array_equal(found.columns, np.arange(len(X)))
    return adapters.from_frame(found, X.index if by_label and X.index.is_unique else None)
