"""Pickles name a class by its public home, so that private modules are free to move."""

from collections.abc import Callable
from typing import TypeVar

import torch

T = TypeVar("T", bound=type)


def pickled_from(module: str) -> Callable[[T], T]:
    def rehome(kind: T) -> T:
        kind.__module__ = module
        # Lightning's `save_hyperparameters` puts such objects into checkpoints.
        torch.serialization.add_safe_globals([kind])
        return kind

    return rehome
