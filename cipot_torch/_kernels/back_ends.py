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

from .._support.tensors import tracks_grad
from .._support.warnings import CiPOTWarning, warn
from .operands import Call, Head, Lines, Reading
from .reference import heads, lines
from .reference import operations as reference

SWITCH = "CIPOT_TORCH_BACKEND"
FUSED = {"cpu": ("numba", "cpu"), "cuda": ("triton", "gpu")}  # the compiler, and our package
_PLAIN = {Tensor, torch.nn.Parameter}
_chosen: dict[torch.device, ModuleType | None] = {}
_warning_once = threading.Lock()


forked: list[bool] = []  # not empty in a forked process
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: forked.append(True))


def run(call: Call) -> Reading:
    return _serve("run", call, tensors_of(call), reference.run)


def run_by_area(call: Call) -> Reading | None:
    return _serve("run_by_area", call, tensors_of(call), lambda _: None)


def curves_of(head: Head) -> Reading:
    tensors = [head.values, *([] if head.log_times is None else [head.log_times])]
    return _serve("curves_of", head, tensors, heads.curves_of)


def broken_lines(given: Lines) -> Tensor:
    return _serve("broken_lines", given, list(given), lines.broken_lines)


def fuses_backward(call: Call) -> bool:
    """Whether the curves alone need a gradient, in plain autograd, and a fused kernel serves."""
    values, *others = tensors = tensors_of(call)
    if not tracks_grad(values) or needs_derivatives(others):
        return False
    with torch.no_grad():
        return _are_plain(tensors) and _fused(values.device) is not None


def _serve(name: str, operand: Any, tensors: list[Tensor], plain: Callable[[Any], Any]) -> Any:
    device = tensors[0].device
    fused = _fused(device) if _are_plain(tensors) else None
    if fused is not None:
        try:
            return getattr(fused, name, plain)(operand)
        except (MemoryError, torch.OutOfMemoryError, CiPOTWarning):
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
        warn(describe_failure("The fused kernels", device, error))


def describe_failure(what: str, device: torch.device, error: Exception) -> str:
    while error.__cause__ is not None and isinstance(error.__cause__, Exception):
        error = error.__cause__
    cause = " ".join(str(error).split())[-300:]
    return (
        f"{what} cannot be used on {device}, so plain PyTorch serves: the same results, more "
        f"slowly. Set {SWITCH}=reference to choose that without this warning. "
        f"The cause: {type(error).__name__}: {cause}"
    )
