"""The one module that uses private names of PyTorch, so that a release which moves one is met here.

Where a wrong guess would give a wrong answer, a missing name is an error that says so.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeVar

import torch
import torch.utils._python_dispatch
from torch import Tensor, nn

F = TypeVar("F", bound=Callable[..., Any])
COMPILED_PREFIX = "_orig_mod"  # under which `torch.compile` holds a module
LOADER_ITERATOR = "_iterator"  # where a `DataLoader` keeps its persistent workers


def _private(path: str) -> Any:
    """`torch.<path>`, or else a function that raises when it is called."""
    try:
        return reduce(getattr, path.split("."), torch)
    except AttributeError:

        def missing(*_: Any) -> Any:
            raise RuntimeError(
                f"cipot_torch needs `torch.{path}`, which torch {torch.__version__} does not have. "
                "Upgrade cipot_torch, or use an earlier torch."
            )

        return missing


in_functorch: Callable[[], bool] = _private("_C._are_functorch_transforms_active")
has_storage: Callable[[Tensor], bool] = _private("_C._has_storage")
assert_in_graph: Callable[[Tensor, str], None] = _private("_assert_async")
_dispatch_modes = _private("_C._len_torch_dispatch_stack")
_is_jit_tracing = _private("_C._is_tracing")
_without_dispatch_modes = _private("utils._python_dispatch._disable_current_modes")
_without_function_modes = _private("_C.DisableTorchFunction")


def in_forward_mode() -> bool:
    """Whether dual tensors may be about. If that cannot be known, they may."""
    return getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0


def is_recorded() -> bool:
    """Whether a dispatch mode or `torch.jit.trace` wants to see every operation."""
    return bool(_dispatch_modes()) or _is_jit_tracing()


@contextmanager
def for_real() -> Iterator[None]:
    """Inside, operations run on real tensors, whatever is tracing the caller."""
    with _without_dispatch_modes(), _without_function_modes():
        yield


def mark_constant(function: F) -> F:
    """What `torch.compiler.assume_constant_result` sets. Calling that would import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def native_library() -> str:
    """The path of the compiled module that links PyTorch's own thread pool."""
    return torch._C.__file__


def uncompiled(module: Any) -> Any:
    """The module that `torch.compile` has wrapped, or else `module`."""
    return getattr(module, COMPILED_PREFIX, module)


def submodule(module: nn.Module, name: str) -> nn.Module | None:
    """The one that is registered under `name`, whatever attribute hides it."""
    return module._modules.get(name)


def saved_tensors(module: nn.Module) -> list[Tensor]:
    """Its own parameters and persistent buffers, without the cost of a `state_dict`."""
    entries = (*module._parameters.items(), *module._buffers.items())
    unsaved = module._non_persistent_buffers_set
    return [value for name, value in entries if value is not None and name not in unsaved]


def write_count(tensor: Tensor) -> int:
    """How often it was changed in place. A tensor of inference mode does not count."""
    return 0 if tensor.is_inference() else tensor._version
