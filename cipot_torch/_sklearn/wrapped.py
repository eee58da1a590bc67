"""Train the user's estimator and read its curves, whether it is plain, a Pipeline or a search."""

from typing import Any

import numpy as np
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from .. import adapters
from .._inputs.arrays import is_frame


def train(estimator: Any, X: Any, y: Any, weight: Tensor | None, rows: np.ndarray) -> None:
    """Fit on those of the `rows` that have weight. Weights that differ are scaled to mean 1."""
    options = {}
    if weight is not None:
        rows = rows[weight.numpy()[rows] > 0]
        row_weights = weight.numpy()[rows]
        name = weight_parameter(estimator)
        if name and row_weights.min() < row_weights.max():
            options[name] = row_weights / row_weights.mean()
    features = X if len(rows) == len(y) else _safe_indexing(X, rows)
    estimator.fit(features, y[rows], **options)


def predict_curves(estimator: Any, X: Any) -> tuple[Tensor, Tensor]:
    """Survival curves [N, T] in the order of `X`, and their times."""
    X = with_distinct_labels(X)
    prediction = curve_predictor(estimator).predict_survival_function(X)
    if not is_frame(prediction):
        return adapters.from_sksurv(prediction)
    # Columns that count from 0 are positions, as in pycox. Others are the labels of `X`.
    by_label = hasattr(X, "iloc") and not np.array_equal(prediction.columns, np.arange(len(X)))
    return adapters.from_frame(prediction, X.index if by_label else None)


def with_distinct_labels(X: Any) -> Any:
    """Subjects are found by label in a frame of predictions, whose order a model may change."""
    if hasattr(X, "iloc") and not X.index.is_unique:
        return X.reset_index(drop=True)
    return X


def curve_predictor(estimator: Any) -> Any:
    """The part that predicts curves: a search such as `GridSearchCV` does not pass that call on."""
    if hasattr(estimator, "predict_survival_function"):
        return estimator
    if hasattr(estimator, "best_estimator_"):
        return curve_predictor(estimator.best_estimator_)
    if getattr(estimator, "refit", False) and hasattr(estimator, "estimator"):
        return curve_predictor(estimator.estimator)  # a search that is not fitted yet
    raise ValueError(
        f"`estimator` must have `predict_survival_function`, and {type(estimator).__name__} has "
        "none. A search needs `refit=True`; for other models use a calibrator's own `fit`."
    )


def weight_parameter(estimator: Any) -> str | None:
    """The name under which its `fit` takes weights. In a Pipeline they go to the last step."""
    if hasattr(estimator, "steps"):
        step_name, last_step = estimator.steps[-1]
        parameter = weight_parameter(last_step)
        return None if parameter is None else f"{step_name}__{parameter}"
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        return weight_parameter(estimator.estimator)
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None
