"""Conformal calibration of survival curves (CiPOT: Qi, Yu and Greiner, NeurIPS 2024)."""

from typing import TYPE_CHECKING, Any

from . import adapters, functional, metrics, plots
from ._cipot import CiPOT
from ._evaluate import evaluate
from ._group import GroupCiPOT
from ._local import LocalCiPOT

if TYPE_CHECKING:
    from ._callback.callback import CiPOTCallback

__all__ = [
    "CiPOT",
    "CiPOTCallback",
    "GroupCiPOT",
    "LocalCiPOT",
    "adapters",
    "evaluate",
    "functional",
    "metrics",
    "plots",
]


def __getattr__(name: str) -> Any:
    # Lightning takes seconds to import, so it loads on first use.
    if name == "CiPOTCallback":
        from ._callback.callback import CiPOTCallback

        return CiPOTCallback
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
