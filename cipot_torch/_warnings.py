"""Warnings that point at the user's own line."""

import inspect
import os
import warnings

import torch

_INSIDE = tuple(os.path.dirname(path) + os.sep for path in (__file__, torch.__file__))


class CiPOTWarning(UserWarning):
    """Every warning of this library. Those of a likely mistake start with "Check the input"."""

    __module__ = "cipot_torch"


MISTAKE = "Check the input:"


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CiPOTWarning, stacklevel=level)
