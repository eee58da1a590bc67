"""Predict each subject's curve with a model that has not seen that subject."""

from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.base import clone
from sklearn.model_selection import StratifiedKFold, check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.parallel import Parallel, delayed
from torch import Tensor

from .. import functional
from .._inputs.options import read_count
from .wrapped import predict_curves, train

_FEWEST_FOLDS = 2
_MOST_TIMES = 1000  # of the grid on which repeated folds are averaged


class Fold(NamedTuple):
    train_rows: np.ndarray
    test_rows: np.ndarray


class HeldOut(NamedTuple):
    """Curves of subjects that their model was not trained on."""

    rows: np.ndarray  # [N], of the data
    curves: Tensor  # [N, T]
    times: Tensor


def read_folds(cv: Any, X: Any, event: np.ndarray, groups: Any) -> list[Fold]:
    """The folds that `cv` stands for. A number gives shuffled ones, stratified on the event."""
    splitter = cv
    if np.isscalar(cv):
        if groups is not None:
            raise ValueError("`groups` needs a splitter as `cv`, such as `StratifiedGroupKFold`.")
        count = read_count("cv", cv, _FEWEST_FOLDS, len(event))
        splitter = StratifiedKFold(count, shuffle=True, random_state=0)
    folds = [Fold(*split) for split in check_cv(splitter).split(X, event, groups)]
    if any(np.isin(fold.train_rows, fold.test_rows).any() for fold in folds):
        raise ValueError("`cv` must not test a subject on a model that has seen it.")
    return folds


def predict_out_of_fold(
    estimator: Any, X: Any, y: Any, weight: Tensor | None, folds: list[Fold], n_jobs: int | None
) -> list[HeldOut]:
    """One curve for each subject that the folds test, from clones of `estimator`."""
    jobs = (delayed(_predict_fold)(clone(estimator), X, y, weight, fold) for fold in folds)
    return _each_subject_once(Parallel(n_jobs)(jobs))


def _predict_fold(estimator: Any, X: Any, y: Any, weight: Tensor | None, fold: Fold) -> HeldOut:
    train(estimator, X, y, weight, np.asarray(fold.train_rows))
    curves, times = predict_curves(estimator, _safe_indexing(X, fold.test_rows))
    return HeldOut(fold.test_rows, curves, times)


def _each_subject_once(parts: list[HeldOut]) -> list[HeldOut]:
    """Under repeated folds a subject gets the mean of its curves: repeats are no new evidence."""
    rows, repeats = np.unique(np.concatenate([part.rows for part in parts]), return_counts=True)
    if repeats.max() == 1:
        return parts
    all_times = torch.cat([part.times.flatten() for part in parts]).unique()
    evenly_ranked = torch.linspace(0, len(all_times) - 1, _MOST_TIMES).round().long().unique()
    grid = all_times[evenly_ranked]
    total = torch.zeros(len(rows), len(grid), dtype=torch.float64)
    for part in parts:
        on_grid = functional.survival_at(part.curves, part.times, grid).double()
        total.index_add_(0, torch.from_numpy(rows.searchsorted(part.rows)), on_grid)
    return [HeldOut(rows, total / torch.from_numpy(repeats)[:, None], grid)]
