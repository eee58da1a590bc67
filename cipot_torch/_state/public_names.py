"""Pickles name a class by its public home, so that private modules are free to move."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T", bound=type)


def pickled_from(module: str) -> Callable[[T], T]:
    def rehome(kind: T) -> T:
        kind.__module__ = module
        return kind

    return rehome
