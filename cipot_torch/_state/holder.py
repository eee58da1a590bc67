"""Where a module keeps its fit.

The fit is not made of buffers. Buffers are cast by a parent's `.half()`, overwritten by DDP and
fixed in size, and MPS cannot hold float64. Copies for each device and dtype are made on first use.
"""

import zlib
from typing import Any

import torch

from .._inputs.checks import Checks
from .._support.tensors import wide
from .._support.tracing import constant_while_tracing, exporting
from .formats import Tensors, pack

_CPU = torch.device("cpu")
_PROBABILITIES = ("knots", "heights")


class NotFittedError(ValueError):
    """A module was used before `fit`, or its fit no longer applies."""


class FitHolder:
    def __init__(self) -> None:
        self.fit: Tensors | None = None
        self.token = object()  # another one for each fit
        self.checksum = 0
        self._copies: dict[str, Tensors] = {}

    def put(self, fit: Tensors | None) -> None:
        # Tensors made in inference mode could not take part in autograd later.
        with torch.inference_mode(False):
            self.token = object()
            self.fit = fit and {name: value.detach().cpu().clone() for name, value in fit.items()}
            self.checksum = checksum_of(self.fit)
            self._copies = {
                f"cpu {dtype}": _converted(self.fit, _CPU, dtype)
                for dtype in (torch.float32, torch.float64)
                if self.fit
            }

    def require(self, owner: object, checks: Checks) -> Tensors:
        """The fit, if it may be used."""
        if self.fit is None:
            raise NotFittedError(
                f"This {type(owner).__name__} is not fitted. Call `fit`, or load a saved state."
            )
        return self.fit

    def tables(self, device: torch.device, dtype: torch.dtype) -> Tensors:
        """The fit on `device`, with `knots` and `heights` as tables in `dtype`."""
        name = f"{device} {dtype}"
        if torch.compiler.is_compiling() and exporting():
            return _converted(self._copies[f"cpu {dtype}"], device, dtype)
        if torch.compiler.is_compiling():
            _copy_while_tracing(self, device, dtype)
        elif name not in self._copies:
            self.copy_to(device, dtype)
        return self._copies[name]

    def copy_to(self, device: torch.device, dtype: torch.dtype) -> None:
        with torch.inference_mode(False):
            self._copies.setdefault(
                f"{device} {dtype}", _converted(self._copies[f"cpu {dtype}"], device, dtype)
            )

    def to_save(self) -> Tensors | None:
        """The fit that goes into a state dict."""
        return self.fit

    def tie(self) -> tuple[Any, ...] | None:
        """What the fit is tied to, as plain values for a pickle."""
        return None


@constant_while_tracing
def _copy_while_tracing(holder: FitHolder, device: torch.device, dtype: torch.dtype) -> None:
    """For real, so that the graph reads the copies. An upload in it would keep CUDA graphs off."""
    with torch.utils._python_dispatch._disable_current_modes(), torch._C.DisableTorchFunction():
        holder.copy_to(device, dtype)


def checksum_of(fit: Tensors | None) -> int:
    return zlib.crc32(pack(dict(sorted((fit or {}).items())))[1])


def _converted(fit: Tensors, device: torch.device, dtype: torch.dtype) -> Tensors:
    tables = {}
    for name, value in fit.items():
        if name.rpartition("/")[2] in _PROBABILITIES:
            value = torch.atleast_2d(value).to(dtype)
        elif value.is_floating_point():
            value = value.to(wide(device))
        tables[name] = value.to(device)
    return tables
