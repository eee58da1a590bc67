"""The one place that chooses a back end."""

import importlib
import importlib.util
import os
import threading
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._warnings import warn
from .operands import Call, Reading
from .reference import operations as reference
from .reference import rows

SWITCH = "CIPOT_TORCH_BACKEND"
FUSED = {"cpu": ("numba", "cpu"), "cuda": ("triton", "gpu")}  # the compiler, and our package
_PLAIN = {Tensor, torch.nn.Parameter}
_chosen: dict[torch.device, ModuleType | None] = {}
_warning_once = threading.Lock()


def run(call: Call) -> Reading:
    if type(call.maps).__name__ == "HazardMaps":  # TEMP
        return reference.run(call)
    return _serve("run", call, tensors_of(call), reference.run)


def run_by_area(call: Call) -> Reading | None:
    return _serve("run_by_area", call, tensors_of(call), lambda _: None)


def is_grid(times: Tensor) -> Tensor | bool:
    return _serve("is_grid", times, [times], rows.is_grid)


def _serve(name: str, operand: Any, tensors: list[Tensor], plain: Callable[[Any], Any]) -> Any:
    device = tensors[0].device
    fused = _fused(device) if _are_plain(tensors) else None
    if fused is not None:
        try:
            return getattr(fused, name, plain)(operand)
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            _give_up(device, error)
    return plain(operand)


def fused_allowed() -> bool:
    choice = os.environ.get(SWITCH) or "auto"
    if choice not in ("auto", "reference"):
        raise ValueError(f'{SWITCH} must be "auto" or "reference", got {choice!r}.')
    return choice == "auto"


def tensors_of(call: Call) -> list[Tensor]:
    given = (call.curves.values, call.curves.times, call.query, *(call.maps or ()))
    return [tensor for tensor in given if tensor is not None]


def needs_derivatives(tensors: Sequence[Tensor]) -> bool:
    return (
        (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))
        or forward_ad._current_level >= 0
        or torch._C._are_functorch_transforms_active()
    )


def _are_plain(tensors: Sequence[Tensor]) -> bool:
    """Whether their memory is all there is to them: nothing differentiates or records a call."""
    return not (
        needs_derivatives(tensors)
        or torch._C._len_torch_dispatch_stack()
        or torch._C._is_tracing()
        or not _PLAIN.issuperset(map(type, tensors))
    )


def _fused(device: torch.device) -> ModuleType | None:
    if not fused_allowed():
        return None
    if device not in _chosen:
        try:
            _chosen[device] = _load(device)
        except Exception as error:
            _give_up(device, error)
    return _chosen[device]


def _load(device: torch.device) -> ModuleType | None:
    compiler, package = FUSED.get(device.type, (None, None))
    # Triton comes only with some builds of PyTorch, so its absence is no fault.
    if compiler is None or (compiler == "triton" and not importlib.util.find_spec(compiler)):
        return None
    return importlib.import_module(f"{__package__}.{package}.launch")


def _give_up(device: torch.device, error: Exception) -> None:
    with _warning_once:
        first = _chosen.get(device, True) is not None
        _chosen[device] = None
    if first:
        cause = " ".join(str(error).split())[:300]
        warn(
            f"The fused kernels cannot be used on {device}, so plain PyTorch serves: the same "
            f"results, more slowly. Set {SWITCH}=reference to choose that without this warning. "
            f"The cause: {type(error).__name__}: {cause}"
        )
