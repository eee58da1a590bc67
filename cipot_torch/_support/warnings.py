"""Warnings that point at the user's own line, and the likely mistakes that some of them name."""

import inspect
import os
import warnings
from dataclasses import dataclass
from typing import Literal

import torch

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_LIBRARY_FOLDERS = (_PACKAGE + os.sep, os.path.dirname(torch.__file__) + os.sep)

MISTAKE = "Check the input:"  # how the warning of a likely mistake starts

MistakeKind = Literal[
    "unit",  # the durations and the grid are in different units
    "repeated rows",
    "rounded down",
    "balancing weights",
    "counts as weights",
    "label order",  # pandas labels show the subjects in different orders
    "flipped flag",
    "reversed ranking",
    "chance ranking",
    "transposed frame",
    "regrouped frame",
    "hazard ratios",  # in place of their logs
    "query for each subject",  # as [N], in place of [N, 1]
    "uneven sampler",
]


class CiPOTWarning(UserWarning):
    """Every warning of this library. Those of a likely mistake start with "Check the input"."""

    __module__ = "cipot_torch"


@dataclass(frozen=True)
class Mistake:
    """A likely mistake in the user's input. `str` gives its warning.

    Code tells mistakes apart by their `kind`. The `text` is for the user alone.
    """

    kind: MistakeKind
    text: str

    def __str__(self) -> str:
        return f"{MISTAKE} {self.text}"


def warn(message: str | Mistake) -> None:
    """Give a `CiPOTWarning` at the first caller outside this library and PyTorch."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARY_FOLDERS):
        frame = frame.f_back
        level += 1
    warnings.warn(str(message), CiPOTWarning, stacklevel=level)
