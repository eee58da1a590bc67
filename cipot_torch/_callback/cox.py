"""Modules that predict log hazards, and get their baseline hazard from the callback."""

from typing import Any

from .._state.module import holder_of
from .._state.weights import TiedFitHolder
from ..adapters import Breslow


def is_cox(module: Any) -> bool:
    defined = [
        callable(getattr(module, f"predict_{name}", None)) for name in ("log_hazard", "survival")
    ]
    return defined == [True, False]


def attached_baseline(module: Any) -> Breslow | None:
    held = vars(module).get("baseline")
    return (
        held if isinstance(held, Breslow) and isinstance(holder_of(held), TiedFitHolder) else None
    )


def require_room_for_baseline(module: Any) -> None:
    if getattr(module, "baseline", None) is not attached_baseline(module):
        raise ValueError(
            f"CiPOTCallback sets `module.baseline`, but {type(module).__name__} already has a "
            f"{type(module.baseline).__name__} of that name. Remove or rename it."
        )
