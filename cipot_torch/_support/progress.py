"""A progress bar for work that takes long, on a terminal or in a notebook."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
DELAY = 2.0  # seconds


@contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step. The bar appears at the first one past `DELAY`."""
    start = time.monotonic()
    done = 0
    bar: Any = None

    def advance() -> None:
        nonlocal bar, done
        done += 1
        if bar is not None:
            bar.update()
        elif time.monotonic() - start > DELAY:
            from tqdm.auto import tqdm

            bar = tqdm(
                desc=title, total=total, initial=done, unit="step", disable=None, leave=False
            )

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()


def counted(title: str, steps: Iterable[T]) -> Iterator[T]:
    """The `steps`, with a bar that counts them. It has no total, so the loop may stop early."""
    with progress(title) as advance:
        for step in steps:
            yield step
            advance()
