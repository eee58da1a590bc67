"""Warnings that point at the user's own line."""

import inspect
import os
import warnings

import torch

_PACKAGE = os.path.dirname(os.path.dirname(__file__))
_INSIDE = (_PACKAGE + os.sep, os.path.dirname(torch.__file__) + os.sep)


class CiPOTWarning(UserWarning):
    """Every warning of this library. Those of a likely mistake start with "Check the input"."""

    __module__ = "cipot_torch"


MISTAKE = "Check the input:"


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CiPOTWarning, stacklevel=level)
