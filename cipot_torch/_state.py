"""Modules whose fit is a few float64 tensors, saved with a format version.

The fit is not made of buffers. Buffers are cast by a parent's `.half()`, overwritten by DDP and
fixed in size, and MPS cannot hold float64. Copies for each device and dtype are made on first use.
"""

import json
import zlib
from typing import Any

import torch
from torch import Tensor, nn

FORMAT_VERSION = 1
_CPU = torch.device("cpu")
Fit = dict[str, Tensor]


class NotFittedError(ValueError):
    """A module was used before `fit`, or its fit no longer applies."""


class FittedModule(nn.Module):
    _kind: str  # names the class in saved state; subclasses of users inherit it

    def __init__(self) -> None:
        super().__init__()
        self._fit: Fit | None = None
        self._copies: dict[tuple[torch.device, torch.dtype], Fit] = {}
        self._fit_token = object()  # another one for each fit

    def _options(self) -> dict[str, Any]:
        """The options that shape the fit, as plain values."""
        return {}

    def _configure(self, **options: Any) -> None:
        """Check and take the options that `_options` gives."""

    def _tables(self, fit: Fit, dtype: torch.dtype) -> Fit:
        """What the kernels read when they compute in `dtype`."""
        raise NotImplementedError

    def _set_fit(self, fit: Fit | None) -> None:
        # Tensors made in inference mode could not take part in autograd later.
        with torch.inference_mode(False):
            self._fit_token = object()
            self._fit = fit and {name: value.detach().cpu().clone() for name, value in fit.items()}
            self._copies = {
                (_CPU, dtype): self._tables(self._fit, dtype)
                for dtype in (torch.float32, torch.float64)
                if self._fit
            }

    def _fitted(self) -> Fit:
        if self._fit is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted. Call `fit`, or load a saved state."
            )
        return self._fit

    def _tables_on(self, device: torch.device, dtype: torch.dtype) -> Fit:
        key = device, dtype
        if key in self._copies:
            return self._copies[key]
        source = self._copies[_CPU, dtype]
        if torch.compiler.is_compiling():
            return _moved(source, device)
        with torch.inference_mode(False):
            self._copies[key] = _moved(source, device)
        return self._copies[key]

    def __getstate__(self) -> dict[str, Any]:
        copies = {key: value for key, value in self._copies.items() if key[0] == _CPU}
        return {**super().__getstate__(), "_copies": copies}

    def get_extra_state(self) -> dict[str, Any]:
        return self._saved(self._fit)

    def _saved(self, fit: Fit | None) -> dict[str, Any]:
        state = {
            "format_version": FORMAT_VERSION,
            "kind": self._kind,
            "options": self._options(),
            "fit": fit and {name: value.clone() for name, value in fit.items()},
        }
        return {**state, "checksum": _checksum(state)}

    def set_extra_state(self, state: Any) -> None:
        check_state(state)
        if state["kind"] != self._kind:
            raise ValueError(
                f"The saved state is of a {state['kind']}, not of a {self._kind}. "
                f"Load it into `{state['kind']}()`."
            )
        self._configure(**state["options"])
        self._set_fit(state["fit"])


def _moved(tables: Fit, device: torch.device) -> Fit:
    narrow = device.type == "mps"
    return {
        name: (value.float() if narrow and value.is_floating_point() else value).to(device)
        for name, value in tables.items()
    }


def check_version(state: Any) -> None:
    version = state.get("format_version") if isinstance(state, dict) else None
    if type(version) is not int or version < 1:
        raise ValueError("The saved state is damaged: it has no valid format version. Fit again.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The saved state has format version {version}, newer than version {FORMAT_VERSION} "
            "that this release reads. Upgrade cipot_torch."
        )


def check_state(state: Any) -> None:
    check_version(state)
    try:
        intact = state["checksum"] == _checksum(state)
    except (KeyError, TypeError, AttributeError):
        intact = False
    if not intact:
        raise ValueError(
            "The saved state is damaged: its contents do not match their checksum, so it was "
            "edited, cut short or cast to another dtype. Load an intact copy, or fit again."
        )


def _checksum(state: dict[str, Any]) -> int:
    fit = state["fit"] and {name: value.tolist() for name, value in state["fit"].items()}
    contents = [state["format_version"], state["kind"], state["options"], fit]
    return zlib.crc32(json.dumps(contents, sort_keys=True).encode())
