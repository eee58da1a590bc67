"""The attribute `module.baseline`, in which a Cox module gets its baseline hazard."""

from typing import Any

from .._state.module import holder_of
from .._state.weights import TiedFitHolder
from ..adapters import Breslow


def attached_baseline(module: Any) -> Breslow | None:
    """`module.baseline`, if it was the callback that set it."""
    baseline = vars(module).get("baseline")
    if isinstance(baseline, Breslow) and isinstance(holder_of(baseline), TiedFitHolder):
        return baseline
    return None


def require_room_for_baseline(module: Any) -> None:
    if getattr(module, "baseline", None) is not attached_baseline(module):
        raise ValueError(
            f"CiPOTCallback sets `module.baseline`, but {type(module).__name__} already has a "
            f"{type(module.baseline).__name__} of that name. Remove or rename it."
        )
