"""What is known while `torch.compile` or `torch.export` traces a call."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import torch

F = TypeVar("F", bound=Callable[..., Any])


def constant_while_tracing(function: F) -> F:
    """Have a tracer call `function` for real, once, and keep its answer."""
    # What `torch.compiler.assume_constant_result` sets. Calling it would import the compiler.
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant_while_tracing
def exporting() -> bool:
    """Before torch 2.12, traced code sees `is_exporting()` as true under `torch.compile` too."""
    flag = getattr(torch.compiler, "_is_exporting_flag", None)
    return torch.compiler.is_exporting() if flag is None else flag


@constant_while_tracing
def for_onnx() -> bool:
    """ONNX has no running minimum or product, and no search."""
    onnx = sys.modules.get("torch.onnx")
    return onnx is not None and onnx.is_in_onnx_export()
