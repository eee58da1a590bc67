"""Warnings that never stop a run: raising would lose weights or a checkpoint."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from .._support.warnings import CiPOTWarning


def warn(message: str | Warning) -> None:
    """Warn, or log where warnings are errors."""
    try:
        warnings.warn(message, CiPOTWarning, stacklevel=2)
    except Warning:
        logging.getLogger("cipot_torch").warning(message)


@contextmanager
def warnings_never_raise(seen: set[str]) -> Iterator[None]:
    """Pass on the warnings of a block through `warn`, each once for as long as `seen` lives."""
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    finally:
        for item in caught:
            if str(item.message) not in seen:
                seen.add(str(item.message))
                warn(item.message)
