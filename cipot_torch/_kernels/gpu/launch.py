"""Hand tensors to the programs. Each is first compared with the reference on its device."""

from contextlib import nullcontext
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..operands import TOLERANCE, Call, Reading
from ..reference import operations as reference
from . import programs
from .trial import require_agreement

# A fused multiply-add could reverse two neighbouring values.
OPTIONS = {"enable_fp_fusion": False, "num_warps": 2}
_MOST_BLOCK, _MOST_QUERIES, _MOST_SECOND_AXIS = 256, 16, 65_535
_trusted: set[tuple[Any, ...]] = set()


def run(call: Call) -> Reading:
    device, values, constants = call.curves.device, call.curves.values, constants_of(call)
    variant = (device, call.operation, values.dtype, call.exact, *constants.values())
    if variant not in _trusted:
        if values.is_cuda and torch.cuda.is_current_stream_capturing():
            return reference.run(call)  # the trial would read from the device
        require_agreement(_launch, call)
        _trusted.add(variant)
    if call.layout()[0][1] > _MOST_QUERIES * _MOST_SECOND_AXIS:
        return reference.run(call)
    return _launch(call)


def _launch(call: Call) -> Reading:
    (count, width), dtype = call.layout()
    values, constants = call.curves.values, constants_of(call)
    out = torch.empty(count, width, dtype=dtype, device=values.device)
    sound = torch.ones((), dtype=torch.int32, device=values.device)
    queried = call.operation in ("at_times", "inverse")
    grid = count, max(1, triton.cdiv(width, constants["QUERIES"])) if queried else 1
    if count:
        with torch.cuda.device(values.device) if values.is_cuda else nullcontext():
            program = getattr(programs, call.operation)[grid]
            program(*arguments_of(call, out, sound), **constants, **OPTIONS)
    return Reading(out, sound != 0)


def arguments_of(call: Call, out: Tensor, sound: Tensor) -> list[Tensor | int]:
    """`times` stands in for a tensor that is absent or empty, and is then never read."""
    values, times = call.curves[:2]
    query = times if call.query is None or call.query.numel() == 0 else call.query
    knots, heights, row, share = (
        times if part is None else part.contiguous() for part in call.maps or (None,) * 4
    )
    return [
        *(part for table in (values, times, query) for part in _with_strides(table)),
        *(part for table in (knots, heights) for part in _with_strides(table)[:2]),
        *(row, share, out if out.numel() else values, sound),
        *(values.shape[1], knots.shape[1], out.shape[1]),
    ]


def constants_of(call: Call) -> dict[str, Any]:
    values, queries = call.curves.values, 1 if call.query is None else call.query.shape[1]
    return {
        "MAPS": 0 if call.maps is None else sum(part is not None for part in call.maps) - 1,
        "CUBIC": call.cubic,
        "TOLERANCE": TOLERANCE[values.dtype],
        "REAL": tl.float64 if values.dtype == torch.float64 else tl.float32,
        "BLOCK": 64 if values.shape[1] <= 64 else _MOST_BLOCK,
        "QUERIES": 2 if queries <= 2 else _MOST_QUERIES,
    }


def _with_strides(table: Tensor) -> tuple[Tensor, int, int]:
    return table, table.stride(0) if table.shape[0] > 1 else 0, table.stride(1)
