"""The scikit-learn estimator that calibrates another one."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
    from sklearn.frozen import FrozenEstimator
    from sklearn.model_selection import BaseCrossValidator
    from sklearn.utils import _safe_indexing
    from sklearn.utils.validation import check_consistent_length, check_is_fitted
except ImportError:
    raise ImportError(
        "CalibratedSurvivalCV needs scikit-learn 1.6 or later: install it, or the `sklearn` extra."
    ) from None

from .. import metrics
from .._calibrators.auto.calibrator import AutoCiPOT
from .._calibrators.base import Calibrator
from .._inputs.arrays import ArrayLike
from .._inputs.checks import Checks
from .._inputs.metrics import read_scored_outcomes
from .._state.public_names import pickled_from
from .._statistics.outcomes import Outcomes
from .._support.warnings import warn
from .folds import predict_out_of_fold, read_folds
from .wrapped import curve_predictor, predict_curves, train, weight_parameter, with_distinct_labels

_OPTION_PREFIX = "calibrator__"  # of the calibrator's options among the parameters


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
    >>> from cipot_torch import CalibratedSurvivalCV
    >>> X, y = load_whas500()
    >>> X = X[["age", "hr"]]
    >>> model = CalibratedSurvivalCV(CoxPHSurvivalAnalysis(), cv=2).fit(X[:400], y[:400])
    >>> curves = model.predict_survival_function(X[400:], return_array=True)
    >>> curves.shape == (100, len(model.unique_times_))
    True
    """

    def __init__(
        self,
        estimator: BaseEstimator,
        calibrator: Calibrator | None = None,
        cv: int | BaseCrossValidator | Iterable[tuple[np.ndarray, np.ndarray]] = 5,
        *,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.calibrator = calibrator
        self.cv = cv
        self.n_jobs = n_jobs

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """scikit-learn's parameters.

        Args:
            deep: adds those of the estimator, and the calibrator's as `calibrator__NAME`.

        Returns:
            Each parameter by its name.
        """
        params = super().get_params(deep)
        # scikit-learn lets a parameter be anything until `fit`.
        if deep and isinstance(self.calibrator, Calibrator | None):
            options = self._template()._all_options()
            params |= {_OPTION_PREFIX + name: value for name, value in options.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change parameters, as a search does.

        Args:
            params: by the names of `get_params`. `calibrator__NAME` makes a new calibrator.

        Returns:
            This estimator.
        """
        option_names = [name for name in params if name.startswith(_OPTION_PREFIX)]
        changes = {name.removeprefix(_OPTION_PREFIX): params.pop(name) for name in option_names}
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
        outcomes = _read_outcomes(y, sample_weight)
        check_consistent_length(X, y)
        curve_predictor(self.estimator)  # raises now, and not after the first fold
        calibrator = self._blank_calibrator()
        X = with_distinct_labels(X)
        if isinstance(self.estimator, FrozenEstimator):
            estimator = self.estimator
            curves, times = predict_curves(estimator, X)
            calibrator.fit(curves, times, outcomes.event, outcomes.duration, weight=outcomes.weight)
        else:
            self._fit_out_of_fold(calibrator, X, y, outcomes, groups)
            estimator = clone(self.estimator)
            train(estimator, X, y, outcomes.weight, rows=np.arange(len(y)))
        _, times = predict_curves(estimator, _safe_indexing(X, [0]))
        self.estimator_ = estimator
        self.calibrator_ = calibrator
        self.unique_times_ = times.numpy()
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
        curves, times = predict_curves(self.estimator_, X)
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
        smallest_positive = np.finfo(curves.dtype).tiny
        hazards = -np.log(curves.clip(min=smallest_positive))
        return hazards if return_array else self._step_functions(hazards)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Risk scores: the time that each calibrated curve loses, up to the last grid time.

        Args:
            X: the subjects' features, as the estimator takes them.

        Returns:
            An array [N]. A higher score means an earlier event.
        """
        curves = self.predict_survival_function(X, return_array=True)
        risk_during_step = 1 - curves[:, :-1]
        return risk_during_step @ np.diff(self.unique_times_)

    def score(self, X: ArrayLike, y: np.ndarray) -> float:
        """Harrell's C-index of `predict`. It says nothing of calibration: see `evaluate`.

        Args:
            X: the subjects' features, as the estimator takes them.
            y: scikit-survival's structured array of the event, true where it happened, and the
                time.

        Returns:
            A number from 0 to 1. Chance gives 0.5.
        """
        risk = self.predict(X)
        outcomes = _read_outcomes(y)
        return metrics.concordance(risk, outcomes.event, outcomes.duration).item()

    def _step_functions(self, rows: np.ndarray) -> np.ndarray:
        from sksurv.functions import StepFunction

        # That library's form is one Python object for each subject.
        return np.fromiter((StepFunction(self.unique_times_, row) for row in rows), object)

    def _template(self) -> Calibrator:
        return AutoCiPOT() if self.calibrator is None else self.calibrator

    def _blank_calibrator(self) -> Calibrator:
        template = self._template()
        if (
            not isinstance(template, Calibrator)
            or "group" in template._arguments
            or template._takes_causes
        ):
            raise ValueError(
                f"`calibrator` must be one that needs no groups or causes, such as `CiPOT()`, "
                f"got {template!r}."
            )
        return template._blank()

    def _fit_out_of_fold(
        self, calibrator: Calibrator, X: Any, y: Any, outcomes: Outcomes, groups: Any
    ) -> None:
        """Fit `calibrator` on the curves that each fold's model gives the subjects left out."""
        weight = outcomes.weight
        weights_differ = weight is not None and weight[weight > 0].std() > 0
        if weights_differ and not weight_parameter(self.estimator):
            warn(f"{type(self.estimator).__name__} takes no weights, so only the calibrator does.")
        folds = read_folds(self.cv, X, outcomes.event.numpy(), groups)
        for part in predict_out_of_fold(self.estimator, X, y, weight, folds, self.n_jobs):
            calibrator.update(
                part.curves,
                part.times,
                outcomes.event[part.rows],
                outcomes.duration[part.rows],
                weight=None if weight is None else weight[part.rows],
            )
        calibrator.compute()


def _read_outcomes(y: Any, weight: ArrayLike | None = None) -> Outcomes:
    names = getattr(getattr(y, "dtype", None), "names", None)
    if names is None or len(names) != 2:
        raise ValueError(
            "`y` must be a structured array of the event and then the duration, as "
            f"`sksurv.util.Surv.from_arrays(event, duration)` makes, got {type(y).__name__}."
        )
    event_field, duration_field = names
    return read_scored_outcomes(y[event_field], y[duration_field], Checks(), None, weight=weight)
