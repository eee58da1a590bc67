"""Read a table of features, whose columns may hold numbers, text or categories."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import eager_cpu, wide
from .arrays import is_frame, to_floats
from .checks import Checks, offenders
from .labels import Names, is_categorical, label_codes


class Features(NamedTuple):
    numbers: Tensor  # [N, F], in the widest float
    categories: Tensor  # [N, C], of `label_codes`
    names: Names  # of the codes; under "features", of a frame's numbers and then its categories


def read_features(given: Any, like: Tensor, checks: Checks) -> Features:
    """For the subjects and on the device of `like`."""
    checks.compare_order("features", given)
    numbers = given
    names: Names = {}
    codes: list[Tensor] = []
    if columns := _columns(given):
        text = [key for key, column in columns.items() if is_categorical(column)]
        plain = [key for key in columns if key not in text]
        for key in text:
            own, labels = label_codes(f"features[{key[1]!r}]", columns[key])
            codes, names = [*codes, own], names | labels
        parts = [to_floats(f"features[{key[1]!r}]", columns[key]).double() for key in plain]
        numbers = torch.stack(parts, 1) if parts else np.empty((len(codes[0]), 0))
        if is_frame(given):
            names["features"] = [str(title) for _, title in plain + text]
    table = to_floats("features", numbers, like.device).detach()
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or table.shape[0] != like.shape[0] or table.shape[1] + len(codes) == 0:
        raise ValueError(
            f"`features` must be [{len(like)}, F] with F >= 1, got {list(table.shape)}."
        )
    titles = names.get("features")

    def explain() -> str:
        column = int(table.isinf().any(0).nonzero()[0])
        found = offenders(table[:, column], table[:, column].isinf())
        return f"got {found} of column {titles[column] if titles else column!r}. Make those NaN."

    if checks.enabled and not (eager_cpu(table) and table.nansum().isfinite()):
        checks.require(
            ~table.isinf().any(), "`features` must be finite, or NaN if missing", explain
        )
    categories = torch.stack(codes, 1).to(like.device) if codes else table[:, :0].long()
    return Features(table.to(wide(table.device)), categories, names)


def _columns(given: Any) -> dict[tuple[int, object], Any]:
    """By position and title. Empty for input that can hold numbers alone."""
    if isinstance(given, Tensor) or torch.compiler.is_compiling():
        return {}
    if hasattr(given, "column_names"):  # Arrow
        return dict(zip(enumerate(given.column_names), given.columns))
    if is_frame(given):
        parts = [part for _, part in given.items()] if hasattr(given, "items") else list(given)
        return dict(zip(enumerate(given.columns), parts))
    if hasattr(given, "dtype") and len(getattr(given, "shape", ())) == 1:
        return {(0, 0): given} if is_categorical(given) else {}
    if isinstance(given, list | tuple) and given and isinstance(given[0], Tensor):
        return {}
    if (
        isinstance(given, list | tuple)
        or getattr(given, "dtype", None) in (object,)
        or (isinstance(given, np.ndarray) and given.dtype.kind in "US")
    ):
        table = np.array(given, dtype=object)
        if table.ndim in (1, 2) and table.size and is_categorical(table):
            return {(k, k): own for k, own in enumerate(table.reshape(len(table), -1).T)}
    return {}
