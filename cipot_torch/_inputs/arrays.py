"""Turn tensors, arrays, lists and pandas columns into tensors."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import moved, wide

_ROWS_SHOWN = 5


class Column(Protocol):
    """A column or a table of pandas, polars or Arrow."""

    def __array__(self) -> np.ndarray: ...


ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any] | Column | float


def to_tensor(name: str, value: ArrayLike, remedy: str = "Convert it to numbers.") -> Tensor:
    """`value` as a bool, int64 or float tensor, sharing its memory where it can."""
    if isinstance(value, Tensor):
        tensor = value
    elif torch.compiler.is_dynamo_compiling():
        tensor = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    elif isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
        try:
            tensor = torch.stack(list(value))
        except (RuntimeError, TypeError) as error:
            raise ValueError(f"`{name}` must be a rectangular array: {error}.") from None
    else:
        tensor = torch.from_numpy(_to_array(name, value, remedy))
    if tensor.is_complex() or tensor.layout != torch.strided or tensor.is_nested:
        raise ValueError(
            f"`{name}` must be a dense tensor of real numbers, got {tensor.dtype}, {tensor.layout}."
        )
    if tensor.is_floating_point():
        is_float8 = tensor.element_size() == 1  # which has almost no operations
        return tensor.float() if is_float8 else tensor
    return tensor if tensor.dtype == torch.bool else tensor.long()


def _to_array(name: str, value: Any, remedy: str) -> np.ndarray:
    """`value` as an array of numbers that `torch.from_numpy` takes."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError):
        raise ValueError(
            f"`{name}` must be a rectangular array of numbers, got rows of unequal length or "
            "mixed kinds. Give every row the same length."
        ) from None
    if array.dtype == object:
        if hasattr(value, "isna") and array.ndim:
            array = np.where(np.asarray(value.isna()), np.nan, array)
        array = _unbox(name, array)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"`{name}` must hold numbers, got {_not_numbers(value, array, remedy)}")
    widest = np.dtype(np.float64)
    dtype = widest if array.itemsize > widest.itemsize else array.dtype.newbyteorder("=")
    return (
        array.astype(dtype, copy=False) if _can_share(array) else np.array(array, dtype, order="C")
    )


def _can_share(array: np.ndarray) -> bool:
    """Whether a tensor can use this memory: it is writeable, and steps forward by whole items."""
    whole_steps = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return array.flags.writeable and whole_steps


def _unbox(name: str, array: np.ndarray) -> np.ndarray:
    """An array of Python objects as the plain array that they make, with None as NaN."""
    kinds = set(map(type, array.flat))
    has_arrays = any(issubclass(kind, np.ndarray | list | tuple | Tensor) for kind in kinds)
    has_text = any(issubclass(kind, str | bytes) for kind in kinds)
    if array.ndim == 1 and has_arrays:
        return _to_array(name, array.tolist(), "")  # one array for each subject
    try:
        filled = np.where(np.equal(array, np.array(None)), np.nan, array)
        if Decimal in kinds and not has_text:
            return filled.astype(np.float64)
        return np.array(filled.tolist())
    except (ValueError, TypeError):
        return array


def _not_numbers(value: ArrayLike, array: np.ndarray, remedy: str) -> str:
    """Say what came in place of numbers, and what to do about it."""
    flat = array.ravel()
    if len(flat) and type(flat[0]).__name__ == "StepFunction":
        return "scikit-survival's step functions. Use `curves, times = adapters.from_sksurv(...)`."
    if array.dtype.kind in "USO":
        bad = np.flatnonzero(~np.vectorize(_is_number, [bool])(flat))
        if 0 < len(bad) < len(flat):
            row_length = len(flat) // len(array)
            rows = np.unique(bad // row_length)[:_ROWS_SHOWN].tolist()
            example = str(flat[bad[0]])[:40]
            return f"{example!r} in rows {rows}. Repair those rows, then convert it."
    kinds = {"U": "strings", "S": "strings", "m": "time spans", "M": "dates"}
    kind = kinds.get(array.dtype.kind, f"{type(value).__name__} of {array.dtype}")
    start = str(flat[:3].tolist())[:80]
    return f"{kind}, starting {start}. {remedy}"


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def to_floats(name: str, value: ArrayLike, device: torch.device | None = None) -> Tensor:
    """`value` as floats on `device`. Integers become the widest float there."""
    tensor = to_tensor(name, value)
    device = device or tensor.device
    is_narrow_float = tensor.is_floating_point() and tensor.dtype != torch.float64
    dtype = tensor.dtype if is_narrow_float else wide(device)
    if dtype == tensor.dtype and device == tensor.device:
        return tensor
    # Cast on the side that has float64, since the other may lack the old dtype or the new one.
    if wide(tensor.device) == torch.float64:
        return moved(tensor.to(dtype), device)
    return tensor.to(device).to(dtype)


def to_column(name: str, tensor: Tensor, count: int | None) -> Tensor:
    """A tensor of shape [N] or [N, 1] as [N]. N must be `count`, if that is given."""
    if tensor.ndim == 2 and tensor.shape[1] == 1:
        tensor = tensor[:, 0]
    if tensor.ndim != 1 or (count is not None and tensor.shape[0] != count):
        raise ValueError(
            f"`{name}` must have one value for each subject, shape "
            f"[{'N' if count is None else count}], got {list(tensor.shape)}."
        )
    return tensor


def is_frame(value: object) -> bool:
    """Whether it is a table with named columns, as of pandas, polars or Arrow."""
    return not isinstance(value, Tensor) and hasattr(value, "columns")
