"""What an adapter knew about the curves that it made, which are plain tensors."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

_LABELS, _DOUBTS = WeakIdKeyDictionary(), WeakIdKeyDictionary()


def remember_labels(curves: Tensor, labels: Any) -> None:
    _LABELS[curves] = labels


def remember_doubt(curves: Tensor, message: str) -> None:
    _DOUBTS[curves] = message


def labels_of(value: Any) -> Any:
    if torch.compiler.is_compiling():
        return None
    if isinstance(value, Tensor):
        return _LABELS.get(value) if _LABELS.data else None
    return value.index if hasattr(value, "iloc") else None


def doubts_of(curves: Any) -> list[str]:
    """The warning that came with these curves, or with those that they are a slice of."""
    owners = (curves, curves._base) if isinstance(curves, Tensor) else ()
    return [_DOUBTS[owner] for owner in owners if owner is not None and owner in _DOUBTS]
