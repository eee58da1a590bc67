"""Under `torch.compile` a fused kernel is one operator. An export gets the reference.

So an exported program needs neither this library nor a compiler.
"""

from typing import Any

import torch
from torch import Tensor

from .._support.tracing import constant_while_tracing, exporting
from . import back_ends
from .operands import Call, Curves, HazardMaps, Maps, Reading
from .reference import operations as reference


def run(call: Call) -> Reading:
    fusable = call.curves.device.type in back_ends.FUSED and _wanted()
    if not fusable or back_ends.needs_derivatives(back_ends.tensors_of(call)):
        return reference.run(call)
    operation, curves, maps, *rest = call
    tables = [] if maps is None else list(maps)
    flat = operation, *curves, isinstance(maps, HazardMaps), tables, *rest
    return Reading(*torch.ops.cipot_torch.read(*flat))


@constant_while_tracing
def _wanted() -> bool:
    return back_ends.fused_allowed() and not exporting()


def _call(
    operation: str,
    values: Tensor,
    times: Tensor,
    verify: bool,
    of_hazards: bool,
    tables: list[Any],
    *rest: Any,
) -> Call:
    maps = (HazardMaps if of_hazards else Maps)(*tables) if tables else None
    return Call(operation, Curves(values, times, verify), maps, *rest)


def _read(*flat: Any) -> tuple[Tensor, Tensor]:
    with torch.no_grad():
        values, sound, _ = back_ends.run(_call(*flat))
    return values.contiguous(), torch.as_tensor(sound, device=values.device)


def _read_layout(*flat: Any) -> tuple[Tensor, Tensor]:
    call = _call(*flat)
    (shape, dtype), values = call.layout(), call.curves.values
    return values.new_empty(shape, dtype=dtype), values.new_empty((), dtype=torch.bool)


_library = torch.library.Library("cipot_torch", "FRAGMENT")
_library.define(
    "read(str operation, Tensor values, Tensor times, bool verify, bool of_hazards, "
    "Tensor?[] tables, Tensor? query, bool cubic, bool exact) -> (Tensor, Tensor)"
)
_library.impl("read", _read, "CompositeExplicitAutograd")
torch.library.register_fake("cipot_torch::read", _read_layout, lib=_library)
