"""Curves from the containers that other survival libraries return."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.arrays import ArrayLike, is_frame, to_floats
from .._inputs.order import looks_regrouped, repeats
from .._inputs.subjects import require_subjects
from .._support.warnings import Mistake, warn

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_ROWS_NAMED = 5
_FEWEST_COLUMNS = 3  # with fewer, values that fall from column to column prove nothing
# So small a rise is rounding, from one column of a frame to the next and from one row to the next.
_RISE_ACROSS = 1e-6
_RISE_DOWN = 1e-5


def from_frame(frame: DataFrame, index: ArrayLike | None = None) -> tuple[Tensor, Tensor]:
    """Curves from a data frame of lifelines or pycox.

    Args:
        frame: [T, N], with the times as its index and the subjects as its columns.
        index: the subjects in the order that you want. A stratified lifelines model
            reorders them, so pass `X.index`.

    Returns:
        Curves [N, T] and times [T].

    >>> import pandas
    >>> from_frame(pandas.DataFrame({"a": [1.0, 0.5]}, index=[0, 3]))[0].tolist()
    [[1.0, 0.5]]
    """
    if not (is_frame(frame) and hasattr(frame, "index")):
        raise ValueError(
            "`frame` must be a pandas DataFrame with times as its index and subjects as its "
            f"columns, got {type(frame).__name__}."
        )
    if index is not None:
        frame = _in_order(frame, index)
    curves = to_floats("frame", frame).T.clone(memory_format=torch.contiguous_format)
    if _looks_transposed(frame, curves):
        warn(
            Mistake(
                "transposed frame",
                "`frame` looks transposed, with times as its columns. It is read as "
                f"{len(curves):,} subjects. If its rows are the subjects, pass `frame.T`.",
            )
        )
    elif index is None and looks_regrouped(frame.columns):
        warn(
            Mistake(
                "regrouped frame",
                "the frame's subjects are out of order, as a stratified lifelines model "
                "returns them. Pass `index=X.index`, or `index=frame.columns` to keep this order.",
            )
        )
    elif index is None and repeats(frame.columns):
        warn(
            "The frame's subjects have repeated labels, so their order cannot be checked, and a "
            "stratified lifelines model changes it. Predict on `X.reset_index(drop=True)`."
        )
    return curves, to_floats("frame.index", frame.index).clone()


def _in_order(frame: DataFrame, index: ArrayLike) -> DataFrame:
    """The frame's columns in the order of the labels in `index`."""
    if not frame.columns.is_unique:
        raise ValueError(
            "`index` cannot order subjects whose labels repeat. "
            "Predict on `X.reset_index(drop=True)`."
        )
    positions = frame.columns.get_indexer(index)
    missing = np.flatnonzero(positions < 0)[:_MOST_ROWS_NAMED].tolist()
    if missing:
        raise ValueError(
            f"`index` must hold the frame's column labels, but rows {missing} "
            "are not among them. Pass the index of the table that you predicted on."
        )
    return frame.iloc[:, positions]


def _looks_transposed(frame: DataFrame, curves: Tensor) -> bool:
    """Whether the frame's rows fall as curves do. `curves` [N, T] are its columns."""
    across = curves.diff(dim=0)
    falls_across = (across <= _RISE_ACROSS).all() and (across < 0).any()
    if len(curves) < _FEWEST_COLUMNS or not falls_across:
        return False
    falls_down = (curves.diff() <= _RISE_DOWN).all()
    if not falls_down:
        return True
    # The values fall both ways, as when subjects are sorted by risk, so the labels must tell.
    fractional = frame.columns.dtype.kind == "f" and bool((frame.columns % 1 != 0).any())
    return fractional or list(frame.index) == [0]


def from_sksurv(step_functions: Iterable[Any]) -> tuple[Tensor, Tensor]:
    """Curves from the step functions of scikit-survival.

    Args:
        step_functions: what its `predict_survival_function` returns, one for each subject.

    Returns:
        Curves [N, T], and times [T] or [N, T].
    """
    try:
        # One Python object for each subject: there is no batched way to open them.
        steps = [(curve.x, curve.a * curve.y + curve.b) for curve in step_functions]
    except (AttributeError, TypeError):
        raise ValueError(
            "`step_functions` must be a sequence of scikit-survival StepFunction objects. "
            "An array from `return_array=True` needs no adapter: its times are `unique_times_`."
        ) from None
    require_subjects(len(steps), "`from_sksurv`")
    time_rows, curve_rows = zip(*steps)
    times = to_floats("step_functions", time_rows)
    curves = to_floats("step_functions", curve_rows)
    share_a_grid = (times == times[0]).all()
    return curves, times[0].clone() if share_a_grid else times
