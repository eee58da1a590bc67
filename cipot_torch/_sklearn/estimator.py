"""Calibrate a scikit-learn estimator without giving up a conformal set."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

try:
    from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
    from sklearn.frozen import FrozenEstimator
    from sklearn.model_selection import BaseCrossValidator, StratifiedKFold, check_cv
    from sklearn.utils import _safe_indexing
    from sklearn.utils.parallel import Parallel, delayed
    from sklearn.utils.validation import check_consistent_length, check_is_fitted, has_fit_parameter
except ImportError:
    raise ImportError(
        "CalibratedSurvivalCV needs scikit-learn 1.6 or later: install it, or the `sklearn` extra."
    ) from None

from .. import adapters, functional, metrics
from .._calibrators.auto.calibrator import AutoCiPOT
from .._calibrators.base import Calibrator
from .._calibrators.competing import CompetingRisks
from .._inputs.arrays import ArrayLike, is_frame
from .._inputs.checks import Checks
from .._inputs.metrics import read_scored_outcomes
from .._inputs.options import read_count
from .._state.public_names import pickled_from
from .._statistics.outcomes import Outcomes
from .._support.warnings import warn

_MOST_TIMES = 1000  # of the grid on which repeated folds are averaged


@pickled_from("cipot_torch")
class CalibratedSurvivalCV(MetaEstimatorMixin, BaseEstimator):
    """Fit one calibrator on out-of-fold predictions, then refit the estimator on everything.

    Args:
        estimator: any estimator, Pipeline or search with `predict_survival_function`. A
            `FrozenEstimator` is only calibrated, on all the data, which it must not have seen.
        calibrator: by default `AutoCiPOT()`. A copy is fitted.
        cv: a number of shuffled folds, stratified on the event; or a splitter, or its splits.
            A subject that is tested several times gets the mean of its curves.
        n_jobs: folds that are fitted at once.

    >>> from sksurv.datasets import load_whas500
    >>> from sksurv.linear_model import CoxPHSurvivalAnalysis
    >>> X, y = load_whas500()
    >>> model = CalibratedSurvivalCV(CoxPHSurvivalAnalysis(), cv=2).fit(X[["age", "hr"]], y)
    >>> len(model.predict_survival_function(X[["age", "hr"]]))
    500
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        calibrator: Calibrator | None = None,
        cv: int | BaseCrossValidator | Iterable[tuple[np.ndarray, np.ndarray]] = 5,
        *,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator, self.calibrator, self.cv, self.n_jobs = estimator, calibrator, cv, n_jobs

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """scikit-learn's parameters.

        Args:
            deep: adds those of the estimator, and the calibrator's as `calibrator__NAME`.

        Returns:
            Each parameter by its name.
        """
        options = self._template()._all_options() if deep and self._takes_options() else {}
        return super().get_params(deep) | {f"calibrator__{k}": v for k, v in options.items()}

    def set_params(self, **params: Any) -> Self:
        """Change parameters, as a search does.

        Args:
            params: by the names of `get_params`. `calibrator__NAME` makes a new calibrator.

        Returns:
            This estimator.
        """
        own = [name for name in params if name.startswith("calibrator__")]
        changes = {name.partition("__")[2]: params.pop(name) for name in own}
        super().set_params(**params)
        if changes:
            self.calibrator = self._template()._with_options(changes)
        return self

    def fit(
        self,
        X: ArrayLike,
        y: np.ndarray,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the folds, the calibrator and the final estimator.

        Args:
            X: the subjects' features, as the estimator takes them.
            y: scikit-survival's structured array of the event, true where it happened, and the
                time.
            groups: [N] labels, for a splitter that takes them.
            sample_weight: [N] sampling weights, for the calibrator and for an estimator whose
                `fit` takes them. A weight of 0 leaves a subject out of both.

        Returns:
            This estimator, with `estimator_`, `calibrator_` and `unique_times_`.
        """
        event, duration, weight = _read_outcomes(y, sample_weight)[:3]
        check_consistent_length(X, y)
        calibrator, X = self._blank_calibrator(), _with_distinct_labels(X)
        estimator = self.estimator
        if isinstance(estimator, FrozenEstimator):
            calibrator.fit(*_predict(estimator, X), event, duration, weight=weight)
        else:
            if weight is not None and not _weight_name(estimator) and weight[weight > 0].std() > 0:
                warn(f"{type(estimator).__name__} takes no weights, so only the calibrator does.")
            folds = self._folds(X, event.numpy(), groups)
            jobs = (delayed(_fold)(clone(estimator), X, y, weight, *fold) for fold in folds)
            found = [(test, *own) for (_, test), own in zip(folds, Parallel(self.n_jobs)(jobs))]
            for test, curves, times in _each_subject_once(found):
                calibrator.update(
                    curves,
                    times,
                    event[test],
                    duration[test],
                    weight=None if weight is None else weight[test],
                )
            calibrator.compute()
            estimator = clone(estimator)
            _train(estimator, X, y, weight, np.arange(len(event)))
        times = _predict(estimator, _safe_indexing(X, [0]))[1]
        self.estimator_, self.calibrator_, self.unique_times_ = estimator, calibrator, times.numpy()
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(estimator, name):
                setattr(self, name, getattr(estimator, name))
        return self

    def predict_survival_function(self, X: ArrayLike, return_array: bool = False) -> np.ndarray:
        """Calibrated curves.

        Args:
            X: the subjects' features, as the estimator takes them.
            return_array: True gives an array [N, T] at `unique_times_`.

        Returns:
            scikit-survival's step functions, or that array.
        """
        check_is_fitted(self)
        curves, times = _predict(self.estimator_, X)
        at = None if np.array_equal(times, self.unique_times_) else self.unique_times_
        calibrated = self.calibrator_(curves, times, at).numpy()
        return calibrated if return_array else self._step_functions(calibrated)

    def predict_cumulative_hazard_function(
        self, X: ArrayLike, return_array: bool = False
    ) -> np.ndarray:
        """Minus the logarithm of the calibrated curves.

        Args:
            X: the subjects' features, as the estimator takes them.
            return_array: True gives an array [N, T] at `unique_times_`.

        Returns:
            scikit-survival's step functions, or that array.
        """
        curves = self.predict_survival_function(X, return_array=True)
        hazards = -np.log(curves.clip(np.finfo(curves.dtype).tiny))
        return hazards if return_array else self._step_functions(hazards)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Risk scores: the time that each calibrated curve loses, up to the last grid time.

        Args:
            X: the subjects' features, as the estimator takes them.

        Returns:
            An array [N]. A higher score means an earlier event.
        """
        curves = self.predict_survival_function(X, return_array=True)
        return (1 - curves[:, :-1]) @ np.diff(self.unique_times_)

    def score(self, X: ArrayLike, y: np.ndarray) -> float:
        """Harrell's C-index of `predict`. It says nothing of calibration: see `evaluate`.

        Args:
            X: the subjects' features, as the estimator takes them.
            y: scikit-survival's structured array of the event, true where it happened, and the
                time.

        Returns:
            A number from 0 to 1. Chance gives 0.5.
        """
        return metrics.concordance(self.predict(X), *_read_outcomes(y)[:2]).item()

    def _step_functions(self, rows: np.ndarray) -> np.ndarray:
        from sksurv.functions import StepFunction

        # That library's form is one Python object for each subject.
        return np.fromiter((StepFunction(self.unique_times_, row) for row in rows), object)

    def _template(self) -> Calibrator:
        return AutoCiPOT() if self.calibrator is None else self.calibrator

    def _takes_options(self) -> bool:
        return isinstance(self.calibrator, Calibrator | None)

    def _blank_calibrator(self) -> Calibrator:
        _predictor(self.estimator)
        given = self._template()
        if (
            not isinstance(given, Calibrator)
            or "group" in given._arguments
            or isinstance(given, CompetingRisks)
        ):
            raise ValueError(
                f"`calibrator` must be one that needs no groups or causes, such as `CiPOT()`, "
                f"got {given!r}."
            )
        return given._blank()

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
        if any(np.isin(*fold).any() for fold in folds):
            raise ValueError("`cv` must not test a subject on a model that has seen it.")
        return folds


def _read_outcomes(y: Any, weight: ArrayLike | None = None) -> Outcomes:
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names is None or len(names) != 2:
        raise ValueError(
            "`y` must be a structured array of the event and then the duration, as "
            f"`sksurv.util.Surv.from_arrays(event, duration)` makes, got {type(y).__name__}."
        )
    return read_scored_outcomes(y[names[0]], y[names[1]], Checks(), None, weight=weight)


def _weight_name(estimator: Any) -> str | None:
    """Under which its `fit` takes weights. In a Pipeline they go to the last step."""
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return (inner := _weight_name(last)) and f"{name}__{inner}"
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        return _weight_name(estimator.estimator)
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def _train(estimator: Any, X: Any, y: Any, weight: Tensor | None, rows: np.ndarray) -> None:
    options = {}
    if weight is not None:
        rows = rows[weight.numpy()[rows] > 0]
        own, name = weight.numpy()[rows], _weight_name(estimator)
        options = {name: own / own.mean()} if name and own.min() < own.max() else {}
    estimator.fit(X if len(rows) == len(y) else _safe_indexing(X, rows), y[rows], **options)


def _fold(
    estimator: Any, X: Any, y: Any, weight: Tensor | None, train: Any, test: Any
) -> tuple[Tensor, Tensor]:
    _train(estimator, X, y, weight, np.asarray(train))
    return _predict(estimator, _safe_indexing(X, test))


def _each_subject_once(
    folds: list[tuple[np.ndarray, Tensor, Tensor]],
) -> list[tuple[np.ndarray, Tensor, Tensor]]:
    """Under repeated folds a subject gets the mean of its curves: repeats are no new evidence."""
    rows, counts = np.unique(np.concatenate([test for test, *_ in folds]), return_counts=True)
    if counts.max() == 1:
        return folds
    grid = torch.cat([times.flatten() for *_, times in folds]).unique()
    grid = grid[torch.linspace(0, len(grid) - 1, _MOST_TIMES).round().long().unique()]
    total = torch.zeros(len(rows), len(grid), dtype=torch.float64)
    for test, curves, times in folds:
        own = functional.survival_at(curves, times, grid).double()
        total.index_add_(0, torch.from_numpy(rows.searchsorted(test)), own)
    return [(rows, total / torch.from_numpy(counts)[:, None], grid)]


def _with_distinct_labels(X: Any) -> Any:
    """Subjects are found by label in a frame of predictions, whose order a model may change."""
    return X.reset_index(drop=True) if hasattr(X, "iloc") and not X.index.is_unique else X


def _predictor(estimator: Any) -> Any:
    """The part that predicts curves: a search such as `GridSearchCV` does not pass that call on."""
    if hasattr(estimator, "predict_survival_function"):
        return estimator
    if hasattr(estimator, "best_estimator_"):
        return _predictor(estimator.best_estimator_)
    if getattr(estimator, "refit", False) and hasattr(estimator, "estimator"):
        return _predictor(estimator.estimator)  # a search that is not fitted yet
    raise ValueError(
        f"`estimator` must have `predict_survival_function`, and {type(estimator).__name__} has "
        "none. A search needs `refit=True`; for other models use a calibrator's own `fit`."
    )


def _predict(estimator: Any, X: Any) -> tuple[Tensor, Tensor]:
    X = _with_distinct_labels(X)
    found = _predictor(estimator).predict_survival_function(X)
    if not is_frame(found):
        return adapters.from_sksurv(found)
    # Columns that count from 0 are positions, as in pycox. Others are the labels of `X`.
    by_label = hasattr(X, "iloc") and not np.array_equal(found.columns, np.arange(len(X)))
    return adapters.from_frame(found, X.index if by_label else None)
